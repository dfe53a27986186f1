"""What is fixed in each camera's image over the whole flight, such as a landing leg or a smudge."""

import cv2
import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose
from onboard.slam.mapping.obstructions import Obstructions
from onboard.slam.tracking.patches import CLEARANCE_STEP
from onboard.slam.tracking.pyramid import Pyramid
from survey.flight import Flight

_MOST_LOOKS = 100
_BLOCKED_SHARE = 0.25  # of the looks; an edge shows only while the ground moves across it
_BLANK_SHARE = 0.25  # of the texture that the ground brings to a typical cell
_MARGIN_CELLS = 2  # for the blur around something so near the lens


def find_obstructions(flight: Flight) -> None:
    """Set each aircraft's `clearance`, from its own mask and from its images."""
    for index in np.unique(flight.keyframes.aircraft):
        rows = np.flatnonzero(flight.keyframes.aircraft == index)
        blocked = _blocked_cells(flight, index, rows[:: 1 + len(rows) // _MOST_LOOKS])
        flight.aircraft[index].clearance = clearance_around(blocked)


def _blocked_cells(flight: Flight, index: int, looks: Array) -> Array:
    """The edges that never move, and the blank parts beside them, over which no ground ever passes."""
    camera, mask_png = flight.aircraft[index].camera, flight.aircraft[index].rig.mask_png
    finder = Obstructions((camera.height, camera.width), mask_png)
    times_blocked, texture = np.zeros((2, *finder.clearance.shape))
    for k in looks:
        view, pyramid = flight.view(k), Pyramid.of(flight.image(k))
        finder.observe(view, pyramid, pose.apply(view.T_WC, flight.keyframes.ground_C[k]))
        times_blocked += finder.clearance == 0
        texture += np.hypot(*np.gradient(pyramid.levels[-1].astype(np.float32)))
    edges = times_blocked > _BLOCKED_SHARE * len(looks)
    blank = binary_dilation(texture < _BLANK_SHARE * np.median(texture), iterations=_MARGIN_CELLS)
    return binary_propagation(edges, mask=edges | blank)


def clearance_around(blocked: Array) -> Array:
    """Each cell's distance in pixels from the blocked cells and their margin."""
    distance = cv2.distanceTransform((~blocked).astype(np.uint8), cv2.DIST_C, 3) - _MARGIN_CELLS
    return np.clip(distance, 0, 255 // CLEARANCE_STEP).astype(np.uint8) * CLEARANCE_STEP
