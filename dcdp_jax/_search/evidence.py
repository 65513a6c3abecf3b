"""Each change judged against its two neighbours: by the costs, and at its own sparsity.

Costs that add up over segments need one threshold for all changes, about one baseline. A change in
far fewer or far more columns than that threshold suits is owed a credit: what the tests of
`_noise.ladder` see in it beyond its gain in cost. The dynamic program then adds that credit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._noise.ladder import rung_odds
from .._solvers.arrays import indices, pick
from .._solvers.loops import each, either, loop
from .._solvers.points import counted, edges, joined, ordered, packed, rank
from ..models._engine import Engine
from .summary import Summary
from .table import grid_points


def _net(charge: Callable[[Array, Array], Array], rows: Array, n: Array) -> Array:
    """What a split of [rows[0], rows[2]) at rows[1] adds to a charge on each segment."""
    left, right, both = charge(jnp.stack([*jnp.diff(rows), rows[2] - rows[0]]), n)
    return left + right - both


def _odds(summary: Summary, engine: Engine, rows: Array, marks: Any) -> Array:
    """The log odds of a change at the middle one of three rows, which have these marks."""
    null, n = engine.null, summary.series.n
    left, right = (summary.between(pick(marks, k), pick(marks, k + 1)) for k in (0, 1))
    odds = rung_odds(null, engine.squared_moves(left, right), _net(null.tail_charge, rows, n))
    return jnp.maximum(jnp.max(odds), 0) - _net(null.length_odds, rows, n)


def _gain(summary: Summary, engine: Engine, rows: Array, marks: Any) -> tuple[Array, Array]:
    """The gain in cost of such a change, and whether its fits converged."""
    parts = jax.vmap(summary.between)(*(pick(marks, jnp.array(k)) for k in ([0, 1, 0], [1, 2, 2])))
    sides = (pick(parts, 0), pick(parts, 1)) if summary.plan.shape.closed_form else None
    own, converged, carried = jax.vmap(lambda part: engine.cost(part, sides))(parts)
    gain = own[2] - own[0] - own[1] + (0 if carried is None else carried[2])
    return gain - _net(engine.null.charge, rows, summary.series.n), jnp.all(converged)


def _each_change(summary: Summary, points: Array, work: Callable[[Array, Any], Any]) -> Any:
    """`work(rows, marks)` for each point: of the one before, itself, and the next two."""
    plan, n = summary.plan, summary.series.n
    bounds, size = edges(points, n), plan.batch(3 * plan.shape.work + plan.mark_work, 5)
    size = min(size, len(points), 64)

    def group(k: Array) -> Any:
        rows = pick(bounds, k * size + indices(size + 3))
        marks = jax.vmap(summary.mark)(rows)
        return jax.vmap(lambda j: work(*pick((rows, marks), j + indices(4))))(indices(size))

    groups = each(group, -(-counted(points, n) // size), -(-len(points) // size), 1)
    return jax.tree.map(lambda a: a.reshape(-1)[: len(points)], groups)


class Evidence(NamedTuple):
    """For each change."""

    gains: Array  # with the credits
    credits: Array
    converged: Array


def _evidence(summary: Summary, engine: Engine, rows: Array, marks: Any) -> tuple[Evidence, Array]:
    gain, converged = _gain(summary, engine, rows[:3], marks)
    if not engine.has_ladder:
        return Evidence(gain, 0 * gain, converged), gain
    odds = _odds(summary, engine, rows[:3], marks)
    credit = jnp.maximum(engine.null.quantile(odds) - gain, 0)
    return Evidence(gain + credit, credit, converged), odds


def weigh_changes(summary: Summary, engine: Engine, points: Array) -> Evidence:
    """The evidence for each of the sorted points."""
    live = points < summary.series.n
    found = _each_change(summary, points, lambda *given: _evidence(summary, engine, *given)[0])
    gains, credits = (jnp.where(live, values, 0) for values in found[:2])
    return Evidence(gains, credits, jnp.all(found.converged | ~live))


def credit_at(points: Array, credits: Array, n: Array) -> Callable[[Array], Array]:
    """The credits of sorted points, as a function of any rows."""

    def credit(rows: Array) -> Array:
        place, amount = pick((points, credits), rank(points, rows - 1, counted(points, n)))
        return jnp.where((place == rows) & (rows < n), amount, 0)

    return credit


def _best_splits(
    summary: Summary, engine: Engine, points: Array, bar: Array, least: Array
) -> Array:
    """For each segment, the grid point with the best odds, if they pass the bar.

    All rows are moved inward to the borders of blocks, whose sums are at hand.
    """
    plan, n = summary.plan, summary.series.n
    grid = grid_points(n, plan.grid) & -plan.block
    holder = rank(points, grid, counted(points, n))
    start, stop = pick(edges(points, n), jnp.stack([holder, holder + 1]))
    inner = -(-start & -plan.block), jnp.where(stop < n, stop & -plan.block, n)
    triples = jnp.stack([inner[0], grid, inner[1]], axis=1)

    def odds(k: Array) -> Array:
        rows = pick(triples, k)
        marks = jax.vmap(summary.border)(jnp.where(rows < n, rows, plan.rows))
        return _odds(summary, engine, rows, marks)

    found = each(odds, plan.grid, plan.grid, plan.batch(4 * plan.shape.work))
    found = jnp.where(jnp.minimum(grid - start, stop - grid) >= least, found, -jnp.inf)
    best = jnp.full(len(points) + 1, bar).at[holder].max(found)
    return packed(jnp.where(found >= pick(best, holder), grid, n), n)


def shortlist(
    summary: Summary, engine: Engine, points: Array, gamma: Array, min_size: Array
) -> tuple[Array, Array]:
    """The sorted points whose odds pay `gamma`, with any that the grid adds; and their credits.

    The weakest go first, which strengthens their neighbours. Two in a row must also pay twice
    together, as they would in the dynamic program.
    """
    n, bar = summary.series.n, engine.null.odds(gamma)

    def judge(rows: Array, marks: Any) -> tuple[Array, Array, Array]:
        evidence, odds = _evidence(summary, engine, rows, marks)
        next_one = _odds(summary, engine, *pick((rows, marks), jnp.array([0, 2, 3])))
        return evidence.credits, odds, (rows[2] < n) & (odds + next_one < 2 * bar)

    def revise(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, grown, points, _ = state
        credits, odds, paired = _each_change(summary, points, judge)
        weak = (points < n) & ((odds < bar) | paired | jnp.pad(paired[:-1], (1, 0)))
        key = jnp.pad(jnp.where(weak, odds, jnp.inf), 1, constant_values=jnp.inf)
        dropped = (key[1:-1] < key[:-2]) & (key[1:-1] <= key[2:])
        growing = ~grown & ~jnp.any(dropped)

        def grow() -> Array:
            more = _best_splits(summary, engine, points, bar, min_size)
            return ordered(joined(points, more, n)[: len(points)], n)

        revised = either(growing, grow, lambda: packed(jnp.where(dropped, n, points), n))
        return jnp.any(revised != points), grown | growing, revised, credits

    yes = jnp.array(True)
    start: tuple[Array, ...] = yes, ~yes, points, jnp.zeros(len(points), gamma.dtype)
    _, _, points, credits = loop(lambda state: state[0], revise, start)
    return points, credits
