"""The person at the ground station, who presses the buttons that a scenario's faults name."""

from pymavlink.dialects.v20 import common as mavlink

from formation.px4.messages import ENTER_OFFBOARD, Fields
from hil.autopilot.commander import FlightMode
from hil.faults import Faults, Kind

_TO_US = {"target_component": mavlink.MAV_COMP_ID_ONBOARD_COMPUTER}
_TO_PX4 = {"target_component": mavlink.MAV_COMP_ID_AUTOPILOT1}


def _choose(mode: FlightMode) -> Fields:
    main, sub = mode.value
    return ENTER_OFFBOARD | {"param2": main, "param3": sub} | _TO_PX4


def _tell(command: int, param1: float = 0.0) -> Fields:
    return {"command": command, "param1": param1} | _TO_US


# The COMMAND_LONG with which each begins, and the one with which it ends.
_BUTTONS: dict[Kind, tuple[Fields, Fields | None]] = {
    Kind.OPERATOR_PAUSE: (
        _tell(mavlink.MAV_CMD_DO_PAUSE_CONTINUE),
        _tell(mavlink.MAV_CMD_DO_PAUSE_CONTINUE, 1),
    ),
    Kind.OPERATOR_RETURN: (_tell(mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH), None),
    Kind.OPERATOR_LAND: (_tell(mavlink.MAV_CMD_NAV_LAND), None),
    Kind.PX4_HOLD: (_choose(FlightMode.HOLD), _choose(FlightMode.OFFBOARD)),
    Kind.PX4_RETURN: (_choose(FlightMode.RETURN), None),
}


class Operator:
    """As one aircraft hears them."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._pressed: list[Kind] = []

    def commands(self, faults: Faults) -> list[Fields]:
        """Those that have become due since the last call."""
        before, self._pressed = self._pressed, [kind for kind in _BUTTONS if faults.active(kind, self._index)]
        begun = [_BUTTONS[kind][0] for kind in self._pressed if kind not in before]
        ended = [_BUTTONS[kind][1] for kind in before if kind not in self._pressed]
        return [fields | {"target_system": self._index + 1} for fields in (*ended, *begun) if fields]
