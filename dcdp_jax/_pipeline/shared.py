"""The costly routines that several steps and rules have in common.

`Task.shared` says that each is compiled only once. Its callers then bring their requests to one
form, with `asking`, `scanning` or `trying`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._search import evidence
from .._search.program import Choice
from .._search.refinement import fit_segments
from .._search.scans import Scan, scan_windows
from .._search.windows import Windows
from .._solvers.loops import loop
from ..models._engine import Engine, Segments
from .penalty import strictness
from .task import Task

# A table of more nodes takes too long to handle for a request that fills only a corner of it.
_SHARED_TABLE = 128


def fit(task: Task, engine: Engine, sums: Any, points: Array) -> Segments:
    """`fit_segments`."""
    return fit_segments(task.summary(engine, sums), engine, points)


def cost_gains(task: Task, engine: Engine, sums: Any, points: Array) -> tuple[Array, Array]:
    """`evidence.cost_gains`."""
    return evidence.cost_gains(task.summary(engine, sums), engine, points)


def scanning(task: Task, request: Scan) -> Scan:
    """The request as `scan` takes it."""
    return request.in_full(2 * task.plan.capacity) if task.shared else request


def scan(task: Task, engine: Engine, sums: Any, request: Scan) -> tuple[Array, Array]:
    """`scan_windows`."""
    return scan_windows(task.summary(engine, sums), engine, request)


class Trial(NamedTuple):
    """A request for the ladder's opinion, in the terms of `Ladder.extend`."""

    sure: Choice
    others: Array
    gamma: Array
    drifting: Array
    aim: Any


def trying(task: Task, sure: Choice, gamma: Array, drifting: Array, aim: int) -> Trial:
    """The request about these changes and no others."""
    others = jnp.full(2 * len(sure.points), task.series.n)
    return Trial(sure, others, gamma, drifting, jnp.int32(aim) if task.shared else aim)


def ladder(
    task: Task, engine: Engine, sums: Any, segments: Segments, trial: Trial
) -> tuple[Choice, Array]:
    """`Ladder.extend`."""
    tests = evidence.Ladder(task.summary(engine, sums), engine, segments, trial.drifting)
    return tests.extend(trial.sure, trial.others, trial.gamma, task.min_size, trial.aim)


@jax.tree_util.register_static
class _Size(int):
    """A number that is compiled in, though it travels with arrays."""


class Ask(NamedTuple):
    """A request for the best changes among some nodes."""

    nodes: Array  # sorted, and padded with n
    min_size: Array
    gamma: Array
    places: Any  # the nodes of one table
    strict: Any = False  # whether gamma is the default, to be made stricter for what it lets pass
    drifting: Any = False  # as `strictness` takes it
    yields: Any = True  # whether gamma doubles while the changes exceed the capacity
    credit: Array | None = None  # what a change at each node gains on top
    size: int = 0  # `asking` sets it: the most `places`


def asking(task: Task, ask: Ask) -> Ask:
    """The request as `partition` takes it."""
    plan, size = task.plan, min(ask.places, len(ask.nodes) + 2)
    if not task.shared or plan.table > _SHARED_TABLE:
        return ask._replace(places=None, size=_Size(size))
    spare = plan.grid + plan.capacity + max(plan.scouted, plan.capacity) - len(ask.nodes)
    credit = jnp.zeros(len(ask.nodes), ask.gamma.dtype) if ask.credit is None else ask.credit
    return Ask(
        jnp.append(ask.nodes, jnp.full(spare, task.series.n)),
        ask.min_size,
        ask.gamma,
        jnp.int32(size),
        jnp.asarray(ask.strict),
        jnp.asarray(ask.drifting),
        jnp.asarray(ask.yields),
        jnp.pad(credit, (0, spare)),
        _Size(max(plan.table, size)),
    )


class Answer(NamedTuple):
    """What the dynamic program chose."""

    choice: Choice
    gamma: Array
    converged: Array
    crowded: Array


def partition(task: Task, engine: Engine, sums: Any, ask: Ask) -> Answer:
    """The dynamic program, run again for as long as its answer changes gamma."""
    capacity, summary = task.plan.capacity, task.summary(engine, sums)
    search = Windows(summary, engine, ask.nodes, ask.min_size, ask.size, ask.credit, ask.places)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, boost, gamma, strict, _, table = state
        choice, table = search.partition(boost * gamma, table)
        full = (choice.count > capacity) & jnp.isfinite(boost) & ask.yields
        again = False
        if ask.strict is not False:
            stricter = strictness(engine, choice.count, choice.gains, ask.gamma, ask.drifting)
            again = ~full & strict & (stricter > 1)
            gamma, strict = jnp.where(again, task.penalty(engine, stricter), gamma), strict & ~again
        return full | again, boost * (1 + full), gamma, strict, choice, table

    none = Choice.none(task.series.n, capacity, ask.gamma.dtype)
    start: Any = (True, jnp.ones_like(ask.gamma), ask.gamma, ask.strict, none, search.blank())
    _, boost, gamma, _, choice, table = loop(lambda state: state[0], attempt, start)
    return Answer(choice, gamma, table.converged, (boost > 1) | (choice.count > capacity))
