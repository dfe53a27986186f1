"""One tick of a flight, and when a flight is over. The live, lockstep and point-mass runners all use this."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Protocol

from drivers.clock import Clock
from drivers.samples import RangeSample
from formation.autopilot import Autopilot, Directive, Notice, Severity
from formation.settings import FormationSettings
from onboard.flight.checkpoint import Checkpoint
from onboard.flight.logic import FlightLogic
from onboard.flight.state import FlightState, Orders, Phase
from onboard.runtime.logbook import Logbook
from onboard.runtime.watchdog import Watchdog
from onboard.slam.estimate import Estimate, Status

_CHECKPOINT_PERIOD_NS = 1_000_000_000
_SILENT_FOR_GOOD_NS = 30_000_000_000


class Estimator(Protocol):
    """The estimator as the loop sees it. No call waits."""

    @property
    def latest(self) -> tuple[Estimate | None, Status]: ...

    def start(self) -> None: ...

    def restart(self, cause: str) -> None: ...

    def stop(self) -> None: ...


class FlightLoop:
    """Feeds the flight logic and carries out its orders. `tick` and `watch` may each have a thread."""

    def __init__(
        self,
        logic: FlightLogic,
        autopilot: Autopilot,
        estimator: Estimator,
        clock: Clock,
        keep: Callable[[Checkpoint | None], None],
        logbook: Logbook | None = None,
    ) -> None:
        """`keep` is given each checkpoint, and None when the flight needs none any more. It must not wait."""
        self.logic = logic
        self.notices: deque[Notice] = deque(maxlen=100)  # for whoever tells the operator to take
        self.breakdown = ""  # the first internal error
        self._autopilot, self._estimator, self._clock = autopilot, estimator, clock
        self._keep, self._logbook = keep, logbook
        self._lock = threading.Lock()
        self._watchdog = Watchdog()
        self._ranges: deque[RangeSample] = deque(maxlen=500)
        self._kept: tuple[int, object] = (0, None)  # when, and what had last changed then

    @property
    def state(self) -> FlightState:
        with self._lock:
            return self.logic.state

    @property
    def finished(self) -> bool:
        """We will command the aircraft no more."""
        phase = self.logic.phase
        if phase in (Phase.LANDED, Phase.RELEASED) or self.breakdown:
            return True
        return phase in (Phase.WAITING, Phase.OBSERVING) and self._autopilot_is_gone()

    @property
    def over(self) -> bool:
        """The process may end: it has finished, and nobody can be flying on its odometry."""
        if not self.finished:
            return False
        telemetry = self._autopilot.telemetry()
        return telemetry is None or not telemetry.armed or self._autopilot_is_gone()

    @property
    def failure(self) -> str:
        """Once finished: the first cause, with its aircraft. Empty if all went as planned."""
        logic = self.logic
        if logic.first_cause:
            return str(logic.first_cause)
        if logic.phase is Phase.LANDED:
            return ""
        return f"uav{logic.index}: {self.breakdown or 'the autopilot has gone silent'}"

    def add_range(self, sample: RangeSample) -> None:
        self._ranges.append(sample)

    def tune(self, **changes: float | None) -> FormationSettings:
        """Change formation settings on all the aircraft, and give them. Raises ValueError if unsound."""
        with self._lock:
            if changes:
                self.logic.team.tuning.change(**changes)
            return self.logic.team.tuning.settings

    def direct(self, directive: Directive) -> None:
        """Pass the operator's word to the whole team."""
        with self._lock:
            self.logic.team.directives.give(directive)

    def notify(self, notice: Notice) -> None:
        self.notices.append(notice)
        if self._logbook:
            self._logbook.event(self._clock(), notice)

    def tick(self) -> Orders:
        """Call 10 to 50 times a second."""
        logic, autopilot = self.logic, self._autopilot
        with self._lock:
            for _ in range(len(self._ranges)):
                logic.add_range(self._ranges.popleft())
            telemetry, (estimate, status) = autopilot.telemetry(), self._estimator.latest
            now_ns = self._clock()
            orders = logic.step(now_ns, telemetry, estimate, status)
        self._carry_out(orders)
        self._watchdog.feed(now_ns, orders.setpoint)
        with self._lock:
            self._keep_checkpoint(now_ns)
            if self._logbook:
                self._logbook.note(now_ns, logic, telemetry, orders)
        for notice in orders.notices:
            self.notify(notice)
        return orders

    def watch(self) -> None:
        """Call at least as often as `tick`, from where a hang of that cannot stop it."""
        self._autopilot.attend()
        if self.logic.settings.safety.watchdog and (brake := self._watchdog.check(self._clock())):
            self._autopilot.send_setpoint(brake)
            self.notify(Notice(Severity.CRITICAL, "the flight loop has hung: braking"))

    def _carry_out(self, orders: Orders) -> None:
        if orders.odometry:
            self._autopilot.send_odometry(orders.odometry)
        if orders.setpoint:
            self._autopilot.send_setpoint(orders.setpoint)
        if orders.command:
            self._autopilot.send_command(orders.command)
        if orders.place:
            self._autopilot.send_place(orders.place)
        self._autopilot.shut_out_gps(orders.shut_out_gps)
        if orders.start_estimator:
            self._estimator.start()
        if orders.restart_estimator:
            self._estimator.restart(orders.restart_estimator)
        if orders.stop_estimator:
            self._estimator.stop()

    def _keep_checkpoint(self, now_ns: int) -> None:
        logic = self.logic
        if logic.situation is None:  # the last process's checkpoint has not been used yet
            return
        news = (logic.phase, logic.team.shared.progress)
        if news != self._kept[1] or now_ns - self._kept[0] >= _CHECKPOINT_PERIOD_NS:
            self._kept = (now_ns, news)
            self._keep(logic.checkpoint)

    def _autopilot_is_gone(self) -> bool:
        """A silent autopilot may still hear us. So it is gone only once we have no odometry to give it."""
        telemetry = self._autopilot.telemetry()
        silent = telemetry is not None and self._clock() - telemetry.t_ns > _SILENT_FOR_GOOD_NS
        return silent and (self.logic.settings.estimate_only or self.logic.frames.estimate is None)
