"""The default search: the paper's Algorithm 1, in rounds that also learn the noise."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._noise.signs import held_readings
from .._search.summary import summarise
from .._solvers.arrays import select
from .._solvers.loops import like
from .._solvers.series import Sample, draw_sample
from ..models._engine import Engine, Segments
from . import noise, schedule, shared, steps
from .schedule import FINISH, OPEN_ROUNDS, PROPOSE, STOP, State
from .steps import Found
from .task import Runner, Task

_KEEP_ALL = -1e4  # a gamma that is below any gain


def begin(task: Task) -> tuple[State, Any, Sample]:
    """Take a first look at the rows. Returns the first state, their sums and a sample of them."""
    series, plan, min_size = task.series, task.plan, task.min_size
    sample = draw_sample(series, *plan.sample)
    engine = task.neutral().learn(series, sample, plan.layout(plan.columns))
    engine = noise.first_look(
        series, sample, engine, plan, min_size, task.settings.size("shortest")
    )
    summary = summarise(series, engine, plan, blank=engine.starts_blank and engine.mode.robust)
    engine = engine.begin(summary.whole())
    drifting = jnp.zeros(engine.gain(sample.rows).scores, bool)
    repeats = held_readings(sample._replace(rows=sample.rows[:, : plan.width])) & engine.mode.robust
    return schedule.start(Found.none(task, engine, drifting, repeats)), summary.stored, sample


def _weigh(
    task: Task, state: State, sums: Any, sample: Sample, segments: Segments
) -> tuple[Engine, Any]:
    """Weigh the rows by the residuals of the changes so far, and sum them again."""
    old, first = state.found.engine, state.number == 0
    summary = task.summary(old, sums)
    engine = noise.reweigh(summary, sample, old, segments, task.min_size, first)
    if engine.mode.robust:
        summary = summarise(task.series, engine, task.plan)
    return like((engine, summary.stored), (old, sums))


def _estimate(
    task: Task, state: State, sums: Any, sample: Sample, segments: Segments
) -> tuple[State, noise.Estimate]:
    engine = state.found.engine
    seen = noise.estimate(task.summary(engine, sums), sample, engine, segments)
    if (lift := task.settings.lift) is not None:
        seen = seen._replace(law=seen.law._replace(variance=seen.law.variance * lift))
    return like(schedule.after_estimate(task, state, seen.law), state), seen


def _add_candidates(
    task: Task, state: State, were: Any, sums: Any, segments: Segments, seen: noise.Estimate
) -> State:
    """Scan under the noise and the null law as they `were` before the estimate."""
    first = state.found.engine.replace(noise=were[0], null=were[1])
    nodes, overflowed = noise.candidates(task.summary(first, sums), first, segments, seen)
    return like(schedule.after_scan(task, state, first, seen.law, nodes, overflowed), state)


#: The routines that read every row.
PASSES = begin, _weigh, _add_candidates


def _learn(on: Runner, state: State, sums: Any, sample: Sample, segments: Segments) -> State:
    """Estimate the noise that the segments leave. The first time, also scan it for candidates."""
    after, seen = on(_estimate, state, sums, sample, segments)
    if not on.plan.candidates:
        return after
    were = state.found.engine.noise, state.found.engine.null
    return on.cond(
        on.read(state.number) == 1,
        lambda: on(_add_candidates, after, were, sums, segments, seen),
        lambda: after,
    )


def _divide(task: Task, state: State, sums: Any, moved: Array, joint: Array) -> Found:
    found, last = state.found, state.next == FINISH
    # To finish, all changes are kept where they are, and only their gains are wanted.
    refined = select(
        last, (found.choice.points, jnp.full_like(joint, task.series.n)), (moved, joint)
    )
    given, summary = jnp.where(last, _KEEP_ALL, state.given), task.summary(found.engine, sums)
    return steps.divide(task, summary, found, refined, state.next == PROPOSE, given)


def _conquer(task: Task, state: State, sums: Any, coarse: Found) -> State:
    # In slow noise, a change that the new search passes over has most likely fitted that noise.
    known = jnp.where(state.slow, task.series.n, state.found.choice.points)
    found = steps.conquer(task, task.summary(coarse.engine, sums), coarse, known)
    return like(schedule.after_proposal(state, found), state)


def _conclude(task: Task, state: State, sums: Any, kept: Found, moved: Array, tested: Any) -> State:
    kept = kept._replace(engine=state.found.engine)  # the same, which `select` then need not copy
    found = steps.selected(task.summary(kept.engine, sums), kept, tested)
    ends = (
        schedule.finished(task, state, kept.choice, moved),
        schedule.after_selection(task, state, found),
    )
    return select(state.next == FINISH, *like(ends, (state, state)))


def divide_and_conquer(on: Runner, state: State, sums: Any, segments: Segments) -> State:
    """Algorithm 1, in a round that proposes changes or in one that selects among them.

    To propose is to divide on the grid and then refine, as in the paper. To select is to refine
    with the fits of whole `segments`, divide among the results, and test those at any sparsity.
    """
    engine, points, step = state.found.engine, state.found.choice.points, on.read(state.next)
    moved, joint = on.cond(
        step == PROPOSE,
        lambda: (points, points),
        lambda: on(shared.rescan, engine, sums, segments, step == FINISH, np.True_),
    )
    divided = on(_divide, state, sums, moved, joint)

    def selection() -> State:
        tested = None
        if engine.has_adaptive_test:
            grows = (on.read(state.number) < OPEN_ROUNDS) | ~on.read(state.learns)
            tested = on(shared.adaptive_test, divided, sums, segments, moved, np.True_, grows)
        return on(_conclude, state, sums, divided, moved, tested)

    return on.cond(step == PROPOSE, lambda: on(_conquer, state, sums, divided), selection)


def settle(on: Runner, start: State, sums: Any, sample: Sample | None = None) -> tuple[Found, Any]:
    """Run rounds until the changes hold still. Returns them, and the sums that they rest on.

    Without a `sample` the noise is taken as known.
    """
    reweighs = sample is not None and start.found.engine.reweighs

    def one_round(carried: tuple[State, Any]) -> tuple[State, Any]:
        state, now = carried[0], carried[1] if reweighs else sums
        engine, learns = state.found.engine, on.read(state.learns)
        segments = on(shared.fit, engine, now, state.found.choice.points)
        if reweighs:
            weigh = functools.partial(on, _weigh, state, now, sample, segments)
            engine, now = on.cond(learns, weigh, lambda: (state.found.engine, carried[1]))
        weighed = known = state._replace(found=state.found._replace(engine=engine))
        if sample is not None:
            learn = functools.partial(_learn, on, weighed, now, sample, segments)
            known = on.cond(learns & (on.read(state.next) != PROPOSE), learn, lambda: weighed)
        return divide_and_conquer(on, known, now, segments), now if reweighs else None

    first = start, sums if reweighs else None
    last, now = on.loop(lambda carried: on.read(carried[0].next) != STOP, one_round, first)
    return last.found._replace(crowded=last.crowded), now if reweighs else sums
