"""The rows of a series, wherever they are held."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import indices, pick
from ..models._engine import HALO, Sample
from .plan import Plan


class Series(NamedTuple):
    """n rows, reached only through `take`. No row from n on is ever read."""

    take: Callable[[Array], Array]  # indices (...) to rows (..., d)
    n: Array

    def read(self, start: Array | int, size: int) -> tuple[Array, Array]:
        """`size` rows from `start` with `HALO` more at each end, and the indices of the former.

        The series is mirrored at its ends, so that every row has neighbours.
        """
        index = jnp.abs(start + indices(size + 2 * HALO) - HALO)
        mirrored = jnp.maximum(jnp.minimum(index, 2 * (self.n - 1) - index), 0)
        return self.take(mirrored), start + indices(size)


def in_memory(data: Array, n: Array | int) -> Series:
    """The first n rows of a (rows, d) array."""
    # Without the barrier XLA repeats the gather inside every operation that uses the rows.
    return Series(lambda index: lax.optimization_barrier(pick(data, index)), jnp.int32(n))


def spread(start: Array | int, stop: Array, step: Array, steps: Array | int) -> Array:
    """start + floor(step * (stop - start) / steps), without overflow in int32."""
    span = stop - start
    return start + step * (span // steps) + step * (span % steps) // steps


def draw_sample(series: Series, plan: Plan) -> Sample:
    """The whole of a short series, or evenly spread runs of a long one."""
    runs, length = plan.sample
    if runs == 1:
        raw, index = (a[None] for a in series.read(0, length))
    else:
        starts = spread(0, series.n - length, indices(runs), runs - 1)
        raw, index = jax.vmap(lambda start: series.read(start, length))(starts)
    return Sample(raw, index, index < series.n, series.n)
