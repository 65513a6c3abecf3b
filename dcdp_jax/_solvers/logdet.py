"""Log determinants and inverses of covariance matrices, by Cholesky factors."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

from .arrays import indices


def factor(covariance: Array) -> Array:
    """The lower Cholesky factor, kept finite by a ridge at the level of rounding error."""
    size, limits = len(covariance), jnp.finfo(covariance.dtype)
    ridge = 4 * size * limits.eps * covariance + limits.tiny**0.5
    return lax.linalg.cholesky(
        jnp.where(jnp.eye(size, dtype=bool), covariance + ridge, covariance),
        symmetrize_input=False,
    )


def log_det(lower: Array) -> Array:
    """The log determinant of L L'."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


def invert(lower: Array) -> Array:
    """The inverse W of L, so that W'W is the inverse of L L'."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def wishart_bias(rows: Array, rank: Array, size: int) -> Array:
    """E[rows * log det S] for the covariance S of white Gaussian rows in `rank` <= `size` columns.

    Each term is digamma(a) - log(rows / 2). For large a that difference cancels in float32, so it
    is taken from its asymptotic series.
    """
    column = indices(size).astype(rows.dtype)
    rows = jnp.maximum(rows, rank + 1)
    half = jnp.maximum(rows - column, 1) / 2
    gap = jnp.where(half > 8, -1 / (2 * half) - 1 / (12 * half**2), digamma(half) - jnp.log(half))
    return rows * jnp.sum(jnp.where(column < rank, gap + jnp.log1p(-column / rows), 0))
