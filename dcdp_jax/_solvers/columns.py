"""Columns of zeros that fill a series up to a common width, so that nearby widths share programs.

They stand after those of X, and before y. No result may depend on how many there are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import indices

# Up to this many columns, the method itself depends on the count. From there on, a change can be
# sparse, and a common factor can be told from the columns.
FEW = 8


def padded_count(columns: int, step: int) -> int:
    """The next multiple of `step`, or of an eighth of an octave if that is more."""
    step = max(step, 1 << max(columns.bit_length() - 4, 0))
    return -(-columns // step) * step


def is_padded(columns: int) -> bool:
    """Whether so many columns may be padded."""
    return columns > FEW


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
    variables: Array | None = None  # the columns of X; None if nothing is padded
    columns: np.ndarray | None = None  # the one that each entry belongs to, if not its own place

    @property
    def mask(self) -> Array:
        """True for each, if there is padding."""
        places = indices(self.size) if self.columns is None else self.columns.astype(np.int32)
        return jnp.less(places, self.variables)  # type: ignore[arg-type]

    @property
    def number(self) -> Any:
        """How many there are, as an int or as a float array."""
        if self.variables is None:
            return self.size
        if self.columns is None:
            return self.variables.astype(jnp.float32)
        return jnp.sum(self.mask, dtype=jnp.float32)

    def part(self, span: slice) -> "Real":
        """The same for a slice of that axis."""
        size = len(range(self.size)[span])
        if size == self.size:
            return self
        columns = np.arange(self.size) if self.columns is None else self.columns
        return Real(size, self.variables, columns[span])

    def only(self, values: Array, filler: Any = 0) -> Array:
        """The values, with a filler in the padding."""
        if self.variables is None:
            return values
        return jnp.where(self.mask, values, jnp.asarray(filler, values.dtype))

    def mean(self, values: Array) -> Array:
        """The mean along that axis."""
        if self.variables is None or values.shape[-1] == 1:
            return jnp.mean(values, axis=-1)
        return jnp.sum(self.only(values), axis=-1) / self.number
