"""The one script behind `segment`, `detect` and `detect_many`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from .._search.dynamic_program import Choice
from .._search.plan import Plan
from .._solvers.arrays import indices, select
from .._solvers.series import Series
from ..models._engine import Engine
from ..models._generic import Held
from . import rounds
from .chosen import at_count, at_penalty
from .status import Status
from .steps import Found, has_short_segment, is_coarse
from .task import Config, Runner, Settings, Task, Traced
from .validation import cross_validated

T = TypeVar("T")

_RULES = {"number": at_penalty, "count": at_count, "cv": cross_validated}


class Outcome(NamedTuple):
    """A finished search."""

    points: Array  # (capacity,), padded with n
    gains: Array  # (capacity,), padded with 0
    facts: Array  # int32 (4,): count, status, whether detail may be missed, whether it drifts
    gamma: Array
    drifting: Array  # as in `Found`
    repeating: Array
    engine: Engine


def _checked(task: Task, found: Found) -> Outcome:
    plan, n, model = task.plan, task.series.n, task.held.model
    false_alarm, gamma = task.settings.levels
    valid = (false_alarm > 0) & (false_alarm < 1) & (gamma >= 0) & jnp.isfinite(gamma)
    valid &= model._sound()
    choice = found.choice._replace(points=found.dates)
    choice = select(found.finite & valid, choice, Choice.none(n, plan.capacity, gamma.dtype))
    converged = found.converged & jnp.isfinite(found.gamma)
    status = jnp.where(found.settled, 0, Status.NOT_SETTLED.value)
    status = jnp.where(converged, status, Status.NOT_CONVERGED.value)
    status = jnp.where(found.crowded, Status.CROWDED_GRID.value, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    status = jnp.where(found.finite, status, Status.NOT_FINITE.value)
    # Predictors may be held without harm.
    repeats = found.repeating & ((indices(plan.width) == plan.width - 1) | (not model.needs_y))
    detailed = has_short_segment(choice.points, plan, n) & is_coarse(plan, n, task.min_size)
    count, drifts = jnp.minimum(choice.count, plan.capacity), jnp.any(found.drifting)
    facts = jnp.stack([a.astype(jnp.int32) for a in (count, status, detailed & plan.fixed, drifts)])
    return Outcome(
        choice.points, choice.gains, facts, found.gamma, found.drifting, repeats, found.engine
    )


def default_search(on: Runner) -> tuple[Found, Any]:
    """What the search under the default penalty finds, and its sums. Every rule begins with it."""
    return rounds.settle(on, *on(rounds.begin))


def find_changes(on: Runner, rule: str) -> Outcome:
    """Apply a rule to the default search, and check the answer."""
    found, sums = default_search(on)
    return on(_checked, found if rule == "auto" else _RULES[rule](on, found, sums))


def run(series: Series, held: Held, settings: Settings, config: Config) -> Outcome:
    """`find_changes` as part of one program. Call it inside `tracing`."""
    task = Task(series, held, settings, config.plan, config.mode)
    with task.tracing():
        return find_changes(Traced(task), config.rule)


def on_mesh(work: Callable[..., T], plan: Plan) -> Callable[..., T]:
    """Run `work` on every device of the plan's mesh, among which it shares its cost tables."""
    if plan.mesh is None:
        return work
    whole = PartitionSpec()
    return jax.shard_map(work, mesh=plan.mesh, in_specs=whole, out_specs=whole, check_vma=False)
