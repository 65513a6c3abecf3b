"""The default search, in rounds: divide and conquer, then estimate the noise and select."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._noise.law import SILENCE
from .._noise.signs import held
from .._search.evidence import GROW
from .._search.program import Choice
from .._search.summary import summarise
from .._solvers import arrays
from .._solvers.loops import like
from .._solvers.series import Sample, draw_sample
from ..models._engine import Engine, Segments
from . import noise, shared
from .baseline import about_whole_fit
from .schedule import (
    DECIDE,
    PROPOSE,
    RELEASE,
    STOP,
    Progress,
    Signs,
    State,
    advance,
    end_round,
    follow,
    level_of,
    start_from,
)
from .shared import Trial
from .steps import (
    Found,
    Selection,
    conquer,
    divide,
    gains_anew,
    scan_again,
    select,
    selected,
)
from .task import Runner, Task

# Nodes are scouted again once the fast noise has fallen to this share.
_RESCOUT = 0.85
# A column whose fast noise is under this share of its noise may hold a missed step.
_MASKING = 0.7


def begin(task: Task) -> State:
    """Take a first look at the rows, and reduce them to sums."""
    series, plan, min_size = task.series, task.plan, task.min_size
    sample = draw_sample(series, *plan.sample)
    engine = task.neutral().surveyed(series, plan.layout(plan.columns)).prepare(sample)
    if engine.rebases:
        engine = about_whole_fit(series, sample, engine, plan)
    engine = noise.first_look(
        series, sample, engine, plan, min_size, task.settings.size("shortest")
    )
    summary = summarise(series, engine, plan, blank=engine.starts_blank and engine.mode.robust)
    engine = engine.begin(summary.whole)
    drifting = jnp.zeros(engine.gain(sample.rows).scores, bool)
    repeats = held(sample._replace(rows=sample.rows[:, : plan.width])) & engine.mode.robust
    return start_from(Found.none(task, engine, drifting, repeats), summary.stored, sample, None)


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
        next=jnp.int32(DECIDE), level=level_of(found.engine), known=found.choice.count
    )
    # In slow noise, a change that the new search passes over has most likely fitted that noise.
    known = jnp.where(past.slow, task.series.n, found.choice.points)
    found = conquer(task, summary, divide(task, summary, found, state.given), known)
    return end_round(task, state, found, progress)


class _Estimate(NamedTuple):
    """The noise that the proposals leave, as far as the end of the round needs it."""

    signs: Signs
    release: Array  # whether all that counts is where the scan puts the changes that were `pinned`
    brief: Array | None = None  # each column's fast noise, if it may hold a missed step
    fast: Array | None = None  # the noise for a search with new nodes
    scouts: Any = None  # whether to look for more nodes: at first, and when the fast noise falls
    scouted: Any = None  # as in `Progress`, after that


def _estimate(task: Task, past: Progress, sample: Sample | None, now: _Round) -> tuple[Any, ...]:
    """The fits; the search at their noise; an `_Estimate`; the scan; and what `_scout` needs."""
    (found, sums, segments), yes = now, jnp.array(True)
    engine, release = found.engine, past.next == RELEASE
    segments = segments or shared.fit(task, engine, sums, found.choice.points)
    scan = scan_again(task, segments, release)
    if sample is None:
        return segments, found, _Estimate(Signs(yes, yes, yes), release), scan, None
    summary = task.summary(engine, sums)
    fits = engine.gauge(segments, summary.whole)
    law = noise.estimate(summary, sample, engine, segments, fits)
    followed, signs = follow(summary, found, law, past.ceiling)
    level = engine.gain(sample.rows).real.mean(jnp.log(law.brief + SILENCE))
    scouts = (level < past.scouted + math.log(_RESCOUT)) & past.early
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
    task: Task, past: Progress, before: Found, seen: _Estimate, scouted: Any, after: Any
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
    # Only the noise differs, and a host cannot see that the rest need not be copied.
    engine = before.engine.replace(noise=found.engine.noise, null=found.engine.null)
    found = found._replace(engine=engine, finite=task.summary(before.engine, now.sums).finite)
    progress = advance(task, state, found, seen.signs)
    after = found, progress
    if scouted is not None:
        after, anew = _with_nodes(task, past, before, seen, scouted, after)
    released = before._replace(dates=found.dates), past._replace(next=jnp.int32(STOP))
    state = end_round(task, state, *arrays.select(seen.release, released, after))
    if seen.brief is None:
        return state, None
    low = jnp.minimum(found.engine.noise, seen.brief)
    due = ((progress.next == STOP) | (progress.next == RELEASE)) & found.finite
    due &= (found.choice.count > past.unmasked) & past.early
    due &= jnp.any(low < _MASKING * found.engine.noise) & ~(seen.signs.slow | seen.release | anew)
    found = state.found
    return state, (due, low, shared.trying(task, found.choice, found.gamma, found.drifting, GROW))


def _resume(_: Task, old: Choice, past: Progress, new: Choice) -> tuple[Choice, Progress]:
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
    crowded, settled = last.progress.crowded, last.progress.settled
    return last.found._replace(crowded=crowded, settled=settled), last.sums
