"""The error that many columns' variances have in common.

An error of a few percent is lost on each column, but a sum over thousands takes it for a change.
Fitting that change then hides the error, and makes room for the next. So this looks at all columns
together, and only at differences of blocks within segments.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solvers.arrays import constant, safe_divide
from .dependence import OVERLAP, Spectrum
from .null import Null

_ENOUGH_PAIRS = 24  # of blocks, to be had from the largest scales
# Noise that has grown from one band of scales to the next may grow this many times as much again.
_GROWTH = 5.0
# Segments of m rows may hide this over m of the variance, since nothing as long lies within them.
_HIDDEN = 7.0
_OWN_DRIFT = 3.5  # a column whose variance grows by this factor tells nothing of the others
_LEAST_INFLATION = 0.98  # because blocks understate the long-run variance of dependent noise
_MOST_ERROR = 0.035  # few columns are judged mainly by the largest, and get no more than this back


def _bands(seen: Spectrum, pairs: Array, longest: Array) -> Array:
    """Those of the `pairs` of blocks (2, scales) at the largest scales, and at the next two."""
    scales = constant(np.array(seen.scales, np.int32))
    pairs = jnp.where(scales <= longest, pairs, 0)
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
    inner, counts = seen.inner()
    bands, columns = _bands(seen, counts, longest), null.columns
    pairs = jnp.sum(bands, axis=1, keepdims=True)
    ratios = safe_divide(safe_divide(bands, pairs) @ inner, variance) * (variance > 0)
    steady = fast & (variance > 0) & (ratios[0] < _OWN_DRIFT)
    count = jnp.sum(steady, dtype=columns.dtype)
    upper, lower = safe_divide(jnp.sum(jnp.where(steady, ratios, 0), axis=1), count)
    dof = OVERLAP * pairs[0, 0] * count / (1 + null.overlap / columns)  # fewer if correlated
    error = jnp.sqrt(safe_divide(2.0, dof))

    growth = jnp.where(lower > 0, jnp.maximum(upper * (1 - error) - lower, 0), 0)
    hidden = 1 + _HIDDEN * crowding * null.breadth
    lift = jnp.maximum((upper + growth) * hidden * jnp.exp(-4 * error), 1)
    inflation = jnp.maximum(upper + _GROWTH * growth, jnp.sum(ratios[0]) / columns) * hidden / lift
    # It may be under 1, since each column's variance errs high and `tame` takes 1.5 / dof off the
    # mean square. In 10,000 columns, one percent of that mean is most of a standard error.
    inflation = jnp.maximum(inflation / (1 + 1.5 / jnp.maximum(null.dof, 1)), _LEAST_INFLATION)
    # Under white noise, chance growth has added about half an error.
    return lift, inflation * (1 - jnp.minimum(error, _MOST_ERROR) / 2)
