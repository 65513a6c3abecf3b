"""How many past rows a series depends on, and coordinates in which that dependence is gone.

A row here is (lag 1, ..., lag L, present), each of p standardised columns.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solvers import logdet
from .._solvers.arrays import (
    constant,
    diagonal_of,
    first_min,
    gather,
    indices,
    median_of_five,
    on_rows,
    safe_divide,
    total,
)
from .._solvers.loops import fori_loop
from .._solvers.moments import Moments
from .._solvers.series import RUN, spread
from .scale import REACH
from .whitening import tamed

_PASSES = 3  # each resolves a further factor of `_RIDGE`, and sees wild rows more sharply
_RIDGE = 1e-4
_PARTS = 64  # the most into which the sample is cut
_SHORT = 4  # a segment of up to so many parts may start at any of them
_FAR = 16.0  # mean steps from row to row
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
        white = tamed(on_rows(valid, (rows - mean) * live) @ whitener.T, 1)
        size, shift, scatter = Moments.of(white, weights)
        covariance = scatter / size + shrinkage * whitener @ whitener.T + _RIDGE * identity
        lower = logdet.factor(jnp.where(live & live[:, None], covariance, identity))
        return mean + logdet.invert(whitener) @ shift, logdet.invert(lower) @ whitener

    return fori_loop(0, _PASSES, sharpen, (0 * identity[0], identity))


def _costs(gram: Array, p: int) -> Array:
    """(lags,): Akaike's corrected criterion, from the Gram matrix of (1, present, lags)."""
    size, most = jnp.maximum(gram[0, 0], 1), (len(gram) - 1) // p - 1
    moments = gram / size + _RIDGE * jnp.diag(diagonal_of(gram) / size + 1) / 10
    past = np.delete(np.arange(len(gram)), np.s_[1 : p + 1])
    joint, alone = (
        jnp.cumsum(2 * jnp.log(diagonal_of(logdet.factor(matrix))))[::p]
        for matrix in (moments, moments[past][:, past])
    )
    used = (indices(most).astype(size.dtype) + 1) * p + (p + 3) / 2
    spare = size - used - p / 2
    costs = size * (joint[2:] - alone[1:]) + p * used * (1 + size / spare)
    return jnp.where(spare > 2, costs, jnp.inf)


def _by_segments(grams: Array, p: int) -> Array:
    """The best number of lags, if the series may be cut between its parts to suit each number."""
    count = len(grams)
    spans = [(a, a + m) for m in range(1, _SHORT + 1) for a in range(count - m + 1)]
    spans += [(a, a + m) for m in (8, 16, 32, 64) for a in range(0, count - m + 1, m)]
    starts, stops = (constant(a) for a in np.array(spans, np.int32).T)
    inside = (starts[:, None] <= indices(count)) & (indices(count) < stops[:, None])
    costs = jax.vmap(_costs, (0, None))(jnp.tensordot(inside.astype(grams.dtype), grams, 1), p)

    def extend(stop: Array, best: Array) -> Array:
        totals = jnp.where((stops == stop)[:, None], gather(best, starts) + costs, jnp.inf)
        return best.at[stop].set(jnp.min(jnp.where(totals == totals, totals, jnp.inf), axis=0))

    best = fori_loop(1, count + 1, extend, jnp.zeros((count + 1, costs.shape[1]), grams.dtype))
    # Each coefficient also pays once for being there at all.
    return first_min(best[-1] + p * p * indices(costs.shape[1])) + 1


def _recentred(rows: Array, valid: Array, p: int) -> tuple[Array, Array]:
    """The rows about their local level, in columns whose far levels would hide the noise.

    Also returns which rows stay valid. Those that reach across a jump to such a level do not.
    """
    groups = rows.reshape(-1, RUN // 2, rows.shape[1] // p, p)
    step = safe_divide(total(on_rows(valid, jnp.abs(rows[:, -p:] - rows[:, :p]))), jnp.sum(valid))
    rough = median_of_five([groups[:, k, -1] for k in range(3, RUN // 2, 6)])
    away = groups[:, :, -1] - rough[:, None]
    level = rough + jnp.mean(jnp.where(jnp.abs(away) < REACH * step, away, 0), axis=1)
    far = jnp.max(jnp.abs(level), axis=0) > _FAR * step
    groups -= jnp.where(far, level, 0)[:, None, None]
    across = jnp.any(far & (jnp.abs(groups) > 2 * _FAR * step), axis=(2, 3))
    return groups.reshape(rows.shape), valid & ~across.ravel()


def chosen_lags(rows: Array, valid: Array, p: int) -> Array:
    """How many lags the series needs between its changes; at least one.

    Changes that a fit to the whole series misses would pass for long memory, or cancel.
    """
    rows, valid = _recentred(rows, valid, p)
    mean, whitener = triangular_whitener(rows, valid, jnp.ones(rows.shape[1], bool))
    white, parts = tamed(on_rows(valid, rows - mean) @ whitener.T, 1), _PARTS
    while parts > 1 and len(rows) < parts * (3 * p + 6):
        parts //= 2
    # What the first lag leaves of the present, in units that suit the sums.
    left = white[:, p:] @ logdet.invert(whitener)[-p:, p:].T
    left *= safe_divide(1.0, jnp.sqrt(jnp.sum(left**2, axis=0) / jnp.sum(valid)))
    laid = on_rows(valid, jnp.column_stack([jnp.ones_like(left[:, 0]), left, white[:, :-p]]))
    bounds = spread(0, jnp.max((indices(len(rows)) + 1) * valid), indices(parts + 1), parts)
    index = bounds[:-1, None] + indices(-(-len(rows) // parts))
    blocks = jnp.where((index < bounds[1:, None])[..., None], gather(laid, index), 0)
    return _by_segments(jnp.einsum("bri,brj->bij", blocks, blocks), p)


def walking(steps: Array, n: Array) -> Array:
    """About how many directions wander like random walks, from the whitened steps' covariance."""
    identity = jnp.eye(len(steps), dtype=steps.dtype)
    slow = steps * (n.astype(steps.dtype) / (2 * _WALKING))
    return jnp.sum(logdet.whitener(identity + slow) ** 2)
