"""The default search: rounds of divide, conquer and clean-up, with the noise estimated between."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.plan import Plan
from .._search.program import Choice, best_partition
from .._search.refinement import edges, fit_segments, local_refinement, rescan, thin
from .._search.series import Series, draw_sample
from .._search.summary import Summary, gather, is_finite, open_summary
from .._search.table import grid_points, pair_costs
from .._solvers.loops import count_up, loop
from ..models._engine import Engine, Sample
from .penalty import default_penalty, proposal_penalty

# The most searches of the grid, and the most clean-ups after each. One or two of each are usual;
# the limits are reached when the noise level keeps rising, as it does on a trend.
_ROUNDS = 6
_CLEAN_UPS = 12
# The grid is searched again if the noise level moved out of this range, or any column's level
# moved by more than the factor below.
_STEADY = (0.7, 2.5)
_COLUMN_STEADY = 4.0
# Changes crowd a grid with fewer than this many points for each.
_POINTS_PER_CHANGE = 3

Penalty = Callable[[Engine, Array | int], Array]  # the engine and a count of changes to gamma


class Found(NamedTuple):
    """The outcome of a search."""

    choice: Choice
    engine: Engine
    gamma: Array
    converged: Array
    finite: Array
    crowded: Array  # the grid has too few points for these changes


def no_changes(n: Array, engine: Engine, capacity: int) -> Choice:
    """The choice of a single segment."""
    return Choice(jnp.full(capacity, n), jnp.int32(0), jnp.zeros(capacity, engine.lam.dtype))


def propose(summary: Summary, found: Found, min_size: Array) -> Found:
    """The paper's Algorithm 1, on the grid together with the changes found so far."""
    plan, n, engine = summary.plan, summary.series.n, found.engine
    points = jnp.sort(jnp.append(grid_points(n, plan.grid), found.choice.points))
    table = pair_costs(summary, engine, points, min_size)
    coarse = best_partition(table, proposal_penalty(engine, found.gamma), plan.capacity, plan.wide)
    refined, converged = local_refinement(summary, engine, coarse.points, min_size)
    points = thin(refined, n, min_size)
    return found._replace(
        choice=coarse._replace(points=points, count=jnp.sum(points < n, dtype=jnp.int32)),
        converged=table.converged & converged,
        crowded=coarse.count > plan.capacity,
    )


def clean_up(
    summary: Summary, found: Found, min_size: Array, penalty: Penalty, sample: Sample | None
) -> Found:
    """Scan again and run the program over the results, until the changes hold still.

    With a `sample`, the noise is estimated anew from each segmentation.
    """
    plan, n = summary.plan, summary.series.n
    close = 2 * jnp.maximum(n // (plan.grid + 1) + 1, min_size)

    def step(state: tuple[Any, Any, Found]) -> tuple[Any, Any, Found]:
        steps, calm, found = state
        before, engine = found.choice, found.engine
        segments = fit_segments(summary, engine, before.points)
        if sample is not None:
            engine = engine.calibrate(sample, segments)
        candidates = jnp.sort(rescan(summary, engine, segments, min_size, close))
        table = pair_costs(summary, engine, candidates, min_size)

        def choose(_: Array, last: tuple[Choice, Array]) -> tuple[Choice, Array]:
            gamma = penalty(engine, last[0].count)
            return best_partition(table, gamma, plan.capacity, plan.wide), gamma

        # The penalty depends on the count, so a first pass finds the count.
        choice, gamma = count_up(0, 2, choose, (no_changes(n, engine, plan.capacity), found.gamma))
        calm = jnp.where(choice.count == before.count, calm + 1, 0)
        calm += jnp.all(choice.points == before.points)
        converged = found.converged & table.converged
        return steps + 1, calm, Found(choice, engine, gamma, converged, found.finite, found.crowded)

    return loop(lambda s: (s[0] < _CLEAN_UPS) & (s[1] < 2), step, (0, 0, found))[2]


def is_coarse(plan: Plan, n: Array, min_size: Array) -> Array:
    """Whether a finer grid could show more."""
    return (plan.grid + 1 < n) & (2 * (n // (plan.grid + 1)) > min_size)


def crowds(count: Array, plan: Plan) -> Array:
    """Whether this many changes are too many for the grid."""
    return count * _POINTS_PER_CHANGE > plan.grid


def has_short_segment(points: Array, plan: Plan, n: Array) -> Array:
    """Whether a segment between two changes is shorter than a grid cell, so others may hide."""
    bounds = edges(points, n)
    return jnp.any((bounds[2:-1] < n) & (jnp.diff(points) < n // (plan.grid + 1)))


def search(
    series: Series, engine: Engine, plan: Plan, min_size: Array, false_alarm: Array
) -> tuple[Found, Summary]:
    """Find the changes under the default penalty, with a neutral `engine` to start from."""
    n, sample = series.n, draw_sample(series, plan)
    engine = engine.prepare(sample, plan.capacity)
    gathered = None if engine.reweighs else gather(series, engine, plan)

    def look(engine: Engine) -> tuple[Summary, Array]:
        sums = gather(series, engine, plan) if gathered is None else gathered
        return open_summary(sums, series, engine, plan), is_finite(sums)

    def penalty(engine: Engine, changes: Array | int) -> Array:
        return default_penalty(engine, n, min_size, false_alarm, changes)

    first = engine.begin(sample, look(engine)[0].interval(0, n))

    def one_round(state: tuple[Any, Any, Any, Found]) -> tuple[Any, Any, Any, Found]:
        rounds, _, most, found = state
        summary, finite = look(found.engine)
        start = found._replace(gamma=penalty(found.engine, 1), finite=finite)
        proposed = propose(summary, start, min_size)
        after = clean_up(summary, proposed, min_size, penalty, sample)
        moved = jnp.log(after.engine.noise / found.engine.noise)
        level = jnp.exp(jnp.mean(moved))
        unsteady = (level < _STEADY[0]) | (level > _STEADY[1])
        unsteady |= jnp.max(jnp.abs(moved)) > jnp.log(_COLUMN_STEADY)
        most = jnp.where(rounds == 0, proposed.choice.count, most)
        return rounds + 1, finite & (unsteady | after.crowded & (rounds == 0)), most, after

    yes = jnp.array(True)
    start = Found(no_changes(n, first, plan.capacity), first, first.lam, yes, yes, ~yes)
    _, _, proposed, found = loop(lambda s: s[1] & (s[0] < _ROUNDS), one_round, (0, yes, 0, start))
    # Changes too dense for the grid pass for slow noise, and then hide each other.
    hidden = crowds(proposed, plan) & found.engine.drifting & ~first.drifting
    crowded = found.crowded | (crowds(found.choice.count, plan) | hidden) & is_coarse(
        plan, n, min_size
    )
    return found._replace(crowded=crowded), look(found.engine)[0]
