"""Numbers, matrices and transforms in the many spellings of calibration tools."""

from pathlib import Path
from typing import Any

import numpy as np

from onboard.slam.arrays import Array
from userfiles.documents import Document, Keys
from userfiles.errors import InputError
from userfiles.hints import nearest, quoted

_ROTATION_TOLERANCE = 0.01  # passes a matrix typed to three decimals, but not a wrong digit or sign
_MISSPELT = 0.85  # keys this alike differ by a slip of the hand, not by meaning


class Section:
    """One mapping in a file. Other tools add keys of their own, so unknown ones are passed over."""

    def __init__(self, document: Document, keys: Keys = (), data: dict[str, Any] | None = None) -> None:
        self._document, self._keys = document, keys
        self.data = document.data if data is None else data

    def error(self, key: str, cause: str, fix: str) -> InputError:
        return self._document.error((*self._keys, key), cause, fix)

    def has(self, *keys: str) -> bool:
        """Whether any of these keys has a value."""
        return any(self.data.get(key) is not None for key in keys)

    def first(self, *keys: str) -> str:
        """Whichever of these synonyms the file uses."""
        if not self.has(*keys):
            self.refuse_misspellings(*keys)
        return next((key for key in keys if self.has(key)), keys[0])

    def refuse_misspellings(self, *optional: str) -> None:
        """A misspelt optional key would otherwise fall back to its default in silence."""
        absent = [key for key in optional if key not in self.data]
        for key in self.data:
            if key not in optional and (meant := nearest(key, absent, _MISSPELT)):
                raise self.error(key, f"unknown key {quoted(key)}", f"Did you mean '{meant}'?")

    def refuse_newer(self, key: str, newest: int, default: int | None = None) -> None:
        """`key` holds the version of the file's format."""
        if self.number(key, 0, np.inf, "versions", default) > newest:
            raise self.error(key, "was written by a newer Longbase", "Upgrade Longbase.")

    def section(self, key: str) -> "Section":
        if not isinstance(self._value(key), dict):
            raise self.error(key, "does not hold 'key: value' pairs", "Check the indentation below it.")
        return Section(self._document, (*self._keys, key), self.data[key])

    def first_item(self, key: str) -> "Section":
        """Of a list that has one mapping for each camera."""
        items = self._value(key)
        if not (isinstance(items, list) and items and isinstance(items[0], dict)):
            raise self.error(key, "is not a list with an entry for each camera", "Save the file again.")
        return Section(self._document, (*self._keys, key, 0), items[0])

    def path(self, key: str) -> Path:
        """From the folder of this file."""
        return self._document.source.parent / str(self._value(key)).replace("\0", "")

    def named(self, *keys: str) -> list[float]:
        """One number from each key."""
        return [float(self.numbers(key, 1)[0]) for key in keys]

    def text(self, key: str, default: str | None = None) -> str:
        """A name, in lower case."""
        if default is not None and not self.has(key):
            return default
        return str(self._value(key)).strip().lower()

    def number(self, key: str, low: float, high: float, unit: str, default: float | None = None) -> float:
        if default is not None and not self.has(key):
            return default
        value = float(self.numbers(key, 1)[0])
        if not low <= value <= high:
            raise self.error(key, f"{value:g} is not between {low:g} and {high:g}", f"Give it in {unit}.")
        return value

    def numbers(self, key: str, *counts: int) -> Array:
        """Row by row, from a flat list, nested lists, or OpenCV's and ROS's rows, cols and data."""
        value = self._value(key)
        if isinstance(value, dict):
            value = self.section(key)._value("data")
        rows = value if isinstance(value, list) else [value]
        if len({len(row) if isinstance(row, list) else None for row in rows}) > 1:
            raise self.error(key, "its rows differ in length", "Check the commas and brackets.")
        cells = [cell for row in rows for cell in (row if isinstance(row, list) else [row])]
        values = np.array([self._finite(key, cell) for cell in cells])
        if counts and len(values) not in counts:
            raise self.error(key, f"has {len(values)} numbers", f"Give {counts[0]}.")
        return values

    def transform(self, key: str) -> Array:
        """A rigid 4x4 transform; its last row may be left out."""
        rows = self.numbers(key, 16, 12).reshape(-1, 4)
        if len(rows) == 4 and not np.allclose(rows[3], [0, 0, 0, 1], atol=1e-6):
            raise self.error(key, "its last row is not 0, 0, 0, 1", "Write it row by row; is it transposed?")
        return self.rigid(key, rows)

    def rigid(self, key: str, rows: Array) -> Array:
        """The transform whose first three rows these are, up to the digits that they were typed with."""
        R = rows[:3, :3]
        if np.abs(R).max() > 2 or (error := np.abs(R @ R.T - np.eye(3)).max()) > _ROTATION_TOLERANCE:
            raise self.error(key, "its upper left 3x3 is not a rotation", "Look for a wrong digit or sign.")
        if np.linalg.det(R) < 0:
            raise self.error(key, "is a mirror image, not a rotation", "One axis has the wrong sign.")
        T = np.eye(4)
        T[:3] = rows[:3]
        if error > 1e-9:
            U, _, Vt = np.linalg.svd(R)
            T[:3, :3] = U @ Vt
        return T

    def _value(self, key: str) -> Any:
        if self.has(key):
            return self.data[key]
        if key not in self.data and (near := nearest(key, self.data, _MISSPELT)):
            raise self.error(near, f"unknown key {quoted(near)}", f"Did you mean '{key}'?")
        fix = "Add it, or check that this is a calibration file for this sensor (docs/calibration.md)."
        raise self._document.error(self._keys, f"'{key}' is missing", fix)

    def _finite(self, key: str, cell: object) -> float:
        try:
            value = float(cell) if isinstance(cell, int | float | str) else np.nan
        except (ValueError, OverflowError):
            value = np.nan
        if isinstance(cell, bool) or not np.isfinite(value):
            raise self.error(key, f"{quoted(cell)} is not a finite number", "Write it like 0.001 or 1e-3.")
        return value
