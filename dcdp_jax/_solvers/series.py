"""The rows of a series, wherever they are held."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import difference, gather, indices, quotient

# Reads start at a multiple of this and have such a length, so that values kept per stretch of rows
# can be looked up once for so many.
ALIGN = 8
RUN = 64  # consecutive rows in a sampled run


class Series(NamedTuple):
    """n rows, reached only through `take`. No row from n on is ever read."""

    take: Callable[[Array], Array]  # indices (...) to rows (..., d)
    n: Array
    clock: Array | None = None  # (rows,): each row's time, unless that is its index
    offsets: Array | None = None  # (rows,): what covariates add to its linear predictor

    def at(self, index: Array) -> Array:
        """The rows at these indices. Past either end, the row at that end repeats."""
        return self.take(jnp.clip(index, 0, self.n - 1))


class Sample(NamedTuple):
    """Runs of consecutive rows, spread over the series, from which noise is estimated."""

    rows: Array  # (runs * RUN, d)
    index: Array  # type: ignore[assignment]  # each row's place in the series
    n: Array  # rows in the whole series

    @property
    def valid(self) -> Array:
        """Which rows lie inside the series."""
        return self.index < self.n

    def steps(self, values: Array, lag: int = 1) -> tuple[Array, Array]:
        """Each row of `values` less that `lag` before it in its run, and where that is a number."""
        steps = difference(values, gather(values, jnp.maximum(indices(len(values)) - lag, 0)))
        inside = self.valid & (indices(len(values)) & (RUN - 1) >= lag)
        return steps, inside[:, None] & (steps == steps)


def in_memory(data: Array, n: Array | int) -> Series:
    """The first n rows of a (rows, d) array."""
    return Series(lambda index: gather(data, index), jnp.int32(n))


def aligned(row: Array) -> Array:
    """The last row up to this one at which a read may start."""
    return row & -ALIGN


def rounding_unit(n: Array) -> Array:
    """The value of n's fifth binary digit. One more row seldom changes n rounded to that."""
    return 1 << jnp.maximum(27 - lax.clz(n), 0)


def spread(start: Array | int, stop: Array, step: Array, steps: Array | int) -> Array:
    """start + floor(step * (stop - start) / steps), without overflow in int32."""
    span = stop - start
    whole = quotient(span, steps)
    return start + step * whole + quotient(step * (span - whole * steps), steps)


def draw_sample(series: Series, runs: int, whole: bool) -> Sample:
    """All the rows if `whole`, else evenly spread runs."""
    index = indices(runs * RUN)
    if not whole:
        starts = aligned(spread(0, series.n - RUN, indices(runs), runs - 1))
        index = (starts[:, None] + indices(RUN)).ravel()
    return Sample(series.at(index), index, series.n)


def scattered(draw: Array, most: int, size: Array, count: Array) -> Array:
    """For each `draw`, one row from each of `size` equal parts of `count` rows; (most,).

    The rows do not depend on `most`, which grows with any padding.
    """
    place = indices(most)
    start, stop = (spread(0, count, jnp.minimum(place + k, size), size) for k in (0, 1))
    mixed = ((draw * size + place + 1).astype(jnp.uint32) * jnp.uint32(2654435761)) >> 12
    mixed = (mixed * mixed * jnp.uint32(2654435761)) >> 12
    return start + lax.rem(mixed.astype(jnp.int32), jnp.maximum(stop - start, 1))
