"""Moving change points off the grid: the paper's Algorithm 3, and the scans that follow it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import first_min, indices, pick
from .._solvers.loops import count_up, each, loop
from .._solvers.points import counted, edges, ordered, packed
from .._solvers.series import aligned, spread
from ..models._engine import Engine, Segments, Split
from .scans import Window, scan_windows
from .summary import Summary

_SMALL = 16  # rows of room between two changes, beyond `min_size`
_MIXED = 3  # a fit to two regimes counts as one to this many times the rows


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

    def attempt(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Split]:
        low, current, high = state
        tried = jnp.append(current, spread(low, high, indices(size - 1), size - 2))
        marks = jax.vmap(summary.mark)(jnp.concatenate([tried, start[None], stop[None]]))

        def solve(k: Array) -> Split:
            at = pick(marks, k)
            left = summary.between(pick(marks, size), at)
            return engine.split(left, summary.between(at, pick(marks, size + 1)))

        splits = each(solve, size, size, max(plan.batch(2 * plan.shape.work), 8))
        best = first_min(jnp.where(jnp.isnan(splits.objective), jnp.inf, splits.objective))
        at, gap = pick(tried, best), -((low - high) // (size - 2)) - 1
        return (jnp.maximum(at - gap, low), at, jnp.minimum(at + gap, high)), pick(splits, best)

    state = jnp.minimum(start + margin, point), point, jnp.maximum(stop - margin, point)
    if zoom:
        state = loop(lambda s: s[2] - s[0] > size - 2, lambda s: attempt(s)[0], state)
    return attempt(state)[1]


def local_refinement(
    summary: Summary,
    engine: Engine,
    points: Array,
    margin: Array,
    zoom: bool = False,
    reach: Array | None = None,
) -> tuple[Array, Array, Array]:
    """The paper's penalised local refinement: the points, unsorted; convergence; and evidence.

    With `reach`, no point moves further than that.
    """
    n, plan = summary.series.n, summary.plan
    bounds, count = edges(points, n), counted(points, n)

    def thirds(k: Array) -> tuple[Array, Array, Array]:
        before, point, after = pick(bounds, k + indices(3))
        return before + (point - before) // 3, point, after - (after - point) // 3

    def window(k: Array) -> Window:
        (start, point, stop), most = thirds(k), n if reach is None else reach
        low, high = jnp.maximum(start + 1, point - most), jnp.minimum(stop - 1, point + most)
        return Window(low, high, point)

    def split(k: Array) -> Split:
        return joint_split(summary, engine, thirds(k), margin, zoom)

    work = plan.shape.candidates * (2 * plan.shape.work + plan.mark_work)
    splits = each(split, count, len(points), plan.changes_at_once(work))
    moved, evidence = scan_windows(
        summary, engine, window, lambda k: pick(splits[:2], k), count, len(points)
    )
    live = indices(len(points)) < count
    return jnp.where(live, moved, n), jnp.all(splits.converged | ~live), evidence


def thin(points: Array, n: Array, min_size: Array) -> Array:
    """Sort the points. One that would leave a segment too short moves by a row, or is dropped."""
    rows = ordered(jnp.where(points < n, jnp.clip(points, min_size, n - min_size), n), n)

    def admit(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, count, latest = state
        point = pick(rows, k)
        point += (point - latest == min_size - 1) & (point > latest) & (point + min_size < n)
        room = point - latest >= min_size
        kept = kept.at[count].set(jnp.where(room, point, n))
        return kept, count + room, jnp.where(room, point, latest)

    start = jnp.full_like(points, n), jnp.int32(0), jnp.int32(0)
    return count_up(0, counted(points, n), admit, start)[0]


def fit_segments(summary: Summary, engine: Engine, points: Array) -> Segments:
    """Unshrunk parameters on each whole segment."""
    n, plan = summary.series.n, summary.plan
    bounds, count = edges(points, n), counted(points, n)

    def fit(k: Array) -> Any:
        return engine.refit(summary.interval(*pick(bounds, k + indices(2))))

    batch = plan.changes_at_once(plan.shape.work + 2 * plan.mark_work, 4)
    return Segments(points, each(fit, count + 1, len(points) + 1, batch), count, jnp.diff(bounds))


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
    limits: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Scan for each change with the fits of its two segments, keeping `min_size` everywhere.

    To `release` is to move only the `pinned` changes, and as near to their neighbours as they like.

    With `limits`, no point moves further than the first. And each pair of changes within the second
    also yields the best single split between their outer segments, since the grid fences off a cell
    that holds one strong change. Those are the second result, in no order.
    """
    n, count, points = summary.series.n, segments.count, segments.points
    reach, close = limits or (n, jnp.int32(0))
    bounds, capacity = edges(points, n), len(points)
    moving, least = pinned(points, n, min_size) | ~release, jnp.where(release, 1, min_size)

    def rows_of(task: Array) -> tuple[Array, Array, Array]:
        merging = task >= count
        k = jnp.where(merging, task - count, task)
        return k, merging, pick(bounds, k + jnp.array([0, 1, 1, 2]) + merging * (indices(4) > 1))

    def window(task: Array) -> Window:
        k, merging, (before, first, second, after) = rows_of(task)
        room = jnp.stack([first - before, after - second]) - least
        alone = jnp.stack([before == 0, after == n]) | merging
        # Neighbours move at once, so each has half of the room between them, or all of a small one.
        room = jnp.where(alone, room, jnp.maximum(room // 2, jnp.minimum(room, min_size + _SMALL)))
        back, forth = jnp.minimum(room, jnp.where(merging, close, reach))
        wanted = jnp.where(merging, second - first <= close, pick(moving, k))
        high, stay = jnp.where(wanted, second + forth, 0), jnp.where(merging, n, first)
        # The fit beside a pinned change mixes two regimes, and so bends less to any one row.
        stiff = jnp.where(release, _MIXED, 1)
        fitted = first - stiff * (first - before), first, second, second + stiff * (after - second)
        return Window(first - back, high, stay, fitted)

    def sides(task: Array) -> tuple[Any, Any]:
        k, merging, (before, first, second, after) = rows_of(task)
        size = (1 / (1 / (first - before) + 1 / (after - second))).astype(engine.lam.dtype)
        return engine.sharpen(pick(segments.fits, k), pick(segments.fits, k + 1 + merging), size)

    tasks = count if limits is None else jnp.maximum(2 * count - 1, 0)
    splits = scan_windows(summary, engine, window, sides, tasks, 2 * capacity)[0]
    moved = jnp.where(points < n, splits[:capacity], n)
    # Two that came too near each other fall back to their halves.
    half = (jnp.diff(bounds) - least) // 2
    clash = (jnp.diff(edges(moved, n)) < least) & (bounds[1:] < n)
    moved = jnp.where(clash[:-1], jnp.maximum(moved, points - half[:-1]), moved)
    moved = jnp.where(clash[1:], jnp.minimum(moved, points + half[1:]), moved)
    merged = jnp.where(
        count + indices(capacity) < tasks, pick(splits, count + indices(capacity)), n
    )
    return moved, packed(merged, n)
