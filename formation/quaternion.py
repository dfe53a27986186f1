"""A rotation matrix as a quaternion, for messages and logs."""

import math

from formation.autopilot import Mat3


def quaternion_xyzw(R: Mat3) -> list[float]:
    """With w >= 0. Plain floats, because SciPy's would be two fifths of the flight loop's work."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R.tolist()
    multiples = (  # of the quaternion, by four times each of its parts; the largest is the best conditioned
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )
    diagonal = multiples[0][0], multiples[1][1], multiples[2][2], multiples[3][3]
    x, y, z, w = multiples[diagonal.index(max(diagonal))]
    norm = math.copysign(math.hypot(x, y, z, w), w)
    return [x / norm, y / norm, z / norm, w / norm]
