"""What the default search carries from round to round, and which round comes next.

The noise level needs the segmentation and the segmentation needs the noise level. The search
starts from a level that errs low and lets it rise by bounded steps, so it settles at the lowest
level that its own residuals support. Starting high would let missed changes pass for noise.

All that happens at one `false_alarm`. Any other is applied afterwards, with the noise held fixed,
so that a smaller one cannot lead to a lower noise level and thereby to more changes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._noise.law import Law
from .._search.dynamic_program import Choice
from .._search.refinement import pinned
from .._solvers.arrays import exceeds, gather, select
from .._solvers.points import rank
from ..models._engine import Engine
from .penalty import CLEAR, REFERENCE_LEVEL, at_level
from .steps import Found, crowds, is_coarse
from .task import Task

# The most rounds. Two to four are usual; a drift, whose noise level keeps rising, takes more.
_ROUNDS = 24
# Only so many look for new changes. A change can pass at the noise that is estimated without it and
# fail at the noise that is estimated with it, and would otherwise come and go for ever.
OPEN_ROUNDS = _ROUNDS // 2
_CALM = 3  # selections in a row that keep the count, after which the changes hold still
# The noise level rises by at most the first factor in a round, and has settled below the second.
_RISE = (2.5, 1.1)
# The grid is searched again if the level has fallen by this factor, or risen by `_RISE`.
_FALL = 1.5
_LEAD = 1.5  # a column whose noise rises this many times more than the others' may hide a step

# What the next round does.
STOP, PROPOSE, SELECT, FINISH = range(4)


class State(NamedTuple):
    """A search between two rounds."""

    found: Found
    next: Array
    number: Array  # of rounds so far
    learns: Array  # whether the noise is still being estimated
    given: Array  # once it is not, the gamma; until then, inf
    reference: Choice  # and the changes at `REFERENCE_LEVEL`
    calm: Array  # progress toward `_CALM`
    level: Array  # the `level_of` the noise after the last round
    searched: Array  # and at the last proposal
    rising: Array  # whether `_RISE` holds the noise level back
    masked: Array  # whether `_LEAD` does
    slow: Array  # as in the last `Law`
    dense: Array  # whether there were more candidates or proposals than the search has room for
    crowded: Array  # as in `Found`, were the search to end here


def start(found: Found, gamma: Array | None = None) -> State:
    """The state before the first round. With a `gamma`, the noise is taken as known."""
    zero, no, level = jnp.int32(0), jnp.array(False), level_of(found.engine)
    given = jnp.full_like(found.gamma, jnp.inf) if gamma is None else gamma
    return State(
        found=found,
        next=jnp.int32(PROPOSE),
        number=zero,
        learns=jnp.array(gamma is None),
        given=given,
        reference=found.choice,
        calm=zero,
        searched=level,
        level=level,
        rising=no,
        masked=no,
        slow=no,
        dense=no,
        crowded=no,
    )


def level_of(engine: Engine) -> Array:
    """The noise variance of each column, or of each stretch if their weights may change."""
    if engine.reweighs and engine.guard is not None and not engine.per_column:
        return engine.noise / engine.guard.weights[:, 0]
    return engine.noise


def _evened(values: Array, engine: Engine) -> Array:
    """Values like the `level_of`, with their mean in the padding, where it changes no statistic."""
    if not engine.per_column or engine.variables is None:
        return values
    return engine.real.only(values, engine.real.mean(values))


def after_estimate(task: Task, state: State, law: Law) -> State:
    """Move the noise toward this law."""
    found, plan, old = state.found, task.plan, state.found.engine
    # Where shrinkage follows the noise level, fits made at too low a level understate it.
    room = _RISE[0] if plan.shape.closed_form else _RISE[1]
    rise = _evened(law.variance / (room * old.noise), old)
    variance, masked = law.variance, jnp.array(False)
    if old.per_column:
        # A step that the first proposals missed passes for slow noise in its column. So at first
        # such a column rises only like the others, and the adaptive test can still see the step.
        usual = old.noise * jnp.exp(old.real.mean(jnp.log(jnp.maximum(variance / old.noise, 1))))
        first = state.number == 1 + jnp.any(found.nodes < task.series.n).astype(jnp.int32)
        masked = first & (old.real.only(variance) > _LEAD * usual)
        variance = jnp.where(masked, jnp.maximum(usual, law.floor), variance)
    noise = jnp.minimum(variance, jnp.maximum(_RISE[0] * old.noise, law.floor))
    engine = old.replace(noise=noise, null=law.null._replace(shuffled=old.null.shuffled))
    # A few of many columns may be held back a little without harm.
    rising = jnp.mean(rise) > 1
    rising |= jnp.any(masked & (law.variance > _RISE[0] * noise))
    rising |= jnp.any(exceeds(level_of(engine), _RISE[0] * state.level))
    dense = found.crowded
    if plan.fixed:
        dense = (dense | crowds(found.choice.count, plan)) & (state.number == 1)
    found = found._replace(engine=engine, drifting=law.drifting)
    state = state._replace(rising=rising, masked=jnp.any(masked), slow=law.slow)
    return state._replace(found=found, dense=state.dense | dense)


def after_scan(
    task: Task, state: State, first: Engine, law: Law, nodes: Array, overflowed: Array
) -> State:
    """If the scan gave any candidates, propose again in place of selecting.

    The changes at them may have passed for slow noise, so that is left out of the `first` level.
    """
    fast = jnp.minimum(first.noise, law.fast)
    found = state.found._replace(
        nodes=nodes, engine=first.replace(noise=fast), drifting=jnp.zeros_like(law.drifting)
    )
    again = state._replace(found=found, next=jnp.int32(PROPOSE))
    state = select(nodes[0] < task.series.n, again, state)
    return state._replace(dense=state.dense | overflowed)


def after_proposal(state: State, found: Found) -> State:
    """A selection always follows."""
    return state._replace(
        found=found,
        next=jnp.int32(SELECT),
        number=state.number + 1,
        calm=jnp.int32(0),
        searched=level_of(found.engine),
        level=level_of(found.engine),
    )


def _calm(state: State, after: Found, n: Array) -> Array:
    """How near a selection has brought the changes to holding still."""
    before, choice = state.found.choice, after.choice
    same = choice.count == before.count
    # One that only dropped points, and left clear changes, needs no second look.
    nearest = jnp.maximum(rank(before.points, choice.points, before.count) - 1, 0)
    stayed = jnp.all((choice.points == n) | (choice.points == gather(before.points, nearest)))
    clear = jnp.all((choice.points == n) | (choice.gains > CLEAR * after.gamma))
    final = stayed & (same | clear & (2 * choice.count >= before.count))
    calm = jnp.where(final, _CALM, jnp.where(same, state.calm + 1, 0))
    return jnp.where(state.rising | state.masked & ~clear, 0, calm)


def _outdated(state: State, found: Found, still: Array) -> Array:
    """Whether the noise has moved so far, or so unevenly, that the grid must be searched again."""
    moved = _evened(jnp.log(level_of(found.engine) / state.searched), found.engine)
    shift = jnp.exp(jnp.mean(moved))
    most = jnp.where(found.crowded, _RISE[1], _RISE[0])  # too low a level may have crowded it
    uneven = exceeds(jnp.max(moved) - jnp.min(moved), 2 * math.log(_RISE[0]))
    return uneven | still & ((shift < 1 / _FALL) | exceeds(shift, most))


def _crowded(task: Task, state: State, count: Array) -> Array:
    """Whether changes are too dense. They end up as slow noise, or without guards as any noise."""
    plan = task.plan
    if plan.fixed:
        dense = crowds(count, plan) | state.dense & state.slow
        return dense & is_coarse(plan, task.series.n, task.min_size)
    return state.dense & (state.slow | (not task.mode.robust) | (4 * count > plan.capacity))


def finished(task: Task, state: State, in_cost: Choice, released: Array) -> State:
    """The end of a search whose changes have these gains, and these dates without `min_size`.

    The adaptive test may have given changes new neighbours, and a default `min_size` must not
    misdate any.
    """
    points, count, gains = state.found.choice
    gains = jnp.where(in_cost.count == count, jnp.maximum(gains, in_cost.gains), gains)
    dates = jnp.where(task.loose, released, points)
    found = state.found._replace(choice=Choice(points, count, gains), dates=dates)
    return state._replace(found=found, next=jnp.int32(STOP))


def after_selection(task: Task, state: State, found: Found) -> State:
    """What follows: another selection, new proposals, the user's `false_alarm`, or the end."""
    n, level = task.series.n, task.settings.levels[0]
    calm = _calm(state, found, n)
    still, last = calm >= _CALM, state.number >= _ROUNDS
    again = _outdated(state, found, still) & (state.number < OPEN_ROUNDS)
    done = still & ~again | (state.number + 1 >= _ROUNDS) | ~found.finite

    # The `last` selection is at the user's level, and may not contradict the reference.
    looser, stricter = exceeds(level, REFERENCE_LEVEL), exceeds(REFERENCE_LEVEL, level)
    more = found.choice.count - state.reference.count
    contrary = last & jnp.where(looser, more < 0, more > 0)
    choice = select(contrary, state.reference, found.choice)
    found = found._replace(
        choice=choice,
        dates=choice.points,
        parted=found.parted | contrary,
        settled=jnp.where(last, found.settled, still),
    )
    relevels = done & state.learns & found.finite & (looser | stricter)
    unfinished = found.parted | task.loose & jnp.any(pinned(choice.points, n, task.min_size))
    step = jnp.where(jnp.where(relevels, looser, again), PROPOSE, SELECT)
    return state._replace(
        found=found,
        next=jnp.where(done & ~relevels, jnp.where(unfinished, FINISH, STOP), step),
        number=jnp.where(relevels, _ROUNDS, state.number + 1),
        learns=state.learns & ~done,
        given=jnp.where(relevels, at_level(found.engine, found.gamma, level), state.given),
        reference=choice,
        calm=calm,
        level=level_of(found.engine),
        crowded=found.crowded | _crowded(task, state, choice.count),
    )
