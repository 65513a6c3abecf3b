"""What a `Monitor` knows of its stream on the host, and the checks of new rows against that."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..models import Model
from .options import check_response
from .source import Source, is_name, read_source

_MOST_ROWS = 2**31 - 1
_UNNAMED = ["X"], ["0"]  # what a series and a frame without names are taken to have


def checked_rows(source: Source, model: Model, start: int, stop: int) -> np.ndarray:
    """These rows in float64, with y last. Raises if a monitor cannot use one."""
    rows = np.hstack(source.slices(start, stop), dtype=float)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0].tolist()
        where = source.cell_name(start + row, column)
        raise ValueError(
            f"{'X' if column < source.p else 'y'} has a missing or infinite value at {where}. "
            "Fill it, or drop the row."
        )
    if model._response:
        check_response(model, rows[:, -1], first=start)
    return rows


def _known_times(source: Source) -> np.ndarray | None:
    times = None if source.labels is None else source.labels.times
    return None if times is None or np.isnat(times).all() else times[~np.isnat(times)]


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
    def of(cls, source: Source, y: Any, model: Model, offset: Any, unit: Any) -> "Watched":
        """Before the first row of this reference, which has this offset and unit."""
        names = source.parts[0].names
        names = None if names in _UNNAMED or source.bare else names
        return cls(model, names, str(y) if is_name(y) else None, offset, unit)

    def _as_rows(self, X: Any, y: Any) -> tuple[Any, Any]:
        """X and y with an axis for the rows, if they are a single one without."""
        p = len(self.unit) - self.model.needs_y
        if hasattr(X, "to_frame") and np.ndim(X) == 1 and hasattr(X, "infer_objects"):
            if self.names and set(self.names) <= set(map(str, X.index[: 2 * p + 2])):
                X = X.to_frame().T.infer_objects()
        elif not hasattr(X, "columns") and not hasattr(X, "keys") and np.ndim(X) == (p > 1):
            X = np.asarray(X)[None] if np.size(X) else np.empty((0, p))
        named = isinstance(y, str) or y is None or (self.response is not None and is_name(y))
        return X, y if named or np.ndim(y) else np.asarray(y)[None]

    def read(self, X: Any, y: Any) -> Source:
        """New rows, with the reference's columns in its order, and later than all before."""
        X, y = self._as_rows(X, y)
        y = self.response if y is None else y
        if self.model.needs_y != (y is not None) and not self.model._linked:
            had = "had y. Pass it" if y is None else "had no y. Leave it out"
            raise ValueError(f"The reference {had}, or start a new Monitor.")
        source, p = read_source(X, y, self.model), len(self.unit) - self.model.needs_y
        given = source.parts[0]
        if self.names and given.names not in (None, self.names, *_UNNAMED):
            if sorted(given.names) != sorted(self.names) or len(set(self.names)) < p:
                old, new = set(self.names), set(given.names)
                raise ValueError(
                    "The new rows have other columns than the reference: they lack "
                    f"{sorted(old - new)} and add {sorted(new - old)}. Pass the same ones, or "
                    "start a new Monitor."
                )
            source.parts[0] = given.columns([given.names.index(name) for name in self.names])
        if source.p != p:
            raise ValueError(
                f"The reference had {p} columns in X, and the new rows have {source.p}. Pass the "
                "same ones, or start a new Monitor."
            )
        if self.count + source.n > _MOST_ROWS:
            raise ValueError(f"A Monitor counts up to {_MOST_ROWS:,} rows. Start a new one.")
        self.check_dates(source)
        return source

    def check_dates(self, source: Source) -> None:
        """Raise if the rows go back in time."""
        if (times := _known_times(source)) is None:
            return
        if (back := np.flatnonzero(times[1:] < times[:-1])).size:
            raise ValueError(
                f"The dates go back from {times[back[0]]} to {times[back[0] + 1]}. Sort the rows."
            )
        if self.latest is not None and times[0] <= self.latest:
            raise ValueError(
                f"The monitor has already seen the rows up to {self.latest}, and these start at "
                f"{times[0]} (in UTC, if they have a time zone). Pass only later ones."
            )

    def label(self, source: Source, row: int) -> Any:
        """That of a row of the stream, which this source continues."""
        if row < self.count or source.labels is None:
            return self.labels.get(row)
        return source.labels[row - self.count : row - self.count + 1].shown()[0]

    def after(self, source: Source, wanted: Iterable[int]) -> "Watched":
        """With these rows too. Only the labels of the `wanted` ones are kept."""
        rows, times = sorted(set(wanted)), _known_times(source)
        labels = {row: self.labels[row] for row in rows if row in self.labels}
        if source.labels is not None:
            new = np.array([row for row in rows if row >= self.count], int)
            labels.update(zip(new.tolist(), source.labels[new - self.count].shown(), strict=True))
        latest = self.latest if times is None else times[-1]
        return dataclasses.replace(self, count=self.count + source.n, latest=latest, labels=labels)
