"""Collects what the calibrations need from the aircraft's own sensors."""

from onboard.setup.collect.ranges import collect_ranges
from onboard.setup.collect.recording import CalibrationRecording, record_every_frame
from onboard.setup.collect.waiting import NoData

__all__ = ["CalibrationRecording", "NoData", "collect_ranges", "record_every_frame"]
