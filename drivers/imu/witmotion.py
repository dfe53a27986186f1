"""WitMotion (WT901, HWT905 and their kin): 11-byte frames, one for each quantity."""

import math
import struct
from itertools import pairwise

from drivers.clock import DeviceClock
from drivers.device import SerialImu
from drivers.parser import BadFrame, BinaryParser, ImuReading
from drivers.port import Port
from drivers.source import DeviceError

TIME, ACCELERATION, RATE = 0x50, 0x51, 0x52
M_S2_PER_COUNT = 16 * 9.80665 / 32768
RAD_S_PER_COUNT = math.radians(2000) / 32768
FACTORY_BAUD = 9600

CONTENT_REGISTER, RATE_REGISTER, BAUD_REGISTER, UNLOCK_REGISTER = 0x02, 0x03, 0x04, 0x69
SAVE_REGISTER, UNLOCK_KEY = 0x00, 0xB588
RATE_CODES = {50: 0x08, 100: 0x09, 200: 0x0B}
BAUD_CODES = {115_200: 6, 921_600: 9}

_TIME_ACCELERATION_RATE = 0b111
_FRAME_BYTES = 11
_REGISTER_PAUSE_S = 0.05
_LISTEN_S = 0.3
_SLOWER = 1.75  # the next rate down has twice the period

# The devices whose flash this process has written. Set-up is tried again and again until a device works,
# and saving each time would wear the flash out.
_told_to_save: set["WitMotion"] = set()


class WitMotionParser(BinaryParser[ImuReading]):
    """Joins the frames of one cycle, which come in the order time, acceleration, rate."""

    SYNC = b"\x55"

    def __init__(self) -> None:
        super().__init__()
        self._has_clock = False
        self._device_ns: int | None = None
        self._accel: tuple[float, ...] | None = None
        self._last_kind = 0

    def _size(self, buffer: bytes, start: int) -> int:
        if buffer[start + 1] >> 4 != 5:
            raise BadFrame
        return _FRAME_BYTES

    def _decode(self, frame: bytes) -> ImuReading | None:
        if sum(frame[:-1]) % 256 != frame[-1]:
            raise BadFrame
        kind, words = frame[1], struct.unpack_from("<3h", frame, 2)
        if kind <= self._last_kind or not self._in_step:  # a new cycle, or lost bytes may hide one
            self._device_ns = self._accel = None
        self._last_kind = kind
        if kind == TIME:
            hour, minute, second, millisecond = struct.unpack_from("<3BH", frame, 5)
            self._device_ns = (((hour * 60 + minute) * 60 + second) * 1000 + millisecond) * 10**6
            self._has_clock = True
        elif kind == ACCELERATION:
            self._accel = tuple(word * M_S2_PER_COUNT for word in words)
        elif kind == RATE and self._accel and (self._device_ns is not None or not self._has_clock):
            return ImuReading(self._device_ns, tuple(word * RAD_S_PER_COUNT for word in words), self._accel)
        return None


def register(address: int, value: int) -> bytes:
    """The command that writes a register."""
    return struct.pack("<BBBH", 0xFF, 0xAA, address, value)


class WitMotion(SerialImu, frozen=True, kw_only=True, tag="witmotion"):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate_hz not in RATE_CODES:
            raise ValueError(f"a WitMotion cannot run at {self.rate_hz} Hz. Use 50, 100 or 200")
        if self.configure and self.baud not in BAUD_CODES:
            raise ValueError(f"cannot set a WitMotion to {self.baud} baud. Use 115200 or 921600")
        self._require_room(3 * _FRAME_BYTES)

    def parser(self) -> WitMotionParser:
        return WitMotionParser()

    def clock(self) -> DeviceClock:
        return DeviceClock(wraps_ns=(86_400 * 10**9,), max_drift=0.02)  # its accuracy is not specified

    def set_up(self, port: Port) -> None:
        """Nothing is acknowledged. Nothing is saved either, unless the new rate needs that to take effect."""
        if not self._listen(port):
            port.set_baud(FACTORY_BAUD)
            self._write(port, BAUD_REGISTER, BAUD_CODES[self.baud])
            port.set_baud(self.baud)
        self._write(port, CONTENT_REGISTER, _TIME_ACCELERATION_RATE)
        self._write(port, RATE_REGISTER, RATE_CODES[self.rate_hz])
        if not (readings := self._listen(port)):
            raise DeviceError(f"no frames at {self.baud} or {FACTORY_BAUD} baud. Check the wiring and baud.")
        if self._is_slow(readings):
            if self not in _told_to_save:
                _told_to_save.add(self)
                self._write(port, SAVE_REGISTER, 0)
            raise DeviceError(f"it takes up {self.rate_hz} Hz only when it starts. Switch it off and on.")

    def _listen(self, port: Port) -> list[ImuReading]:
        return self.parser().feed(port.listen(_LISTEN_S))

    def _is_slow(self, readings: list[ImuReading]) -> bool:
        """By its own clock if it sends that, for we may have been slow to read."""
        stamps_ns = [reading.device_ns for reading in readings if reading.device_ns is not None]
        periods_s = [(later - earlier) * 1e-9 for earlier, later in pairwise(stamps_ns) if later > earlier]
        return min(periods_s, default=_LISTEN_S / len(readings)) * self.rate_hz > _SLOWER

    @staticmethod
    def _write(port: Port, address: int, value: int) -> None:
        for command in (register(UNLOCK_REGISTER, UNLOCK_KEY), register(address, value)):
            port.write(command)
            port.listen(_REGISTER_PAUSE_S)
