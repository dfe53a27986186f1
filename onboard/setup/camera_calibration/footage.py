"""Finds the target in a recording: ours or Kalibr's layout, EuRoC's, or a folder of photographs."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from onboard.records.calibration.fields import Section
from onboard.records.recordings.sensor_tables import read_frames, read_imu, read_rows
from onboard.setup.camera_calibration.calibrate import MOST_VIEWS, Footage
from onboard.setup.camera_calibration.imu_record import ImuRecord
from onboard.setup.camera_calibration.target import Target
from onboard.setup.collect.recording import STAMPS_FILE, STAMPS_VERSION
from userfiles import images
from userfiles.documents import read_document
from userfiles.errors import InputError

SEARCH_PERIOD_NS = 95_000_000  # so about ten images a second

_LONGEST_PERIOD_NS = 300_000_000
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".tif", ".tiff")
_MOST_PIXELS = 30_000_000
_FIX = "Keep only one camera's images here, at the size that it flies with."


def read_footage(folder: Path, target: Target, progress: Callable[[float], None]) -> Footage:
    folder = folder / "mav0" if (folder / "mav0").is_dir() else folder
    table = next((path for path in (folder / "imu0.csv", folder / "imu0/data.csv") if path.exists()), None)
    shots = _thinned(_stamped_shots(folder / "cam0")) if table else _photographs(folder)
    if not shots:
        raise InputError(folder, "holds no images", "Give a recording, or a folder of photographs.")
    sizes: list[images.Size] = []

    def objection(size: images.Size) -> str:
        sizes.append(size)
        if size[0] * size[1] > _MOST_PIXELS:
            return "is {}x{}, which is too large".format(*size)
        return "" if size == sizes[0] else "is {}x{}, but the first image is {}x{}".format(*size, *sizes[0])

    imu = ImuRecord(*read_imu(read_rows(table))) if table else None
    views = []
    for done, (t_ns, path) in enumerate(shots, 1):
        image = images.to_8_bits(images.decode_file(path, images.AS_GREY, objection, _FIX))
        if view := target.find(image, t_ns):
            views.append(view)
        progress(done / len(shots))
    return Footage(sizes[0], views, len(shots), imu, _readout_in_stamps_s(folder / STAMPS_FILE))


def _photographs(folder: Path) -> list[tuple[int, Path]]:
    folder = next(each for each in (folder / "cam0/data", folder / "cam0", folder) if each.is_dir())
    paths = _images_in(folder)
    return list(enumerate(paths[:: len(paths) // MOST_VIEWS + 1]))


def _stamped_shots(camera: Path) -> list[tuple[int, Path]]:
    if (camera / "data.csv").exists() and (camera / "data").is_dir():
        return read_frames(read_rows(camera / "data.csv"), camera / "data")
    paths = _images_in(camera) if camera.is_dir() else []
    for path in paths:
        if not (path.stem.isdecimal() and len(path.stem) < 20):
            raise InputError(path, "is not named by its stamp", "Name each image by its time in nanoseconds.")
    return sorted((int(path.stem), path) for path in paths)


def _images_in(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and not p.name.startswith("."))


def _thinned(shots: Sequence[tuple[int, Path]]) -> list[tuple[int, Path]]:
    """Every so many. Choosing by the stamps would favour late ones, and so shift the time offset."""
    if len(shots) < 2:
        return list(shots)
    period_ns = max(float(np.median(np.diff([t_ns for t_ns, _ in shots]))), 1.0)
    wanted_ns = np.clip(period_ns * len(shots) / MOST_VIEWS, SEARCH_PERIOD_NS, _LONGEST_PERIOD_NS)
    return list(shots[:: max(round(wanted_ns / period_ns), 1)])


def _readout_in_stamps_s(path: Path) -> float | None:
    if not path.exists():
        return None
    top = Section(read_document(path))
    top.refuse_newer("version", STAMPS_VERSION)
    return top.number("readout_time", 0, 1, "seconds")
