"""The default search, in rounds: divide and conquer, then estimate the noise and select.

The noise level needs the segmentation and the segmentation needs the noise level. The search
starts from a level that errs low and lets it rise by bounded steps, so it settles at the lowest
level that its own residuals support. Starting high would let missed changes pass for noise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._noise.law import SILENCE, Law
from .._noise.signs import held
from .._search.evidence import GROW
from .._search.program import Choice
from .._search.refinement import pinned
from .._search.summary import Summary, summarise
from .._solvers import arrays
from .._solvers.loops import like
from .._solvers.points import rank
from .._solvers.series import Sample, draw_sample
from ..models._engine import Engine, Segments
from . import noise, shared
from .baseline import about_whole_fit
from .shared import Trial
from .steps import (
    CLEAR,
    Found,
    Selection,
    conquer,
    crowds,
    divide,
    gains_anew,
    is_coarse,
    scan_again,
    select,
    selected,
)
from .task import Runner, Task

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


class _Progress(NamedTuple):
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
    unmasked: Array  # the number of changes at the last `_unmask`, or -1
    crowded: Array  # as in `Found`, were the search to end here


class State(NamedTuple):
    """A search between two steps."""

    found: Found
    progress: _Progress
    sums: Any = None  # `Summary.stored`
    sample: Sample | None = None  # without one, the noise is taken as known
    given: Array | None = None  # a gamma that stands in for the default one

    @property
    def reweighs(self) -> bool:
        """Whether each round starts with `_weigh`."""
        return self.sample is not None and self.found.engine.reweighs


def _level(engine: Engine) -> Array:
    """The noise variance of each column, or of each stretch if their weights may change."""
    if engine.reweighs and engine.guard is not None:
        return engine.noise / engine.guard.weights[:, 0]
    return engine.noise


def _evened(values: Array, engine: Engine) -> Array:
    """Values like the `_level`, with their mean in the padding, where it changes no statistic."""
    if not engine.apart or engine.variables is None:
        return values
    return engine.real.only(values, engine.real.mean(values))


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
    rise = _evened(variance / (room * engine.noise), engine)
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


def _stale(engine: Engine, searched_at: Array, still: Array, crowded: Array) -> Array:
    """Whether the noise has moved so far that the grid must be searched again."""
    moved = _evened(jnp.log(_level(engine) / searched_at), engine)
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
    moved = _evened(jnp.log(found.engine.noise / before.engine.noise), found.engine)
    fell = jnp.mean(moved) < math.log(_STEADY[0])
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
    )


def _end_round(task: Task, state: State, found: Found, progress: _Progress) -> State:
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
    first, level = jnp.int32(PROPOSE), _level(found.engine)
    never, no = jnp.full_like(found.gamma, jnp.inf), jnp.array(False)
    progress = _Progress(
        first, zero, zero, level, zero, unbounded, zero, ~no, never, no, zero - 1, no
    )
    return State(found, progress, sums, sample, given)


def begin(task: Task) -> State:
    """Take a first look at the rows, and reduce them to sums."""
    series, plan, min_size = task.series, task.plan, task.min_size
    sample = draw_sample(series, *plan.sample)
    engine = task.neutral().surveyed(series, plan.layout(plan.columns)).prepare(sample)
    if engine.rebases:
        engine = about_whole_fit(series, sample, engine, plan)
    engine = noise.first_look(series, sample, engine, plan, min_size, task.settings.sizes[5])
    summary = summarise(series, engine, plan, blank=engine.starts_blank and engine.mode.robust)
    engine, yes = engine.begin(summary.whole), jnp.array(True)
    drifting = jnp.zeros(engine.gain(sample.rows).scores, bool)
    repeats = held(sample._replace(rows=sample.rows[:, : plan.width])) & engine.mode.robust
    choice = Choice.none(series.n, plan.capacity, engine.lam.dtype)
    nodes = jnp.full(plan.scouted, series.n)
    found = Found(
        choice, choice.points, nodes, engine, engine.lam, yes, yes, ~yes, drifting, repeats
    )
    return start_from(found, summary.stored, sample, None)


class _Round(NamedTuple):
    """What a round works with."""

    found: Found  # as in the state, with this round's weights
    sums: Any
    segments: Segments | None  # its fits, if they were needed for those


def _weigh(task: Task, state: State, segments: Segments) -> tuple[Engine, Any]:
    """Weigh the rows by the residuals of the changes so far, and sum them again."""
    assert state.sample is not None
    old, first = state.found.engine, state.progress.number == 0
    summary = task.summary(old, state.sums)
    engine = noise.reweigh(summary, state.sample, old, segments, task.min_size, first)
    if engine.mode.robust:
        summary = summarise(task.series, engine, task.plan)
    return like((engine, summary.stored), (old, state.sums))


def _opened(on: Runner, state: State) -> _Round:
    if not state.reweighs:
        return _Round(state.found, state.sums, None)
    segments = on(shared.fit, state.found.engine, state.sums, state.found.choice.points)
    engine, sums = on(_weigh, state, segments)
    return _Round(state.found._replace(engine=engine), sums, segments)


def _propose(task: Task, state: State, now: _Round) -> State:
    """Divide and conquer, at the present noise level. `_decide` always follows."""
    found, summary, past = now.found, task.summary(now.found.engine, now.sums), state.progress
    progress = past._replace(
        next=jnp.int32(DECIDE), level=_level(found.engine), known=found.choice.count
    )
    # In slow noise, a change that the new search passes over has most likely fitted that noise.
    known = jnp.where(past.slow, task.series.n, found.choice.points)
    found = conquer(task, summary, divide(task, summary, found, state.given), known)
    return _end_round(task, state, found, progress)


class _Estimate(NamedTuple):
    """The noise that the proposals leave, as far as the end of the round needs it."""

    signs: _Signs
    release: Array  # whether all that counts is where the scan puts the changes that were `pinned`
    brief: Array | None = None  # each column's fast noise, if it may hold a missed step
    fast: Array | None = None  # the noise for a search with new nodes
    scouts: Any = None  # whether to look for more nodes: at first, and when the fast noise falls
    scouted: Any = None  # as in `_Progress`, after that


def _estimate(task: Task, past: _Progress, sample: Sample | None, now: _Round) -> tuple[Any, ...]:
    """The fits; the search at their noise; an `_Estimate`; the scan; and what `_scout` needs."""
    (found, sums, segments), yes = now, jnp.array(True)
    engine, release = found.engine, past.next == RELEASE
    segments = segments or shared.fit(task, engine, sums, found.choice.points)
    scan = scan_again(task, segments, release)
    if sample is None:
        return segments, found, _Estimate(_Signs(yes, yes, yes), release), scan, None
    summary = task.summary(engine, sums)
    fits = engine.gauge(segments, summary.whole)
    law = noise.estimate(summary, sample, engine, segments, fits)
    followed, signs = _follow(summary, found, law, past.ceiling)
    level = engine.gain(sample.rows).real.mean(jnp.log(law.brief + SILENCE))
    scouts = (level < past.scouted + math.log(_RESCOUT)) & (past.number < _ROUNDS - 2 * _CALM)
    seen = _Estimate(
        signs,
        release,
        law.brief + law.floor if engine.apart and engine.has_ladder else None,
        jnp.minimum(engine.noise, jnp.maximum(law.fast * law.variance, law.floor)),
        scouts,
        jnp.where(scouts, level, past.scouted),
    )
    return segments, like(followed, found), seen, scan, (fits, law.brief, law.null, law.slow)


def _scout(task: Task, sample: Sample, now: _Round, lead: Any) -> tuple[Array, Array]:
    assert now.segments is not None
    summary = task.summary(now.found.engine, now.sums)
    return noise.scouted_nodes(summary, sample, now.found.engine, now.segments, *lead)


def _with_nodes(
    task: Task, past: _Progress, before: Found, seen: _Estimate, scouted: Any, after: Any
) -> tuple[Any, Array]:
    """What follows a decision, given the new nodes; and whether there are any.

    The changes at them may have passed for slow noise. So the noise is kept low for a new search.
    """
    (found, progress), (nodes, overflowed) = after, scouted
    engine = before.engine.replace(noise=seen.fast)
    restart = (
        before._replace(choice=found.choice, nodes=nodes, engine=engine),
        past._replace(
            next=jnp.int32(PROPOSE), calm=0 * past.calm, scouted=seen.scouted, overflowed=overflowed
        ),
    )
    after = found, progress._replace(scouted=seen.scouted, overflowed=overflowed | before.crowded)
    anew = seen.scouts & (nodes[0] < task.series.n) & found.finite
    return arrays.select(anew, restart, after), anew


def _conclude(
    task: Task,
    state: State,
    now: _Round,
    seen: _Estimate,
    selection: Selection,
    in_cost: Array,
    scouted: Any,
) -> tuple[State, Any]:
    """The state after a decision; and whether to `_unmask` it, at what noise, and how."""
    before, past, anew = now.found, state.progress, jnp.array(False)
    found = selected(selection, in_cost, seen.release)
    found = found._replace(finite=task.summary(before.engine, now.sums).finite)
    progress = _advance(task, state, found, seen.signs)
    after = found, progress
    if scouted is not None:
        after, anew = _with_nodes(task, past, before, seen, scouted, after)
    released = before._replace(dates=found.dates), past._replace(next=jnp.int32(STOP))
    state = _end_round(task, state, *arrays.select(seen.release, released, after))
    if seen.brief is None:
        return state, None
    low = jnp.minimum(found.engine.noise, seen.brief)
    due = ((progress.next == STOP) | (progress.next == RELEASE)) & found.finite
    due &= (found.choice.count > past.unmasked) & (past.number < _ROUNDS - 2 * _CALM)
    due &= jnp.any(low < _MASKING * found.engine.noise) & ~(seen.signs.slow | seen.release | anew)
    found = state.found
    return state, (due, low, shared.trying(task, found.choice, found.gamma, found.drifting, GROW))


def _resume(_: Task, old: Choice, past: _Progress, new: Choice) -> tuple[Choice, _Progress]:
    resumed = past._replace(next=jnp.int32(DECIDE), calm=0 * past.calm, unmasked=old.count)
    choice = Choice(new.points, jnp.minimum(new.count, len(new.points)), old.gains)
    return choice, arrays.select(choice.count > old.count, resumed, past)


def _unmask(on: Runner, state: State, now: _Round, low: Array, trial: Trial) -> State:
    """Before the search ends, try steps in place of the slow noise of a few columns.

    A step that was missed early passes for slow noise in its column, which then hides it for good.
    The next round estimates the noise with the step fitted, and drops it unless the noise falls.
    """
    found = state.found
    more = on(shared.ladder, found.engine.replace(noise=low), now.sums, now.segments, trial)[0]
    choice, progress = on(_resume, found.choice, state.progress, more)
    return state._replace(found=found._replace(choice=choice), progress=progress)


def _decide(on: Runner, state: State, now: _Round) -> State:
    """Estimate the noise that the proposals leave, and select among them."""
    segments, found, seen, scan, lead = on(_estimate, state.progress, state.sample, now)
    now, scouted = now._replace(segments=segments), None
    # A host starts all this before it waits to hear whether to scout.
    selection = select(on, found, now.sums, segments, scan, seen.release, state.given)
    if lead is not None and on.plan.scouted:
        unscouted = found.nodes, state.progress.overflowed
        scouted = on.either(
            seen.scouts, lambda: on(_scout, state.sample, now, lead), lambda: unscouted
        )
    more = selection, gains_anew(on, selection, now.sums), scouted
    after, masking = on(_conclude, State(*state[:2]), now._replace(segments=None), seen, *more)
    if masking is None:
        return after
    return _branch(on, masking[0], lambda: _unmask(on, after, now, *masking[1:]), lambda: after)


def _branch(on: Runner, flag: Any, yes: Callable[[], State], no: Callable[[], State]) -> State:
    """`Runner.either`, through which the sums and the sample do not have to pass."""
    return State(*on.either(flag, lambda: yes()[:2], lambda: no()[:2]))


def settle(on: Runner, start: State) -> tuple[Found, Any]:
    """Run rounds until the changes hold still. Returns them, and the sums that they rest on."""

    def whole(carried: State) -> State:
        return State(*carried[:2], carried.sums or start.sums, start.sample, start.given)

    def one_round(carried: State) -> State:
        state = whole(carried)
        now, proposes = _opened(on, state), on.read(state.progress.next) == PROPOSE
        propose = functools.partial(on, _propose, state._replace(sums=None, sample=None), now)
        if state.reweighs:
            after = _branch(on, proposes, propose, lambda: _decide(on, state, now))
            return after._replace(sums=now.sums)
        proposed = whole(_branch(on, proposes, propose, lambda: state))
        return _decide(on, proposed, _opened(on, proposed))

    # A host need not wait to hear how a search begins.
    begun = start.progress._replace(next=np.int32(PROPOSE))
    first = State(start.found, begun, start.sums if start.reweighs else None)
    last = whole(on.loop(lambda state: on.read(state.progress.next) != STOP, one_round, first))
    return last.found._replace(crowded=last.progress.crowded), last.sums
