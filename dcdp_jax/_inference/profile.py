"""Intervals from the profile likelihood, for models whose rows are not alike along a segment."""

from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from .._search.plan import Plan
from .._search.summary import summarise
from .._solvers.arrays import ROUNDING, gather, indices
from .._solvers.loops import batched_map
from .._solvers.points import counted, edges
from .._solvers.series import Series
from ..models._engine import Engine
from .intervals import DRAWS

_TRIED = 64  # splits on each side of a change, at distances that grow by a constant factor


@runtime_checkable
class Profiled(Protocol):
    """An engine whose intervals come from `profile_draws`."""

    def profile(self, left: Any, right: Any, raw: Array, chosen: tuple[Any, Any]) -> Array:
        """Twice the log likelihood of a split before this raw row, up to a constant.

        `chosen` are the two sides of the split that was reported.
        """


def profile_draws(series: Series, engine: Engine, plan: Plan, points: Array) -> Array:
    """Like `error_draws`: values whose quantiles are the ends of the intervals at every level.

    An interval spans the splits whose deviance from the best is below x. It covers the change with
    chance (1 - exp(-x / 2))^2 (Siegmund, 1988).
    """
    assert isinstance(engine, Profiled)
    summary, bounds = summarise(series, engine, plan), edges(points, series.n)
    place, dtype = indices(_TRIED + 1), engine.lam.dtype
    levels = (2 * indices(DRAWS // 2).astype(dtype) + 1) / DRAWS
    deviances = -2 * jnp.log1p(-jnp.sqrt(levels))

    def one(k: Array) -> Array:
        start, point, stop = gather(bounds, k + indices(3))
        room = jnp.stack([point - start, stop - point])[:, None] - 1
        powers = jnp.maximum(room, 1).astype(dtype) ** (place / _TRIED)
        growing = (powers * (1 + ROUNDING)).astype(jnp.int32)  # some are whole numbers
        away = jnp.minimum(jnp.where(place > 0, jnp.maximum(growing, place), 0), room)
        tried = (point + away * jnp.array([[-1], [1]], jnp.int32)).ravel()
        chosen = summary.interval(start, point), summary.interval(point, stop)

        def height(j: Array) -> Array:
            at = gather(tried, j)
            sides = summary.interval(start, at), summary.interval(at, stop)
            return engine.profile(*sides, series.at(at), chosen)

        heights = batched_map(
            height, tried.size, tried.size, plan.batch(4 * plan.mark_work)
        ).reshape(2, -1)
        inside = jnp.max(heights) - heights <= deviances[:, None, None]
        # A split that was not tried may be as good as the one before it.
        reach = jnp.maximum(jnp.append(away[:, 1:] - 1, room, axis=1), away)
        back, forth = jnp.max(jnp.where(inside, reach, 0), axis=2).T
        return jnp.concatenate([back, -forth])

    return batched_map(one, counted(points, series.n), len(points), 1)
