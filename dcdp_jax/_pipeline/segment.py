"""The whole method as one traceable function of checked arrays."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._covariates.controls import Controls
from .._search.plan import Plan
from .._solvers.arrays import indices, on_rows
from .._solvers.columns import widened
from .._solvers.loops import traced_once, tracing
from .._solvers.points import rank
from .._solvers.series import Series, in_memory
from ..models._generic import Held
from .estimates import segment_params
from .run import Outcome, on_mesh, run
from .status import Status
from .task import Config, Settings, Sizes, viewed, weighed
from .traced_rows import TracedBeside, TracedRows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segmentation:
    """The result of `segment`: a pytree of arrays whose shapes do not depend on the data.

    `params`, `intercepts` and `cost` are differentiable in the data, with the changes held fixed.
    """

    change_points: Array  #: (max_changes,) int32, ascending, padded with n
    count: Array  #: how many of them are real
    status: Array  #: a `Status` value; 0 is success
    segment_ids: Array  #: (n,) int32: each row's segment, from 0 to `count`
    params: Any  #: (max_changes + 1, ...): each segment's, in the data's units; padded with 0
    intercepts: Array | None  #: as in `Result`
    cost: Array  #: the sum of all rows' losses at those parameters
    gains: Array  #: (max_changes,): the evidence for each change, in units of `penalty`
    penalty: Array  #: the gain that a change had to exceed
    drifting: Array  #: whether something trends, wanders or cycles, so that steps fit badly
    #: the model's further estimates by name, as in `Result`
    extras: dict[str, Array] = dataclasses.field(default_factory=dict)


def working_dtype(*arrays: Any) -> np.dtype:
    """float64 if JAX allows it and an input has 64 bits, else float32."""
    long = any(a is not None and a.dtype.itemsize >= 8 for a in arrays)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64) if long else np.float32)


def stack_rows(X: Array, y: Array | None) -> Array:
    """X with y as its last column, in the working dtype."""
    parts = [a.reshape(len(a), -1).astype(working_dtype(X, y)) for a in (X, y) if a is not None]
    return jnp.concatenate(parts, axis=1)


def _resize(values: Array, size: int, filler: int) -> Array:
    spare = [(0, max(size - len(values), 0))] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values[:size], spare, constant_values=filler)


class Fixed(NamedTuple):
    """What a call of `segment` compiles in."""

    sizes: Sizes
    config: Config
    max_changes: int
    periods: tuple[float, ...]  # of the seasons
    bare: bool  # as in `Record`


def opened(data: Array, held: Held, settings: Settings, plan: Plan, all_rows: bool) -> Series:
    """The data as a search reads them. An accelerator pads as it reads; a CPU gets a copy."""
    n = len(data) if all_rows else settings.size("n")
    data = data if plan.accelerated else widened(data, plan.width, held.model.needs_y)
    return viewed(in_memory(data, n), held, settings, plan)


def _search(fixed: Fixed, data: Array, held: Held, levels: Array, beside: TracedBeside) -> Any:
    """The outcome, with its points as rows of the data; any fit; and `TracedRows.usable`."""
    sizes, config, most = fixed[:3]
    with tracing(data, held, levels, beside, accelerated=config.plan.accelerated):
        given = TracedRows.of(data, beside, held.model, fixed.periods, config.mode.robust)

        def search(controls: Controls | None) -> Outcome:
            settings = Settings(jnp.array(sizes, jnp.int32), levels)
            rows, settings = given._replace(controls=controls).searched(settings)
            series = opened(rows, held, settings, config.plan, given.order is None)
            outcome = run(series, held, settings, config)
            return outcome._replace(points=given.original(outcome.points))

        if given.controls is None:
            return search(None), None, given.usable(sizes)
        first = given.controls.piloted()
        points, own = (
            _resize(first.fit.points, most, sizes.n),
            _resize(first.fit.levels, most + 1, 0),
        )
        first = first._replace(fit=first.fit._replace(points=points, levels=own))
        once, shapes = traced_once(
            lambda fit, values: search(first._replace(fit=fit, values=values))
        )

        def again(controls: Controls, _: Outcome) -> tuple[Outcome, Array]:
            outcome = once(controls.fit, controls.values)
            return outcome, _resize(outcome.points, most, sizes.n)

        blank = jax.tree.map(jnp.zeros_like, shapes(first.fit, first.values))
        last, outcome = first.alternate(again, blank)
        return outcome, last.fit, given.usable(sizes)


def _cut_off(failed: Array, inputs: Any) -> Any:
    """The inputs, which get a derivative of zero if the search has failed, whatever it gave."""

    def cut(leaf: Array) -> Array:
        smooth = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(failed, lax.stop_gradient(leaf), leaf) if smooth else leaf

    return jax.tree.map(cut, inputs)


def _status(fixed: Fixed, outcome: Outcome, usable: Array) -> tuple[Array, Array]:
    """The status, and whether it voids the changes."""
    count, status, detailed, _ = outcome.facts
    status = jnp.where(usable, status, Status.INVALID_INPUT.value)
    failed = (status == Status.NOT_FINITE) | (status == Status.INVALID_INPUT)
    status = jnp.where(~failed & (detailed > 0), Status.CROWDED_GRID.value, status)
    status = jnp.where(~failed & (count > fixed.max_changes), Status.TOO_MANY_CHANGES.value, status)
    return status, failed


def segmentation(
    X: Array,
    y: Array | None,
    offset: Array | None,
    held: Held,
    false_alarm: Array,
    gamma: Array,
    beside: TracedBeside,
    fixed: Fixed,
) -> Segmentation:
    """Search, then estimate.

    The columns may have lost an `offset` that the model leaves free. The estimates get it back.
    """
    sizes, config, most = fixed[:3]
    n, plan = sizes.n, config.plan
    with tracing():
        data = stack_rows(X, y)
        levels = jnp.stack([false_alarm.astype(data.dtype), gamma.astype(data.dtype)])
    # The outer stop is for values that a user's loss closes over.
    search = on_mesh(functools.partial(_search, fixed), plan)
    found = search(*lax.stop_gradient((data, held, levels, beside)))
    outcome, fit, usable = lax.stop_gradient(found)

    with tracing(data, held, levels, beside, accelerated=plan.accelerated):
        status, failed = _status(fixed, outcome, usable)
        data, held, beside = _cut_off(failed, (data, held, beside))
        model = held.model
        count = jnp.where(failed, 0, jnp.minimum(outcome.facts[0], most))
        points = jnp.where(failed, n, _resize(outcome.points, most, n))
        segment_ids = rank(points, indices(n), count)

        given = TracedRows.of(data, beside, model, fixed.periods, config.mode.robust)
        given = given.reported(fit, points)
        rows, settings = given.searched(Settings(np.array(sizes, np.int32), None))
        engine = weighed(outcome.engine.following(held), settings)
        series = opened(rows, held, settings, plan, given.order is None)
        params = segment_params(series, engine, plan, given.counted(points))
        params = model._trimmed(params, sizes.p)
        cost, effects = given.cost(params, segment_ids, plan), {}
        if (own := given.controls) is not None:
            offset = (0 if offset is None else offset) - own.shift(data.shape[1])
            effects = own.fit.extras(own.form, own.units, own.known.turns)
        if offset is not None:
            params = model._restore(params, offset, np.ones(offset.shape, offset.dtype))
        live = indices(most + 1) <= count
        params, intercepts, extras = model._report(jax.tree.map(lambda a: on_rows(live, a), params))
        return Segmentation(
            points,
            count,
            status,
            segment_ids,
            params[:, :0] if fixed.bare else params,
            intercepts,
            cost,
            jnp.where(live[1:], _resize(outcome.gains, most, 0), 0),
            outcome.gamma,
            (outcome.facts[3] > 0) & ~failed,
            extras | effects,
        )
