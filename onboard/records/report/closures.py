"""Loop closures against the truth. See docs/recordings.md#evaluation."""

import numpy as np

from onboard.records.logs.messages import Closure
from onboard.records.report.evaluation import Evaluation, interpolate
from onboard.slam.arrays import Array

_FALSE_M, _FALSE_SHARE = 1.0, 0.02  # of the way between the cameras, for the frame's own tilt and scale


def closure_errors(evaluation: Evaluation, index: int) -> tuple[Array, Array]:
    """How far each of an aircraft's closures misplaces its two cameras, and whether that makes it false."""
    found = evaluation.comparisons[index]
    errors_m, allowed_m, truth = [], [], found.truth
    for each in found.log[Closure]:
        then, now = interpolate(np.array([each.place_t_ns, each.t_ns]), truth.t_ns, truth.p_WS)
        R, _ = evaluation.alignments.get(each.epoch, (np.eye(3), None))
        errors_m.append(np.linalg.norm(R @ np.subtract(each.p_WC, each.place_p_WC) - (now - then)))
        allowed_m.append(_FALSE_M + _FALSE_SHARE * np.linalg.norm(now - then))
    return np.array(errors_m), np.greater(errors_m, allowed_m)
