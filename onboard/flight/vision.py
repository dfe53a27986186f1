"""Our dealings with the estimator: when it runs, whether it is believed, and what is said of it."""

from formation.autopilot import Notice, Severity, Telemetry
from onboard.flight.cross_checks import CrossChecks, status_text
from onboard.flight.frames import Frames
from onboard.flight.situation import TOUCHDOWN_M
from onboard.flight.state import Orders
from onboard.slam.estimate import Estimate, State, Status


class Vision:
    def __init__(self, frames: Frames, vision_height_m: float) -> None:
        self.status = Status(State.IDLE)
        self._frames, self._height_m = frames, vision_height_m
        self._checks = CrossChecks()
        self._started = False
        self._restart_asked = False  # for the condemned map
        self._news = (State.IDLE, "")  # as last announced

    @property
    def condemned(self) -> bool:
        """The map has failed a cross-check."""
        return bool(self._checks.condemnation)

    def hear(self, status: Status) -> list[Notice]:
        """Coasting comes and goes, and so do the reasons for not having initialised yet."""
        self.status = status
        complaint = status.cause if status.state is State.TRACKING else ""
        if status.state is State.COASTING or (status.state, complaint) == self._news:
            return []
        self._news = (status.state, complaint)
        return [Notice(Severity.WARNING if complaint else Severity.INFO, status_text(status))]

    def objection(
        self, now_ns: int, estimate: Estimate | None, telemetry: Telemetry, landing: bool, orders: Orders
    ) -> str:
        """Why the estimate is not to be flown on; empty if it is. This stops or restarts the estimator."""
        in_use = self._frames.estimate is not None
        objection = self._checks.objection(now_ns, estimate, self.status, telemetry, in_use)
        if landing and self._started:
            # The view ends in the last metres, and a map begun near the ground would be a poor one.
            mapping = estimate is not None and in_use
            low = self._frames.height_m < (TOUCHDOWN_M if mapping else self._height_m / 2)
            if low and (objection or self.status.state is not State.TRACKING):
                self._started, orders.stop_estimator = False, True
        if not self._started:
            return "vision idle"
        if not self._restart_asked:
            orders.restart_estimator = self._checks.condemnation
        self._restart_asked = bool(self._checks.condemnation)
        return objection

    def compare(self, now_ns: int, dt: float, telemetry: Telemetry, range_mismatch: bool) -> None:
        self._checks.compare(now_ns, dt, self._frames, telemetry, range_mismatch)

    def start(self, orders: Orders) -> None:
        """Unless it is running."""
        if not self._started:
            self._started = orders.start_estimator = True
