"""What a `Monitor` knows of its stream on the host, and the checks of new rows against that."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._input.options import named_model
from .._input.reading import as_rows, gathered, is_name, recorded
from .._input.record import Record
from .._input.values import check_response
from ..models import Model

_LEAST_PATIENCE = 100
_MOST_ROWS = 2**31 - 1
_UNNAMED = ["X"], ["0"]  # what a series and a frame without names are taken to have


def check_patience(patience: Any) -> float:
    """It as a float."""
    if not isinstance(patience, numbers.Real) or not _LEAST_PATIENCE <= float(patience) < math.inf:
        raise ValueError(
            "patience is the mean number of rows between false alerts, and must be a fixed, finite "
            f"number of at least {_LEAST_PATIENCE}; got {patience!r}."
        )
    return float(patience)


def check_watchable(model: str | Model) -> None:
    """Raise unless each row has scores of its own under this model."""
    if (chosen := named_model(model))._unwatched:
        name = type(chosen).__name__
        raise ValueError(f"A monitor cannot use the {name} model. {chosen._unwatched}")


def check_columns(record: Record, p: int) -> None:
    """Raise unless new rows have the reference's p columns."""
    if record.p != p:
        raise ValueError(
            f"The reference had {p} columns in X, and the new rows have {record.p}. Pass the same "
            "ones, or start anew."
        )


def checked_rows(record: Record, model: Model, start: int, stop: int) -> np.ndarray:
    """These rows in float64, with y last. Raises if a monitor cannot use one."""
    if (bad := ~np.isfinite(rows := record.block(start, stop))).any():
        record.refuse(rows, bad, start)
    if model._response:
        check_response(record, model, rows[:, -1], start=start)
    return rows


@dataclasses.dataclass(frozen=True)
class Watched:
    """A stream so far."""

    model: Model
    names: list[str] | None  # of X's columns
    response: str | None  # the name of the column that holds y, if the reference named it
    offset: np.ndarray  # (width,): the monitor gets (rows - offset) / unit
    unit: np.ndarray
    count: int = 0  # of the rows
    latest: Any = None  # the last date among them, as in `Labels.times`
    labels: dict[int, Any] = dataclasses.field(default_factory=dict)  # of rows that may be changes

    @classmethod
    def of(cls, record: Record, model: Model, offset: Any, unit: Any) -> "Watched":
        """Before the first row of this reference, which has this offset and unit."""
        names = None if record.names in _UNNAMED or record.bare else record.names
        return cls(model, names, record.y_name if record.y_in_X else None, offset, unit)

    def read(self, X: Any, y: Any) -> Record:
        """New rows, with the reference's columns in its order, and later than all before."""
        p = len(self.unit) - self.model.needs_y
        if hasattr(X, "infer_objects") and X.ndim == 1:
            if self.names and set(self.names) <= set(map(str, X.index[: 2 * p + 2])):
                X = X.to_frame().T.infer_objects()
        if not (y is None or isinstance(y, str) or np.ndim(y) or is_name(y) and self.response):
            y = [y]
        X = as_rows(X, p)[0]
        y = self.response if y is None else y
        if self.model.needs_y != (y is not None) and not self.model._linked:
            had = "had y. Pass it" if y is None else "had no y. Leave it out"
            raise ValueError(f"The reference {had}, or start a new Monitor.")
        parts = gathered(X, {"y": y})
        if not (given := parts["X"]).values.shape[0]:  # its columns have no types to go by
            return Record([], 0, p)
        if given.names and self.response in given.names:
            given = parts["X"] = given.without({given.names.index(self.response)})
        if self.names and given.names and given.names not in (self.names, *_UNNAMED):
            if sorted(given.names) != sorted(self.names) or len(set(self.names)) < p:
                old, new = set(self.names), set(given.names)
                raise ValueError(
                    "The new rows have other columns than the reference: they lack "
                    f"{sorted(old - new)} and add {sorted(new - old)}. Pass the same ones, or "
                    "start a new Monitor."
                )
            parts["X"] = given.pick([given.names.index(name) for name in self.names])
        record = recorded(parts, self.model)
        record.need_values()
        check_columns(record, p)
        if self.count + record.n > _MOST_ROWS:
            raise ValueError(f"A Monitor counts up to {_MOST_ROWS:,} rows. Start a new one.")
        if record.times is not None:
            times = record.times[~np.isnat(record.times)]
            times = times if self.latest is None else np.append(self.latest, times)
            for k in np.flatnonzero(times[1:] <= times[:-1]):
                raise ValueError(
                    f"The monitor has already seen the rows up to {times[k]}, and the next is at "
                    f"{times[k + 1]} (in UTC, if they have a time zone). Pass only later ones."
                )
        return record

    def label(self, record: Record, row: int) -> Any:
        """That of a row of the stream, which this record continues."""
        if row < self.count or record.labels is None:
            return self.labels.get(row)
        return record.labels.at(row - self.count)

    def after(self, record: Record, wanted: Iterable[int]) -> "Watched":
        """With these rows too. Only the labels of the `wanted` ones are kept."""
        rows = sorted(set(wanted))
        labels = {row: self.labels[row] for row in rows if row in self.labels}
        if record.labels is not None:
            new = np.array([row for row in rows if row >= self.count], int)
            labels.update(zip(new.tolist(), record.labels[new - self.count].shown(), strict=True))
        latest = self.latest if record.times is None else record.times[-1]
        return dataclasses.replace(self, count=self.count + record.n, latest=latest, labels=labels)
