"""Series that stay on disk: the compiled search asks the host for the rows that it needs."""

import dataclasses
import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._solvers.series import Series, in_memory
from ..models._engine import static

# Rows this close together are fetched as one slice, and a slice holds at most this much.
_GAP = 64
_SLICE_BYTES, _SLICE_ROWS = 16 * 2**20, 2**13

_readers: "weakref.WeakValueDictionary[int, Reader]" = weakref.WeakValueDictionary()
_handles = itertools.count()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """Stands for a `Reader` inside a program. Its handle is traced, so files share programs."""

    handle: Any
    width: int = static()
    dtype: np.dtype = static()


class Reader:
    """Serves rows by index from a function that reads the slice [start, stop)."""

    def __init__(
        self, read: Callable[[int, int], np.ndarray], width: int, dtype: np.dtype, kept: Any
    ) -> None:
        self._read, self._kept = read, kept
        self._error: BaseException | None = None
        self._turn = threading.Lock()  # the devices of a mesh ask at once
        handle = next(_handles)
        _readers[handle] = self
        self.stream = Stream(np.int32(handle), width, dtype)

    def take(self, index: np.ndarray, axis: int = 0) -> np.ndarray:
        """The rows at `index`, of any shape, as `np.ndarray.take` gives them on axis 0."""
        index = index if self._kept is None else self._kept[index]
        wanted, place = np.unique(index, return_inverse=True)
        rows = np.empty((len(wanted), self.stream.width), self.stream.dtype)
        longest = int(np.clip(_SLICE_BYTES // (8 * self.stream.width), 1, _SLICE_ROWS))
        breaks = np.flatnonzero((np.diff(wanted) > _GAP) | (np.diff(wanted // longest) > 0)) + 1
        for first, last in itertools.pairwise([0, *breaks, len(wanted)]):
            part = wanted[first:last]
            block = self._read(int(part[0]), int(part[-1]) + 1)
            rows[first:last] = block if len(block) == len(part) else block[part - part[0]]
        return rows[place.reshape(index.shape)]

    def serve(self, index: np.ndarray) -> np.ndarray:
        """`take` for a running program: a failure gives NaN, which ends it, and is kept."""
        with self._turn:
            if self._error is None:
                try:
                    return self.take(index)
                except BaseException as error:
                    self._error = error
        return np.full((*index.shape, self.stream.width), np.nan, self.stream.dtype)

    def raise_failure(self) -> None:
        """Raise what went wrong while a program was reading, if anything did."""
        error, self._error = self._error, None
        if error is not None:
            raise error


def _serve(handle: Any, index: Any) -> np.ndarray:
    return _readers[int(np.asarray(handle).ravel()[0])].serve(np.asarray(index))


def open_series(data: Array | Stream, n: Array) -> Series:
    """The series of an array or of a stream."""
    if not isinstance(data, Stream):
        return in_memory(data, n)

    def take(index: Array) -> Array:
        rows = jax.ShapeDtypeStruct((*index.shape, data.width), data.dtype)
        index = jax.numpy.clip(index, 0, n - 1)
        return jax.pure_callback(_serve, rows, data.handle, index, vmap_method="broadcast_all")

    return Series(take, n)
