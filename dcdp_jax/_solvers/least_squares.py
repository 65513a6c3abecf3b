"""Least squares on a chosen set of coefficients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import logdet
from .arrays import safe_divide
from .lasso import Quadratic
from .loops import converge

_BLOCK = 4
_LIMIT = 400
# The most coefficients for which `with_errors` forms a dense matrix.
_DENSE = 512


def on_support(problem: Quadratic, support: Array, guess: Array) -> Array:
    """Minimise over the coefficients in `support`, by conjugate gradients from `guess`.

    Differentiable in the problem. A ridge at the level of rounding error settles collinear columns.
    """
    eps = jnp.finfo(guess.dtype).eps
    diagonal = lax.stop_gradient(jnp.where(support, problem.diagonal, 1))

    def product(b: Array) -> Array:
        return jnp.where(support, problem.product(b * support) + 8 * eps * diagonal * b, b)

    def solve(product: Callable[[Array], Array], target: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            point, residual, direction, size = state
            image = product(direction)
            length = jnp.where(size > goal, safe_divide(size, direction @ image), 0)
            residual = residual - length * image
            smaller = residual @ (residual / diagonal)
            turned = residual / diagonal + safe_divide(smaller, size) * direction
            return point + length * direction, residual, turned, smaller

        size = target @ (target / diagonal)
        goal = (4 * eps) ** 2 * size
        start: tuple[Array, ...] = (jnp.zeros_like(target), target, target / diagonal, size)
        return converge(step, lambda s: ~(s[3] > goal), start, block=_BLOCK, limit=_LIMIT)[0][0]

    remainder = jnp.where(support, problem.linear - problem.product(guess), 0)
    return guess + lax.custom_linear_solve(product, remainder, solve, symmetric=True)


def with_errors(problem: Quadratic, support: Array) -> tuple[Array, Array]:
    """The minimiser over `support`, and the diagonal of the inverse of G on it."""
    size = len(support)
    chosen = jnp.argsort(~support, stable=True)[:_DENSE]
    basis = (chosen[:, None] == jnp.arange(size)) & support
    basis = basis.astype(problem.linear.dtype)
    gram = jax.vmap(problem.product)(basis) @ basis.T
    varies = basis @ problem.diagonal > 0
    identity = jnp.eye(len(chosen), dtype=gram.dtype)
    root = logdet.whitener(jnp.where(varies & varies[:, None], gram, identity))
    solution = root.T @ (root @ (basis @ problem.linear)) @ basis
    variance = jnp.where(varies, jnp.sum(root**2, axis=0), 0) @ basis
    return solution, jnp.where(variance > 0, variance, jnp.inf)
