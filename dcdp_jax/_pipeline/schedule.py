"""What the default search carries from round to round, and which round comes next.

The noise level needs the segmentation and the segmentation needs the noise level. The search
starts from a level that errs low and lets it rise by bounded steps, so it settles at the lowest
level that its own residuals support. Starting high would let missed changes pass for noise.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._noise.law import Law
from .._search.program import Choice
from .._search.refinement import pinned
from .._search.summary import Summary
from .._solvers import arrays
from .._solvers.loops import like
from .._solvers.points import rank
from .._solvers.series import Sample
from ..models._engine import Engine
from .steps import (
    CLEAR,
    Found,
    crowds,
    is_coarse,
)
from .task import Task

# The most rounds. Three or four are usual; a trend, whose noise level keeps rising, takes more.
_ROUNDS = 48
# The changes hold still after this many selections in a row keep the count, or two move little.
_CALM = 8
# The noise level rises by at most the first factor in a round, and has settled below the second.
_RISE = (2.5, 1.1)
# The grid is searched again if the noise level has left this range, or if the levels of columns or
# stretches have moved against each other by more than the square of its end.
_STEADY = (0.7, 2.5)

# What the next round does.
STOP, PROPOSE, DECIDE, RELEASE = range(4)


class Progress(NamedTuple):
    """What the rounds so far leave to the next."""

    next: Any
    number: Array  # of rounds so far
    calm: Array  # progress toward `_CALM`
    level: Array  # the noise level at the last search
    known: Array  # the number of changes that it had among its nodes
    ceiling: Array  # the most that the noise variance may be
    proposed: Array  # the changes that the first search proposed, if the noise is nearly white
    slow: Array  # as in the last `Law`
    scouted: Array  # the log of the fast noise variance against which nodes were last scouted
    overflowed: Array  # whether there were too many of them
    unmasked: Array  # the number of changes when masked steps were last sought, or -1
    crowded: Array  # as in `Found`, were the search to end here
    settled: Array  # likewise

    @property
    def early(self) -> Array:
        """Whether enough rounds are left to follow up new nodes or steps."""
        return self.number < _ROUNDS - 2 * _CALM


class State(NamedTuple):
    """A search between two steps."""

    found: Found
    progress: Progress
    sums: Any = None  # `Summary.stored`
    sample: Sample | None = None  # without one, the noise is taken as known
    given: Array | None = None  # a gamma that stands in for the default one

    @property
    def reweighs(self) -> bool:
        """Whether each round starts by weighing the rows."""
        return self.sample is not None and self.found.engine.reweighs


def level_of(engine: Engine) -> Array:
    """The noise variance of each column, or of each stretch if their weights may change."""
    if engine.reweighs and engine.guard is not None:
        return engine.noise / engine.guard.weights[:, 0]
    return engine.noise


def _evened(values: Array, engine: Engine) -> Array:
    """Values like the `level_of`, with their mean in the padding, where it changes no statistic."""
    if not engine.apart or engine.variables is None:
        return values
    return engine.real.only(values, engine.real.mean(values))


class Signs(NamedTuple):
    """What an estimate of the noise says about the search."""

    settled: Array  # the level is no longer held back
    white: Array  # as in `Law`
    slow: Array


def follow(summary: Summary, found: Found, law: Law, ceiling: Array) -> tuple[Found, Signs]:
    """Move the noise toward this law."""
    engine = found.engine
    # Where shrinkage follows the noise level, fits made at too low a level understate it.
    room = _RISE[0] if summary.plan.shape.closed_form else _RISE[1]
    variance = jnp.minimum(law.variance, jnp.maximum(ceiling, law.floor))
    # A few of many columns may be held back a little without harm.
    rise = _evened(variance / (room * engine.noise), engine)
    signs = Signs((jnp.mean(rise) <= 1) & (jnp.max(rise) <= CLEAR), law.white, law.slow)
    level = jnp.minimum(variance, jnp.maximum(_RISE[0] * engine.noise, law.floor))
    engine = engine.replace(noise=level, null=law.null._replace(shuffled=engine.null.shuffled))
    return found._replace(engine=engine, drifting=law.drifting), signs


def _calm(calm: Array, before: Choice, after: Found, n: Array, min_size: Array) -> Array:
    """How near a selection has brought the changes to holding still."""
    choice = after.choice
    same = choice.count == before.count
    # One that only dropped points, and left clear changes, needs no second look.
    nearest = jnp.maximum(rank(before.points, choice.points, before.count) - 1, 0)
    stayed = jnp.all((choice.points == n) | (choice.points == arrays.pick(before.points, nearest)))
    clear = jnp.all((choice.points == n) | (choice.gains > CLEAR * after.gamma))
    final = stayed & (same | clear & (2 * choice.count >= before.count))
    # Among many changes, a few always waver between two places.
    slight = 20 * jnp.sum(jnp.abs(choice.points - before.points) > min_size) <= choice.count
    return jnp.where(final, _CALM, jnp.where(same, calm + jnp.where(slight, _CALM // 2, 1), 0))


def _stale(engine: Engine, searched_at: Array, still: Array, crowded: Array) -> Array:
    """Whether the noise has moved so far that the grid must be searched again."""
    moved = _evened(jnp.log(level_of(engine) / searched_at), engine)
    shift = jnp.exp(jnp.mean(moved))
    uneven = arrays.exceeds(jnp.max(moved) - jnp.min(moved), 2 * math.log(_STEADY[1]))
    most = jnp.where(crowded, _RISE[1], _STEADY[1])  # too low a level may be what crowded it
    return uneven | still & ((shift < _STEADY[0]) | arrays.exceeds(shift, most))


def _fell(state: State, found: Found) -> Array:
    """Whether the series, fitted whole, is less noisy than when its last changes were dropped.

    Changes can only add to that noise, so they were judged too strictly. It does not follow if
    the rows' weights have changed in between.
    """
    before = state.found
    moved = _evened(jnp.log(found.engine.noise / before.engine.noise), found.engine)
    fell = jnp.mean(moved) < math.log(_STEADY[0])
    whole = (before.choice.count == 0) & (state.progress.number > 1)
    return fell & whole & (not found.engine.reweighs)


def _blinded(found: Found, known: Array) -> Array:
    """Whether the last search lacked a change so huge that its rounding error would hide others."""
    error = 4 * jnp.finfo(found.gamma.dtype).eps * jnp.max(found.choice.gains)
    return (error > found.gamma) & (found.choice.count > known)


def advance(task: Task, state: State, found: Found, signs: Signs) -> Progress:
    """What follows a decision for `found`: another, new proposals, or the end."""
    before, past, level = state.found, state.progress, level_of(found.engine)
    settled = signs.settled & ~jnp.any(arrays.exceeds(level, _RISE[0] * level_of(before.engine)))
    calm = _calm(past.calm, before.choice, found, task.series.n, task.min_size) * settled
    still, fell = calm >= _CALM, _fell(state, found)
    again = fell | still & _blinded(found, past.known)
    again |= _stale(found.engine, past.level, still, found.crowded)
    again &= (past.number < _ROUNDS - _CALM) & (past.unmasked < 0)
    done = still & ~again | (past.number + 1 >= _ROUNDS) | ~found.finite
    proposed = jnp.where(before.crowded, task.plan.grid, before.choice.count) * signs.white
    held_back = task.loose & jnp.any(pinned(found.choice.points, task.series.n, task.min_size))
    return past._replace(
        next=jnp.where(
            done, jnp.where(held_back, RELEASE, STOP), jnp.where(again, PROPOSE, DECIDE)
        ),
        calm=jnp.where(again, 0, calm),
        ceiling=jnp.where(fell, found.engine.noise, past.ceiling),
        proposed=jnp.where(past.number == 1, proposed, past.proposed),
        slow=signs.slow,
        settled=still,
    )


def end_round(task: Task, state: State, found: Found, progress: Progress) -> State:
    """The state after a round, which notes whether the changes crowd the search."""
    plan, slow = task.plan, progress.slow
    if not plan.fixed:
        # Changes that overflowed end up as slow noise, or without guards as any noise.
        hidden = slow | (not task.mode.robust)
        dense = progress.overflowed & (hidden | (4 * found.choice.count > plan.capacity))
    else:  # changes too dense for the grid pass for slow noise, and then hide each other
        dense = crowds(jnp.maximum(found.choice.count, progress.proposed * slow), plan)
        dense &= is_coarse(plan, task.series.n, task.min_size)
    progress = progress._replace(number=progress.number + 1, crowded=found.crowded | dense)
    found, progress = like((found, progress), (state.found, state.progress))
    return state._replace(found=found, progress=progress)


def start_from(found: Found, sums: Any, sample: Sample | None, given: Array | None) -> State:
    """The state before the first round."""
    zero, unbounded = jnp.int32(0), jnp.full_like(found.engine.noise, jnp.inf)
    first, level = jnp.int32(PROPOSE), level_of(found.engine)
    never, no = jnp.full_like(found.gamma, jnp.inf), jnp.array(False)
    progress = Progress(
        first, zero, zero, level, zero, unbounded, zero, ~no, never, no, zero - 1, no, no
    )
    return State(found, progress, sums, sample, given)
