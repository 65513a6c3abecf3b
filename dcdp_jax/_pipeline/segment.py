"""The whole method as one traceable function of checked arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import indices, on_rows
from .._solvers.columns import widened
from .._solvers.loops import tracing
from .._solvers.points import rank
from .._solvers.series import Series, in_memory
from ..models._generic import Held
from .estimates import segment_params, total_cost
from .run import Outcome, on_mesh, run
from .status import Status
from .task import Config, Settings, Sizes, viewed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segmentation:
    """The result of `segment`: a pytree of arrays whose shapes do not depend on the data.

    `params`, `intercepts` and `cost` are differentiable in X and y, with the changes held fixed.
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
    #: the model's further estimates by name, stacked like `params`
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
    return jnp.pad(values[:size], (0, max(size - len(values), 0)), constant_values=filler)


def segmentation(
    X: Array,
    y: Array | None,
    offset: Array | None,
    held: Held,
    false_alarm: Array,
    gamma: Array,
    sizes: Sizes,
    config: Config,
    max_changes: int,
) -> Segmentation:
    """Search, then estimate. The arguments from `sizes` on are fixed.

    The columns may have lost an `offset` that the model leaves free. The estimates get it back.
    """
    n, plan, model = sizes.n, config.plan, held.model

    def opened(data: Array, held: Held, settings: Settings) -> Series:
        # An accelerator pads the rows as it reads them. A CPU is faster on a padded copy.
        data = data if plan.accelerated else widened(data, plan.width, model.needs_y)
        return viewed(in_memory(data, n), held, settings, plan)

    def search(data: Array, held: Held, levels: Array) -> Outcome:
        with tracing(data, held, levels, accelerated=plan.accelerated):
            settings = Settings(jnp.array(sizes, jnp.int32), levels)
            return run(opened(data, held, settings), held, settings, config)

    with tracing():
        data = stack_rows(X, y)
        levels = jnp.stack([false_alarm.astype(data.dtype), gamma.astype(data.dtype)])
    # The outer stop is for values that a user's loss closes over.
    outcome = lax.stop_gradient(on_mesh(search, plan)(*lax.stop_gradient((data, held, levels))))

    with tracing(data, held, levels, accelerated=plan.accelerated):
        count, status, detailed, drifting = outcome.facts
        unfit = ~jnp.all(model._accepts(data[:, -1])) if model._response else jnp.array(False)
        status = jnp.where(
            unfit & (status != Status.NOT_FINITE), Status.INVALID_INPUT.value, status
        )
        failed = (status == Status.NOT_FINITE) | (status == Status.INVALID_INPUT)
        status = jnp.where(~failed & (detailed > 0), Status.CROWDED_GRID.value, status)
        status = jnp.where(~failed & (count > max_changes), Status.TOO_MANY_CHANGES.value, status)
        count = jnp.where(failed, 0, jnp.minimum(count, max_changes))
        points = jnp.where(failed, n, _resize(outcome.points, max_changes, n))
        segment_ids = rank(points, indices(n), count)

        series = opened(data, held, Settings(None, None))
        params = segment_params(series, outcome.engine.following(held), plan, points)
        params = model._trimmed(params, sizes.p)
        cost = total_cost(model, data, params, segment_ids, plan)
        if offset is not None:
            params = model._restore(params, offset, np.ones(offset.shape, offset.dtype))
        live = indices(max_changes + 1) <= count
        params = jax.tree.map(lambda a: on_rows(live, a), params)
        params, intercepts, extras = model._report(params)
        return Segmentation(
            points,
            count,
            status.astype(jnp.int32),
            segment_ids,
            params,
            intercepts,
            cost,
            jnp.where(live[1:], _resize(outcome.gains, max_changes, 0), 0),
            outcome.gamma,
            (drifting > 0) & ~failed,
            extras,
        )
