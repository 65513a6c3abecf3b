"""Small array operations in the forms that XLA runs fastest."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

# Width of the triangular products in `running_sum`: few levels, at 64 operations a value.
_RUN = 32


def indices(size: int) -> Array:
    """0 to size - 1 as int32, whatever the x64 flag."""
    return jax.lax.iota(jnp.int32, size)


def pick(tree: T, index: Array | int | slice) -> T:
    """Index every leaf of a pytree on its first axis. A traced index must not be negative."""
    if isinstance(index, int | slice):
        return jax.tree.map(lambda a: a[index], tree)
    return jax.tree.map(lambda a: a.at[index].get(mode="clip", wrap_negative_indices=False), tree)


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over pytrees, with a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, where a bottom of zero counts as one."""
    return top / jnp.where(bottom > 0, bottom, 1)


def constant(values: np.ndarray) -> Array:
    """`values` as the result of an operation, which XLA folds away.

    A bare NumPy array that `jax.grad` saves for its backward pass fails under explicit mesh axes.
    """
    return jnp.multiply(values, 1)


def _times(rows: Array, matrix: Array) -> Array:
    """rows @ matrix. For a few rows a fused loop beats the call to a matrix library."""
    return rows @ matrix if len(rows) > _RUN // 2 else jnp.sum(rows[:, :, None] * matrix, axis=1)


def running_sum(values: Array) -> Array:
    """Cumulative sum of finite values along axis 0, as a few triangular matrix products."""
    size, rest = len(values), values.shape[1:]
    if size <= _RUN and values.size == size:
        triangle = constant(np.tri(size, dtype=values.dtype).T)
        return _times(values.reshape(1, size), triangle).reshape(-1, *rest)
    if size <= 4 * _RUN and values.size > size:
        return jnp.tensordot(constant(np.tri(size, dtype=values.dtype)), values, 1)
    flat = jnp.pad(values.reshape(size, -1), ((0, -size % _RUN), (0, 0)))
    triangle = constant(np.tri(_RUN, dtype=values.dtype))
    if flat.shape[1] == 1:
        inner = _times(flat.reshape(-1, _RUN), triangle.T)[..., None]
    else:
        groups = flat.reshape(-1, _RUN, flat.shape[1])
        inner = jnp.einsum("ij,gjr->gir", triangle, groups)
    before = jnp.pad(running_sum(inner[:-1, -1]), ((1, 0), (0, 0)))
    return (inner + before[:, None]).reshape(-1, *rest)[:size]


def long_sum(values: Array) -> Array:
    """The sum of a vector in two stages, so that rounding error grows slowly with its length."""
    padded = jnp.pad(values, (0, -len(values) % _RUN))
    return jnp.sum(padded.reshape(-1, _RUN) @ constant(np.ones(_RUN, values.dtype)))


def first_min(values: Array) -> Array:
    """The int32 index of the first minimum along the last axis."""
    return jax.lax.argmin(values, values.ndim - 1, jnp.int32)


def neighbour_range(padded: Array) -> tuple[Array, Array]:
    """The second smallest and second largest of each row's four nearest neighbours.

    `padded` has two extra rows at each end. Clipping a row to this range gives the running median
    of five, which removes up to two adjacent outliers and leaves steps exactly as they are.
    """

    def order(a: Array, b: Array) -> tuple[Array, Array]:
        return jnp.where(a < b, a, b), jnp.where(a < b, b, a)

    low_before, high_before = order(padded[:-4], padded[1:-3])
    low_after, high_after = order(padded[3:-1], padded[4:])
    return order(order(low_before, low_after)[1], order(high_before, high_after)[0])
