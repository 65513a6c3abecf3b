"""The default search: divide and conquer, then clean-up, with the noise estimated in between.

The noise level needs the segmentation and the segmentation needs the noise level. The search
starts from a level that errs low and lets it rise by bounded steps, so it settles at the lowest
level that its own residuals support. Starting high would let missed changes pass for noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search.plan import Plan
from .._search.program import Choice, best_partition
from .._search.refinement import edges, fit_segments, local_refinement, rescan, thin
from .._search.series import Series, draw_sample
from .._search.summary import Summary, summarise
from .._search.table import Table, grid_points, pair_costs
from .._solvers.loops import either, loop
from ..models._engine import Engine, Sample
from .penalty import default_penalty, proposal_penalty

# The most passes. Three or four are usual; a trend, whose noise level keeps rising, takes more.
_PASSES = 48
_SEARCHES = 12
# The search ends after this many clean-ups in a row keep the count, or two move little.
_CALM = 8
# The noise level rises by at most the first factor in a pass, and has settled below the second.
_RISE = 2.5
_SETTLED = 1.1
# The grid is searched again if the noise level has left this range, or if the columns' levels
# have moved against each other by more than the factor below.
_STEADY = (0.7, 2.5)
_UNEVEN = 6.0
# A gain of this many penalties is safe from any further change in the noise level.
_CLEAR = 3.0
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


class _State(NamedTuple):
    found: Found
    searching: Array  # whether the next pass searches the grid, or cleans up
    level: Array  # the noise level at the last search
    calm: Array  # progress toward `_CALM`
    passes: Array
    searches: Array
    proposed: Array  # the most changes that any search proposed


def no_changes(n: Array, engine: Engine, capacity: int) -> Choice:
    """The choice of a single segment."""
    return Choice(jnp.full(capacity, n), jnp.int32(0), jnp.zeros(capacity, engine.lam.dtype))


def _two_cells(plan: Plan, n: Array, min_size: Array) -> Array:
    """How far apart two points may be and still stand for one change."""
    return 2 * jnp.maximum(n // (plan.grid + 1) + 1, min_size)


def _review(
    summary: Summary, found: Found, min_size: Array, sample: Sample | None
) -> tuple[Array, Engine, Array]:
    """Refit the segments and scan again: new candidates, the engine, and if its noise is final."""
    engine, reached = found.engine, jnp.array(True)
    segments = fit_segments(summary, engine, found.choice.points)
    if sample is not None:
        ceiling, engine = _RISE * engine.noise, engine.calibrate(sample, segments)
        # Where shrinkage follows the noise level, fits made at too low a level understate it.
        limit = ceiling if summary.plan.shape.closed_form else _SETTLED * found.engine.noise
        reached = jnp.all(engine.noise <= limit)
        engine = engine.replace(noise=jnp.minimum(engine.noise, ceiling))
    close = _two_cells(summary.plan, summary.series.n, min_size)
    return rescan(summary, engine, segments, min_size, close), engine, reached


def _choose(
    table: Table, plan: Plan, engine: Engine, penalty: Penalty, searching: Array
) -> tuple[Choice, Array, Array]:
    """Run the program; return its choice, its gamma, and if gamma was raised to limit the count."""

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, boost, choice, _ = state
        over = choice.count > plan.capacity
        # The penalty depends on the count, so a first try finds the count.
        gamma = penalty(engine, choice.count)
        gamma = jnp.where(searching, proposal_penalty(engine, penalty(engine, 1)), gamma)
        boost = jnp.where(over, 2 * boost, boost)
        return (
            tries + 1,
            boost,
            best_partition(table, boost * gamma, plan.capacity, plan.wide),
            gamma,
        )

    def unfinished(state: tuple[Any, ...]) -> Array:
        tries, boost, choice, _ = state
        recount = (tries == 1) & ~searching & (choice.count > 1)
        return (tries == 0) | recount | (choice.count > plan.capacity) & jnp.isfinite(boost)

    one = jnp.ones_like(engine.lam)
    start: tuple[Any, ...] = (0, one, no_changes(table.nodes[-1], engine, plan.capacity), one)
    _, boost, choice, gamma = loop(unfinished, attempt, start)
    return choice, gamma, boost > 1


def _conquer(
    summary: Summary, engine: Engine, coarse: Choice, gamma: Array, min_size: Array
) -> tuple[Choice, Array]:
    """Refine the grid's points; return them with `min_size` enforced, and convergence."""
    n = summary.series.n
    refined, converged, evidence = local_refinement(summary, engine, coarse.points, min_size)
    # Two close points may enclose a short segment that lies outside the window of one of them.
    # That one would go anywhere, so without evidence it waits on the grid for the clean-up.
    gaps = jnp.diff(edges(coarse.points, n))
    paired = jnp.minimum(gaps[:-1], gaps[1:]) <= _two_cells(summary.plan, n, min_size)
    points = thin(
        jnp.where(paired & (evidence < _CLEAR * gamma), coarse.points, refined), n, min_size
    )
    return Choice(points, jnp.sum(points < n, dtype=jnp.int32), coarse.gains), converged


