"""Calibration in flight, when the flight shows it and only then. See docs/estimator.md#self-calibration."""

import math
from dataclasses import dataclass

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.estimate import Calibration
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera
from onboard.slam.geometry.lens import LENS_SIZE, LensInUse, corrected
from onboard.slam.messages import Evidence, Mount
from onboard.slam.rig import Rig
from onboard.slam.window.variables import CALIBRATION_SIZE, FIRST_BIAS, MAX_AIRCRAFT, ROTATION, TIME_OFFSET

_BIAS_SIGMA_M = 0.4
PRIOR_SIGMAS = np.array([*[math.radians(1.0)] * 3, 0.02, *[_BIAS_SIGMA_M] * MAX_AIRCRAFT])
# In one round, so that the window follows without a jolt.
_MOST_STEP = np.array([*[math.radians(0.1)] * 3, 0.015, *[0.04] * MAX_AIRCRAFT])
_CARELESS_OFFSET_S = 0.003
_RELEASE_SIGMAS, _HOLD_SIGMAS, _REFUTED_SIGMAS = 3.5, 2.0, 4.0


@dataclass(eq=False)
class _Parameter:
    columns: slice
    negligible: float  # an error this small is not worth the noise of estimating it
    released: bool = False

    def judge(self, error: Array, covariance: Array, suspect: bool) -> None:
        """Release the parameter once the rig's value is clearly wrong, or is not to be trusted."""
        if len(error) == 1:  # as most are, and this is ten times as fast
            square = error.item() ** 2 / (covariance.item() + self.negligible**2)
        else:
            square = error @ np.linalg.solve(covariance + self.negligible**2 * np.eye(len(error)), error)
        sigmas = math.sqrt(max(square - (len(error) - 1) * 2.0, 0.0))
        self.released = suspect or sigmas > (_HOLD_SIGMAS if self.released else _RELEASE_SIGMAS)


class Calibrator:
    """Holds each parameter at the rig's value until the evidence refutes it, then follows the evidence."""

    def __init__(self, rig: Rig, enabled: bool) -> None:
        self._rig = rig
        self._enabled = enabled
        self.nominal = np.zeros(CALIBRATION_SIZE)
        self.nominal[TIME_OFFSET] = rig.time_offset_s
        self.values = self.nominal.copy()
        self.lens_correction = np.zeros(LENS_SIZE)  # the solver moves this itself
        self.caught_up = True  # with the evidence, at the last step
        self._mean, self._covariance = self.nominal.copy(), np.diag(PRIOR_SIGMAS**2)
        self._peer_evidence: dict[int, Evidence] = {}
        self._parameters = [
            _Parameter(ROTATION, math.radians(0.03)),
            _Parameter(slice(TIME_OFFSET, TIME_OFFSET + 1), 0.0002),
            *(_Parameter(slice(k, k + 1), 0.01) for k in range(FIRST_BIAS, CALIBRATION_SIZE)),
        ]

    @property
    def T_SC(self) -> Array:
        R_SC, p_SC = pose.split(self._rig.T_SC)
        return pose.make(rotation.exp(self.values[ROTATION]) @ R_SC, p_SC)

    @property
    def time_offset_s(self) -> float:
        return float(self.values[TIME_OFFSET])

    @property
    def mount(self) -> Mount:
        return Mount.of(self.T_SC, self._rig.uwb.p_SU, self.time_offset_s)

    @property
    def lens(self) -> LensInUse:
        lens = corrected(self._rig.lens, self.lens_correction)
        return LensInUse(Camera.of(lens, self._rig.readout_time_s), self.lens_correction)

    def begin(self, errors: Array, sigmas: Array) -> None:
        """Take what initialisation found. There is no window to jolt yet, so it applies at once."""
        if self._enabled:
            self.observe(self.nominal + errors, np.diag(sigmas**2))
            self.values = self._wanted()

    def belief(self) -> tuple[Array, Array]:
        """The mean and the sigmas, whether or not each parameter is released."""
        return self._mean, np.sqrt(self._covariance.diagonal())

    def observe(self, mean: Array, covariance: Array) -> None:
        """Take what our own objective says when nothing is held."""
        self._mean, self._covariance = mean, covariance

    def least_rotation_error_rad(self) -> float:
        """By how much the rig's camera rotation is surely wrong."""
        sigma = math.sqrt(self._covariance.diagonal()[ROTATION].max())
        return rotation.norm(self._mean[ROTATION].copy()) - _RELEASE_SIGMAS * sigma

    def bias_evidence(self, peer: int) -> Evidence:
        column = FIRST_BIAS + peer
        precision = 1 / self._covariance[column, column]
        return Evidence(max(precision - _BIAS_SIGMA_M**-2, 0.0), precision * self._mean[column])

    def receive(self, peer: int, evidence: Evidence) -> None:
        """Evidence that ours refutes is dropped: one of us is faulty, and we can only judge ourselves."""
        column = FIRST_BIAS + peer
        precision = evidence.precision + _BIAS_SIGMA_M**-2
        gap = evidence.weighted_mean / precision - self._mean[column]
        plausible = gap**2 < _REFUTED_SIGMAS**2 * (1 / precision + self._covariance[column, column])
        self._peer_evidence[peer] = evidence if plausible else Evidence()

    def step(self) -> None:
        if not self._enabled:
            return
        gap = self._wanted() - self.values
        self.values += gap.clip(-_MOST_STEP, _MOST_STEP)
        self.caught_up = bool((np.abs(gap) <= _MOST_STEP).all())

    def _wanted(self) -> Array:
        """Judge each parameter, and return the evidence for those that are released."""
        mean, covariance = self._pooled()
        rotation_parameter, time_offset, *biases = self._parameters
        # A rig whose time offset is wrong was not calibrated with care, so its other values are suspect too.
        offset_error_s = abs(self.time_offset_s - self._rig.time_offset_s)
        careless = time_offset.released and offset_error_s > _CARELESS_OFFSET_S
        uncalibrated_biases = [] if self._rig.uwb.bias_curve else biases
        suspects = [rotation_parameter, *uncalibrated_biases] if careless else []
        wanted = self.nominal.copy()
        for parameter in self._parameters:
            columns, suspect = parameter.columns, parameter in suspects
            parameter.judge(mean[columns] - self.nominal[columns], covariance[columns, columns], suspect)
            if parameter.released:
                wanted[columns] = mean[columns]
        return wanted

    def _pooled(self) -> tuple[Array, Array]:
        """Both ends of a pair share its bias, and their measurements are disjoint: precisions add."""
        mean, covariance = self._mean.copy(), self._covariance.copy()
        for peer, theirs in self._peer_evidence.items():
            ours, column = self.bias_evidence(peer), FIRST_BIAS + peer
            covariance[column, column] = 1 / (ours.precision + theirs.precision + _BIAS_SIGMA_M**-2)
            mean[column] = (ours.weighted_mean + theirs.weighted_mean) * covariance[column, column]
        return mean, covariance

    def report(self) -> Calibration:
        sigmas = np.sqrt(self._pooled()[1].diagonal())
        return Calibration(
            range_bias_m={peer: float(self.values[FIRST_BIAS + peer]) for peer in self._peer_evidence},
            range_bias_sigma_m={peer: float(sigmas[FIRST_BIAS + peer]) for peer in self._peer_evidence},
            time_offset_s=self.time_offset_s,
            time_offset_sigma_s=float(sigmas[TIME_OFFSET]),
            T_SC=self.T_SC,
            rotation_sigma_rad=float(sigmas[ROTATION].max()),
            lens=corrected(self._rig.lens, self.lens_correction),
        )
