"""Smooth losses with an l1 term: optax's L-BFGS directions, kept to one orthant at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import select
from .loops import converge

_MEMORY = 6  # curvature pairs kept; each adds sequential work to every step
_BLOCK = 4
_LIMIT = 600
_ARMIJO = 1e-4
# It stops after this many steps in a row that gain next to nothing. One after which the model of
# the curvature also promises nothing counts as three.
_CALM = 6
_SHORTEST = 1e-9  # when a step this short still fails, rounding error hides any further progress


class _State(NamedTuple):
    point: Array
    value: Array
    slope: Array  # the subgradient of least norm
    direction: Array
    length: Array
    memory: Any
    calm: Array


def minimise(
    smooth: Callable[[Array], Array], start: Array, weights: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Minimise smooth(b) + sum(weights * |b|); return b and whether it converged.

    Each step evaluates the loss once and either moves or shortens its trial step, so a vmapped
    batch never waits on one member's line search.
    """
    import optax  # few models need it, and it would slow every import

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)

    def evaluate(point: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(smooth)(point)
        at_zero = jnp.sign(gradient) * jnp.maximum(jnp.abs(gradient) - weights, 0)
        slope = jnp.where(point == 0, at_zero, gradient + weights * jnp.sign(point))
        return value + jnp.sum(weights * jnp.abs(point)), slope

    def step(s: _State) -> _State:
        trial = s.point - s.length * s.direction
        orthant = jnp.where(s.point == 0, -s.slope, s.point)
        trial = jnp.where((weights > 0) & (trial * orthant <= 0), 0, trial)
        value, slope = evaluate(trial)
        direction, memory = lbfgs.update(slope, s.memory, trial)
        direction = jnp.asarray(direction)
        direction = jnp.where((weights > 0) & (trial == 0) & (direction * slope <= 0), 0, direction)
        expected = jnp.sum(direction * slope)
        direction = jnp.where(expected > 0, direction, slope)
        floor = tolerance + 2 * jnp.finfo(start.dtype).eps * jnp.abs(value)
        calm = jnp.where(s.value - value <= floor, s.calm + 1 + 2 * (jnp.abs(expected) <= floor), 0)
        moved = _State(trial, value, slope, direction, jnp.ones_like(value), memory, calm)
        enough = s.value + _ARMIJO * jnp.sum(s.slope * (trial - s.point))
        accept = (value <= enough) & jnp.isfinite(slope).all()
        return select(accept, moved, s._replace(length=s.length / 4))

    # A first step of length zero fills in the value, the slope and the direction.
    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    state = _State(start, jnp.inf * one, zero, zero, one, lbfgs.init(start), jnp.int32(0))
    end, converged = converge(
        step,
        lambda s: (s.calm >= _CALM) | (s.length < _SHORTEST),
        state,
        block=_BLOCK,
        limit=_LIMIT,
    )
    return end.point, converged & jnp.isfinite(end.value)
