"""Samples of the formats that came after the first release. They are never rewritten."""

import shutil
from pathlib import Path

import numpy as np

from onboard.records.logs.messages import Closure, GpsOrigin
from onboard.records.logs.reader import read_logs
from onboard.records.logs.truth import read_truth
from onboard.runtime.checkpoint_file import CheckpointFile
from onboard.runtime.places_file import PlacesFile

KEPT = Path(__file__).parent


def test_a_truth_of_poses_alone_still_opens():
    whole, poses = (read_truth(KEPT / version / "run", 0) for version in ("v1", "v2"))
    assert poses.v_W is None
    for name in ("t_ns", "world_t_ns", "p_WS", "q_WS", "depth_m"):
        assert np.array_equal(getattr(poses, name), getattr(whole, name))


def test_a_log_with_a_closure_and_a_scale_still_opens():
    log = read_logs(KEPT / "v2/log", {Closure, GpsOrigin})[0]
    assert (log[Closure][0].inliers, log[GpsOrigin][0].scale) == (64, 1.004)


def test_a_checkpoint_with_a_tie_to_the_earth_still_opens():
    checkpoint = CheckpointFile(KEPT / "v2/checkpoint", 0).read()
    assert checkpoint.tie and [each.epoch for each in checkpoint.anchors.footholds] == [*checkpoint.T_GWs]


def test_a_file_of_places_still_opens(tmp_path):
    (keepsake,) = PlacesFile(shutil.copytree(KEPT / "v1/places", tmp_path / "copy"), 0).read()
    assert (keepsake.place.stamp_ns, len(keepsake.place.fine), len(keepsake.knots)) == (3 * 10**9, 2, 1)
