"""Moving change points off the grid: the paper's Algorithm 3, and the scans that follow it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import first_min, greater, indices, lesser, pick, running_sum, select
from .._solvers.loops import count_up, each, loop
from .._solvers.series import aligned, spread
from ..models._engine import Engine, Segments, Split
from .summary import Summary

# No row adds more than this to a scan, so that rounding error in its sum cannot drown any other.
_DECISIVE = 1e4


def edges(points: Array, n: Array) -> Array:
    """0, the points and n: segment k is [edges[k], edges[k + 1])."""
    return jnp.concatenate([jnp.zeros(1, jnp.int32), points, n[None]])


def scan(
    summary: Summary,
    engine: Engine,
    sides: tuple[Any, Any],
    span: tuple[Array, Array],
    stay: Array,
    fitted: tuple[Array, Array, Array, Array] | None,
) -> tuple[Array, Array]:
    """The split in `span`, ends included, that minimises the loss under frozen parameters.

    It sees every row. If the two sides tell no row apart, the answer is `stay`. `fitted` gives the
    start and stop of the rows behind each side, if the engine is to allow for them.

    Also returns the evidence for the split: how much lower its loss is than at the better end.
    """
    size, (low, high) = summary.plan.scan, span

    def share(index: Array) -> Array:
        if fitted is None:
            return jnp.zeros(size, engine.lam.dtype)
        a, b, c, d = fitted
        shares = jnp.where(index < b, 1 / (b - a), jnp.where(index >= c, 1 / (c - d), 0))
        return shares.astype(engine.lam.dtype)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, best, height, fall = state  # the least loss lies this far below the last and first
        index = start + indices(size)
        inside = (index >= low) & (index < high)
        counted = inside if summary.keep is None else inside & summary.keep(index)
        steps = jnp.where(counted, summary.contrasts(engine, sides, start, size, share(index)), 0)
        if engine.mode.robust:
            steps = lesser(greater(steps, -_DECISIVE), _DECISIVE)
        walk = height + running_sum(steps)
        lowest = first_min(jnp.where(inside, walk, jnp.inf))
        depth = jnp.minimum(pick(walk, lowest), 0)
        best = jnp.where(depth < 0, start + lowest + 1, best)
        return start + size, best, walk[-1] - depth, fall - depth

    zero = jnp.zeros_like(engine.lam)
    start: tuple[Array, ...] = (jnp.where(low < high, aligned(low), low), low, zero, zero)
    _, best, height, fall = loop(lambda s: s[0] < high, advance, start)
    return jnp.where(height + fall > 0, best, stay), jnp.minimum(height, fall)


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
    bounds, count = edges(points, n), jnp.sum(points < n, dtype=jnp.int32)

    def refine(k: Array) -> tuple[Array, Array, Array]:
        before, point, after = pick(bounds, k + indices(3))
        start, stop = before + (point - before) // 3, after - (after - point) // 3
        split = joint_split(summary, engine, (start, point, stop), margin, zoom)
        span = start + 1, stop - 1
        if reach is not None:
            span = jnp.maximum(span[0], point - reach), jnp.minimum(span[1], point + reach)
        moved, evidence = scan(summary, engine, (split.left, split.right), span, point, None)
        return moved, split.converged, evidence

    work = plan.shape.candidates * (2 * plan.shape.work + plan.mark_work) + plan.scan * plan.width
    moved, converged, evidence = each(refine, count, len(points), min(plan.batch(work, 1), 16))
    live = indices(len(points)) < count
    return jnp.where(live, moved, n), jnp.all(converged | ~live), evidence


def thin(points: Array, n: Array, min_size: Array) -> Array:
    """Sort the points, and drop those that would leave a segment under `min_size` rows."""
    ordered = jnp.sort(jnp.where(points < n, jnp.clip(points, min_size, n - min_size), n))

    def admit(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, count, latest = state
        point = pick(ordered, k)
        return select(
            point - latest >= min_size, (kept.at[count].set(point), count + 1, point), state
        )

    start = jnp.full_like(points, n), jnp.int32(0), jnp.int32(0)
    return count_up(0, jnp.sum(points < n, dtype=jnp.int32), admit, start)[0]


def fit_segments(summary: Summary, engine: Engine, points: Array) -> Segments:
    """Unshrunk parameters on each whole segment."""
    n, plan = summary.series.n, summary.plan
    bounds, count = edges(points, n), jnp.sum(points < n, dtype=jnp.int32)

    def fit(k: Array) -> Any:
        return engine.refit(summary.interval(*pick(bounds, k + indices(2))))

    batch = min(plan.batch(plan.shape.work + 2 * plan.mark_work, 4), 16)
    return Segments(points, each(fit, count + 1, len(points) + 1, batch), count, jnp.diff(bounds))


def rescan(
    summary: Summary,
    engine: Engine,
    segments: Segments,
    min_size: Array,
    limits: tuple[Array, Array] | None = None,
) -> Array:
    """Scan for each change with the fits of its two segments, keeping `min_size` everywhere.

    With `limits`, no point moves further than the first. And each pair of changes within the second
    also yields the best single split between their outer segments, since the grid fences off a cell
    that holds one strong change. Those follow the moved points in a result of twice the length,
    padded with n.
    """
    reach, close = limits or (summary.series.n, None)
    n, plan, count = summary.series.n, summary.plan, segments.count
    bounds, capacity = edges(segments.points, n), len(segments.points)
    tasks = count if close is None else jnp.maximum(2 * count - 1, 0)

    def move(task: Array) -> Array:
        merging = task >= count
        k = jnp.where(merging, task - count, task)
        before, first, second, after = pick(bounds, k + jnp.array([0, 1, 1, 2]) + merging * late)
        # Neighbours move at once, so each may use half of the room between them.
        room = jnp.stack([first - before, after - second]) - min_size
        alone = jnp.stack([before == 0, after == n]) | merging
        back, forth = jnp.where(alone, room, room // 2)
        most = reach if close is None else jnp.where(merging, close, reach)
        back, forth = jnp.minimum(back, most), jnp.minimum(forth, most)
        wanted = ~merging if close is None else ~merging | (second - first <= close)
        low, high = first - back, jnp.where(wanted, second + forth, 0)
        size = (1 / (1 / (first - before) + 1 / (after - second))).astype(engine.lam.dtype)
        sides = engine.sharpen(pick(segments.fits, k), pick(segments.fits, k + 1 + merging), size)
        stay = jnp.where(merging, n, first)
        return scan(summary, engine, sides, (low, high), stay, (before, first, second, after))[0]

    late = jnp.array([0, 0, 1, 1])
    size = capacity if close is None else 2 * capacity
    moved = each(move, tasks, size, min(plan.batch(plan.scan * plan.width, 1), 16))
    return jnp.where(indices(size) < tasks, moved, n).astype(jnp.int32)
