"""The one implementation behind `segment`, `detect` and `detect_many`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from .._search.plan import Plan
from .._search.summary import Summary
from .._solvers.arrays import indices, select
from .._solvers.loops import inlined
from .._solvers.series import Series
from ..models._engine import Engine, Mode
from ..models._generic import GenericEngine, Held
from . import rounds
from .chosen import at_count, at_penalty
from .penalty import default_penalty
from .rounds import State
from .status import Status
from .steps import Found, has_short_segment, is_coarse, no_changes
from .validation import cross_validated

T = TypeVar("T")


class Program(NamedTuple):
    """What is compiled in."""

    plan: Plan
    mode: Mode
    rule: str  # how the count is decided: "auto", "cv", "number" or "count"


class Settings(NamedTuple):
    """What may change without compiling again."""

    sizes: Any  # int32 (4,): n, min_size, n_changes, and whether that min_size is a default
    levels: Any  # float (2,): false_alarm, the numeric penalty
    clock: Any = None  # as in `Series`


class Outcome(NamedTuple):
    """A finished search."""

    points: Array  # (capacity,), padded with n
    gains: Array  # (capacity,), padded with 0
    facts: Array  # int32 (4,): count, status, whether detail may be missed, whether it drifts
    gamma: Array
    drifting: Array  # as in `Found`
    held: Array
    engine: Engine


def viewed(series: Series, held: Held, settings: Settings) -> Series:
    """The series as the model's engine reads it, which is what all else here takes."""
    return held.model._view(series._replace(clock=settings.clock))


def _task(series: Series, settings: Settings, program: Program) -> rounds.Task:
    """The search under the default penalty, with which every rule begins."""
    min_size, false_alarm = settings.sizes[1], settings.levels[0]

    def penalty(engine: Engine, stricter: Array | int) -> Array:
        return default_penalty(engine, series.n, min_size, false_alarm, stricter)

    return rounds.Task(series, program.plan, min_size, settings.sizes[3] > 0, penalty)


def begin(series: Series, held: Held, settings: Settings, program: Program) -> State:
    """The default search before its first round."""
    engine = held.model._engine(program.plan.width, settings.levels.dtype, program.mode)
    with inlined(not isinstance(engine, GenericEngine)):
        return rounds.begin(_task(series, settings, program), engine)


def step(advance: Callable[[rounds.Task, State], State]) -> Callable[..., State]:
    """A step of `rounds`, as a function of the arguments of `begin` and a state."""

    @functools.wraps(advance)
    def work(series: Series, _: Held, settings: Settings, program: Program, state: State) -> State:
        with inlined(not isinstance(state.found.engine, GenericEngine)):
            return advance(_task(series, settings, program), state)

    return work


def settled(
    series: Series, settings: Settings, program: Program, state: State
) -> tuple[Found, Summary]:
    """What the default search found, from its last state."""
    return rounds.result(_task(series, settings, program), state)


def half_size(held: Held, width: int, min_size: Array) -> Array:
    """The fewest rows in a segment that is fitted on every second row."""
    return jnp.maximum(min_size, 2 * held.model._fewest_rows(width) + 2)


def run(series: Series, held: Held, settings: Settings, program: Program) -> Outcome:
    """Find the changes. Call it inside `tracing`."""
    given = series, held, settings, program
    return finish(*given, step(rounds.settle)(*given, begin(*given)))


def finish(
    series: Series, held: Held, settings: Settings, program: Program, state: State
) -> Outcome:
    """Apply the program's rule to the settled default search, and check the answer."""
    plan, n = program.plan, series.n
    (_, min_size, count, loose), (false_alarm, gamma), _ = settings
    found, summary = settled(series, settings, program, state)
    if program.rule == "number":
        found = at_penalty(summary, found, min_size, loose > 0, gamma)
    elif program.rule == "count":
        found = at_count(summary, found, min_size, loose > 0, count)
    elif program.rule == "cv":
        halved = half_size(held, plan.width, min_size)
        found = cross_validated(summary, found, min_size, loose > 0, halved)

    valid = (false_alarm > 0) & (false_alarm < 1) & (gamma >= 0) & jnp.isfinite(gamma)
    valid &= held.model._sound()
    choice = found.choice._replace(points=found.dates)
    choice = select(found.finite & valid, choice, no_changes(n, found.engine, plan.capacity))
    status = jnp.where(found.converged & jnp.isfinite(found.gamma), 0, Status.NOT_CONVERGED.value)
    status = jnp.where(found.crowded, Status.CROWDED_GRID.value, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    status = jnp.where(found.finite, status, Status.NOT_FINITE.value)
    # Predictors may be held without harm.
    repeats = found.held & ((indices(plan.width) == plan.width - 1) | (not held.model.needs_y))
    detailed = has_short_segment(choice.points, plan, n) & is_coarse(plan, n, min_size) & plan.fixed
    facts = jnp.minimum(choice.count, plan.capacity), status, detailed, jnp.any(found.drifting)
    packed = jnp.stack([fact.astype(jnp.int32) for fact in facts])
    return Outcome(
        choice.points, choice.gains, packed, found.gamma, found.drifting, repeats, found.engine
    )


def on_mesh(work: Callable[..., T], plan: Plan) -> Callable[..., T]:
    """Run `work` on every device of the plan's mesh, among which it shares its cost tables."""
    if plan.mesh is None:
        return work
    whole = PartitionSpec()
    return jax.shard_map(work, mesh=plan.mesh, in_specs=whole, out_specs=whole, check_vma=False)
