"""Covariates and weights, as values or as names of columns of X."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .containers import as_table
from .dimensions import is_xarray
from .frames import Frame, assemble, holds_numbers, take_apart
from .labels import is_absent
from .table import Table, check_index, refuse_name

_MOST_LEVELS = 1000


def names_in(given: Any) -> list[str] | None:
    """The columns that this names, or None if it holds values."""
    if isinstance(given, Table | Frame):
        return None
    listed = [given] if isinstance(given, str) else given
    is_list = isinstance(listed, list | tuple) or nw.dependencies.is_pandas_like_index(listed)
    return list(listed) if is_list and all(isinstance(name, str) for name in listed) else None


def _indicators(name: str, values: list[Any], order: list[Any] | None) -> dict[str, np.ndarray]:
    """One for each level but the first. They are NaN where the value is missing."""
    seen = {value for value in set(values) if not is_absent(value)}
    levels = [a for a in order if a in seen] if order else sorted(seen, key=str)
    if len(levels) > min(_MOST_LEVELS, len(values) // 2):
        raise ValueError(
            f"The covariate {name!r} has {len(levels):,} different values in {len(values):,} rows, "
            "too many for an indicator each. Convert it to numbers, or merge its levels."
        )
    places = {level: k for k, level in enumerate(levels)}
    codes = np.array([places.get(value, np.nan) for value in values], float)
    return {f"{name}[{level}]": (codes == k) + 0 * codes for level, k in places.items() if k}


def _stacked(columns: dict[str, np.ndarray], n: int, index: Any) -> Table:
    values = np.array(list(columns.values())).reshape(len(columns), n)
    return Table(values.T, list(columns), None, index)


def _of_frame(frame: Frame) -> Table:
    """A frame's numbers, with indicators in place of its text and categories."""
    columns: dict[str, np.ndarray] = {}
    for place, (name, column) in enumerate(frame.columns):
        name = f"{name}_{place}" if name in columns else name
        if holds_numbers(column):
            values = assemble(Frame([(name, column)], frame.n), "covariates").values
            if not values.shape[1]:
                raise TypeError(
                    f"The covariate {name!r} holds dates. Leave it out; for a cycle pass seasons, "
                    'and for a steady rise model="trend".'
                )
            columns[name] = values[:, 0]
        else:
            order: Any = getattr(getattr(column.to_native(), "dtype", None), "categories", None)
            order = list(order) if hasattr(order, "__len__") else None
            columns |= _indicators(name, column.to_list(), order)
    return _stacked(columns, frame.n, frame.index)


def read_covariates(given: Any) -> Table:
    """Their values as numbers."""
    if isinstance(given, np.ndarray) and given.ndim == 1 and names_in(given[:1].tolist()):
        return _stacked(_indicators("covariate", given.tolist(), None), len(given), None)
    frame = None if is_xarray(given) else take_apart(given, "covariates")
    return as_table(given, "covariates") if frame is None else _of_frame(frame)


def split_off(X: Any, covariates: Any, weights: Any) -> tuple[Any, Any, Any]:
    """X without the columns that the other two name, and those two as values."""
    given = {"covariates": covariates, "weights": weights}
    named = {role: names for role in given if (names := names_in(given[role])) is not None}
    if not any(named.values()):
        return X, None if "covariates" in named else covariates, weights
    whole: Any = not is_xarray(X) and take_apart(X, "X") or as_table(X, "X")
    known = whole.names if isinstance(whole, Table) else [name for name, _ in whole.columns]

    def place(name: str, role: str) -> int:
        if known is None or known.count(name) != 1:
            refuse_name(name, known, role, "X")
        return known.index(name)

    def part(places: list[int]) -> Any:
        if isinstance(whole, Table):
            return whole.columns(places)
        return whole._replace(columns=[whole.columns[k] for k in places])

    places = {role: [place(name, role) for name in dict.fromkeys(named[role])] for role in named}
    given |= {role: part(own) for role, own in places.items()}
    rest = sorted(set(range(len(known or ()))).difference(*places.values()))
    return part(rest), given["covariates"], given["weights"]


def check_rows(values: Any, role: str, n: int) -> Any:
    """Covariates or weights as (n, columns)."""
    if values.ndim not in (1, 2) or len(values) != n or role == "weights" and values.size != n:
        raise ValueError(
            f"{role} must have {'one value' if role == 'weights' else 'one row'} for each of the "
            f"{n:,} rows of X; got shape {values.shape}."
        )
    return values[:, None] if values.ndim == 1 else values


def _aligned(table: Table, role: str, n: int, index: Any) -> Table:
    values = check_rows(
        np.asarray(table.values[:] if table.values.shape else table.values), role, n
    )
    check_index(index, table.row_index, role)
    return table._replace(values=values)


class Beside(NamedTuple):
    """What the user gave for each row of the input, beside X and y."""

    covariates: Table | None = None
    weights: np.ndarray | None = None

    @classmethod
    def read(cls, covariates: Any, weights: Any, n: int, index: Any) -> "Beside":
        """Check them against n rows with this pandas index, or with None."""
        if covariates is not None:
            covariates = _aligned(read_covariates(covariates), "covariates", n, index)
            covariates = covariates if covariates.values.size else None
        if weights is not None:
            weights = _aligned(as_table(weights, "weights"), "weights", n, index).values[:, 0]
            check_weights(weights := weights.astype(float))
        return cls(covariates, weights)

    def at(self, rows: np.ndarray) -> "Beside":
        """The same for some of the rows."""
        table, weights = self
        table = None if table is None else Table(table.values[rows], table.names)
        return Beside(table, None if weights is None else weights[rows])

    def usable(self, omits: bool) -> np.ndarray | None:
        """Which rows have weight and covariates; None if all do. NaN raises unless it `omits`."""
        usable = None if self.weights is None or self.weights.all() else self.weights > 0
        if self.covariates is None or np.isfinite((values := self.covariates.values).sum()):
            return usable
        usable = np.ones(len(values), bool) if usable is None else usable
        if (bad := usable[:, None] & (np.isinf(values) if omits else ~np.isfinite(values))).any():
            row, column = np.argwhere(bad)[0].tolist()
            name = repr(self.covariates.names[column]) if self.covariates.names else column
            raise ValueError(
                f"The covariate {name} has a missing or infinite value at row {row}. Fill it, or "
                'set it to NaN and pass missing="omit" to detect, which skips such rows.'
            )
        return usable & ~np.isnan(values).any(axis=1)


def check_weights(weights: np.ndarray) -> None:
    """Raise unless all are finite numbers of 0 or more, and some are positive."""
    if (bad := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))).size:
        value = weights[bad[0]]
        kind = "missing (NaN)" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise ValueError(
            f"weights must be finite numbers of 0 or more, and that of row {bad[0]} is {kind}. "
            "Correct it, or set it to 0 to leave the row out."
        )
    if weights.size and not weights.any():
        raise ValueError("All weights are 0, which leaves no rows. Give some a positive weight.")
