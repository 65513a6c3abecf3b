"""Small array operations in the forms that XLA runs fastest."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .loops import is_accelerated

T = TypeVar("T")

# Width of the triangular products in `running_sum`: few levels, at 64 operations a value.
_RUN = 32
# Numbers that differ by less than this share count as equal: 128 units in float32's last place.
ROUNDING = 2.0**-16


def indices(size: int) -> Array:
    """0 to size - 1 as int32, whatever the x64 flag."""
    return jax.lax.iota(jnp.int32, size)


def gather(tree: T, index: Array | int | slice) -> T:
    """Index every leaf of a pytree on its first axis. A traced index must not be negative."""
    if isinstance(index, int | slice):
        return jax.tree.map(lambda a: a[index], tree)
    starts = jax.lax.expand_dims(jnp.asarray(index), [-1])

    def of(a: Array) -> Array:
        rest = tuple(range(starts.ndim - 1, starts.ndim + a.ndim - 2))
        axes = jax.lax.GatherDimensionNumbers(rest, (0,), (0,))
        return jax.lax.gather(a, starts, axes, (1, *a.shape[1:]), mode="clip")

    return jax.tree.map(of, tree)


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal`, in two operations and not twenty."""
    rows, columns = matrix.shape
    return jax.lax.slice_in_dim(matrix.ravel(), 0, min(rows, columns) * columns, columns + 1)


def stacked(*trees: T) -> T:
    """Like pytrees as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over pytrees, with a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """top / bottom, where a bottom of zero counts as one."""
    return top / jnp.where(bottom > 0, bottom, 1)


def quotient(top: Array | int, bottom: Array | int) -> Array:
    """top // bottom in int32, for numbers that are not negative: one operation, and not eleven."""
    return jax.lax.div(*(jnp.asarray(a, jnp.int32) for a in (top, bottom)))


def quotient_up(top: Array, bottom: int) -> Array:
    """The same, rounded up."""
    return quotient(top + (bottom - 1), bottom)


def exceeds(value: Array | float, bar: Array | float) -> Array:
    """value > bar for a positive bar, where the two may be equal but for rounding error.

    A GPU's quotients, roots and logarithms are approximate, so even a / a need not be 1. Use this
    for a ratio of counts, a sum of weights that may all be 1, or a value that may be at its cap.
    """
    return jnp.greater(value, bar * (1 + ROUNDING))


def difference(a: Array, b: Array) -> Array:
    """a - b, exactly 0 if they are equal. A compiler may fuse a product into one side only."""
    return jnp.where(a == b, 0, a - b)


def constant(values: np.ndarray) -> Array:
    """`values` as the result of an operation, which XLA folds away.

    A bare NumPy array that `jax.grad` saves for its backward pass fails under explicit mesh axes.
    """
    return jnp.multiply(values, 1)


def barrier(values: T) -> T:
    """The values, computed once. XLA would repeat the work inside each operation that uses them.

    Never combine them with the originals. Under jax 0.11.2, a CPU kernel that reads both does not
    see that they are one array, and may write over it too soon.
    """
    return jax.lax.optimization_barrier(values)


def anew(values: T, *sources: Any) -> T:
    """The values, on a CPU not in the memory of these arrays from which they are made.

    XLA's CPU kernels are not vectorised when they write over an operand, and run far slower.
    """
    return values if is_accelerated() else jax.lax.optimization_barrier((values, sources))[0]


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
        inner = jnp.broadcast_to(triangle, (len(groups), _RUN, _RUN)) @ groups
    before = jnp.pad(running_sum(inner[:-1, -1]), ((1, 0), (0, 0)))
    return (inner + before[:, None]).reshape(-1, *rest)[:size]


def row_sums(values: Array) -> Array:
    """`running_sum` along each row of a matrix whose width is a multiple of 32."""
    triangle = constant(np.tri(_RUN, dtype=values.dtype).T)
    inner = (values.reshape(-1, _RUN) @ triangle).reshape(len(values), -1, _RUN)
    before = running_sum(jnp.pad(inner[:, :-1, -1].T, ((1, 0), (0, 0)))).T
    return (inner + before[..., None]).reshape(values.shape)


def long_sum(values: Array) -> Array:
    """The sum of a vector in two stages, so that rounding error grows slowly with its length."""
    padded = jnp.pad(values, (0, -len(values) % _RUN))
    return jnp.sum(padded.reshape(-1, _RUN) @ constant(np.ones(_RUN, values.dtype)))


def first_min(values: Array) -> Array:
    """The int32 index of the first minimum along the last axis."""
    return jax.lax.argmin(values, values.ndim - 1, jnp.int32)


def lesser(a: Array, b: Array | float) -> Array:
    """The minimum, or `a` if either is NaN. A CPU runs it faster than `jnp.minimum`."""
    return jnp.where(b < a, b, a)


def greater(a: Array, b: Array | float) -> Array:
    """The maximum, as in `lesser`."""
    return jnp.where(b > a, b, a)


def clipped(values: Array, limit: Array | float) -> Array:
    """The values, cut to between -limit and limit, as in `lesser`."""
    return lesser(greater(values, -limit), limit)


def bounded(values: Array) -> Array:
    """The values, cut so that sums of their squares stay finite."""
    return clipped(values, float(jnp.finfo(values.dtype).max) ** 0.35)


def greatest(values: Array) -> Array:
    """The maximum along the last axis of values that are not negative. Integers compare faster."""
    bits = jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jnp.max(bits, axis=-1), values.dtype)


def total(values: Array) -> Array:
    """The sum along the first axis."""
    flat = values.reshape(len(values), -1)
    return (jnp.ones(len(values), values.dtype) @ flat).reshape(values.shape[1:])


def on_rows(keep: Array, values: Array) -> Array:
    """`values` with zeros in the rows that are not kept."""
    return jnp.where(keep.reshape(-1, *[1] * (values.ndim - 1)), values, 0)


def rough_log(values: Array) -> Array:
    """The logarithm to within 0.03, read off the bits of a float32."""
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return (bits.astype(values.dtype) * 2.0**-23 - 126.957) * math.log(2)


def octaves_over(values: Array, base: Array) -> Array:
    """log2(values / base) to within 0.09, and 0 where that is negative. Neither may be negative."""
    ours, theirs = (
        jax.lax.bitcast_convert_type(a.astype(jnp.float32), jnp.int32) for a in (values, base)
    )
    return jnp.maximum(ours - theirs, 0).astype(values.dtype) * 2.0**-23


def middle_two(values: list[Array], gaps: bool = False) -> tuple[Array, Array]:
    """The second smallest and the second largest of four. With `gaps`, NaN is passed over.

    Clipping a fifth value to that range gives the median of five.
    """
    a, b, c, d = values
    least, most = (jnp.fmin, jnp.fmax) if gaps else (lesser, greater)
    one, other = most(least(a, b), least(c, d)), least(most(a, b), most(c, d))
    return least(one, other), most(one, other)


def median_of_five(values: list[Array], gaps: bool = False) -> Array:
    """The middle one of five arrays, entry by entry; see `middle_two`."""
    (low, high), last = middle_two(values[:4], gaps), values[4]
    return jnp.fmin(jnp.fmax(last, low), high) if gaps else lesser(greater(last, low), high)
