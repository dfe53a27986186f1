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
        self.must_sink = self.nearly_adrift = False
        self._unaided_s = 0.0

    def review(self, dt: float, navigation: Navigation, telemetry: Telemetry) -> dict[Fault, str]:
        self._unaided_s = self._unaided_s + dt if telemetry.in_air and navigation.unaided else 0.0
        blind_s = 0.0 if telemetry.position_valid else self._unaided_s  # PX4 may have optical flow
        self.must_sink, self.nearly_adrift = blind_s > _WAIT_FOR_VISION_S, blind_s > _LAST_CHANCE_S
        if self.must_sink and navigation.height_m < TOUCHDOWN_M:
            return {Fault.BLIND: "neither GPS nor vision"}
        return {}
