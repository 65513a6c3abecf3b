"""The graphical lasso (Friedman, Hastie and Tibshirani, 2008), by gradient steps on its dual.

The dual maximises log det W over the matrices W that equal the covariance on the diagonal and lie
within alpha of it elsewhere. Each step is one Cholesky factor and its inverse, with the step length
of Barzilai and Borwein (Dalal and Rajaratnam, 2017).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import logdet
from .arrays import diagonal_of, safe_divide, select
from .lasso import Quadratic
from .least_squares import on_support
from .loops import converge

_BLOCK = 2
_LIMIT = 2000
_BACK_OFF = 0.25


class Graphical(NamedTuple):
    """A solution."""

    precision: Array  # sparse
    covariance: Array  # its inverse
    loss: Array  # trace(correlation @ precision) - log det precision, without the l1 term
    converged: Array


class _State(NamedTuple):
    covariance: Array
    inverse: Array
    log_det: Array
    length: Array
    gap: Array  # about how far the log determinant is from its maximum
    best: Array  # the largest log determinant so far


def graphical_lasso(correlation: Array, alpha: Array, tolerance: Array | float) -> Graphical:
    """Minimise the loss plus alpha times the sizes of all entries off the diagonal.

    alpha is one number or one for each entry. It stops once that sum is within about `tolerance`
    of its minimum.
    """
    identity = jnp.eye(len(correlation), dtype=correlation.dtype)
    room, eps = alpha * (1 - identity), jnp.finfo(correlation.dtype).eps
    low, high = correlation - room, correlation + room

    def edges(covariance: Array, inverse: Array) -> Array:
        """The entries that press against their bounds."""
        at_top, at_bottom = covariance >= high - 4 * eps, covariance <= low + 4 * eps
        return at_top & (inverse > 0) | at_bottom & (inverse < 0)

    def at(covariance: Array) -> _State:
        lower = logdet.factor(covariance)
        root = logdet.invert(lower)
        inverse, log_det = root.T @ root, logdet.log_det(lower)
        diagonal = diagonal_of(inverse)
        free = jnp.where(edges(covariance, inverse) | (room == 0), 0, inverse)
        gap = jnp.sum(free**2 / jnp.outer(diagonal, diagonal))
        # Rounding error leaves this much, the more the worse the matrix is conditioned.
        gap -= (4 * eps) ** 2 * len(diagonal) * jnp.sum(diagonal) ** 2
        return _State(covariance, inverse, log_det, jnp.max(diagonal) ** -2, gap, log_det)

    def step(old: _State) -> _State:
        new = at(jnp.clip(old.covariance + old.length * old.inverse, low, high))
        move = new.covariance - old.covariance
        bend = jnp.sum(move * (old.inverse - new.inverse))
        length = jnp.where(bend > 0, safe_divide(jnp.sum(move**2), bend), 2 * old.length)
        new = new._replace(length=length, best=jnp.maximum(old.best, new.log_det))
        # A long step may lose a little ground. One that leaves the cone gives NaN.
        slack = jnp.maximum(old.gap, 0) + 16 * eps * jnp.sum(diagonal_of(old.inverse))
        shorter = old._replace(length=_BACK_OFF * old.length)
        return select(new.log_det >= old.best - slack, new, shorter)

    # Shrinking toward the diagonal stays both feasible and positive definite.
    size = jnp.abs(correlation) * (1 - identity)
    share = jnp.min(jnp.where(size > room, safe_divide(room, size), 1))
    start = at(correlation * (1 - share * (1 - identity)))._replace(length=jnp.ones_like(share))
    end, converged = converge(
        step, lambda s: ~(s.gap > tolerance), start, block=_BLOCK, limit=_LIMIT
    )
    precision = jnp.where(edges(end.covariance, end.inverse) | (room == 0), end.inverse, 0)
    loss = end.log_det + len(identity) - jnp.sum(room * jnp.abs(precision))
    return Graphical(precision, end.covariance, loss, converged)


def sparse_precision(correlation: Array, alpha: Array) -> Array:
    """The solution to full accuracy. It is differentiable, with its edges held fixed."""
    fixed = lax.stop_gradient(correlation)
    eps = jnp.finfo(fixed.dtype).eps
    precision, covariance, _, _ = graphical_lasso(fixed, lax.stop_gradient(alpha), eps**1.5)
    variances, shape = diagonal_of(covariance), covariance.shape

    def curvature(flat: Array) -> Array:
        half = jnp.dot(covariance, flat.reshape(shape), precision="highest")
        return jnp.dot(half, covariance, precision="highest").ravel()

    # The second term is zero, and has the derivative of the optimality conditions.
    moved = Quadratic(
        curvature, (fixed - correlation).ravel(), jnp.outer(variances, variances).ravel()
    )
    return precision + on_support(moved, precision.ravel() != 0, 0 * fixed.ravel()).reshape(shape)
