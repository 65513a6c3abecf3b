"""The segments' parameters and cost, differentiable in the data with the changes held fixed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._search.plan import Plan
from .._search.summary import summarise
from .._solvers.arrays import gather, indices
from .._solvers.loops import mapped
from .._solvers.points import edges
from .._solvers.series import Series
from ..models._engine import Engine
from ..models._generic import columns
from ..models._protocol import Model


def segment_params(series: Series, engine: Engine, plan: Plan, points: Array) -> Any:
    """Each segment's estimate from its rows as they are. Empty segments repeat the first."""
    engine = engine.plain()
    summary = summarise(series, engine, plan)
    bounds = edges(points, series.n)

    def estimate(k: Array) -> Any:
        k = jnp.where(gather(bounds, k) < series.n, k, 0)
        return engine.estimate(summary.examined(gather(bounds, k), gather(bounds, k + 1)))

    return mapped(estimate, len(points) + 1, plan.batch(plan.shape.work + 2 * plan.mark_work))


def total_cost(
    model: Model, data: Array, params: Any, segment_ids: Array, plan: Plan, weights: Array | None
) -> Array:
    """The weighted sum of all rows' losses, each under its own segment's parameters."""

    def summed(losses: Array) -> Array:
        return jnp.sum(losses if weights is None else losses * weights)

    n, segments = len(data), len(jax.tree.leaves(params)[0])
    per_row = sum(leaf[0].size for leaf in jax.tree.leaves(params))
    if per_row <= 2 * plan.width and not model._in_order:

        def own(k: Array, row: Array) -> Array:
            return model.loss(gather(params, k), *columns(model, row[None]))[0]

        return summed(jax.vmap(own)(segment_ids, data))

    # Large parameters are not copied to every row: each segment takes a masked pass instead.
    @jax.checkpoint
    def masked(k: Array) -> Array:
        inside = segment_ids == k
        stand_in = gather(data, jnp.minimum(jnp.sum(segment_ids < k), n - 1))
        rows = data if model._in_order else jnp.where(inside[:, None], data, stand_in)
        return summed(jnp.where(inside, model.loss(gather(params, k), *columns(model, rows)), 0))

    return jnp.sum(lax.map(masked, indices(segments)))
