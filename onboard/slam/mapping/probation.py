"""Notices when much of the view is moving, as water does. See docs/estimator.md#what-is-not-ground."""

MOVING_GROUND = "the ground in view is moving, as water does"

_BEGIN_SHARE, _END_SHARE = 0.25, 0.12  # of new points, those that prove restless
_FADING = 0.8  # for each keyframe: a memory of about two seconds
_FEWEST_BIRTHS = 30.0


class Probation:
    """While it is on, a new point counts for nothing until it has been seen to stand still."""

    def __init__(self) -> None:
        self._born = self._restless = 0.0
        self.is_on = False

    def note_births(self, count: int) -> None:
        """Call once for each keyframe."""
        self._born = self._born * _FADING + count
        self._restless *= _FADING

    def note_round(self, restless: int) -> None:
        self._restless += restless
        share = self._restless / max(self._born, _FEWEST_BIRTHS)
        self.is_on = share > (_END_SHARE if self.is_on else _BEGIN_SHARE)
