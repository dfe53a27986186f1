"""The estimator's tuning. Calibration lives in `rig`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class SlamSettings:
    """One set serves every flight. docs/estimator.md#presets compares the two presets."""

    front_end: Literal["flow", "brisk"] = "flow"
    points: int = 150  # flow: our own points in the window; brisk: features in an image
    point_noise_m: float = 0.0  # how far a point may move between keyframes, as tracking sees it
    point_noise_share: float = 2e-4  # the same, as a share of its depth

    keyframe_interval_s: tuple[float, float] = (0.25, 0.6)  # motion decides between the two
    keyframe_parallax: float = 0.036  # distance moved over depth
    window_keyframes: int = 12  # of each aircraft
    round_interval_s: float = 0.2  # of the consensus, until it has settled; then one for each keyframe

    inertial_window: bool = True  # IMU terms in the window, and a prior from what leaves it
    self_calibration: bool = True  # range bias, time offset and camera rotation; needs the above
    measure_imu_noise: bool = True
    lens_calibration: bool = True  # needs `self_calibration`
    range_wander: bool = True  # ranges share a slow error, which is measured; needs `inertial_window`
    loop_closure: bool = True  # needs `inertial_window`


PRESETS = {
    "default": SlamSettings(),
    "paper": SlamSettings(
        front_end="brisk",
        points=400,
        point_noise_m=0.2,
        point_noise_share=0.0,
        keyframe_interval_s=(0.15, 0.15),
        window_keyframes=33,
        round_interval_s=0.075,
        inertial_window=False,
        self_calibration=False,
        measure_imu_noise=False,
        lens_calibration=False,
        range_wander=False,
        loop_closure=False,
    ),
}
