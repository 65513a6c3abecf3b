"""The one reader: X and what is given beside it, as a `Record`."""

import numbers
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..models import Model
from .columns import Columns
from .containers import as_columns
from .frames import is_frame
from .order import by_dates, time_order
from .record import NO_PREDICTOR, Record

Parts = dict[str, Columns]  # by their roles, with X first

_FIRST_ROWS = 8  # at which a column must equal y, before all are compared


def is_name(given: Any) -> bool:
    """Whether this names a column, and holds no values."""
    return isinstance(given, str | numbers.Integral)


def names_in(given: Any) -> list[Any] | None:
    """The columns that this names, or None if it holds values."""
    if is_name(given):
        return [given]
    is_list = isinstance(given, list | tuple) or nw.dependencies.is_pandas_index(given)
    return list(given) if is_list and all(isinstance(name, str) for name in given) else None


def _matched(parts: Parts) -> Parts:
    """The parts with their rows paired: by date where they have dates, and else by position."""
    lead = next((part for part in parts.values() if part.times is not None), None)
    paired, index = {}, None
    for role, part in parts.items():
        if lead is not None and part.times is not None and part is not lead:
            part = by_dates(part, lead, role)
        shape, n = part.values.shape, parts["X"].values.shape[0]
        each = "value" if role in ("y", "weights") else "row"
        if shape not in ((n,), (n, 1 if each == "value" else (0, *shape)[-1])):
            raise ValueError(
                f"{role} must have one {each} for each of the {n:,} rows of X; got shape {shape}."
            )
        index = part.pandas_index if index is None else index
        if part.pandas_index is not None and not index.equals(part.pandas_index):
            raise ValueError(
                f"X and {role} have different indexes, so their rows may not match. "
                f"Align them, or pass {role}.to_numpy() to pair the rows by position."
            )
        paired[role] = part
    return paired


def without_y(parts: Parts) -> Parts:
    """With no column of a frame that holds y itself, as in `detect(frame, frame.sales)`."""
    X, y = parts["X"], parts.get("y")
    if not (y and X.names and all(isinstance(part.values, np.ndarray) for part in (X, y))):
        return parts
    columns, wanted = np.atleast_2d(X.values.T), y.values.ravel()
    near = np.isclose(columns[:, :_FIRST_ROWS], wanted[:_FIRST_ROWS], equal_nan=True).all(axis=1)
    same = [
        k for k in near.nonzero()[0].tolist() if np.array_equal(columns[k], wanted, equal_nan=True)
    ]
    return parts | {"X": X.without(set(same)), "y": X.pick(same[:1])} if same else parts


def gathered(X: Any, given: dict[str, Any], by: Sequence[Any] = ()) -> Parts:
    """X and what else is `given`, by values or by names, in the order of the input's rows."""
    named = {role: names for role in given if (names := names_in(given[role])) is not None}
    named |= {"by": list(by)} if by else {}
    whole = as_columns(X, "X", named.get("covariates", ()), list(map(str, by)))
    if len(shape := whole.values.shape) not in (1, 2):
        batch = " For a batch of series, use detect_many or jax.vmap." * (len(shape) > 2)
        raise ValueError(
            f"X must have shape (n,) or (n, p), with rows as time; got {shape}.{batch}"
        )
    places = {role: [whole.place(a, role) for a in dict.fromkeys(named[role])] for role in named}
    parts = {"X": whole.without(set().union(*places.values()))}
    for role, value in given.items():
        if value is not None and role not in named:
            part = parts[role] = as_columns(value, role)
            if part.names == [] and part.times is not None:
                raise TypeError(
                    f"{role} holds only dates. Make them the index or a column of X. For a cycle "
                    'pass seasons, and for a steady rise model="trend".'
                )
    parts |= {role: whole.pick(own) for role, own in places.items() if own}
    parts = _matched(parts) if len(parts) > 1 else parts
    for role, part in parts.items():
        if role == "covariates":
            parts[role] = part.with_indicators()
        elif role != "by":
            part.refuse_text(role)
    return parts


def _predictors(parts: Parts, model: Model) -> Parts:
    """With an X that has a column. Beside y, dates alone are one; without y, X may serve as y."""
    X, n = parts["X"], parts["X"].values.shape[0]
    p = (*X.values.shape, 1)[1]
    if model.needs_y and "y" not in parts:
        if p != 1:
            raise ValueError(
                f"The {type(model).__name__} model needs y: pass it after X, or choose another."
            )
        parts = parts | {"y": X}
    elif p:
        return parts
    elif "y" not in parts or X.names is None:
        raise ValueError(
            "X has no columns of numbers. Pass at least one. If X holds only dates, "
            "detect(dates, x) finds the breaks in a line."
        )
    elif X.labels is not None and X.times is not None:
        return parts | {"X": X._replace(values=X.labels.days()[:, None], names=["days"])}
    return parts | {"X": X._replace(values=np.zeros((n, 1), np.float32), names=[NO_PREDICTOR])}


def recorded(parts: Parts, model: Model) -> Record:
    """Gathered parts in the order of time."""
    found = [part.labels for part in parts.values() if part.times is not None]
    found += [parts[role].labels for role in ("X", "y") if role in parts]
    labels, given = next(filter(None, found), None), parts["X"].values.shape[0]
    if (order := time_order(labels, list(parts.values()), model._timed)) is not None and labels:
        parts, labels = {role: part.at(order) for role, part in parts.items()}, labels[order]
    parts = _predictors(parts, model)
    X, y, covariates, weights = map(parts.get, ("X", "y", "covariates", "weights"))
    assert X is not None
    n, p = (*X.values.shape, 1)[:2]
    record = Record([X.values], n, p, X.names, labels=labels, order=order, given=given)
    if y is not None:
        name = y.names[0] if y.names else None
        record = record._replace(parts=[X.values, y.values], y_name=name)
    if covariates is not None and 0 not in covariates.values.shape:
        values = covariates.values[:].reshape(n, -1)
        record = record._replace(covariates=values, covariate_names=covariates.names)
    if weights is not None:
        if not model._weighs:
            raise ValueError(
                f"The {type(model).__name__} model takes no weights: it says nothing of how an "
                'average of several observations behaves. Leave them out, or pass model="gaussian".'
            )
        record = record._replace(weights=weights.values[:].reshape(n))
    return record


def read(X: Any, y: Any, model: Model, covariates: Any = None, weights: Any = None) -> Record:
    """Check the containers, shapes and labels. No value is judged here, so any may be traced."""
    given = {"y": y, "covariates": covariates, "weights": weights}
    parts = without_y(whole := gathered(X, given))
    record = recorded(parts, model)
    return record._replace(y_in_X=True) if parts is not whole or is_name(y) else record


def as_rows(X: Any, p: int) -> tuple[Any, bool]:
    """X with an axis for rows; and whether it was one row of p columns, without that."""
    if hasattr(X, "keys") or hasattr(X, "columns") or hasattr(X, "dtype") and is_frame(X):
        return X, False
    if (found := as_columns(X, "X")).names is not None or found.levels:
        return X, False
    if len(found.values.shape) != (p > 1):
        return found.values[:], False
    return (found.values[None], True) if found.values.size else (np.empty((0, p)), False)
