"""Series that stay on disk: the compiled search asks the host for the rows that it needs.

The program runs on a thread of its own, and the caller's thread does all the reading. So a lock
that the caller holds, as h5py's is in a loop over a file, stops nothing, and Ctrl-C is heard.
"""

import contextvars
import copy
import dataclasses
import itertools
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .._runtime import progress
from .._runtime.scope import Scope, collect_file_handles
from .._solvers.series import Series, in_memory
from ..models._engine import static
from .record import Record

T = TypeVar("T")

# Rows this close together are fetched as one slice, and a slice holds at most this much.
_GAP = 64
_SLICE_BYTES, _SLICE_ROWS = 16 * 2**20, 2**13
_PATIENCE = 0.1  # seconds; on some systems no signal ends a wait

_GONE = (
    "This result reads its series from the streamed array, which has been closed, moved or "
    "changed since the search ({}). Ask while it is open and unchanged, or run detect again."
)

_visits: "weakref.WeakValueDictionary[int, Visit]" = weakref.WeakValueDictionary()
_handles = itertools.count()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """Stands for a `Visit` inside a program. Its handle is traced, so files share programs."""

    handle: Any
    width: int = static()
    dtype: np.dtype = static()


def _checksums(rows: np.ndarray) -> np.ndarray:
    """A number for each row, never 0."""
    words = rows.view(np.uint32) >> 8  # or two changes of sign would cancel
    factors = np.arange(1, words.shape[1] + 1, dtype=np.uint32) * np.uint32(2654435761) | 1
    return (np.einsum("ij,j->i", words, factors) >> 16).astype(np.uint16) | 1


