"""Qorvo DWM1001 with the PANS firmware, through its shell. Only a tag hears ranges, and only to anchors."""

import re

from drivers.device import Modules, SerialUwb
from drivers.parser import BadFrame, RangeReading, TextParser
from drivers.port import Port
from drivers.source import DeviceError

PROMPT = b"dwm>"

_ID, _METRES = rb"([0-9A-F]{4})", rb"-?\d{1,6}\.\d\d"
_PLACE = rb"%b,%b,%b" % (_METRES, _METRES, _METRES)
_FIX = rb"(?:(?:%b|-?nan),){3}\d{1,3}" % _METRES
_LEC_ANCHOR = re.compile(rb",AN\d,%b,%b,(%b)" % (_ID, _PLACE, _METRES))
_LEC_LINE = re.compile(rb"DIST,(\d)(?:%b)*(?:,POS,%b)?" % (_LEC_ANCHOR.pattern, _FIX))
_LES_ANCHOR = re.compile(rb"%b\[%b\]=(%b) *" % (_ID, _PLACE, _METRES))
_LES_LINE = re.compile(rb"(?:%b)+(?:le_us=\d+ *)?(?:est\[%b\])?" % (_LES_ANCHOR.pattern, _FIX))
_PERIODS = rb"(?:rate: *|nom=)(\d+),? *(?:stat=)?(\d+)\D"  # its firmwares word this in two ways
_STREAMING = rb"DIST,\d|\]=\d"


class Dwm1001Parser(TextParser[RangeReading]):
    """Reads the lines of `lec` and of `les`."""

    END = re.compile(rb"[\r\n]")

    def _decode(self, frame: bytes) -> RangeReading | None:
        line = frame.rpartition(PROMPT)[2].strip()
        if line in (b"", b"lec", b"les"):
            return None
        if match := _LEC_LINE.fullmatch(line):
            anchors = _LEC_ANCHOR.findall(line)
            if len(anchors) != int(match[1]):
                raise BadFrame
        elif _LES_LINE.fullmatch(line):
            anchors = _LES_ANCHOR.findall(line)
        else:
            raise BadFrame
        return RangeReading(None, {int(id, 16): float(range_m) for id, range_m in anchors})


class Dwm1001(SerialUwb, frozen=True, kw_only=True, tag="dwm1001"):
    peers_report_too: bool = False

    def parser(self) -> Dwm1001Parser:
        return Dwm1001Parser()

    def set_up(self, port: Port, modules: Modules) -> None:
        """`lec` toggles the stream, so listen before each try."""
        if _is_streaming(port):
            return
        port.ask(b"\r\r", PROMPT, timeout_s=1.5)  # a sleeping module wakes on the first try
        _range_while_at_rest(port)
        for _ in range(2):
            if _is_streaming(port):
                return
            port.write(b"lec\r")
        if not _is_streaming(port):
            raise DeviceError("it reports no ranges. Make it a tag, and switch on an initiator anchor.")


def _range_while_at_rest(port: Port) -> None:
    """A new tag that stands still ranges once in 10 s. Changing that writes flash, so ask first."""
    try:
        moving, at_rest = port.ask(b"aurg\r", _PERIODS).groups()
    except DeviceError:  # another firmware's wording. It may range well as it is, and `check` shows the rate
        return
    if (int(moving), int(at_rest)) != (1, 1):  # in tenths of a second
        port.ask(b"aurs 1 1\r", PROMPT, timeout_s=1.5, tries=1)


def _is_streaming(port: Port) -> bool:
    return bool(re.search(_STREAMING, port.listen(0.5, until=_STREAMING)))
