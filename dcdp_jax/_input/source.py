"""X and y as the user holds them, read in slices of bounded size."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from .frames import Table, as_numbers, as_table, is_lazy
from .options import check_shapes

# Rows are converted in slices of about this many cells.
_SLICE_CELLS = 2**20
_PROBES = 9  # rows looked at to choose each column's offset and unit


@dataclasses.dataclass
class Source:
    """X and y as the user holds them."""

    parts: list[Table]  # X, then y if there is one
    n: int
    p: int

    @property
    def width(self) -> int:
        """The columns of X and y together."""
        return self.p + len(self.parts) - 1

    def slices(self, start: int, stop: int) -> list[np.ndarray]:
        """Rows [start, stop) of each part, as NumPy arrays with two axes."""
        blocks = (as_numbers(part.values[start:stop], "X") for part in self.parts)
        return [block.reshape(stop - start, -1) for block in blocks]

    def spans(self) -> Iterator[tuple[int, int]]:
        """Row ranges of bounded size that cover the series."""
        step = max(_SLICE_CELLS // self.width, 1)
        return ((start, min(start + step, self.n)) for start in range(0, self.n, step))

    def probe(self) -> np.ndarray:
        """A few rows from all over the series."""
        places = np.arange(_PROBES) * (self.n - 1) // (_PROBES - 1)
        if any(is_lazy(part.values) for part in self.parts):
            return np.vstack(
                [np.hstack(self.slices(k, k + 1)) for k in places.tolist()], dtype=float
            )
        picked = [np.asarray(part.values[places]).reshape(_PROBES, -1) for part in self.parts]
        return np.concatenate(picked, axis=1, dtype=float)

    def largest(self, offset: np.ndarray) -> np.ndarray:
        """Each column's greatest finite distance from `offset`, from a pass over all rows."""
        sizes = (
            np.abs(np.hstack(self.slices(*span), dtype=float) - offset) for span in self.spans()
        )
        return np.max([size.max(0, where=np.isfinite(size), initial=0) for size in sizes], axis=0)

    def refuse_cell(self, row: int, column: int, value: float) -> NoReturn:
        """Raise the error for a cell that is not a finite number."""
        names, labels = self.parts[0].names, self.parts[0].labels
        where = f"row {row}" + ("" if labels is None else f" ({labels[row]})")
        if column < self.p:
            where += f", column {repr(names[column]) if names else column}"
        name = "X" if column < self.p else "y"
        if np.isnan(value):
            raise ValueError(
                f"{name} has a missing value (NaN) at {where}. "
                'Fill it, or pass missing="omit" to detect, which skips missing values.'
            )
        raise ValueError(
            f"{name} has an infinite value at {where}. "
            'Correct it, or set it to NaN and pass missing="omit" to detect.'
        )

    def gaps(self, allowed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rows have some NaN, which have only NaN, and each column's first number."""
        some, only = np.zeros(self.n, bool), np.zeros(self.n, bool)
        first = np.full(self.width, np.nan)
        for start, stop in self.spans():
            rows = np.hstack(self.slices(start, stop), dtype=float)
            absent = np.isnan(rows)
            bad = np.isinf(rows) if allowed else ~np.isfinite(rows)
            if bad.any():
                row, column = np.unravel_index(np.argmax(bad), bad.shape)
                self.refuse_cell(start + int(row), int(column), rows[row, column])
            some[start:stop], only[start:stop] = absent.any(axis=1), absent.all(axis=1)
            first = np.where(np.isnan(first), rows[absent.argmin(0), np.arange(self.width)], first)
        return some, only, first


def read_source(X: Any, y: Any) -> Source:
    """Check the containers, shapes and indexes of X and y."""
    parts = [as_table(X, "X")] + ([] if y is None else [as_table(y, "y")])
    shapes = [tuple(part.values.shape) for part in parts]
    n, p = check_shapes(shapes[0], None if y is None else shapes[1])
    first, last = parts[0].row_index, parts[-1].row_index
    if first is not None and last is not None and not first.equals(last):
        raise ValueError(
            "X and y have different indexes, so their rows may not match. "
            "Align them, or pass y.to_numpy() to pair the rows by position."
        )
    return Source(parts, n, p)
