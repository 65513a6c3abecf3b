"""Columns that move together: damp the strongest common factor, and price what remains."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import ratio
from .._solvers.loops import count_up
from ._engine import Null
from ._noise import long_run

# With fewer columns a factor cannot be told from the columns, and costs little in the penalty.
FEWEST_COLUMNS = 8
# A factor counts if its eigenvalue is this many times the largest that white noise gives.
_ABOVE_NOISE = 1.75
_POWER_STEPS = 4  # enough for any factor that passes the test above by a useful margin
_MOST_DAMPING = 0.95  # keeps the map invertible when columns are exact copies


class Factor(NamedTuple):
    """The symmetric map that shortens one unit `direction` by the share `damping`."""

    direction: Array
    damping: Array

    def damp(self, values: Array) -> Array:
        """Apply the map along the last axis."""
        return values - self.damping * (values @ self.direction)[..., None] * self.direction

    def undo(self, values: Array) -> Array:
        """Apply its inverse."""
        return Factor(self.direction, -self.damping / (1 - self.damping)).damp(values)


def none(zeros: Array) -> Factor:
    """The identity map on vectors like `zeros`."""
    return Factor(zeros, zeros[0])


def strongest(steps: Array, count: Array) -> Factor:
    """Damp the leading direction of `count` standardised row differences down to the others."""
    steps = steps.reshape(-1, steps.shape[-1])
    width, count = steps.shape[1], count.astype(steps.dtype)
    energy = jnp.sum(steps**2, axis=1)
    usual = jnp.sum(energy) / count
    weights = ratio(jnp.minimum(energy, 2 * usual), energy)  # a change is one large difference

    def power_step(_: Array, vector: Array) -> Array:
        return (weights * (steps @ vector)) @ steps * lax.rsqrt(vector @ vector + 1e-30) / count

    vector = count_up(0, _POWER_STEPS, power_step, steps[jnp.argmax(energy)] + steps[0])
    top = jnp.sqrt(vector @ vector)
    rest = jnp.maximum(weights @ energy / count - top, 0) / (width - 1)
    clear = top > _ABOVE_NOISE * rest * (1 + jnp.sqrt(width / count)) ** 2
    damping = jnp.minimum(1 - jnp.sqrt(ratio(rest, top)), _MOST_DAMPING)
    return Factor(ratio(vector, top), jnp.where(clear, damping, 0))


def correlated_null(null: Null, unit: Array, columns: Array, rho: Array, kept: Array) -> Null:
    """Widen a null for independent columns by the correlations among unit-variance residuals.

    `kept` is the share of the rows' degrees of freedom that the fit left.
    """
    flat = unit.reshape(-1, unit.shape[-1])
    if flat.shape[1] == 1:
        return null
    gram = flat.T @ flat if flat.shape[1] <= len(flat) else flat @ flat.T
    energy = jnp.sum(flat**2, axis=1)
    scale = ratio(columns, jnp.sum(energy)) ** 2
    # Unrelated columns show some correlation by chance, more so with heavy rows or slow noise.
    chance = scale * (energy @ energy) * (1 - 1 / columns) * long_run(jnp.mean(rho**2)) / kept
    excess = scale * jnp.sum(gram**2) - columns - chance
    excess = jnp.where(excess > 5 * chance / columns, excess, 0)
    top = 1 + jnp.sqrt(excess * (1 - 1 / columns))
    squares = (null.bulk + 1) * (1 + excess / columns)
    return null._replace(
        bulk=jnp.maximum(squares - top**2, null.bulk * (1 - top / columns)), top=top
    )
