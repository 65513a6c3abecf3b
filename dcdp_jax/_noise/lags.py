"""How many past rows a series depends on, and coordinates in which that dependence is gone.

A row here is (lag 1, ..., lag L, present), each of p standardised columns.
"""

import math

import jax.numpy as jnp
from jax import Array

from .._solvers import logdet
from .._solvers.arrays import first_min, greater, indices, on_rows, ratio
from .._solvers.loops import count_up
from .._solvers.moments import Moments
from .whitening import tamed

_PASSES = 3  # each resolves a further factor of `_RIDGE`, and sees wild rows more sharply
_RIDGE = 1e-4
_PARTS = 4  # of the series, whose dynamics may cancel in the whole
_ROWS_PER_PREDICTOR = 12
_WALKING = 30.0  # a direction is like a random walk if it crosses its range under this many times


def triangular_whitener(rows: Array, valid: Array, live: Array) -> tuple[Array, Array]:
    """A mean, and a lower triangular matrix that whitens the `live` columns about it.

    Each coordinate is then what the earlier ones leave of its column. Columns that are not live
    are passed through. A fit to almost as many columns as rows is shrunk.
    """
    weights, identity = valid.astype(rows.dtype), jnp.eye(rows.shape[1], dtype=rows.dtype)
    shrinkage = (jnp.sum(live, dtype=rows.dtype) / jnp.sum(weights)) ** 4 + _RIDGE**_PASSES

    def sharpen(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, whitener = state
        white = tamed(on_rows(valid, (rows - mean) * live) @ whitener.T)
        size, shift, scatter = Moments.of(white, weights)
        covariance = scatter / size + shrinkage * whitener @ whitener.T + _RIDGE * identity
        lower = logdet.factor(jnp.where(live & live[:, None], covariance, identity))
        return mean + logdet.invert(whitener) @ shift, logdet.invert(lower) @ whitener

    return count_up(0, _PASSES, sharpen, (0 * identity[0], identity))


def chosen_lags(rows: Array, valid: Array, p: int) -> Array:
    """The lags that pay for themselves, as a whole or by a few large coefficients; at least one."""
    most, count = rows.shape[1] // p - 1, jnp.sum(valid, dtype=rows.dtype)
    mean, whitener = triangular_whitener(rows, valid, jnp.ones(rows.shape[1], bool))
    # Each lag's effect on the present, against what that and the earlier lags leave of it.
    effects = logdet.invert(whitener)[-p:]
    squares = jnp.sum(effects.reshape(p, most + 1, p) ** 2, axis=2)
    left = jnp.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
    overall = count * jnp.log1p(effects[:, :-p].reshape(p, most, p) ** 2 / left[:, 1:, None])

    white = tamed(on_rows(valid, rows - mean) @ whitener.T)
    part = jnp.cumsum(valid) * _PARTS // (count.astype(jnp.int32) + 1)

    def add(k: Array, so_far: Array) -> Array:
        own = on_rows(part == k, white)
        return so_far + ratio(
            (own[:, -p:].T @ own[:, :-p]) ** 2, own[:, -p:].T ** 2 @ own[:, :-p] ** 2
        )

    local = count_up(0, _PARTS, add, jnp.zeros((p, most * p), rows.dtype)).reshape(p, most, p)
    price = jnp.log(count)
    worth = jnp.stack([overall - price, overall + local - price - 3 * _PARTS])
    dense = jnp.sum(worth, axis=(1, 3))
    sparse = jnp.sum(greater(worth - 4 * math.log(p), 0), axis=(1, 3))
    gains = jnp.max(jnp.where(sparse > 0, jnp.maximum(dense, sparse), dense), axis=0)
    totals = jnp.cumsum(jnp.where(indices(most) > 0, gains, 0))
    affordable = (indices(most) + 1) * p * _ROWS_PER_PREDICTOR <= count
    return first_min(-jnp.where(affordable | (indices(most) == 0), totals, -jnp.inf)) + 1


def walking(steps: Array, n: Array) -> Array:
    """About how many directions wander like random walks, from the whitened steps' covariance."""
    identity = jnp.eye(len(steps), dtype=steps.dtype)
    slow = steps * (n.astype(steps.dtype) / (2 * _WALKING))
    return jnp.sum(logdet.invert(logdet.factor(identity + slow)) ** 2)
