"""The checked rows of one call, in the order of time. They are read in slices of bounded size."""

from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from .._runtime import progress
from .labels import Labels

_SLICE_CELLS = 2**20
NO_PREDICTOR = "(no predictor)"


class Record(NamedTuple):
    """Its arrays are the user's own where their order is right: NumPy's, JAX's or `Stored`."""

    parts: list[Any]  # X, then y if there is one
    n: int
    p: int
    names: list[str] | None = None  # of X's columns
    y_name: str | None = None
    y_in_X: bool = False  # whether y came as a column of X
    labels: Labels | None = None
    covariates: Any = None  # (n, q)
    covariate_names: list[str] | None = None
    weights: Any = None  # (n,)
    order: np.ndarray | None = None  # the input's number for each row, if those differ
    given: int = 0  # the rows of the input then, blank ones too

    @property
    def bare(self) -> bool:
        """Whether X is a column of zeros that stands in for no predictors."""
        return self.names == [NO_PREDICTOR]

    @property
    def width(self) -> int:
        """The columns of X and y together."""
        return self.p + len(self.parts) - 1

    @property
    def times(self) -> Any:
        """`Labels.times`, or None."""
        return None if self.labels is None else self.labels.times

    def need_values(self, *more: Any) -> None:
        """Raise if any of its arrays, or of these, is being traced."""
        leaves = *self.parts, self.covariates, self.weights, *more
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            raise TypeError(
                "An argument is being traced by jit, vmap or grad, and this function needs its "
                "values. Use dcdp_jax.segment, or online, inside JAX transformations."
            )

    def numbered(self, rows: Any) -> Any:
        """The input's numbers for these rows."""
        return rows if self.order is None else self.order[rows]

    def as_given(self, values: Any) -> Any:
        """An entry for each row, in the input's order. A blank row gets the last."""
        if self.order is None:
            return values
        places = np.full(self.given, self.n - 1, np.int32)
        places[self.order] = np.arange(self.n)
        return values[places]

    def slices(self, start: int, stop: int) -> list[np.ndarray]:
        """Rows [start, stop) of each part, as NumPy arrays with two axes."""
        return [np.asarray(part[start:stop]).reshape(stop - start, -1) for part in self.parts]

    def block(self, start: int, stop: int) -> np.ndarray:
        """The same side by side, in float64."""
        return np.hstack(self.slices(start, stop), dtype=float)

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

    def spans(self) -> Iterator[tuple[int, int]]:
        """Row ranges of bounded size that cover the series."""
        step = max(_SLICE_CELLS // self.width, 1)
        for start in range(0, self.n, step):
            progress.report("checking the rows", start / self.n)
            yield start, min(start + step, self.n)
        progress.report("")

    def row_name(self, row: Any) -> str:
        """What a message calls a row."""
        label = "" if self.labels is None else f" ({self.labels.at(row)})"
        return f"row {self.numbered(row)}{label}"

    def refuse(
        self, rows: np.ndarray, bad: np.ndarray, start: int = 0, owner: str = ""
    ) -> NoReturn:
        """Raise the error for the first `bad` cell of a `block`, or of the `owner` "covariates"."""
        row, column = np.argwhere(bad)[0].tolist()
        names = self.covariate_names if owner else self.names
        owner = owner or ("X" if column < self.p else "y")
        where = "" if owner == "y" else f", column {names[column] if names else column!r}"
        raise ValueError(
            f"{owner} has {'a missing' if np.isnan(rows[row, column]) else 'an infinite'} value at "
            f"{self.row_name(start + row)}{where}. Correct it, or drop the row. "
            'With missing="omit", detect skips NaN.'
        )

    def gaps(self, allowed: bool, among: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rows have some NaN, which have only NaN, and each column's first number.

        An infinity raises, and so does a NaN unless it is `allowed`; but only `among` these rows.
        """
        counts, some, only = np.zeros((3, self.n), bool)
        counts[slice(None) if among is None else among] = True
        first = np.full(self.width, np.nan)
        for start, stop in self.spans():
            absent = np.isnan(rows := self.block(start, stop))
            if (bad := (np.isinf(rows) | absent & (not allowed)) & counts[start:stop, None]).any():
                self.refuse(rows, bad, start)
            some[start:stop], only[start:stop] = absent.any(axis=1), absent.all(axis=1)
            first = np.where(np.isnan(first), rows[absent.argmin(0), np.arange(self.width)], first)
        return some, only, first
