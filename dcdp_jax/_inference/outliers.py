"""How wild the guard found each row."""

import jax.numpy as jnp
from jax import Array

from .._noise.local_scale import in_chunks
from .._search.plan import Plan
from .._solvers.series import Series
from ..models._engine import Engine


def wildness(series: Series, engine: Engine, plan: Plan) -> Array:
    """(rows,): how many reaches out each row lies. From 1 on it counts less, or is clipped."""
    guard = engine.guard
    assert guard is not None
    sizes = jnp.zeros(plan.rows, engine.lam.dtype)
    if guard.rows is not None:
        sizes = jnp.where(guard.rows == 1, 0, guard.rows**-0.25)
    if (bounds := guard.bounds) is None:
        return sizes

    def chunk(index: Array) -> Array:
        return bounds.wildness(engine.stream(series.at(index)), index, guard.stretch)

    return jnp.maximum(sizes, in_chunks(chunk, series.n, plan.layout(plan.columns)))
