"""Arrays that are read by slices of rows: memory maps, HDF5, Zarr, dask and their like."""

import collections
import contextlib
import itertools
import math
import numbers
import os
import pickle
import threading
from typing import Any

import jax
import numpy as np

from .._runtime import limits, progress
from .addresses import address_of, is_hdf5, mapping_of
from .arrays import as_numbers, check_kind

_SMALL_CELLS = 2**24  # an array up to this size is copied, and a larger one is loaded in such steps
_BAND_CELLS = 2**18  # small chunks are read together, up to about this size
_HELD_BYTES = 2**26  # for the latest bands


def is_lazy(data: Any) -> bool:
    """Whether `data` is read by slices of rows."""
    if isinstance(data, np.memmap):
        # joblib hands arrays to its workers as temporary files, which it deletes afterwards.
        return data.filename is not None and "joblib_memmapping_folder" not in str(data.filename)
    eager = isinstance(data, np.ndarray | np.generic | jax.Array)
    return not eager and hasattr(type(data), "__getitem__") and hasattr(data, "shape")


def _chunk_ends(chunks: Any, n: int) -> np.ndarray | None:
    """The rows at which chunks end, from their length or, as dask gives it, from all of them."""
    along = chunks[0] if isinstance(chunks, tuple | list) and chunks else None
    if isinstance(along, numbers.Integral) and int(along) > 0:
        return np.append(np.arange(int(along), n, int(along)), n)
    return np.cumsum(along) if isinstance(along, tuple | list) else None


class Stored:
    """Such an array. Where it has chunks, reads take whole bands of them, and keep the latest."""

    def __init__(self, values: Any, name: str, chunks: Any = None) -> None:
        if not all(isinstance(size, numbers.Integral) for size in values.shape or ()):
            raise ValueError(
                f"The shape of {name} is not known: {values.shape}. For a dask array, call "
                f"{name}.compute_chunk_sizes() first, or pass {name}.compute()."
            )
        self._values, self._name, self._address = values, name, address_of(values)
        self.shape: tuple[int, ...] = tuple(map(int, values.shape or ()))
        self._row_cells = max(math.prod(self.shape[1:]), 1)
        self._columns: list[int] | None = None
        known = isinstance(getattr(values, "dtype", None), np.dtype)
        self.dtype: np.dtype = values.dtype if known else self._read(0, 1).dtype
        check_kind(self.dtype, name)
        chunks = getattr(values, "chunks", None) if chunks is None else chunks
        self._ends = _chunk_ends(chunks, len(self)) if self.shape else None
        self._start()

    def _start(self) -> None:
        self._bands: collections.OrderedDict[int, np.ndarray] = collections.OrderedDict()
        self._borders: np.ndarray | None = None
        self._lock, self._opened = threading.RLock(), contextlib.ExitStack()

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        """The memory that it would take."""
        return math.prod(self.shape) * self.dtype.itemsize

    def worth_loading(self) -> bool:
        """Whether to read it once, into memory. Chunks are too costly to unpack at every pass."""
        small = self._ends is not None or math.prod(self.shape) <= _SMALL_CELLS
        return small and 4 * self.nbytes <= limits.free_memory()

    def columns(self, chosen: list[int]) -> "Stored":
        """Some of its columns."""
        part = object.__new__(Stored)
        vars(part).update(vars(self), _columns=chosen, shape=(len(self), len(chosen)))
        part._start()
        return part

    def _read(self, start: int, stop: int) -> np.ndarray:
        if self._values is None:  # it came from another process
            if self._address is None:
                raise ValueError("it could not be pickled, and was too large to copy")
            self._values = self._opened.enter_context(self._address.opened())
            self._opened.callback(setattr, self, "_values", None)
        if (mapping := mapping_of(self._values)) is not None:
            # To touch the pages of a closed or shortened file would end the process.
            whole, pages = mapping
            if pages.closed or pages.size() < whole.offset + whole.nbytes:
                raise ValueError(f"The file of {self._name} was closed or cut. Open it again.")
        block = as_numbers(self._values[start:stop], self._name)
        return block if self._columns is None else block.reshape(len(block), -1)[:, self._columns]

    def _cut(self, cells: int) -> np.ndarray:
        """Borders between chunks, about so many cells apart. A band too large to hold is split."""
        n, step = len(self), max(cells // self._row_cells, 1)
        if self._ends is None:
            return np.append(np.arange(0, n, step), n)
        most = max(limits.free_memory() // (8 * self._row_cells * self.dtype.itemsize), step)
        ends = self._ends[np.diff(self._ends // step, prepend=0) > 0]
        spans = itertools.pairwise(np.unique([0, *ends, n]).tolist())
        return np.array([*(row for span in spans for row in range(*span, most)), n])

    def load(self) -> np.ndarray:
        """A copy of all of it."""
        if self.nbytes > (room := limits.host_memory()):
            raise ValueError(
                f"{self._name} takes {self.nbytes / 2**30:,.1f} GiB, and there are "
                f"{room / 2**30:,.1f}. Only detect streams it, and only if it is in time order."
            )
        out = np.empty(self.shape, float if self.dtype == object else self.dtype)
        for start, stop in itertools.pairwise(self._cut(_SMALL_CELLS).tolist()):
            progress.report(f"reading {self._name}", start / len(self))
            block = self._read(start, stop)
            if block.dtype != out.dtype:  # integers with masked cells come as floats
                out = out.astype(np.result_type(out, block))
            out[start:stop] = block
        progress.report("")
        return out

    def _band(self, start: int, stop: int) -> np.ndarray:
        bands = self._bands
        if start not in bands:
            while len(bands) > 1 and sum(band.nbytes for band in bands.values()) > _HELD_BYTES:
                bands.popitem(last=False)
            bands[start] = self._read(start, stop)
        bands.move_to_end(start)
        return bands[start]

    def __getitem__(self, rows: slice) -> np.ndarray:
        if rows == slice(None):
            return self.load()
        start, stop, _ = rows.indices(len(self))
        with self._lock:
            if self._ends is None:
                return self._read(start, stop)
            if self._borders is None:
                self._borders = self._cut(_BAND_CELLS)
            first, last = np.searchsorted(self._borders, [start, stop - 1], side="right")
            bands = itertools.pairwise(self._borders[first - 1 : last + 1].tolist())
            parts = [self._band(a, b)[max(start - a, 0) : stop - a] for a, b in bands]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def release(self) -> None:
        """Drop the bands, and close the file if it was opened here."""
        with self._lock:
            self._bands.clear()
            self._opened.close()

    def __deepcopy__(self, _: Any) -> "Stored":
        return self

    def _portable(self) -> Any:
        """What another process gets for the values, if it cannot open them by their address."""
        if self._values is None or self._address and os.path.isfile(self._address.path):
            return None
        if self._address is None and not is_hdf5(self._values):
            with contextlib.suppress(Exception):  # each object has its own way to refuse
                pickle.dumps(self._values)
                return self._values
        with contextlib.suppress(Exception):  # what is gone gives its error when it is needed
            if 4 * len(self) * self._row_cells * self.dtype.itemsize <= limits.free_memory():
                return np.array(Stored(self._values, self._name).load())
        return None

    def __getstate__(self) -> dict[str, Any]:
        local = "_bands", "_borders", "_lock", "_opened"
        state = {key: value for key, value in vars(self).items() if key not in local}
        return state | {"_values": self._portable()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()
