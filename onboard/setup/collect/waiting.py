"""Waits for the sensors' first samples, and says why if none come."""

from drivers.sensors import Sensors
from onboard.setup.watch import wait_until

TIMEOUT_S = 10.0


class NoData(Exception):
    """A sensor delivers nothing. The message gives the cause and the fix."""


def require_samples(sensors: Sensors) -> None:
    if not wait_until(lambda: all(health.samples for health in sensors.health().values()), TIMEOUT_S):
        silent = (health for health in sensors.health().values() if not health.samples)
        no_peer = "no peer's module answers. Switch it on, and check uwb_id."
        raise NoData("\n".join(health.problem or no_peer for health in silent))
