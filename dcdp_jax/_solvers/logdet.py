"""Log determinants, inverses and eigenvectors of covariance matrices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import anew, barrier, constant, diagonal_of, gather, indices
from .loops import is_accelerated, staged

_SMALL = 32  # the most columns for elimination, which does six times the arithmetic of LAPACK


def _unbatched_on_cpu(kernel: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Under vmap, give LAPACK one matrix at a time; accelerators still get the whole batch.

    A batched LAPACK call waits on XLA's CPU thread pool from inside that pool, so as many of them
    at once as there are cores hang for good.
    """
    in_turn = jax.custom_batching.custom_vmap(kernel)
    in_turn.def_vmap(lambda _, __, matrices: (staged(lax.map)(in_turn, matrices), True))
    return functools.wraps(kernel)(
        staged(lambda matrix: lax.platform_dependent(matrix, cpu=in_turn, default=kernel))
    )


@jax.custom_jvp
@_unbatched_on_cpu
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
@_unbatched_on_cpu
def invert(lower: Array) -> Array:
    """The inverse W of L, so that W'W is the inverse of L L'."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@_unbatched_on_cpu
def _eigenvectors(matrix: Array) -> Array:
    """As columns, by ascending eigenvalue, under a first row that holds the eigenvalues."""
    vectors, values = lax.linalg.eigh(matrix)
    return jnp.concatenate([values[None], vectors])


def leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, descending, and their vectors as columns."""
    both = _eigenvectors(matrix)[:, ::-1][:, :count]
    return both[0], both[1:]


def _product(*matrices: Array) -> Array:
    """Derivatives are traced outside `tracing`, so they pin their own precision."""
    return functools.reduce(functools.partial(jnp.dot, precision="highest"), matrices)


@_cholesky.defjvp
def _cholesky_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = _cholesky(*primals)
    inverse = invert(lower)
    whitened = _product(inverse, (tangents[0] + tangents[0].T) / 2, inverse.T)
    half = np.tri(len(lower), dtype=lower.dtype) - np.eye(len(lower), dtype=lower.dtype) / 2
    return lower, _product(lower, whitened * constant(half))


@invert.defjvp
def _invert_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -_product(inverse, tangents[0], inverse)


def _ridged(covariance: Array) -> Array:
    size, limits = len(covariance), jnp.finfo(covariance.dtype)
    ridge = 4 * size * limits.eps * covariance + limits.tiny**0.5
    return jnp.where(jnp.eye(size, dtype=bool), covariance + ridge, covariance)


def factor(covariance: Array) -> Array:
    """The lower Cholesky factor, kept finite by a ridge at the level of rounding error."""
    return _cholesky(_ridged(covariance))


def whitener(covariance: Array) -> Array:
    """The lower triangular W for which W'W is the inverse."""
    return invert(factor(covariance))


def log_det(lower: Array) -> Array:
    """The log determinant of L L'."""
    return 2 * jnp.sum(jnp.log(diagonal_of(lower)))


@jax.custom_batching.custom_vmap
def _eliminated(matrices: Array) -> Array:
    """The log determinants of (p, p, batch) matrices, by Gaussian elimination."""

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, logs = state
        row = barrier(gather(rest, k))
        pivot = gather(row, k)
        ratios = barrier(row / pivot[None])  # a caller's vmap traces this outside `tracing`
        return anew(rest - row[:, None] * ratios[None], rest), logs + jnp.log(pivot)

    start = matrices, jnp.zeros_like(matrices[0, 0])
    return staged(lax.fori_loop)(0, len(matrices), step, start)[1]


@_eliminated.def_vmap
def _side_by_side(count: int, _: object, matrices: Array) -> tuple[Array, bool]:
    joined = jnp.moveaxis(matrices, 0, 2).reshape(*matrices.shape[1:3], -1)
    return _eliminated(joined).reshape(count, -1), True


def log_det_of(covariance: Array) -> Array:
    """`log_det` of the `factor`. A CPU takes a vmapped batch of small ones in its vector lanes."""
    if is_accelerated() or len(covariance) > _SMALL:
        return log_det(factor(covariance))
    return staged(lambda matrix: _eliminated(matrix))(_ridged(covariance)[..., None])[0]


def wishart_bias(rows: Array, rank: Array, size: int, means: int = 0) -> Array:
    """E[rows * log det S] for the covariance S of white Gaussian rows in `rank` <= `size` columns.

    With `means` of 1, S is taken about the rows' own mean. Each term is digamma(k / 2) less
    log(rows / 2), which cancels in float32. So it comes from the asymptotic series
    2 exp(digamma(k / 2)) = k - 1 + 1 / (6 k) + 1 / (6 k^2), which is within 0.2% from k = 2 on.
    """
    column, rank = indices(size).astype(rows.dtype) + means, rank + means
    rows = jnp.maximum(rows, rank + 1)
    k = jnp.maximum(rows - column, 1)
    terms = jnp.log1p(((k + 1) / (6 * k**2) - column - 1) / rows)
    return rows * jnp.sum(jnp.where(column < rank, terms, 0))
