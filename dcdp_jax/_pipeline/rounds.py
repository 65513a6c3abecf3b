"""The default search, in rounds: divide and conquer, then estimate the noise and select.

The noise level needs the segmentation and the segmentation needs the noise level. The search
starts from a level that errs low and lets it rise by bounded steps, so it settles at the lowest
level that its own residuals support. Starting high would let missed changes pass for noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._noise.signs import held
from .._search.plan import Plan
from .._search.program import Choice
from .._search.refinement import fit_segments
from .._search.summary import Summary, restore, summarise
from .._solvers.loops import either, loop
from .._solvers.series import Sample, Series, draw_sample
from ..models._engine import Engine, Segments
from . import noise
from .penalty import default_penalty
from .steps import CLEAR, Found, Penalty, conquer, crowds, divide, is_coarse, no_changes, select

# The most rounds. Three or four are usual; a trend, whose noise level keeps rising, takes more.
_ROUNDS = 48
# The changes hold still after this many selections in a row keep the count, or two move little.
_CALM = 8
# The noise level rises by at most the first factor in a round, and has settled below the second.
_RISE = (2.5, 1.1)
# The grid is searched again if the noise level has left this range, or if the levels of columns or
# stretches have moved against each other by more than the square of its end.
_STEADY = (0.7, 2.5)


class _Round(NamedTuple):
    found: Found
    sums: Any  # `Summary.stored`
    searching: Array  # whether this round searches the grid, or selects
    level: Array  # the noise level at the last search
    known: Array  # the number of changes that it had among its nodes
    ceiling: Array  # the most that the noise variance may be
    calm: Array  # progress toward `_CALM`
    number: Array
    proposed: Array  # the changes that the first search proposed, if the noise is nearly white
    slow: Array  # as in the last `Law`


def _level(engine: Engine) -> Array:
    """The noise variance of each column, or of each stretch if their weights may change."""
    if engine.reweighs and engine.guard is not None:
        return engine.noise / engine.guard.weights[:, 0]
    return engine.noise


class _Signs(NamedTuple):
    """What an estimate of the noise says about the search."""

    settled: Array  # the level is no longer held back
    white: Array  # as in `Law`
    slow: Array


def estimate(
    summary: Summary, sample: Sample, found: Found, segments: Segments, ceiling: Array
) -> tuple[Found, _Signs]:
    """Move the noise toward what these segments leave."""
    engine, law = found.engine, noise.estimate(summary, sample, found.engine, segments)
    # Where shrinkage follows the noise level, fits made at too low a level understate it.
    room = _RISE[0] if summary.plan.shape.closed_form else _RISE[1]
    variance = jnp.minimum(law.variance, jnp.maximum(ceiling, law.floor))
    # A few of many columns may be held back a little without harm.
    rise = variance / (room * engine.noise)
    signs = _Signs((jnp.mean(rise) <= 1) & (jnp.max(rise) <= CLEAR), law.white, law.slow)
    level = jnp.minimum(variance, jnp.maximum(_RISE[0] * engine.noise, law.floor))
    engine = engine.replace(noise=level, null=law.null._replace(shuffled=engine.null.shuffled))
    return found._replace(engine=engine, drifting=law.drifting), signs


def _calm(calm: Array, before: Choice, after: Found, n: Array, min_size: Array) -> Array:
    """How near a selection has brought the changes to holding still."""
    choice = after.choice
    same = choice.count == before.count
    # One that only dropped points, and left clear changes, needs no second look.
    stayed = jnp.all(jnp.any(choice.points[:, None] == jnp.append(before.points, n), axis=1))
    clear = jnp.all((choice.points == n) | (choice.gains > CLEAR * after.gamma))
    final = stayed & (same | clear & (2 * choice.count >= before.count))
    slight = jnp.max(jnp.abs(choice.points - before.points)) <= min_size
    return jnp.where(final, _CALM, jnp.where(same, calm + jnp.where(slight, _CALM // 2, 1), 0))


def _stale(level: Array, searched_at: Array, still: Array, crowded: Array) -> Array:
    """Whether the noise has moved so far that the grid must be searched again."""
    moved = jnp.log(level / searched_at)
    shift = jnp.exp(jnp.mean(moved))
    uneven = jnp.max(moved) - jnp.min(moved) > 2 * jnp.log(_STEADY[1])
    most = jnp.where(crowded, _RISE[1], _STEADY[1])  # too low a level may be what crowded it
    return uneven | still & ((shift < _STEADY[0]) | (shift > most))


def _fell(state: _Round, found: Found) -> Array:
    """Whether the series, fitted whole, is less noisy than when its last changes were dropped.

    Changes can only add to that noise, so they were judged too strictly. It does not follow if
    the rows' weights have changed in between.
    """
    before = state.found
    fell = jnp.mean(jnp.log(found.engine.noise / before.engine.noise)) < jnp.log(_STEADY[0])
    whole = (before.choice.count == 0) & (state.number > 1) & ~state.searching
    return fell & whole & (not found.engine.reweighs)


def _blinded(found: Found, known: Array) -> Array:
    """Whether the last search lacked a change so huge that its rounding error would hide others."""
    error = 4 * jnp.finfo(found.gamma.dtype).eps * jnp.max(found.choice.gains)
    return (error > found.gamma) & (found.choice.count > known)


def _advance(
    state: _Round, found: Found, signs: _Signs, summary: Summary, min_size: Array
) -> _Round:
    """The state after a round that led to `found`: select again, search again, or stop."""
    before, level = state.found, _level(found.engine)
    settled = signs.settled & jnp.all(level <= _RISE[0] * _level(before.engine))
    calm = _calm(state.calm, before.choice, found, summary.series.n, min_size) * settled
    searched_at = jnp.where(state.searching, level, state.level)
    known = jnp.where(state.searching, before.choice.count, state.known)
    still, fell = calm >= _CALM, _fell(state, found)
    again = fell | still & _blinded(found, known) | _stale(level, searched_at, still, found.crowded)
    again &= state.number < _ROUNDS - _CALM
    proposed = jnp.where(before.crowded, summary.plan.grid, before.choice.count) * signs.white
    return _Round(
        found._replace(finite=summary.finite),
        summary.stored,
        again,
        searched_at,
        known,
        jnp.where(fell, found.engine.noise, state.ceiling),
        jnp.where(again, 0, calm),
        state.number + 1,
        jnp.where(state.number == 1, proposed, state.proposed),
        signs.slow,
    )


def settle(
    summary: Summary, start: Found, min_size: Array, penalty: Penalty, sample: Sample | None
) -> tuple[Found, Summary]:
    """Run rounds until the changes hold still. Without a `sample`, the noise is taken as known."""
    series, plan, n = summary.series, summary.plan, summary.series.n
    yes, zero = jnp.array(True), jnp.int32(0)
    unbounded = jnp.full_like(start.engine.noise, jnp.inf)

    def one_round(state: _Round) -> _Round:
        found, engine, first = state.found, state.found.engine, state.number == 0
        summary = restore(series, engine, plan, state.sums)
        segments = fit_segments(summary, engine, found.choice.points)
        if sample is not None and engine.reweighs:
            engine = noise.reweigh(summary, sample, engine, segments, min_size, first)
            summary = summarise(series, engine, plan) if engine.mode.robust else summary
            found = found._replace(engine=engine)

        def divide_and_conquer() -> tuple[Found, _Signs]:
            proposed = divide(summary, found, min_size, penalty)
            return conquer(summary, proposed, min_size), _Signs(~yes, yes, yes)

        def estimate_and_select() -> tuple[Found, _Signs]:
            known, signs = found, _Signs(yes, yes, yes)
            if sample is not None:
                known, signs = estimate(summary, sample, found, segments, state.ceiling)
            return select(summary, known, segments, min_size, penalty), signs

        after, signs = either(state.searching, divide_and_conquer, estimate_and_select)
        return _advance(state, after, signs, summary, min_size)

    end = loop(
        lambda s: (s.calm < _CALM) & (s.number < _ROUNDS) & s.found.finite,
        one_round,
        _Round(
            start, summary.stored, yes, _level(start.engine), zero, unbounded, zero, zero, zero, yes
        ),
    )
    found = end.found
    # Changes too dense for the grid pass for slow noise, and then hide each other.
    dense = crowds(jnp.maximum(found.choice.count, end.proposed * end.slow), plan)
    found = found._replace(crowded=found.crowded | dense & is_coarse(plan, n, min_size))
    return found, restore(series, found.engine, plan, end.sums)


def search(
    series: Series, engine: Engine, plan: Plan, min_size: Array, false_alarm: Array
) -> tuple[Found, Summary]:
    """Find the changes under the default penalty, with a neutral `engine` to start from."""
    n, sample = series.n, draw_sample(series, *plan.sample)
    engine = noise.first_look(series, sample, engine.prepare(sample), plan, min_size)
    summary = summarise(series, engine, plan, blank=engine.starts_blank and engine.mode.robust)
    engine = engine.begin(summary.whole)

    def penalty(engine: Engine, changes: Array | int) -> Array:
        return default_penalty(engine, n, min_size, false_alarm, changes)

    yes = jnp.array(True)
    drifting = jnp.zeros(engine.gain(sample.rows).scores, bool)
    repeats = held(sample) & engine.mode.robust
    choice = no_changes(n, engine, plan.capacity)
    start = Found(choice, engine, engine.lam, yes, yes, ~yes, drifting, repeats)
    return settle(summary, start, min_size, penalty, sample)
