"""Moving change points off the grid: the paper's Algorithm 3, and the scans that follow it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import barrier, first_min, gather, indices, quotient
from .._solvers.loops import batched_map, loop, strides
from .._solvers.points import counted, edges, merged
from .._solvers.series import aligned, spread
from ..models._engine import Engine, Segments, Split
from .scans import Scan, Window, scan_windows
from .summary import Summary

_SMALL = 16  # rows of room between two changes, beyond `min_size`


def contrast_sums(
    summary: Summary, engine: Engine, left: Any, right: Any, start: Array, stop: Array
) -> Array:
    """The sum and the sum of squares of the contrasts on [start, stop), over the rows left out."""
    size, keep = summary.plan.scan, summary.keep
    assert keep is not None

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = state[0] + indices(size)
        steps = summary.contrasts(engine, (left, right), state[0], size)
        steps = jnp.where((index >= start) & (index < stop) & ~keep(index), steps, 0)
        return state[0] + size, state[1] + jnp.stack([jnp.sum(steps), jnp.sum(steps**2)])

    return loop(lambda s: s[0] < stop, add, (aligned(start), jnp.zeros(2, engine.lam.dtype)))[1]


def joint_split(
    summary: Summary, engine: Engine, window: tuple[Array, Array, Array], margin: Array, zoom: bool
) -> Split:
    """Step 1: the best split and parameters on [start, stop), `margin` rows from its ends.

    It tries `point` and evenly spread candidates. With `zoom` it repeats that around the best one
    until candidates are one row apart.
    """
    start, point, stop = window
    plan = summary.plan
    size = plan.shape.candidates

    def attempt(low: Array, current: Array, high: Array) -> tuple[Array, Split]:
        tried = jnp.append(current, spread(low, high, indices(size - 1), size - 2))
        marks = jax.vmap(summary.mark)(jnp.concatenate([tried, start[None], stop[None]]))

        def solve(k: Array) -> Split:
            at = gather(marks, k)
            left = summary.between(gather(marks, size), at)
            return engine.split(left, summary.between(at, gather(marks, size + 1)))

        splits = batched_map(solve, size, size, max(plan.batch(2 * plan.shape.work), 8))
        best = first_min(jnp.where(jnp.isnan(splits.objective), jnp.inf, splits.objective))
        return gather((tried, splits), best)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (low, _, high), at = state, attempt(*state)[0]
        gap = quotient(high - low - 1, size - 2)
        return jnp.maximum(at - gap, low), at, jnp.minimum(at + gap, high)

    state = jnp.minimum(start + margin, point), point, jnp.maximum(stop - margin, point)
    if zoom:
        state = loop(lambda s: s[2] - s[0] > size - 2, narrow, state)
    return attempt(*state)[1]


def local_refinement(
    summary: Summary,
    engine: Engine,
    points: Array,
    margin: Array,
    zoom: bool = False,
    reach: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Algorithm 3: in each point's window, fit both sides jointly and then scan every row.

    With `reach`, no point moves further than that. Returns the points, which may be out of order;
    the evidence that `scan_windows` gives; and whether the fits converged.
    """
    n, plan, place = summary.series.n, summary.plan, indices(len(points))
    bounds, count = edges(points, n), counted(points, n)
    thirds = quotient(jnp.diff(bounds), 3)
    start, stop = bounds[:-2] + thirds[:-1], bounds[2:] - thirds[1:]

    def split(k: Array) -> Split:
        return joint_split(summary, engine, gather((start, points, stop), k), margin, zoom)

    batch = plan.changes_at_once(plan.split_work, 1 if plan.shape.sums else 4)
    splits = batched_map(split, count, len(points), batch, few=True)
    most = n if reach is None else reach
    low, high = jnp.maximum(start + 1, points - most), jnp.minimum(stop - 1, points + most)
    scan = Scan(Window(low, high, points), count, splits.left, splits.right, (place, place))
    moved, evidence = scan_windows(summary, engine, scan)
    return jnp.where(points < n, moved, n), evidence, jnp.all(splits.converged | (place >= count))


