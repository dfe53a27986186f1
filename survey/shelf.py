"""A list on disk, for whatever would otherwise grow with the flight. See docs/map.md#memory."""

import pickle
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Shelf(Generic[_Item]):
    """Each item read is a new copy. The file has no name, so it goes with the shelf or with the process."""

    def __init__(self, folder: Path, items: Iterable[_Item] = ()) -> None:
        self._file, self._offsets = TemporaryFile(dir=folder), [0]  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for item in items:
            self.append(item)

    def append(self, item: _Item) -> None:
        self._file.seek(self._offsets[-1])
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._offsets.append(self._file.tell())

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, number: int) -> _Item:
        self._file.seek(self._offsets[number])
        return pickle.load(self._file)

    def __iter__(self) -> Iterator[_Item]:
        return map(self.__getitem__, range(len(self)))
