"""A first look at all pairs of columns, for models that cannot follow each of them."""

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import clipped, diagonal_of, greater, indices, safe_divide
from .._solvers.loops import fori_loop
from .._solvers.moments import Moments
from .._solvers.series import Sample

_PARTS = 8


def correlations(covariance: Array) -> Array:
    """Those between distinct columns, kept short of 1, with zeros on the diagonal."""
    unit = safe_divide(1.0, jnp.sqrt(diagonal_of(covariance)))
    apart = 1 - jnp.eye(len(unit), dtype=unit.dtype)
    return clipped(covariance * jnp.outer(unit, unit) * apart, 0.9999)


def fisher(covariance: Array) -> Array:
    """Fisher's transform of those. From m Gaussian rows each has variance 1 / (m - 3)."""
    r = correlations(covariance)
    return (jnp.log(1 + r) - jnp.log(1 - r)) / 2


def unsteady_pairs(sample: Sample, values: Array) -> Array:
    """(p, p): the log odds that a pair's correlation differs between parts of the sample.

    Dependent rows and heavy tails raise the spread of all pairs, so their mean is the yardstick.
    """
    count, p = jnp.sum(sample.valid, dtype=jnp.int32), values.shape[1]
    size, most = count // _PARTS, len(values) // _PARTS

    def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(values, k * size, most)
        z = fisher(Moments.of(rows, (indices(most) < size).astype(rows.dtype)).scatter)
        return sums[0] + z, sums[1] + z * z

    zero = jnp.zeros((p, p), values.dtype)
    first, second = fori_loop(0, _PARTS, add, (zero, zero))
    spread = (second - first**2 / _PARTS) * greater(size.astype(zero.dtype) - 3, 0) / (_PARTS - 1)
    usual = jnp.sum(jnp.minimum(spread, 4 * jnp.sum(spread) / max(p * (p - 1), 1)))
    spread = greater(spread / greater(usual / max(p * (p - 1), 1), 1), 1)
    return (_PARTS - 1) / 2 * (spread - 1 - jnp.log(spread)) + jnp.log(spread)
