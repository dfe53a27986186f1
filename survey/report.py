"""The map's report.html: the orthophoto, the heights, and the figures behind them."""

import io
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import rasterio
from matplotlib.axes import Axes
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure

from onboard.records.report.charts import COLOURS
from onboard.records.report.markup import document, image, table, tag
from onboard.slam.arrays import Array
from onboard.slam.geometry import pose
from survey.products import GDAL_CACHE_BYTES
from survey.summary import MapSummary
from survey.trajectory import Trajectory

_UNSEEN = "#fbe9ef"  # in neither picture's scale
_PREVIEW_PX = 1400
_MOST_PATH_POINTS = 2000


def render_report(folder: Path, summary: MapSummary, trajectories: dict[int, Trajectory]) -> str:
    """From the rasters in the folder, so that the pictures show what was written."""
    where = f"EPSG:{summary.epsg}" if summary.epsg else "no GPS origin, so the top is not north"
    headlines = {
        "Area": f"{summary.area_m2 / 1e4:.2f} ha",
        "Cell": f"{summary.cell_m:g} m",
        "Points": f"{summary.points:,}",
        "Reprojection": f"{summary.reprojection_px:.2f} px",
    } | ({} if summary.ate_m is None else {"Trajectory error": f"{summary.ate_m:.3f} m"})
    warnings = [tag("li", text, class_="warning") for text in summary.warnings]
    verdict = tag("section", tag("h2", "Look at these"), tag("ul", *warnings), class_="verdict warning")
    main = tag(
        "main",
        tag(
            "header",
            tag("p", f"Longbase · Map · {len(summary.aircraft)} aircraft · {where}"),
            tag("h1", summary.title),
        ),
        *([verdict] if warnings else []),
        tag(
            "dl", *(tag("div", tag("dt", k), tag("dd", v)) for k, v in headlines.items()), class_="headlines"
        ),
        _picture(
            "Orthophoto", "ortho.tif, with the refined paths.", _orthophoto(folder, summary, trajectories)
        ),
        _picture("Surface heights", "dsm.tif, lit from the upper left.", _heights(folder, summary)),
        _figures(summary),
    )
    return document(summary.title, main)


def _picture(title: str, caption: str, axes: Axes) -> Element:
    jpeg, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(jpeg, format="jpeg", dpi=150, pil_kwargs={"quality": 88})
    about = tag("p", f"{caption} Pink is ground that was not seen well enough to measure, or water.")
    return tag("section", tag("h2", title), about, image(jpeg.getvalue(), "jpeg", title))


def _preview(
    path: Path, summary: MapSummary
) -> tuple[np.ma.MaskedArray, tuple[float, float, float, float], Axes]:
    """A raster at a screen's size, its extent, and axes that frame the part with data."""
    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), rasterio.open(path) as raster:
        shrink = max(max(raster.shape) / _PREVIEW_PX, 1.0)
        values = raster.read(1, masked=True, out_shape=tuple(max(round(n / shrink), 1) for n in raster.shape))
        west, south, east, north = raster.bounds
    rows, columns = np.nonzero(~np.ma.getmaskarray(values)) if values.count() else np.indices(values.shape)
    x = west + np.array([columns.min() - 4, columns.max() + 5]) * (east - west) / values.shape[1]
    y = north - np.array([rows.max() + 5, rows.min() - 4]) * (north - south) / values.shape[0]
    axes = Figure((11, np.clip(9.5 * np.ptp(y) / np.ptp(x), 3, 9) + 0.6), layout="compressed").add_subplot()
    names = ("Easting", "Northing") if summary.epsg else ("x", "y")
    axes.set(facecolor=_UNSEEN, xlim=x, ylim=y, xlabel=f"{names[0]}, m", ylabel=f"{names[1]}, m")
    axes.ticklabel_format(useOffset=False, style="plain")
    return values, (west, east, south, north), axes


def _orthophoto(folder: Path, summary: MapSummary, trajectories: dict[int, Trajectory]) -> Axes:
    grey, extent, axes = _preview(folder / "ortho.tif", summary)
    axes.imshow(grey, cmap="gray", vmin=0, vmax=255, extent=extent)
    for index, each in trajectories.items():
        path = pose.apply(
            np.array(summary.cloud_to_rasters), each.p_WS[:: 1 + len(each.p_WS) // _MOST_PATH_POINTS]
        )
        axes.plot(
            path[:, 0], path[:, 1], color=COLOURS[index % len(COLOURS)], linewidth=1, label=f"uav{index}"
        )
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0.2)
    return axes


def _heights(folder: Path, summary: MapSummary) -> Axes:
    height, extent, axes = _preview(folder / "dsm.tif", summary)
    scale = Normalize(*np.percentile(height.compressed(), [0.5, 99.5])) if height.count() else None
    shown = axes.imshow(height, cmap="viridis", norm=scale, extent=extent)
    axes.imshow(_shadows(height.filled(np.nan), (extent[1] - extent[0]) / height.shape[1]), extent=extent)
    axes.figure.colorbar(shown, label="Altitude, m" if summary.epsg else "z, m")
    return axes


def _shadows(height: Array, pixel_m: float) -> Array:
    """Black, and more opaque the further a slope faces from the light."""
    down, across = np.gradient(height, pixel_m)
    normals = np.dstack([-across, down, np.ones_like(height)])
    lit = normals @ LightSource(azdeg=315, altdeg=45).direction / np.linalg.norm(normals, axis=2)
    shadows = np.zeros((*height.shape, 4), np.uint8)
    shadows[:, :, 3] = 255 * np.nan_to_num(np.clip(0.9 - lit, 0, 0.8))
    return shadows


def _figures(summary: MapSummary) -> Element:
    team = summary.aircraft.values()
    aircraft = [
        ["Frames refined", *(f"{each.refined_frames} of {each.frames}" for each in team)],
        ["Time offset", *(f"{1e3 * each.time_offset_s:+z.1f} ms" for each in team)],
        ["Camera turned by", *(f"{each.camera_turn_deg:.2f} deg" for each in team)],
        ["Focal length", *(f"{each.intrinsics[0]:.1f} px" for each in team)],
        ["View obstructed", *(f"{100 * each.obstructed_share:.0f} %" for each in team)],
    ]
    flight = [
        ["Keyframes", f"{summary.keyframes:,}"],
        ["Tie points", f"{summary.tie_points:,}"],
        ["Observations", f"{summary.sightings:,}"],
        ["Pairs of keyframes tied across passes", f"{summary.revisits:,}"],
        ["Depth maps", f"{summary.depth_maps:,}"],
        *([f"Range bias, {pair}", f"{bias_m:+z.3f} m"] for pair, bias_m in summary.range_bias_m.items()),
    ]
    tables = table(["", *summary.aircraft], aircraft), table(["", "whole flight"], flight)
    return tag("section", tag("h2", "Figures"), tag("div", *tables, class_="pair"))
