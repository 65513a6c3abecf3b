"""Each change judged against its two neighbours, at its own sparsity.

Costs that add up over segments need one threshold for all changes, about one baseline. They miss a
change in far fewer or far more columns than that threshold suits. The adaptive test gives a
second opinion, and a change's gain is the larger of the two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._noise.adaptive_test import three_odds
from .._solvers.arrays import barrier, first_min, gather, indices, quotient_up
from .._solvers.columns import Real
from .._solvers.loops import batched_map, choose, strides
from .._solvers.points import counted, edges, filled, merged, rank, value_at
from ..models._engine import Engine, Segments
from .dynamic_program import Choice
from .summary import Summary
from .table import search_grid


def _net(values: Array) -> Array:
    """What a split adds to these values of the `_lengths`."""
    return values @ jnp.array([1, 1, -1], values.dtype)


def _lengths(rows: Array) -> Array:
    """Of the two parts of [rows[0], rows[2]) that meet at rows[1], and of the whole."""
    parts = jnp.diff(rows[:3])
    return jnp.append(parts, jnp.sum(parts, dtype=parts.dtype))


def _each_change(summary: Summary, points: Array, work: Callable[[Array, Any], Any]) -> Any:
    """`work(rows, marks)` for each point: of the one before, itself, and the next two."""
    plan, n = summary.plan, summary.series.n
    size = min(plan.changes_at_once(3 * plan.shape.work + plan.mark_work, 5), len(points))
    bounds = edges(points, n)

    def group(k: Array) -> Any:
        rows = gather(bounds, k * size + indices(size + 3))
        marks = jax.vmap(summary.mark)(rows)
        return jax.vmap(lambda j: work(*gather((rows, marks), j + indices(4))))(indices(size))

    groups = batched_map(
        group, quotient_up(counted(points, n), size), -(-len(points) // size), 1, few=True
    )
    return jax.tree.map(lambda a: a.reshape(-1)[: len(points)], groups)


def cost_gains(summary: Summary, engine: Engine, points: Array) -> tuple[Array, Array]:
    """What removing each of the sorted points would add to the cost; and whether fits converged."""
    n = summary.series.n

    def gain(rows: Array, marks: Any) -> tuple[Array, Array]:
        ends = (gather(marks, jnp.array(k)) for k in ([0, 1, 0], [1, 2, 2]))
        parts = jax.vmap(summary.between)(*ends)
        sides = (gather(parts, 0), gather(parts, 1)) if summary.plan.shape.closed_form else None
        own, converged, carried = jax.vmap(lambda part: engine.cost(part, sides))(parts)
        saved = own[2] - own[0] - own[1] + (0 if carried is None else carried[2])
        return saved - _net(engine.null.charge(_lengths(rows), n)), jnp.all(converged)

    gains, converged = _each_change(summary, points, gain)
    return jnp.where(points < n, gains, 0), jnp.all(converged | (points == n))


class AdaptiveTest(NamedTuple):
    """The tests on one series. The `segments` need only be near those that are judged."""

    summary: Summary
    engine: Engine
    segments: Segments
    drifting: Array  # as in `Law`

    def _trusted(self, squares: Array) -> Array:
        """Without the columns that drift, whose z scores follow no known law.

        Up to √p such columns stay in, since a missed step in a column also looks like a drift.
        """
        if not self.engine.per_column:
            return squares
        columns = Real(len(self.drifting), self.engine.variables).number
        many = jnp.sum(self.drifting) > columns**0.5
        return jnp.where(jnp.resize(self.drifting, squares.shape) & many, 0, squares)

    def _odds(self, rows: Array, marks: Any) -> Array:
        """The log odds of a change at the second of these rows, which have these marks."""
        summary, engine, segments, _ = self
        null, n, lengths = engine.null, summary.series.n, _lengths(rows)
        start, split, stop = (gather(marks, k) for k in range(3))
        left, right = summary.between(start, split), summary.between(split, stop)
        fit = gather(segments.fits, segments.holding((rows[0] + rows[2]) >> 1))
        squares = self._trusted(engine.squared_moves(left, right, fit))
        odds = jnp.max(three_odds(null, squares, _net(null.tail_charge(lengths, n))))
        return jnp.maximum(odds - engine.adaptive_toll, 0) - _net(null.length_odds(lengths, n))

    def _best_splits(self, points: Array, bar: Array, min_size: Array) -> Array:
        """For each segment, the grid point with the best odds, if they pass the bar.

        All rows are moved inward to the borders of blocks, whose sums are at hand.
        """
        plan, n = self.summary.plan, self.summary.series.n
        grid = search_grid(n, plan) & -plan.block
        holder = rank(points, grid, counted(points, n))
        start, stop = gather(edges(points, n), jnp.stack([holder, holder + 1]))
        inner = -(-start & -plan.block), grid, jnp.where(stop < n, stop & -plan.block, n)
        triples = jnp.stack(inner, axis=1)

        def odds(k: Array) -> Array:
            rows = gather(triples, k)
            return self._odds(rows, jax.vmap(self.summary.border)(-(-rows & -plan.block)))

        found = batched_map(odds, plan.grid, plan.grid, plan.batch(4 * plan.shape.work))
        found = jnp.where(jnp.minimum(grid - start, stop - grid) >= min_size, found, -jnp.inf)
        best = first_min(jnp.where(holder == holder[:, None], -barrier(found), jnp.inf))
        return merged(n, jnp.where((best == indices(plan.grid)) & (found >= bar), grid, n))

    def extend(
        self,
        sure: Choice,
        others: Array,
        gamma: Array,
        min_size: Array,
        revises: Array,
        grows: Array,
    ) -> tuple[Choice, Array]:
        """The `sure` changes, with those of the `others` and of the grid that pay `gamma`.

        The weakest are dropped first, which strengthens their neighbours. Two in a row must also
        pay twice together, as they would in the dynamic program.

        Also returns whether sure changes have new neighbours. Their gains are then at least their
        `cost_gains`, which are left to the caller. Unless it `revises`, it drops none; and unless
        it `grows`, it leaves the grid out.
        """
        n, bar = self.summary.series.n, self.engine.null.odds(gamma)
        is_sure = value_at(sure.points, jnp.ones_like(sure.points), n)

        def judge(rows: Array, marks: Any) -> tuple[Array, Array]:
            odds, next_alone = jax.vmap(lambda k: self._odds(*gather((rows, marks), k)))(
                jnp.array([[0, 1, 2], [0, 2, 3]])
            )
            return odds, odds + next_alone < 2 * bar

        def revise(state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, grown, points, _ = state
            gaps = jnp.diff(edges(points, n))
            free = (points < n) & ((is_sure(points) == 0) | (gaps[1:] == 0))
            odds, paired = _each_change(self.summary, points, judge)
            paired &= free & jnp.append(free[1:], False)
            weak = (odds < bar) | paired | jnp.pad(paired[:-1], (1, 0))
            weak |= jnp.minimum(gaps[:-1], gaps[1:]) < min_size
            key = jnp.pad(jnp.where(free & weak, odds, jnp.inf), 1, constant_values=jnp.inf)
            dropped = (key[1:-1] < key[:-2]) & (key[1:-1] <= key[2:])
            growing, revised = ~grown & ~jnp.any(dropped), jnp.where(dropped & revises, n, points)
            more = choose(
                growing,
                lambda: filled(points, self._best_splits(points, bar, min_size), n),
                lambda: revised,
            )
            more = merged(n, more)
            return jnp.any(more != points), grown | growing, more, odds

        points = merged(n, sure.points, jnp.where(is_sure(others) > 0, n, others))
        blank = jnp.zeros(len(points), gamma.dtype)
        start: tuple[Array, ...] = jnp.array(True), ~grows, points, blank
        _, _, points, odds = strides(lambda state: state[0], revise, start, 2)
        count, (points, odds) = counted(points, n), gather((points, odds), slice(len(sure.points)))
        parted = (count > sure.count) & (sure.count > 0)
        gains = jnp.where(parted, gamma, value_at(sure.points, sure.gains, n)(points))
        gains = jnp.maximum(gains, self.engine.null.quantile(odds))
        return Choice(points, count, jnp.where(points < n, gains, 0)), parted
