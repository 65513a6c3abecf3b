"""The lasso and the group lasso, by accelerated proximal gradient steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import anew, clipped, safe_divide, select
from .loops import converge

# Steps between convergence tests, and the most steps before a solve is reported as unconverged.
_BLOCK = 6
_LIMIT = 6000
# A step is retried with this margin over the curvature it met, and lengthened after a success.
_BACK_OFF = 1.25
_LENGTHEN = 0.92


class Quadratic(NamedTuple):
    """The function b'Gb - 2 linear'b, with G given by its product and its diagonal."""

    product: Callable[[Array], Array]
    linear: Array
    diagonal: Array


class _State(NamedTuple):
    point: Array
    image: Array  # G point
    ahead: Array  # the extrapolated point
    ahead_image: Array
    age: Array  # steps since the momentum was last reset
    curvature: Array
    error: Array


def group_shrink(values: Array, threshold: Array) -> Array:
    """Shorten each column of `values` (g, p) by `threshold`; the soft threshold when g is 1."""
    if len(values) == 1:
        return values - clipped(values, threshold)
    length = jnp.sqrt(sum(v * v for v in values))
    return values * safe_divide(jnp.maximum(length - threshold, 0), length)


def group_lasso(problem: Quadratic, weight: Array, tolerance: Array) -> tuple[Array, Array, Array]:
    """Minimise b'Gb - 2 linear'b + sum_j weight_j |b[:, j]| over b of shape (g, p).

    FISTA with restarts and a diagonal preconditioner. The step length adapts to the curvature met,
    which along sparse directions is far below G's largest eigenvalue. It stops once the squared
    optimality residual, in units of the objective, is at most `tolerance`.

    Returns b, G b and whether it converged.
    """
    diagonal = problem.diagonal.max(0)
    inverse = 1 / jnp.where(diagonal > 0, diagonal, jnp.inf)
    steepest = 2.0 * problem.linear.shape[1]

    def step(s: _State) -> _State:
        length = inverse / s.curvature
        point = s.ahead - length * (s.ahead_image - problem.linear)
        point = group_shrink(point, length * weight / 2)
        image = problem.product(point)
        move, advance = point - s.ahead, point - s.point
        scaled = diagonal * move
        size = jnp.sum(scaled * move)
        met = safe_divide(jnp.sum(move * (image - s.ahead_image)), size)
        failed = (met > s.curvature) & (s.curvature < steepest)
        age = jnp.where(jnp.sum(scaled * advance) < 0, 0, s.age + 1)
        push = age / (age + 3)
        moved = point, image, point + push * advance, image + push * (image - s.image)
        return _State(
            *anew(select(failed, s[:4], moved), s[:4], point, image),
            jnp.where(failed, s.age, age),
            jnp.clip(jnp.where(failed, _BACK_OFF * met, _LENGTHEN * s.curvature), 0.5, steepest),
            size * s.curvature**2,
        )

    zero = jnp.zeros_like(problem.linear)
    age, curvature, error = (jnp.full((), value, zero.dtype) for value in (0, 2, jnp.inf))
    start = _State(zero, zero, zero, zero, age, curvature, error)
    end, converged = converge(
        step, lambda s: ~(s.error > tolerance), start, block=_BLOCK, limit=_LIMIT
    )
    return end.point, end.image, converged


def lasso(problem: Quadratic, weight: Array, tolerance: Array) -> tuple[Array, Array, Array]:
    """Minimise b'Gb - 2 linear'b + weight * |b|_1 over b of shape (p,); see `group_lasso`."""
    single = Quadratic(
        lambda b: problem.product(b[0])[None], problem.linear[None], problem.diagonal[None]
    )
    point, image, converged = group_lasso(single, weight, tolerance)
    return point[0], image[0], converged
