"""Columns that move together: a linear map that damps their common factors."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import barrier, gather, rough_log, safe_divide, total
from .._solvers.columns import Real
from .._solvers.loops import fori_loop, loop
from .._solvers.series import Sample
from .null import POWER_STEPS

_MOST_FACTORS = 24
# A factor counts if its eigenvalue is this many times the largest that white noise gives.
_ABOVE_NOISE = 1.75
# The least share of a factor that is left, which keeps the map invertible when columns are exact
# copies. It falls in many columns, where a factor of the same strength has a larger eigenvalue.
_LEAST_LEFT = 0.05


class Factors(NamedTuple):
    """The symmetric map that shortens orthonormal `directions` by the shares `damping`."""

    directions: Array  # (k, d); zero where there is no factor
    damping: Array  # (k,)
    lift: Array  # (d,): each column's variance over what the map leaves of it

    def damp(self, values: Array) -> Array:
        """Apply the map along the last axis."""
        return values - (values @ self.directions.T * self.damping) @ self.directions

    def undo(self, values: Array) -> Array:
        """Apply its inverse."""
        return self._replace(damping=-self.damping / (1 - self.damping)).damp(values)


def common_factors(sample: Sample, rows: Array, weights: Array, real: Real) -> Factors:
    """Damp the directions that stand out in the differences of these sampled, standardised rows."""
    steps, valid = sample.steps(rows)
    width, count = steps.shape[1], jnp.sum(valid[:, 0], dtype=steps.dtype)
    # A column that ranges far more widely than the others would leak into them through the map.
    inside = sample.valid / jnp.sum(sample.valid, dtype=steps.dtype)
    ranges = rough_log(inside @ (weights * (rows - inside @ rows) ** 2) + 1)
    steps = jnp.where(valid & barrier(ranges < real.mean(ranges) + 1), steps * jnp.sqrt(weights), 0)
    most = min(width // 3, _MOST_FACTORS)
    energy = jnp.sum(steps**2, axis=1)
    # A change is one large difference, and no factor.
    steps *= jnp.sqrt(safe_divide(jnp.minimum(energy, 2 * jnp.sum(energy) / count), energy))[
        :, None
    ]
    variances = total(steps**2) / count
    edge = _ABOVE_NOISE * (1 + jnp.sqrt(real.number / count)) ** 2

    def rest(tops: Array) -> Array:
        return jnp.maximum(jnp.sum(variances) - jnp.sum(tops), 0) / jnp.maximum(
            jnp.sum(variances > 0) - jnp.sum(tops > 0), 1
        )

    def extract(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, k, directions, tops = state

        def power_step(_: Array, vector: Array) -> Array:
            image = (steps @ vector) @ steps * safe_divide(1.0, jnp.sqrt(vector @ vector) * count)
            return image - (directions @ image) @ directions

        start = gather(steps, 2 * k + 1) + gather(steps, jnp.argmax(energy))
        vector = fori_loop(0, POWER_STEPS + 1, power_step, start)
        top = jnp.sqrt(vector @ vector)
        tops = tops.at[k].set(top)
        going = (k + 1 < most) & (3 * k + 6 <= real.number) & (top > edge * rest(tops))
        return going, k + 1, directions.at[k].set(safe_divide(vector, top)), tops

    zeros = jnp.zeros((most, width), steps.dtype)
    start: tuple[Array, ...] = (jnp.array(True), jnp.int32(0), zeros, zeros[:, 0])
    _, _, directions, tops = loop(lambda state: state[0], extract, start)
    left = _LEAST_LEFT * min(8 / math.sqrt(width), 1)
    damping = jnp.minimum(1 - jnp.sqrt(safe_divide(rest(tops), tops)), 1 - left)
    damping = jnp.where(tops > edge * rest(tops), damping, 0)
    removed = (tops * damping * (2 - damping)) @ directions**2
    lift = safe_divide(variances, jnp.maximum(variances - removed, left**2 * variances))
    return Factors(directions, damping, jnp.maximum(lift, 1))