def thin(points: Array, n: Array, min_size: Array) -> Array:
    """Sort the points. One that would leave a segment too short moves by a row, or is dropped."""
    rows = merged(n, jnp.where(points < n, jnp.clip(points, min_size, n - min_size), n))

    def admit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, kept, count, latest = state
        point = gather(rows, k)
        point += (point - latest == min_size - 1) & (point > latest) & (point + min_size < n)
        room = point - latest >= min_size
        kept = kept.at[count].set(jnp.where(room, point, n))
        return k + 1, kept, count + room, jnp.where(room, point, latest)

    # Those before the first that is too near another stay as they are.
    near = jnp.append((jnp.diff(rows) < min_size) & (rows[1:] < n), True)
    first, total = first_min(~near * jnp.int32(1)) + 1, counted(rows, n)
    kept = jnp.where(indices(len(rows)) < first, rows, n)
    start: tuple[Array, ...] = first, kept, first, gather(rows, first - 1)
    return strides(lambda state: state[0] < total, admit, start, 8, eager=True)[1]


def fit_segments(summary: Summary, engine: Engine, points: Array) -> Segments:
    """Unshrunk parameters on each whole segment."""
    n, plan = summary.series.n, summary.plan
    bounds, count = edges(points, n), counted(points, n)

    def fit(k: Array) -> Any:
        return engine.refit(summary.interval(*gather(bounds, k + indices(2))))

    batch = plan.changes_at_once(plan.shape.work + 2 * plan.mark_work, 4)
    return Segments(
        points,
        batched_map(fit, count + 1, len(points) + 1, batch, few=True),
        count,
        jnp.diff(bounds),
    )


def pinned(points: Array, n: Array, min_size: Array) -> Array:
    """The changes that `min_size` may be holding away from their rows."""
    lengths = jnp.diff(edges(points, n))
    return (points < n) & (jnp.minimum(lengths[:-1], lengths[1:]) <= min_size + 1)


def rescan(
    summary: Summary,
    engine: Engine,
    segments: Segments,
    min_size: Array,
    release: Array,
    limits: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Scan for each change with the fits of its two segments, keeping `min_size` everywhere.

    To `release` is to move only the `pinned` changes, and as near to their neighbours as they like.

    No point moves further than the first of the `limits`. Each pair of changes within the second
    also gets a scan for the best single split between their outer segments, since the grid fences
    off a cell that holds one strong change. Returns the points, and each pair's split or else n.
    """
    n, count, points = summary.series.n, segments.count, segments.points
    (reach, close), least = limits, jnp.where(release, 1, min_size)
    task = indices(2 * len(points))
    merging = task >= count
    k = jnp.where(merging, task - count, task)
    around = jnp.stack([k, k + 1, k + 1 + merging, k + 2 + merging])
    before, first, second, after = barrier(gather(edges(points, n), around))

    def room(rows: Array, alone: Array) -> Array:
        """Neighbours move at once, so each has half of the room, or all of a little."""
        rows -= least
        shared = jnp.maximum(rows >> 1, jnp.minimum(rows, min_size + _SMALL))
        return jnp.minimum(
            jnp.where(alone | merging, rows, shared), jnp.where(merging, close, reach)
        )

    back, forth = room(first - before, before == 0), room(after - second, after == n)
    moving = gather(pinned(points, n, min_size), k) | ~release
    wanted = jnp.where(merging, second - first <= close, moving)
    high, stay = jnp.where(wanted, second + forth, 0), jnp.where(merging, n, first)
    fitted = before, first, second, after
    size = (1 / (1 / (first - before) + 1 / (after - second))).astype(engine.lam.dtype)
    windows = Window(first - back, high, stay, fitted, size)
    tasks, fits = jnp.maximum(2 * count - 1, 0), segments.fits
    splits = scan_windows(summary, engine, Scan(windows, tasks, fits, fits, (k, k + 1 + merging)))[
        0
    ]
    place = indices(len(points))
    moved = _kept_apart(points, jnp.where(points < n, splits[: len(points)], n), n, least)
    return moved, jnp.where(place < count - 1, gather(splits, count + place), n)


def _kept_apart(points: Array, moved: Array, n: Array, least: Array) -> Array:
    """Two points that were moved too near each other fall back to their halves of the room."""
    bounds = edges(points, n)
    half = (jnp.diff(bounds) - least) >> 1
    clash = (jnp.diff(edges(moved, n)) < least) & (bounds[1:] < n)
    moved = jnp.where(clash[:-1], jnp.maximum(moved, points - half[:-1]), moved)
    return jnp.where(clash[1:], jnp.minimum(moved, points + half[1:]), moved)
