"""Names for array shapes, tables made of arrays, and the decorators that compile kernels."""

import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vec3: TypeAlias = NDArray[Any]
Mat3: TypeAlias = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_DECORATED = re.compile(rb"^@(kernel|bare_kernel|subroutine)\b", re.MULTILINE)
# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}


@functools.cache
def _cache_folder() -> str:
    """Named after the kernels' source, since numba misses a change to a callee in another file."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    compiled = (source for source in sources if _DECORATED.search(source))
    digest = hashlib.sha256(b"".join(compiled)).hexdigest()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "longbase", digest[:12])


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL so that tracking never waits."""
    return _compiled(function, _OPTIONS | {"nogil": True, "_nrt": True})


def bare_kernel(function: _Function) -> _Function:
    """A kernel that makes and returns no arrays. It counts no references, so taking a row costs nothing."""
    return _compiled(function, _OPTIONS | {"nogil": True, "_nrt": False})


def _compiled(function: _Function, options: dict[str, Any]) -> _Function:
    config: Any = numba.config
    others, config.CACHE_DIR = config.CACHE_DIR, _cache_folder()
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written to, so each start compiles
        return cast(_Function, numba.njit(**options)(function))
    finally:
        config.CACHE_DIR = others


def subroutine(function: _Function) -> _Function:
    """A part of some kernels, which makes no arrays. Called from Python, it is plain Python.

    With no wrapper and no counting of references, it compiles and runs much faster than a kernel.
    """
    return register_jitable(_nrt=False, **_OPTIONS)(function)


class Table:
    """A base for dataclasses whose fields are arrays with one row for each item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Any) -> Self:
        if not isinstance(rows, np.ndarray):
            return type(self)(*[column[rows] for column in vars(self).values()])
        if rows.dtype == bool:  # many times as fast as masking each column
            rows = rows.nonzero()[0]
        return type(self)(*[column.take(rows, axis=0) for column in vars(self).values()])

    def columns(self) -> tuple[Array, ...]:
        """In the form that a kernel takes."""
        return tuple(vars(self).values())

    def copy(self) -> Self:
        return type(self)(*[column.copy() for column in vars(self).values()])

    def __add__(self, other: Self) -> Self:
        below = vars(other)
        return type(self)(*[np.concatenate([top, below[name]]) for name, top in vars(self).items()])


def find(sorted_ids: Array, ids: Array) -> tuple[Array, Array]:
    """Which of `ids` are among `sorted_ids` (a mask), and the row of each that is."""
    if len(sorted_ids) == 0:
        return np.zeros(len(ids), bool), np.empty(0, np.int64)
    rows = sorted_ids.searchsorted(ids)
    present = sorted_ids.take(rows, mode="clip") == ids
    return present, rows[present]


def among(ids: Array, others: Array) -> Array:
    """`np.isin`, without the overhead that is nearly all of its time on a few hundred ids."""
    return find(np.sort(others), ids)[0]


def median(values: Array) -> Any:
    """`np.median` along the last axis, likewise. The values must be finite."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
