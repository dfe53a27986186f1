"""The geofence of a QGroundControl plan, as zones."""

from typing import Any

from formation.fence import Zone
from userfiles.documents import Document, Keys

MAX_CORNERS = 200  # the way home is planned between two ticks
_DRAW_AGAIN = "Open the plan in QGroundControl, correct its fence, and save it again."


def read_zones(document: Document) -> tuple[Zone, ...]:
    """Raises InputError for a fence that is not understood: flying without it would be worse."""
    fence = document.data.get("geoFence") or {}
    if not isinstance(fence, dict):
        raise document.error(("geoFence",), "this is not a geofence", _DRAW_AGAIN)
    zones = []
    if fence.get("polygon"):  # the fence's first format had one polygon, to stay in
        zones.append(_zone(document, ("geoFence", "polygon"), {"polygon": fence["polygon"]}))
    for kind in ("polygons", "circles"):
        shapes = fence.get(kind) or []
        if not isinstance(shapes, list):
            raise document.error(("geoFence", kind), f"this is not a list of {kind}", _DRAW_AGAIN)
        zones += [_zone(document, ("geoFence", kind, index), shape) for index, shape in enumerate(shapes)]
    if sum(len(zone.corners_deg) for zone in zones) > MAX_CORNERS:
        cause = f"the fence has more than the limit of {MAX_CORNERS} corners and circles"
        raise document.error(("geoFence",), cause, "Draw a simpler one.")
    return tuple(zones)


def _zone(document: Document, keys: Keys, shape: Any) -> Zone:
    try:
        keeps_in = shape.get("inclusion", True)
        if "circle" in shape:
            zone = Zone(keeps_in, (_corner(shape["circle"]["center"]),), float(shape["circle"]["radius"]))
        else:
            zone = Zone(keeps_in, tuple(map(_corner, shape["polygon"])))
        has_area = 0 < zone.radius_m < 1e6 or len(set(zone.corners_deg)) >= 3
        if has_area and isinstance(keeps_in, bool):
            return zone
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        pass
    cause = "a zone of the fence needs three corners or a centre and a radius, and true or false as inclusion"
    raise document.error(keys, cause, _DRAW_AGAIN)


def _corner(values: Any) -> tuple[float, float]:
    latitude, longitude = map(float, values[:2])
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise ValueError
    return latitude, longitude
