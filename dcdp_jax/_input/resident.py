"""JAX arrays as input.

Whatever a device does to an array of a new length, it must first compile. So the host pads the
array instead, which on a CPU costs nothing more. An accelerator takes over for a large array,
and for a shape that has made that trip often enough.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._pipeline.segment import stack_rows
from .._search.plan import Plan, bucket, on_accelerator
from .._solvers.arrays import gather
from .._solvers.columns import widened

_TRIP_BYTES = 2**24  # the most that arrays of one shape may carry to the host and back, in all


@functools.lru_cache(maxsize=1024)
def _trips(shape: tuple[int, ...]) -> "itertools.count[int]":
    return itertools.count(1)


def stays(X: Any) -> bool:
    """Whether X is to be padded on its accelerator. Each call counts as one use of its shape."""
    if not (isinstance(X, jax.Array) and on_accelerator(X)):
        return False
    return next(_trips(X.shape)) * X.nbytes > _TRIP_BYTES


def on_the_host(X: Any) -> Any:
    """A JAX array as a NumPy array, and anything else as it is."""
    return np.asarray(X) if isinstance(X, jax.Array) else X


def on_one_device(X: Any) -> Any:
    """A JAX array that is spread over several devices, on the first of them; else X as it is."""
    if not isinstance(X, jax.Array):
        return X
    if getattr(mesh := getattr(X.sharding, "mesh", None), "axis_names", None):
        return jax.device_put(X, jax.NamedSharding(mesh, jax.P())).addressable_data(0)  # type: ignore[arg-type]
    return X


def beside(X: Any, rows: np.ndarray) -> jax.Array:
    """The rows where X is bound to be, or else on the default device."""
    return jax.device_put(rows, X.sharding if getattr(X, "committed", False) else None)


@functools.lru_cache(maxsize=16)
def _own_jit(function: Any, shapes: tuple[Any, ...], **fixed: int) -> Any:
    """A jit for one set of shapes. A shared one would keep a program for every length."""
    return jax.jit(lambda *arrays: function(*arrays, **fixed))


def _pad(X: jax.Array, y: jax.Array | None, rows: int, width: int) -> jax.Array:
    data = widened(stack_rows(X, y), width, y is not None)
    return jnp.copy(jnp.pad(data, ((0, rows - len(data)), (0, 0))))


def padded(X: jax.Array, y: np.ndarray | None, plan: Plan) -> jax.Array:
    """The rows of a plan, made on X's device."""
    return _own_jit(_pad, (X.shape, y is None), rows=plan.rows, width=plan.width)(X, y)


def take(rows: jax.Array, index: np.ndarray) -> np.ndarray:
    """Some of those rows, on the host."""
    if not on_accelerator(rows):
        return np.asarray(rows).take(index, axis=0)
    wanted = np.resize(index.astype(np.int32), bucket(len(index)))
    return np.asarray(_own_jit(gather, (rows.shape, wanted.shape))(rows, wanted))[: len(index)]
