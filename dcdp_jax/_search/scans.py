"""Step 2 of the paper's refinement for many changes at once: a scan of every row of each window.

Windows are cut into pieces of one length, and a batch takes the next pieces whichever change they
belong to. So the work follows the rows scanned, be they in one window or in thousands.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import (
    barrier,
    clipped,
    first_min,
    gather,
    indices,
    quotient_up,
    row_sums,
)
from .._solvers.loops import loop
from .._solvers.series import aligned
from ..models._engine import Engine
from .summary import Summary

# No row adds more than this to a scan, so that rounding error in its sum cannot drown any other.
_DECISIVE = 1e4


class Window(NamedTuple):
    """Where one scan looks."""

    low: Array  # the first and the last split that it may choose
    high: Array
    stay: Array  # its answer if the two sides tell no row apart
    # The start and stop of the rows behind each side, if the engine is to allow for them.
    fitted: tuple[Array, Array, Array, Array] | None = None
    size: Array | None = None  # with which to `sharpen` the sides


class Scan(NamedTuple):
    """Many scans, each under the frozen parameters of its two sides."""

    windows: Window  # stacked
    count: Array  # type: ignore[assignment]
    lefts: Any  # stacked parameters
    rights: Any
    sides: tuple[Array, Array]  # which of those each window has


class _Walk(NamedTuple):
    """The loss of each split so far, as a walk along the rows."""

    best: Array  # where it is lowest
    height: Array  # how far that is below its last value
    fall: Array  # and below its first


def _steps(summary: Summary, engine: Engine, sides: Any, window: Window, start: Array) -> Array:
    """What each row of one piece adds to the loss as the split passes it."""
    index = start + indices(summary.plan.piece)
    share: Array | int = 0
    if window.fitted is not None:
        a, b, c, d = window.fitted
        shares = jnp.where(index < b, 1 / (b - a), jnp.where(index >= c, 1 / (c - d), 0))
        share = shares.astype(engine.lam.dtype)
    counted = (index >= window.low) & (index < window.high)
    counted = counted if summary.keep is None else counted & summary.keep(index)
    steps = jnp.where(counted, summary.contrasts(engine, sides, start, len(index), share), 0)
    return clipped(steps, _DECISIVE) if engine.mode.robust else steps


def _sides(engine: Engine, scan: Scan, numbers: Array) -> tuple[Any, Any]:
    left, right = gather(scan.sides, numbers)
    sides = gather(scan.lefts, left), gather(scan.rights, right)
    size = scan.windows.size
    return sides if size is None else jax.vmap(engine.sharpen)(*sides, gather(size, numbers))


def scan_windows(summary: Summary, engine: Engine, scan: Scan) -> tuple[Array, Array]:
    """The split in each window with the least loss.

    Also returns the evidence for each: how much lower its loss is than at the better end.
    """
    size, lanes = summary.plan.piece, indices(summary.plan.pieces)
    earlier, count, capacity = lanes < lanes[:, None], scan.count, len(scan.windows.low)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, skipped, past, answers = state  # so many pieces of the `first` window are `past`
        numbers = jnp.minimum(first + lanes, count - 1)
        windows, resumed = gather(scan.windows, numbers), (lanes == 0) & (skipped > 0)
        starts = aligned(windows.low) + resumed * skipped * size
        wanted = (first + lanes < count) & (windows.low < windows.high)
        needed = wanted * quotient_up(windows.high - starts, size)
        offsets = jnp.sum(earlier * needed, axis=1, dtype=jnp.int32)
        stops = offsets + needed
        owner = jnp.sum(stops <= lanes[:, None], axis=1, dtype=jnp.int32)
        owned = owner == lanes[:, None]  # (windows, pieces)
        own, number, start, offset, mates = gather(
            (windows, numbers, starts, offsets, owned), owner
        )
        start += size * (lanes - offset) * (owner < len(lanes))
        steps = jax.vmap(partial(_steps, summary, engine))(_sides(engine, scan, number), own, start)
        walks = row_sums(steps)
        ends = walks[:, -1]
        index = start[:, None] + indices(size)
        inside = (index >= own.low[:, None]) & (index < own.high[:, None])
        within = barrier(jnp.where(inside, walks, jnp.inf))  # or it might not equal its own minimum
        before = jnp.sum(jnp.where(earlier & mates, ends, 0), axis=1)
        least = jnp.min(within, axis=1)
        at = jnp.min(jnp.where(within == least[:, None], index, summary.series.n), axis=1)
        lows = jnp.where(owned, before + least, jnp.inf)
        height, fall = (jnp.where(resumed, value, 0) for value in past[1:])
        depth = jnp.minimum(height + jnp.min(lows, axis=1), 0)
        lowest = gather(at + 1, first_min(lows))
        walk = _Walk(
            jnp.where(depth < 0, lowest, jnp.where(resumed, past.best, windows.low)),
            height + jnp.sum(jnp.where(owned, ends, 0), axis=1) - depth,
            fall - depth,
        )
        told = walk.height + walk.fall > 0
        found = jnp.where(told, walk.best, windows.stay), jnp.minimum(walk.height, walk.fall)
        answers = tuple(
            lax.dynamic_update_slice_in_dim(old, new, first, 0)
            for old, new in zip(answers, found, strict=True)
        )
        ended = jnp.sum(stops <= len(lanes), dtype=jnp.int32)
        offset, walk = gather((offsets, walk), ended)
        begun = (len(lanes) - offset) * (ended < len(lanes)) + skipped * (ended == 0)
        return first + ended, begun, walk, answers

    zero, room = jnp.int32(0), capacity + len(lanes)
    blank = jnp.zeros(room, jnp.int32), jnp.zeros(room, engine.lam.dtype)
    start = zero, zero, _Walk(zero, 0 * engine.lam, 0 * engine.lam), blank
    return gather(loop(lambda state: state[0] < count, advance, start)[3], slice(capacity))
