"""Catches a map that still tracks but is wrong, or weak. See docs/estimator.md#health."""

import math

import numpy as np

from onboard.slam.window.window import Window

_PATIENCE = 4  # keyframes in a row, so that one bad round is forgiven
_ENOUGH_KEYFRAMES = 8  # of a neighbour, to judge by
_LOWEST_COMMON_VIEW_M = 5.0  # nearer the ground, as in every landing, no safe baseline leaves an overlap


def symptom(window: Window) -> str:
    """Why the map cannot be right, in words for the operator; empty if it can."""
    misfit, body = window.misfit, window.newest_body()
    if window.calibrator.least_rotation_error_rad() > math.radians(3.0):
        return "the IMU and the camera disagree on rotation: is the camera transform inverted?"
    if misfit.imu_sigmas > 5.0 or np.linalg.norm(body.motion[6:]) > 1.5:
        return "the IMU and the camera disagree: check the IMU, its mounting and the time offset"
    if misfit.rejected_sighting_share > 0.5:
        return "the images fit no rigid scene: check the lens calibration, or the ground is moving"
    return ""


def weakness(window: Window, depth_m: float) -> str:
    """Why the map, though usable, has lost the scale that a pair gives it."""
    established = [peer for peer in window.edges if len(window.tracks[peer]) >= _ENOUGH_KEYFRAMES]
    for peer in established:
        if not window.shares_view_with(peer):
            cause = f"no common view with uav{peer}: too little overlap, or another preset"
            return cause if depth_m > _LOWEST_COMMON_VIEW_M else ""
    if established and window.misfit.ranges == 0:
        return "no UWB ranges: scale rests on the IMU"
    if window.misfit.rejected_range_share > 0.5:
        return "most UWB ranges disagree with vision"
    return ""


class Health:
    def __init__(self) -> None:
        self._strikes = self._weak_keyframes = 0
        self.fault = ""  # a symptom that has lasted
        self.warning = ""

    @property
    def suspect(self) -> bool:
        return self._strikes > 0

    def examine(self, window: Window, depth_m: float) -> None:
        """Call once for each keyframe."""
        wrong, weak = symptom(window), weakness(window, depth_m)
        self._strikes = self._strikes + 1 if wrong else 0
        self._weak_keyframes = self._weak_keyframes + 1 if weak else 0
        self.fault = wrong if self._strikes >= _PATIENCE else self.fault
        self.warning = weak if self._weak_keyframes >= _PATIENCE else ""
