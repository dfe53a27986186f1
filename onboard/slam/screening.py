"""What is done to samples before they are believed. See docs/estimator.md#screening."""

from drivers.samples import Frame, ImuSample

_LONGEST_STRIDE_NS = 1_000_000_000
_WITNESSES = 3
_MOST_REPEATS = 3


class StampGate:
    """Admits stamps that advance. A leap either way is believed once the next few agree with it."""

    def __init__(self) -> None:
        self.newest_ns: int | None = None
        self.went_back = False  # with the stamp just admitted
        self._leap_ns, self._witnesses = 0, 0

    def admits(self, t_ns: int) -> bool:
        newest_ns = t_ns - 1 if self.newest_ns is None else self.newest_ns
        if abs(t_ns - newest_ns) > _LONGEST_STRIDE_NS:
            self._witnesses = self._witnesses + 1 if 0 < t_ns - self._leap_ns <= _LONGEST_STRIDE_NS else 1
            self._leap_ns = t_ns
            if self._witnesses < _WITNESSES:
                return False
        elif t_ns <= newest_ns:
            return False
        self.newest_ns, self.went_back, self._witnesses = t_ns, t_ns < newest_ns, 0
        return True


class FreezeWatch:
    """Real sensors have noise, so one that repeats itself exactly has stopped."""

    def __init__(self) -> None:
        self._pixels, self._reading, self._repeats = b"", b"", 0

    def camera_is_frozen(self, frame: Frame) -> bool:
        previous, self._pixels = self._pixels, frame.image[::12, ::12].copy().tobytes()
        return self._pixels == previous

    def imu_is_frozen(self, sample: ImuSample) -> bool:
        previous, self._reading = self._reading, sample.gyro.tobytes() + sample.accel.tobytes()
        self._repeats = self._repeats + 1 if self._reading == previous else 0
        return self._repeats > _MOST_REPEATS
