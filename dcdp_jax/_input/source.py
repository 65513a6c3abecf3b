"""X and y as the user holds them, read in slices of bounded size."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from ..models import Model
from . import progress
from .containers import as_table
from .dimensions import is_xarray
from .labels import Labels
from .options import check_response_alone, check_shapes
from .stored import Stored
from .table import Table, check_index

# Rows are converted in slices of about this many cells.
_SLICE_CELLS = 2**20
_PROBES = 9  # rows looked at to choose each column's offset and unit
_NONE = "(no predictor)"


@dataclasses.dataclass
class Source:
    """X and y as the user holds them."""

    parts: list[Table]  # X, then y if there is one
    n: int
    p: int

    @property
    def bare(self) -> bool:
        """Whether X is a column of zeros that stands in for no predictors."""
        return self.parts[0].names == [_NONE]

    @property
    def width(self) -> int:
        """The columns of X and y together."""
        return self.p + len(self.parts) - 1

    @property
    def labels(self) -> Labels | None:
        """Those of X's rows, or else of y's."""
        return next((part.labels for part in self.parts if part.labels is not None), None)

    def holding(self, *values: Any) -> "Source":
        """The same with other values for each part."""
        pairs = zip(self.parts, values, strict=True)
        return Source([part._replace(values=new) for part, new in pairs], self.n, self.p)

    def slices(self, start: int, stop: int) -> list[np.ndarray]:
        """Rows [start, stop) of each part, as NumPy arrays with two axes."""
        blocks = (np.asarray(part.values[start:stop]) for part in self.parts)
        return [block.reshape(stop - start, -1) for block in blocks]

    def convert(
        self, offset: np.ndarray, unit: np.ndarray, start: int, stop: int, out: np.ndarray
    ) -> None:
        """Write (rows [start, stop) - offset) / unit into `out`, with y in its last column."""
        scaled, shifted, spans = (unit != 1).any(), offset.any(), (slice(self.p), slice(-1, None))
        with np.errstate(over="ignore", invalid="ignore"):
            for block, span in zip(self.slices(start, stop), spans, strict=False):
                if scaled:
                    out[:, span] = (block - offset[span]) / unit[span]
                elif shifted:
                    np.subtract(block, offset[span], out=out[:, span], casting="unsafe")
                else:
                    out[:, span] = block

    def spans(self, stage: str = "checking the rows") -> Iterator[tuple[int, int]]:
        """Row ranges of bounded size that cover the series."""
        step = max(_SLICE_CELLS // self.width, 1)
        for start in range(0, self.n, step):
            progress.report(stage, start / self.n)
            yield start, min(start + step, self.n)
        progress.report("")

    def probe(self) -> np.ndarray:
        """A few rows from all over the series."""
        places = np.arange(_PROBES) * (self.n - 1) // (_PROBES - 1)
        if isinstance(self.parts[0].values, Stored):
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

    def cell_name(self, row: int, column: int) -> str:
        """What a message calls a cell."""
        names, labels = self.parts[0].names, self.labels
        where = f"row {row}" + ("" if labels is None else f" ({labels[row : row + 1].shown()[0]})")
        if column < self.p:
            where += f", column {repr(names[column]) if names else column}"
        return where

    def refuse_cell(self, row: int, column: int, value: float) -> NoReturn:
        """Raise the error for a cell that is not a finite number."""
        name, where = "X" if column < self.p else "y", self.cell_name(row, column)
        if np.isnan(value):
            raise ValueError(
                f"{name} has a missing value (NaN) at {where}. "
                'Fill it, or pass missing="omit" to detect, which skips missing values.'
            )
        raise ValueError(
            f"{name} has an infinite value at {where}. "
            'Correct it, or set it to NaN and pass missing="omit" to detect.'
        )

    def gaps(self, allowed: bool, among: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rows have some NaN, which have only NaN, and each column's first number.

        An infinity raises, and so does a NaN unless it is `allowed`; but only `among` these rows.
        """
        counts = np.zeros(self.n, bool)
        counts[slice(None) if among is None else among] = True
        some, only = np.zeros(self.n, bool), np.zeros(self.n, bool)
        first = np.full(self.width, np.nan)
        for start, stop in self.spans():
            rows = np.hstack(self.slices(start, stop), dtype=float)
            absent = np.isnan(rows)
            bad = np.isinf(rows) if allowed else ~np.isfinite(rows)
            if (bad := bad & counts[start:stop, None]).any():
                row, column = np.unravel_index(np.argmax(bad), bad.shape)
                self.refuse_cell(start + int(row), int(column), rows[row, column])
            some[start:stop], only[start:stop] = absent.any(axis=1), absent.all(axis=1)
            first = np.where(np.isnan(first), rows[absent.argmin(0), np.arange(self.width)], first)
        return some, only, first


def is_name(y: Any) -> bool:
    """Whether y names a column, and holds no values."""
    return isinstance(y, str | numbers.Integral)


def _is_time(table: Table) -> bool:
    return table.names == [] and table.labels is not None and table.labels.times is not None


def _no_predictors(table: Table) -> Table:
    return table._replace(values=np.zeros((table.values.shape[0], 1), np.float32), names=[_NONE])


def read_tables(X: Any, y: Any) -> list[Table]:
    """X, and y if there is one, with shapes and indexes checked. Dates alone count as time."""
    parts = [as_table(X, "X")]
    if is_name(y) and (isinstance(y, str) or parts[0].names is not None):
        parts = list(parts[0].split_off(y))
    elif y is not None:
        parts.append(as_table(y, "y"))
    if _is_time(parts[-1]):
        raise TypeError(
            f"{'X' if y is None else 'y'} holds only dates. Pass them as the index or a column of "
            "a frame of numbers, or use detect(dates, x) to find the breaks in a line."
        )
    if _is_time(parts[0]) and parts[0].labels is not None:
        parts[0] = parts[0]._replace(values=parts[0].labels.days()[:, None], names=["days"])
    if y is not None and parts[0].names == []:
        parts[0] = _no_predictors(parts[0])
    check_shapes(tuple(parts[0].values.shape), None if y is None else tuple(parts[1].values.shape))
    if is_xarray(X) != is_xarray(y) and None in (parts[0].labels, parts[-1].labels):
        return parts  # one of them only counts its rows
    check_index(parts[0].row_index, parts[-1].row_index, "y")
    return parts


def read_source(X: Any, y: Any, model: Model) -> Source:
    """Check the containers, shapes and indexes of X and y. A single column may serve as y."""
    parts = read_tables(X, y)
    n, p = check_shapes(tuple(parts[0].values.shape), None)
    if model.needs_y and y is None:
        check_response_alone(model, p)
        parts.insert(0, _no_predictors(parts[0]))
    return Source(parts, n, p)
