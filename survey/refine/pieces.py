"""Brings the pieces of a flight with resets into one frame, by dead reckoning across the gaps."""

import numpy as np

from formation.geometry import yaw_of
from onboard.slam.arrays import Array
from onboard.slam.geometry import pose, rotation
from survey.flight import Flight, Keyframes


def join_pieces(flight: Flight) -> Keyframes:
    """Keep the longest run of pieces that the IMU connects, in the frame of its first. Returns the rest."""
    keyframes, steps = flight.keyframes, flight.steps()
    for k in steps[np.argsort(np.diff(keyframes.t_s)[steps], kind="stable")]:  # the shortest gap is surest
        earlier, later = keyframes.piece[k : k + 2]
        if earlier == later:
            continue
        found = flight.state(k + 1)
        reckoned = flight.owner(k).imu.carry(flight.state(k), found.t_ns)
        T = level_motion(reckoned.R_WS @ found.R_WS.T, found.p_WS, reckoned.p_WS)
        moved = keyframes.piece == later
        keyframes.T_WC[moved] = T @ keyframes.T_WC[moved]
        keyframes.motion[moved, :3] = keyframes.motion[moved, :3] @ T[:3, :3].T
        keyframes.piece[moved] = earlier
    kept = keyframes.piece == np.argmax(np.bincount(keyframes.piece))
    flight.keyframes = keyframes[kept]
    return keyframes[~kept]


def level_motion(R: Array, origin: Array, destination: Array) -> Array:
    """The turn about the vertical that is nearest to R, with the shift that takes origin to destination."""
    turn = rotation.exp(np.array([0.0, 0.0, yaw_of(R)]))
    return pose.make(turn, destination - turn @ origin)
