"""The monitors: a situation in, alarms out. They keep no state; `faults` says what follows."""

from onboard.flight.monitors import autopilot, homeward, limits, peers, steps, vision

MONITORS = (autopilot.alarms, vision.alarms, limits.alarms, peers.alarms, steps.alarms, homeward.alarms)
