"""The error that many columns' variances have in common.

An error of a few percent is lost on each column, but a sum over thousands takes it for a change.
Fitting that change then hides the error, and makes room for the next. So this looks at all columns
together, and only at differences of blocks within segments.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solvers.arrays import constant, safe_divide
from .dependence import Spectrum
from .null import Null

_ENOUGH_PAIRS = 24  # of blocks, to be had from the largest scales
_STRAY = 3.0  # a column whose blocks show this many times its variance has a drift of its own
# Noise that has grown from one band of scales to the next may grow this many times as much again.
_GROWTH = 5.0
# Segments of m rows may hide this over m of the variance, since nothing as long lies within them.
_HIDDEN = 7.0
_FEW_COLUMNS = 20  # in so many, the penalty already has room for half of that
# Blocks understate the long-run variance of dependent noise, so they may lower it only this far.
_LEAST_SWELL = 0.98
_MOST_ERROR = 0.035  # few columns are judged mainly by the largest, and get no more than this back


def _bands(seen: Spectrum, longest: Array) -> Array:
    """The pairs of blocks (2, scales) at the largest scales, and at the next two."""
    scales = constant(np.array(seen.scales, np.int32))
    pairs = jnp.where(scales <= longest, seen.pairs, 0)
    upper = (scales[None] > scales[:, None]).astype(pairs.dtype) @ pairs < _ENOUGH_PAIRS
    lower = ~upper & (4 * scales >= jnp.min(jnp.where(upper, scales, longest)))
    return jnp.stack([upper, lower]) * pairs


def common_error(
    seen: Spectrum, longest: Array, crowding: Array, variance: Array, fast: Array, null: Null
) -> tuple[Array, Array]:
    """The factor by which the variances are surely too low, and `Null.inflation` after that.

    Scales up to `longest` count. `crowding` is the share of rows that start a further segment.
    Columns without noise have no `variance`. Those that are not `fast` raise no other's.
    """
    bands, columns = _bands(seen, longest), null.columns
    pairs = jnp.sum(bands, axis=1, keepdims=True)
    ratios = safe_divide(safe_divide(bands, pairs) @ seen.inner, variance) * (variance > 0)
    steady = fast & (variance > 0) & (ratios[0] < _STRAY)
    count = jnp.sum(steady, dtype=columns.dtype)
    upper, lower = safe_divide(jnp.sum(jnp.where(steady, ratios, 0), axis=1), count)
    # Neighbouring pairs overlap by half, and correlated columns count for fewer.
    dof = 0.6 * pairs[0, 0] * count / (1 + null.overlap / columns)
    error = jnp.sqrt(2 / jnp.maximum(dof, 1e-2))

    growth = jnp.where(lower > 0, jnp.maximum(upper * (1 - error) - lower, 0), 0)
    hidden = 1 + _HIDDEN * crowding * columns / (columns + _FEW_COLUMNS)
    lift = jnp.maximum((upper + growth) * hidden * jnp.exp(-4 * error), 1)
    inflation = jnp.maximum(upper + _GROWTH * growth, jnp.sum(ratios[0]) / columns) * hidden / lift
    # `adaptive_test.tame` takes 1.5 / dof off the mean of the squares.
    inflation = jnp.maximum(inflation / (1 + 1.5 / jnp.maximum(null.dof, 1)), _LEAST_SWELL)
    # Under white noise, chance growth adds about half an error on average.
    return lift, inflation * (1 - jnp.minimum(error, _MOST_ERROR) / 2)
