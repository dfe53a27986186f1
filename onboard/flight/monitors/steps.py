"""Whether the aircraft have been told the same things, and whether those can be flown."""

from collections.abc import Iterator

from onboard.flight.faults import Alarm, Fault
from onboard.flight.situation import Situation
from onboard.flight.state import Stage
from onboard.flight.team.itinerary import SHARED_SETTINGS


def alarms(now: Situation) -> Iterator[Alarm]:
    itinerary = now.itinerary
    for peer, report in now.fellows.items():
        step, checksum = report.steps_checksum
        if 0 < step <= len(itinerary.tasks) and checksum != itinerary.checksum(step):
            yield Alarm(Fault.STEPS_DIFFER, detail=step)
        if now.stage is Stage.GROUNDED and itinerary.tasks and report.steps_given:
            compared = zip(SHARED_SETTINGS, itinerary.settings_checksums, report.settings, strict=False)
            for name, ours, theirs in compared:
                if ours != theirs:
                    yield Alarm(Fault.SETTINGS_DIFFER, peer, name)
    if now.stage is Stage.GROUNDED and itinerary.awaits_origin:
        yield Alarm(Fault.NO_FIX, detail="a mission with no take-off place")
    if itinerary.unflyable:
        yield Alarm(Fault.UNFLYABLE, detail=itinerary.unflyable)
