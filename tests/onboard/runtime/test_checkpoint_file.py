from pathlib import Path

from onboard.runtime.checkpoint_file import CheckpointFile
from onboard.runtime.logbook import flight_folder
from tests.onboard.flight.skies import assert_finishes, cruising

SAMPLES = Path(__file__).parents[2] / "formats/v1/checkpoint"


def test_a_flight_goes_on_from_the_file_and_a_landing_removes_it(tmp_path):
    sky, folder = cruising(transmitters=False), tmp_path / "flight"
    folder.mkdir()
    for each in sky.aircraft:
        file = CheckpointFile(folder, each.index)
        file.keep(each.checkpoint)
        file.flush()
        each.checkpoint = CheckpointFile(folder, each.index).read()
        sky.restart(each.index)
    assert flight_folder(tmp_path, in_air=False) == folder
    assert_finishes(sky)
    for each in sky.aircraft:
        file = CheckpointFile(folder, each.index)
        file.keep(each.checkpoint)
        file.flush()
    assert list(folder.iterdir()) == []


def test_the_kept_sample_opens_and_a_damaged_or_later_one_is_ignored(tmp_path):
    assert CheckpointFile(SAMPLES, 0).read().plan.members == (0, 1)
    assert [each.epoch for each in CheckpointFile(SAMPLES, 0).read().anchors.footholds] == [150]
    text = (SAMPLES / "uav0.checkpoint").read_text()
    for unsound in (text[:-9], text.replace('"version":1', '"version":3')):
        (tmp_path / "uav0.checkpoint").write_text(unsound)
        assert CheckpointFile(tmp_path, 0).read() is None


def test_a_disk_that_fails_raises_nothing(tmp_path):
    file = CheckpointFile(tmp_path / "gone", 0)
    file.keep(CheckpointFile(SAMPLES, 0).read())
    file.flush()
    assert file.read() is None
