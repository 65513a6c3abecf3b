"""Columns of zeros that fill a series up to a common width, so that nearby widths share programs.

They stand after those of X, and before y. No result may depend on how many there are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import indices

_EXACT = 8  # up to this many columns, the method itself depends on the count


def padded_count(columns: int, step: int) -> int:
    """The next multiple of `step`, or of an eighth of an octave if that is more."""
    step = max(step, 1 << max(columns.bit_length() - 4, 0))
    return -(-columns // step) * step


def is_padded(columns: int) -> bool:
    """Whether so many columns may be padded."""
    return columns > _EXACT


def widened(rows: Array, width: int, has_y: bool) -> Array:
    """Rows (..., d) as (..., width)."""
    if not (spare := width - rows.shape[-1]):
        return rows
    wider = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, spare)])
    if not has_y:
        return wider
    place = indices(width)
    wider = jnp.where(place < rows.shape[-1] - 1, wider, 0)
    return jnp.where(place == width - 1, rows[..., -1:], wider)


def narrowed(values: Any, columns: int, has_y: bool) -> Any:
    """The inverse of `widened`, for an X of so many columns."""
    if values.shape[-1] == columns + has_y:
        return values
    return values[..., (*range(columns), -1)] if has_y else values[..., :columns]


class Real(NamedTuple):
    """Which entries on the last axis of an array are no padding."""

    size: int
    mask: Array | None = None  # None if all are

    @classmethod
    def first(cls, count: Array | None, size: int, last: int = 0) -> "Real":
        """The first `count` entries and the `last` ones, or all if there is no count."""
        if count is None:
            return cls(size)
        return cls(size, (indices(size) < count) | (indices(size) >= size - last))

    @property
    def number(self) -> Any:
        """How many there are, as an int or as a float array."""
        return self.size if self.mask is None else jnp.sum(self.mask, dtype=jnp.float32)

    def part(self, span: slice) -> "Real":
        """The same for a slice of that axis."""
        return Real(len(range(self.size)[span]), None if self.mask is None else self.mask[span])

    def only(self, values: Array, filler: Any = 0) -> Array:
        """The values, with a filler in the padding."""
        if self.mask is None:
            return values
        return jnp.where(self.mask, values, jnp.asarray(filler, values.dtype))

    def mean(self, values: Array) -> Array:
        """The mean along that axis."""
        if self.mask is None or values.shape[-1] == 1:
            return jnp.mean(values, axis=-1)
        return jnp.sum(self.only(values), axis=-1) / self.number