class Reader:
    """Serves rows of (record - offset) / unit by index, and notices if they change afterwards."""

    def __init__(
        self, record: Record, offset: np.ndarray, unit: np.ndarray, dtype: np.dtype, kept: Any
    ) -> None:
        self.record, self._offset, self._unit, self.dtype = record, offset, unit, dtype
        self._kept = kept
        self._seen = np.zeros(record.n, np.uint16)
        self.searched = False
        self._take_out: Callable[[np.ndarray, np.ndarray], None] | None = None
        self._numbering = kept  # the rows by which that function counts

    def __len__(self) -> int:
        return self.record.n if self._kept is None else len(self._kept)

    def keeping(self, kept: np.ndarray) -> "Reader":
        """A reader of these rows of the record."""
        other = copy.copy(self)
        other._kept = kept
        return other

    def less(self, take_out: Callable[[np.ndarray, np.ndarray], None]) -> "Reader":
        """A reader whose rows pass through this function, with their indices in this one."""
        other = copy.copy(self)
        other._take_out = take_out
        return other

    def _fetch(self, wanted: np.ndarray) -> np.ndarray:
        width = self.record.width
        rows = np.empty((len(wanted), width), self.dtype)
        longest = int(np.clip(_SLICE_BYTES // (8 * width), 1, _SLICE_ROWS))
        breaks = np.flatnonzero((np.diff(wanted) > _GAP) | (np.diff(wanted // longest) > 0)) + 1
        for first, last in itertools.pairwise([0, *breaks, len(wanted)]):
            start, stop = int(wanted[first]), int(wanted[last - 1]) + 1
            whole = stop - start == last - first
            block = rows[first:last] if whole else np.empty((stop - start, width), self.dtype)
            self.record.convert(self._offset, self._unit, start, stop, block)
            if not whole:
                rows[first:last] = block[wanted[first:last] - start]
        return rows

    def _fetch_again(self, wanted: np.ndarray) -> np.ndarray:
        try:
            rows = self._fetch(wanted)
        except Exception as error:
            raise ValueError(_GONE.format(f"{type(error).__name__}: {error}")) from error
        before = self._seen[wanted]
        if (changed := wanted[(before > 0) & (before != _checksums(rows))]).size:
            raise ValueError(_GONE.format(f"row {changed[0]} differs"))
        return rows

    def take(self, index: np.ndarray, axis: int = 0) -> np.ndarray:
        """The rows at `index`, of any shape, as `np.ndarray.take` gives them on axis 0."""
        index = index if self._kept is None else self._kept[index]
        flat = index.ravel()
        if not flat.size:
            return np.empty((*index.shape, self.record.width), self.dtype)
        ascending = np.all(flat[1:] > flat[:-1])
        wanted, place = (flat, None) if ascending else np.unique(flat, return_inverse=True)
        rows = self._fetch_again(wanted) if self.searched else self._fetch(wanted)
        if not self.searched and not self._seen[wanted].all():
            self._seen[wanted] = _checksums(rows)
        if self._take_out is not None:
            own = wanted if self._numbering is None else np.searchsorted(self._numbering, wanted)
            self._take_out(rows, own)
        return (rows if place is None else rows[place]).reshape(*index.shape, -1)


class Visit:
    """One run of programs over a `Reader`."""

    def __init__(self, reader: Reader, shared: bool) -> None:
        self._reader, self._shared = reader, shared  # whether the devices of a mesh ask together
        self._requests: queue.SimpleQueue[tuple[np.ndarray, Any] | None] = queue.SimpleQueue()
        self._over = False
        self._passes, self._reached = 0, len(reader)
        handle = next(_handles) % 2**31
        _visits[handle] = self
        self.stream = Stream(np.int32(handle), reader.record.width, reader.dtype)

    def ask(self, index: np.ndarray) -> np.ndarray:
        """Rows for the running program, as 32-bit words, which JAX passes on unchanged."""
        reply: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()
        self._requests.put((index, reply))
        while not self._over:
            try:
                return reply.get(timeout=_PATIENCE).view(np.uint32)
            except queue.Empty:
                continue
        if self._shared:  # the others would wait for a device that failed; NaN ends them all
            shape = *index.shape, self.stream.width
            return np.full(shape, np.nan, self.stream.dtype).view(np.uint32)
        return np.zeros((), np.uint32)  # a wrong shape ends the program; raising would also log

    def _note(self, index: np.ndarray) -> None:
        """Follow the passes, each of which reads on from the first row."""
        n, first, last = len(self._reader), index.min(), index.max() + 1
        if last - first > 2 * index.size:
            return
        if first == 0 and self._reached == n:
            self._passes, self._reached = self._passes + 1, 0
        if first <= self._reached:
            self._reached = max(self._reached, last)
        progress.report(f"pass {self._passes} over the rows", self._reached / n)

    def attend(self, work: Callable[[], T]) -> T:
        """Read for `work` until it is done. If reading fails or is interrupted, `work` is ended."""
        done: Future[T] = Future()
        scope = Scope.current()

        def run() -> None:
            try:
                done.set_result(scope.run(lambda: jax.block_until_ready(work())))
            except BaseException as error:
                done.set_exception(error)
            self._requests.put(None)

        collect_file_handles()
        try:
            threading.Thread(target=contextvars.copy_context().run, args=[run]).start()
            while not done.done():
                try:
                    request = self._requests.get(timeout=_PATIENCE)
                except queue.Empty:
                    continue
                if request is not None:
                    self._note(request[0])
                    request[1].put(self._reader.take(request[0]))
        finally:
            self._over = True
            progress.report("")
        return done.result()


def _serve(handle: Any, index: Any) -> np.ndarray:
    return _visits[int(np.asarray(handle).ravel()[0])].ask(np.array(index))


def need_callbacks() -> None:
    """Refuse to stream where JAX cannot call back to the host."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise ValueError(
            "X is to be streamed, which needs JAX's CPU backend beside the accelerator. Add it, as "
            "in JAX_PLATFORMS=cuda,cpu, or load X into memory first."
        ) from None


def open_series(data: Array | Stream, n: Array) -> Series:
    """The series of an array or of a stream."""
    if not isinstance(data, Stream):
        return in_memory(data, n)
    words = data.dtype.itemsize // 4

    def take(index: Array) -> Array:
        rows = jax.ShapeDtypeStruct((*index.shape, data.width * words), np.uint32)
        index = jax.numpy.clip(index, 0, n - 1)
        bits = jax.pure_callback(_serve, rows, data.handle, index, vmap_method="broadcast_all")
        if words > 1:
            bits = bits.reshape(*index.shape, data.width, words)
        return jax.lax.bitcast_convert_type(bits, data.dtype)

    return Series(take, n)
