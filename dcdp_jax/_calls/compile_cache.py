"""The compiled programs that are kept, and the dropping of those used longest ago.

On a CPU each program holds hundreds or thousands of memory maps, and Linux ends a process that has
too many. JAX frees a program only with its jitted function, so each kept one has its own.
"""

import collections
import gc
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .._runtime import limits, progress
from .._runtime.scope import collect_file_handles
from .._runtime.warning import warn

T = TypeVar("T")

_MOST_OF_A_KIND = 24
_SPARED = 4  # the latest programs, which go only when the limit is near
# Shares of Linux's limit: old programs go; all of them go; a warning says who holds the rest.
_FULL, _NEAR, _CRITICAL = 1 / 2, 3 / 4, 7 / 8
_REST = 1.0  # seconds between looks at the maps on behalf of the caller's transformations


class _Slot:
    def __init__(self) -> None:
        self.config: Any = None
        self.turn = threading.Lock()  # held while it is built, so that threads build it once


_slots: collections.OrderedDict[tuple[Hashable, Hashable], _Slot] = collections.OrderedDict()
_lock = threading.Lock()
_looked = -_REST
built: collections.Counter[Hashable] = collections.Counter()  #: how many of each kind, ever


def _drop_oldest(count: int, spared: int) -> bool:
    with _lock:
        dropped = [_slots.popitem(last=False) for _ in range(min(count, len(_slots) - spared))]
    return bool(dropped)


def _free_maps() -> None:
    global _looked
    _looked = time.monotonic()
    maps, most = limits.memory_maps()
    count, more = 1, True
    while maps > _FULL * most and more:
        more = _drop_oldest(count, _SPARED if maps < _NEAR * most else 1)
        gc.collect()
        count, maps = 2 * count, limits.memory_maps()[0]
    if maps > _CRITICAL * most:
        warn(
            f"This process holds {maps:,} memory maps, and Linux ends it at {most:,}. Most belong "
            "to programs that jax.jit keeps for each shape of input. Call jax.clear_caches() now "
            "and then, or use dcdp_jax.detect, which drops its old programs."
        )


def _make_room(kind: Hashable) -> None:
    with _lock:
        surplus = [key for key in _slots if key[0] == kind][:-_MOST_OF_A_KIND]
        for key in surplus:
            del _slots[key]
    if surplus:
        gc.collect()
    _free_maps()


def kept(kind: Hashable, key: Hashable, build: Callable[[], T]) -> T:
    """The program of this kind for this key, built unless it is still there."""
    with _lock:
        slot = _slots.get((kind, key)) or _slots.setdefault((kind, key), _Slot())
        _slots.move_to_end((kind, key))
    if slot.config is None:
        with progress.compiling(), slot.turn:
            if slot.config is None:
                _make_room(kind)
                collect_file_handles()
                slot.config = build()
                built[kind] += 1
    return slot.config


def watch_maps() -> None:
    """Call it under a caller's transformation, which may compile a kept program in a new form."""
    if time.monotonic() > _looked + _REST:
        _free_maps()


def clear() -> None:
    """Drop every program."""
    _drop_oldest(len(_slots), 0)
