"""The default search, in rounds: divide and conquer, then estimate the noise and select.

The noise level needs the segmentation and the segmentation needs the noise level. The search
starts from a level that errs low and lets it rise by bounded steps, so it settles at the lowest
level that its own residuals support. Starting high would let missed changes pass for noise.

Each step takes a `State` to the next, so that `settle` can loop over them in one program, and the
host can compile them side by side.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._noise.law import SILENCE, Law
from .._noise.signs import held
from .._search.plan import Plan
from .._search.program import Choice
from .._search.refinement import fit_segments, pinned
from .._search.summary import Summary, restore, summarise
from .._solvers import arrays
from .._solvers.loops import either, like, loop
from .._solvers.points import rank
from .._solvers.series import Sample, Series, draw_sample
from ..models._engine import Engine, Segments
from . import noise
from .baseline import about_whole_fit
from .steps import (
    CLEAR,
    Found,
    Penalty,
    conquer,
    crowds,
    divide,
    is_coarse,
    no_changes,
    select,
    with_masked,
)

# The most rounds. Three or four are usual; a trend, whose noise level keeps rising, takes more.
_ROUNDS = 48
# The changes hold still after this many selections in a row keep the count, or two move little.
_CALM = 8
# The noise level rises by at most the first factor in a round, and has settled below the second.
_RISE = (2.5, 1.1)
# The grid is searched again if the noise level has left this range, or if the levels of columns or
# stretches have moved against each other by more than the square of its end.
_STEADY = (0.7, 2.5)
# Nodes are scouted again once the fast noise has fallen to this share.
_RESCOUT = 0.85
# A column whose fast noise is under this share of its noise may hold a missed step.
_MASKING = 0.7

# What the next round does.
STOP, PROPOSE, DECIDE, RELEASE = range(4)


class Task(NamedTuple):
    """What all rounds of a search share."""

    series: Series
    plan: Plan
    min_size: Array
    loose: Array  # whether `min_size` is only a default, which must not misdate a change
    penalty: Penalty


class _Progress(NamedTuple):
    next: Array
    number: Array  # of rounds so far
    calm: Array  # progress toward `_CALM`
    level: Array  # the noise level at the last search
    known: Array  # the number of changes that it had among its nodes
    ceiling: Array  # the most that the noise variance may be
    proposed: Array  # the changes that the first search proposed, if the noise is nearly white
    slow: Array  # as in the last `Law`
    scouted: Array  # the log of the fast noise variance against which nodes were last scouted
    overflowed: Array  # whether there were too many of them
    unmasked: Array  # the number of changes at the last `_unmask`, or -1


class State(NamedTuple):
    """A search between two steps."""

    found: Found
    progress: _Progress
    sums: Any  # `Summary.stored`
    sample: Sample | None  # without one, the noise is taken as known
    # From `weigh` to the end of its round: the segments' fits, and the engine with new weights.
    weighed: tuple[Segments, Engine] | None = None

    @property
    def reweighs(self) -> bool:
        """Whether each round starts with `weigh`."""
        return self.sample is not None and self.found.engine.reweighs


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


def _follow(summary: Summary, found: Found, law: Law, ceiling: Array) -> tuple[Found, _Signs]:
    """Move the noise toward this law."""
    engine = found.engine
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
    nearest = jnp.maximum(rank(before.points, choice.points, before.count) - 1, 0)
    stayed = jnp.all((choice.points == n) | (choice.points == arrays.pick(before.points, nearest)))
    clear = jnp.all((choice.points == n) | (choice.gains > CLEAR * after.gamma))
    final = stayed & (same | clear & (2 * choice.count >= before.count))
    # Among many changes, a few always waver between two places.
    slight = 20 * jnp.sum(jnp.abs(choice.points - before.points) > min_size) <= choice.count
    return jnp.where(final, _CALM, jnp.where(same, calm + jnp.where(slight, _CALM // 2, 1), 0))


def _stale(level: Array, searched_at: Array, still: Array, crowded: Array) -> Array:
    """Whether the noise has moved so far that the grid must be searched again."""
    moved = jnp.log(level / searched_at)
    shift = jnp.exp(jnp.mean(moved))
    uneven = jnp.max(moved) - jnp.min(moved) > 2 * jnp.log(_STEADY[1])
    most = jnp.where(crowded, _RISE[1], _STEADY[1])  # too low a level may be what crowded it
    return uneven | still & ((shift < _STEADY[0]) | (shift > most))


def _fell(state: State, found: Found) -> Array:
    """Whether the series, fitted whole, is less noisy than when its last changes were dropped.

    Changes can only add to that noise, so they were judged too strictly. It does not follow if
    the rows' weights have changed in between.
    """
    before = state.found
    fell = jnp.mean(jnp.log(found.engine.noise / before.engine.noise)) < jnp.log(_STEADY[0])
    whole = (before.choice.count == 0) & (state.progress.number > 1)
    return fell & whole & (not found.engine.reweighs)


def _blinded(found: Found, known: Array) -> Array:
    """Whether the last search lacked a change so huge that its rounding error would hide others."""
    error = 4 * jnp.finfo(found.gamma.dtype).eps * jnp.max(found.choice.gains)
    return (error > found.gamma) & (found.choice.count > known)


def _advance(task: Task, state: State, found: Found, signs: _Signs) -> _Progress:
    """What follows a decision for `found`: another, new proposals, or the end."""
    before, past, level = state.found, state.progress, _level(found.engine)
    settled = signs.settled & jnp.all(level <= _RISE[0] * _level(before.engine))
    calm = _calm(past.calm, before.choice, found, task.series.n, task.min_size) * settled
    still, fell = calm >= _CALM, _fell(state, found)
    again = fell | still & _blinded(found, past.known)
    again |= _stale(level, past.level, still, found.crowded)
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
    )


def _end_round(state: State, found: Found, progress: _Progress) -> State:
    changed = found, progress._replace(number=progress.number + 1)
    return State(*like(changed, (state.found, state.progress)), state.sums, state.sample)


def start_from(found: Found, summary: Summary, sample: Sample | None) -> State:
    """The state before the first round."""
    zero, unbounded = jnp.int32(0), jnp.full_like(found.engine.noise, jnp.inf)
    first, level = jnp.int32(PROPOSE), _level(found.engine)
    never, no = jnp.full_like(found.gamma, jnp.inf), jnp.array(False)
    progress = _Progress(first, zero, zero, level, zero, unbounded, zero, ~no, never, no, zero - 1)
    return State(found, progress, summary.stored, sample)


def begin(task: Task, engine: Engine) -> State:
    """Take a first look at the rows, from a neutral `engine`, and reduce them to sums."""
    series, plan, min_size, *_ = task
    sample = draw_sample(series, *plan.sample)
    engine = engine.surveyed(series, plan.layout(plan.columns)).prepare(sample)
    if engine.rebases:
        engine = about_whole_fit(series, sample, engine, plan)
    engine = noise.first_look(series, sample, engine, plan, min_size)
    summary = summarise(series, engine, plan, blank=engine.starts_blank and engine.mode.robust)
    engine, yes = engine.begin(summary.whole), jnp.array(True)
    drifting = jnp.zeros(engine.gain(sample.rows).scores, bool)
    repeats = held(sample._replace(rows=sample.rows[:, : plan.width])) & engine.mode.robust
    choice = no_changes(series.n, engine, plan.capacity)
    nodes = jnp.full(plan.scouted, series.n)
    found = Found(
        choice, choice.points, nodes, engine, engine.lam, yes, yes, ~yes, drifting, repeats
    )
    return start_from(found, summary, sample)


def _opened(task: Task, state: State) -> tuple[Found, Summary]:
    found = state.found if state.weighed is None else state.found._replace(engine=state.weighed[1])
    return found, restore(task.series, found.engine, task.plan, state.sums)


def weigh(task: Task, state: State) -> State:
    """Weigh the rows by the residuals of the changes so far, and sum them again."""
    assert state.sample is not None
    (found, summary), first = _opened(task, state), state.progress.number == 0
    segments = fit_segments(summary, found.engine, found.choice.points)
    engine = noise.reweigh(summary, state.sample, found.engine, segments, task.min_size, first)
    if engine.mode.robust:
        summary = summarise(task.series, engine, task.plan)
    sums, engine = like((summary.stored, engine), (state.sums, found.engine))
    return state._replace(sums=sums, weighed=(segments, engine))


def propose(task: Task, state: State) -> State:
    """Divide and conquer, at the present noise level. `decide` always follows."""
    found, summary = _opened(task, state)
    progress = state.progress._replace(
        next=jnp.int32(DECIDE), level=_level(found.engine), known=found.choice.count
    )
    coarse = divide(summary, found, task.min_size, task.penalty)
    # In slow noise, a change that the new search passes over has most likely fitted that noise.
    known = jnp.where(progress.slow, task.series.n, found.choice.points)
    return _end_round(state, conquer(summary, coarse, known, task.min_size), progress)


def _unmask(
    task: Task, summary: Summary, segments: Segments, law: Law, found: Found, progress: _Progress
) -> tuple[Found, _Progress]:
    """Before the search ends, try steps in place of the slow noise of a few columns.

    A step that was missed early passes for slow noise in its column, which then hides it for good.
    The next round estimates the noise with the step fitted, and drops it unless the noise falls.
    """
    low, count = jnp.minimum(found.engine.noise, law.brief + law.floor), found.choice.count
    due = ((progress.next == STOP) | (progress.next == RELEASE)) & found.finite
    due &= (count > progress.unmasked) & (progress.number < _ROUNDS - 2 * _CALM)
    due &= jnp.any(low < _MASKING * found.engine.noise) & ~law.slow
    choice = either(
        due, lambda: with_masked(summary, found, segments, low, task.min_size), lambda: found.choice
    )
    resumed = progress._replace(next=jnp.int32(DECIDE), calm=0 * progress.calm, unmasked=count)
    return found._replace(choice=choice), arrays.select(choice.count > count, resumed, progress)


def _scout(
    summary: Summary, state: State, found: Found, segments: Segments, fits: Any, law: Law
) -> tuple[Found, _Progress]:
    """Look for more nodes, at first and whenever the fast noise has fallen.

    If there are any, the changes at them may have passed for slow noise. So what this returns keeps
    the noise low, for a new search.
    """
    assert state.sample is not None
    sample, past = state.sample, state.progress
    n, engine, level = summary.series.n, found.engine, jnp.mean(jnp.log(law.brief + SILENCE))
    due = (level < past.scouted + jnp.log(_RESCOUT)) & (past.number < _ROUNDS - 2 * _CALM)
    nodes, overflowed = either(
        due,
        lambda: noise.scouted_nodes(summary, sample, engine, segments, fits, law),
        lambda: (jnp.full_like(found.nodes, n), past.overflowed),
    )
    low = jnp.minimum(engine.noise, jnp.maximum(law.fast * law.variance, law.floor))
    return found._replace(nodes=nodes, engine=engine.replace(noise=low)), past._replace(
        scouted=jnp.where(due, level, past.scouted), overflowed=overflowed
    )


def decide(task: Task, state: State) -> State:
    """Estimate the noise that the proposals leave, and select among them.

    In a `RELEASE` round, all that counts is where the scan puts the changes that were `pinned`.
    """
    (before, summary), yes, past = _opened(task, state), jnp.array(True), state.progress
    if state.weighed is None:
        segments = fit_segments(summary, before.engine, before.choice.points)
    else:
        segments = state.weighed[0]
    found, signs, anew = before, _Signs(yes, yes, yes), None
    if state.sample is not None:
        fits = before.engine.gauge(segments, summary.whole)
        law = noise.estimate(summary, state.sample, before.engine, segments, fits)
        found, signs = _follow(summary, before, law, past.ceiling)
        if task.plan.scouted:
            anew = _scout(summary, state, before, segments, fits, law)
    release = past.next == RELEASE
    found = select(summary, found, segments, task.min_size, task.penalty, release)
    found = found._replace(finite=summary.finite)
    after = found, _advance(task, state, found, signs)
    if state.sample is not None and found.engine.apart and found.engine.has_ladder:
        after = _unmask(task, summary, segments, law, *after)
    if anew is not None:
        restart = (
            anew[0]._replace(choice=found.choice),
            anew[1]._replace(next=jnp.int32(PROPOSE), calm=0 * past.calm),
        )
        after = (
            after[0],
            after[1]._replace(
                scouted=anew[1].scouted, overflowed=anew[1].overflowed | before.crowded
            ),
        )
        after = arrays.select((anew[0].nodes[0] < task.series.n) & found.finite, restart, after)
    released = before._replace(dates=found.dates), past._replace(next=jnp.int32(STOP))
    return _end_round(state, *arrays.select(release, released, after))


def settle(task: Task, state: State) -> State:
    """Run rounds until the changes hold still."""

    def one_round(carried: State) -> State:
        ready = carried._replace(sample=state.sample)
        ready = weigh(task, ready) if ready.reweighs else ready
        found, progress = either(
            ready.progress.next == PROPOSE,
            lambda: propose(task, ready)[:2],
            lambda: decide(task, ready)[:2],
        )
        return State(found, progress, ready.sums, None)

    return loop(lambda s: s.progress.next != STOP, one_round, state._replace(sample=None))


def result(task: Task, state: State) -> tuple[Found, Summary]:
    """What a settled search found, and the series under its last weights."""
    (found, summary), past = _opened(task, state), state.progress
    if not task.plan.fixed:
        # Changes that overflowed end up as slow noise, or without guards as any noise.
        hidden = past.slow | (not found.engine.mode.robust)
        dense = past.overflowed & (hidden | (4 * found.choice.count > task.plan.capacity))
    else:  # changes too dense for the grid pass for slow noise, and then hide each other
        dense = crowds(jnp.maximum(found.choice.count, past.proposed * past.slow), task.plan)
        dense &= is_coarse(task.plan, task.series.n, task.min_size)
    return found._replace(crowded=found.crowded | dense), summary