def settle(
    look: Callable[[Engine], Summary],
    engine: Engine,
    plan: Plan,
    n: Array,
    min_size: Array,
    penalty: Penalty,
    sample: Sample | None,
) -> Found:
    """Alternate the paper's Algorithm 1 with clean-ups until the changes hold still.

    Both kinds of pass share one cost table and one program, which halves the time to compile.
    With a `sample`, the noise is estimated anew in each clean-up.
    """

    def one_pass(state: _State) -> _State:
        found, searching = state.found, state.searching
        summary, before = look(found.engine), found.choice

        def on_grid() -> tuple[Array, Engine, Array]:
            points = jnp.append(grid_points(n, plan.grid), before.points)
            return points, found.engine, jnp.array(False)

        def reviewed() -> tuple[Array, Engine, Array]:
            points, engine, reached = _review(summary, found, min_size, sample)
            return jnp.append(points, jnp.full(plan.grid - plan.capacity, n)), engine, reached

        candidates, engine, reached = either(searching, on_grid, reviewed)
        table = pair_costs(summary, engine, jnp.sort(candidates), min_size)
        choice, gamma, boosted = _choose(table, plan, engine, penalty, searching)

        after, converged = either(
            searching,
            lambda: _conquer(summary, engine, choice, gamma, min_size),
            lambda: (choice, found.converged),
        )
        steady = reached & (after.count == before.count)
        # A clean-up that only dropped points, and left clear changes, needs no second look.
        stayed = jnp.all(jnp.any(after.points[:, None] == jnp.append(before.points, n), axis=1))
        clear = jnp.all((after.points == n) | (after.gains > _CLEAR * gamma))
        final = reached & stayed & (steady | clear & (2 * after.count >= before.count))
        slight = jnp.max(jnp.abs(after.points - before.points)) <= min_size
        calm = jnp.where(steady, state.calm + jnp.where(slight, _CALM // 2, 1), 0)
        calm = jnp.where(final, _CALM, calm)

        level = jnp.where(searching, engine.noise, state.level)
        moved = jnp.log(engine.noise / level)
        uneven = jnp.max(moved) - jnp.min(moved) > jnp.log(_UNEVEN)
        shift = jnp.exp(jnp.mean(moved))
        again = uneven | (calm >= _CALM) & ((shift < _STEADY[0]) | (shift > _STEADY[1]))
        again &= (state.searches < _SEARCHES) & (state.passes < _PASSES - 4)
        crowded = boosted | found.crowded & ~searching
        return _State(
            Found(after, engine, gamma, converged & table.converged, summary.finite, crowded),
            again,
            level,
            jnp.where(again, 0, calm),
            state.passes + 1,
            state.searches + searching,
            jnp.maximum(state.proposed, jnp.where(boosted, plan.grid, after.count)),
        )

    yes, zero = jnp.array(True), jnp.int32(0)
    start = Found(no_changes(n, engine, plan.capacity), engine, engine.lam, yes, yes, ~yes)
    end = loop(
        lambda s: (s.calm < _CALM) & (s.passes < _PASSES) & s.found.finite,
        one_pass,
        _State(start, yes, engine.noise, zero, zero, zero, zero),
    )
    found = end.found
    # Changes too dense for the grid pass for slow noise, and then hide each other.
    hidden = crowds(end.proposed, plan) & engine.trusted
    dense = (crowds(found.choice.count, plan) | hidden) & is_coarse(plan, n, min_size)
    return found._replace(crowded=found.crowded | dense)


def is_coarse(plan: Plan, n: Array, min_size: Array) -> Array:
    """Whether a finer grid could show more."""
    return (plan.grid + 1 < n) & (n // (plan.grid + 1) > min_size)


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
    fixed = None if engine.reweighs else summarise(series, engine, plan)
    if fixed is not None:
        engine = engine.begin(sample, fixed.whole)

    def look(engine: Engine) -> Summary:
        return summarise(series, engine, plan) if fixed is None else fixed

    def penalty(engine: Engine, changes: Array | int) -> Array:
        return default_penalty(engine, n, min_size, false_alarm, changes)

    found = settle(look, engine, plan, n, min_size, penalty, sample)
    return found, look(found.engine)
