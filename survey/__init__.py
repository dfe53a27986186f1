"""After the flight: a refined trajectory and a dense model of the ground. No flight code imports this."""


class NoMap(Exception):
    """The recording is sound, but the flight does not give a map. The message says why."""
