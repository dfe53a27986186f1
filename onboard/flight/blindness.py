"""What an aircraft does with the seconds for which PX4 can still fly it with neither vision nor GPS."""

from formation.autopilot import Telemetry
from onboard.flight.navigation import Navigation
from onboard.flight.safety import Fault
from onboard.flight.vision import TOUCHDOWN_M

# PX4 holds its place on the IMU alone for 9.5 s (EKF2_NOAID_TOUT), and after that the wind has it.
_WAIT_FOR_VISION_S, _LAST_CHANCE_S = 3.0, 8.0


class Blindness:
    """Each metre given up under control spares a second and a half of drifting down at PX4's own pace."""

    def __init__(self) -> None:
        self.must_sink = False
        self._blind_s = 0.0

    @property
    def nearly_adrift(self) -> bool:
        return self._blind_s > _LAST_CHANCE_S

    def review(self, dt: float, navigation: Navigation, telemetry: Telemetry) -> dict[Fault, str]:
        blind = telemetry.in_air and navigation.estimate is None and telemetry.global_position is None
        self._blind_s = self._blind_s + dt if blind else 0.0
        # PX4 may have an aid of its own, such as optical flow.
        self.must_sink = self._blind_s > _WAIT_FOR_VISION_S and not telemetry.position_valid
        if self.must_sink and navigation.height_m < TOUCHDOWN_M:
            return {Fault.BLIND: "neither GPS nor vision"}
        return {}
