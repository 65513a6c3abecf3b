"""The order of rows: that of their dates, or else the user's. What is ambiguous is refused."""

from typing import NoReturn

import numpy as np

from .columns import Columns
from .labels import Labels

_LOOKED_AT = 4096  # rows, for a column that names units
_YEARS = 1500, 2200
_CALENDAR_NAMES = "year", "month", "day", "date", "time", "period"


def blank_rows(parts: list[Columns], among: np.ndarray) -> np.ndarray:
    """Those `among` the rows that hold no value, as a spreadsheet's stray separators leave them."""
    arrays = [part.values for part in parts if isinstance(part.values, np.ndarray)]
    for values in arrays:
        among = among[np.isnan(np.column_stack([values[among]])).all(axis=1)]
    return among if arrays else among[:0]


def _are_distinct(times: np.ndarray) -> bool:
    ordered = np.sort(times)
    return not np.any(ordered[1:] == ordered[:-1])


def by_dates(part: Columns, lead: Columns, role: str) -> Columns:
    """A part with dates of its own, in the order of the lead's rows."""
    ours, theirs = lead.times, part.times
    alike = ours.dtype.kind == theirs.dtype.kind
    if alike and np.array_equal(ours, theirs, equal_nan=True):
        # Where dates repeat, only the indexes can say that the rows belong together.
        return part._replace(pandas_index=None) if _are_distinct(ours) else part
    undated = np.flatnonzero(np.isnat(theirs))
    order = np.argsort(theirs)[: len(theirs) - len(undated)]
    wanted, known = np.sort(ours[ours == ours]), theirs[order]
    if not alike or (odd := np.setxor1d(wanted, known)).size:
        cause = f"only one has {odd[0] if alike else 'dates'}"
    elif len(wanted) != len(known) or not _are_distinct(known):
        cause = "their dates repeat, and come in different orders"
    elif len(blank_rows([part], undated)) < len(undated):
        cause = f"a row of {role} has no date"
    else:
        part = part.at(order[np.searchsorted(known, ours).clip(max=len(order) - 1)])
        return part._replace(values=np.where(np.isnat(ours), np.nan, part.values.T).T)
    raise ValueError(
        f"The rows of {role} cannot be matched with the others by date: {cause}. Join them in one "
        "frame, or pass its values alone to pair the rows by position."
    )


def _unit_column(X: Columns, times: np.ndarray, rows: np.ndarray) -> str | None:
    """The name of a column that tells the rows of each date apart, and has few other values."""
    _, dates, counts = np.unique(times, return_inverse=True, return_counts=True)
    if X.names and 4 * len(counts) <= 3 * len(times):
        rows = rows[: max(_LOOKED_AT, 2 * counts.max())]
        for name, values in zip(X.names, np.atleast_2d(X.values[rows].T), strict=True):
            units, places = np.unique(values, return_inverse=True)
            pairs = dates[: len(rows)] * len(units) + places
            if len(units) < 2 * counts.max() and len(np.unique(pairs)) == len(rows):
                return name
    return None


def _check_repeats(X: Columns, labels: Labels, rows: np.ndarray, in_order: bool) -> None:
    """Rows may share a date if they come `in_order`, and are of one unit and of one export."""
    times = labels.times[rows]
    if not (again := np.flatnonzero(times[1:] == times[:-1]) + 1).size:
        return
    unit, overlap = labels.unit, 2 * len(again) < len(rows) and bool(np.all(np.diff(again) == 2))
    if isinstance(X.values, np.ndarray):
        unit = unit or _unit_column(X, times, rows)
        overlap |= np.array_equal(X.values[rows[again]], X.values[rows[again - 1]], equal_nan=True)
    if in_order and not overlap and unit is None:
        return
    first, last = (labels.at(rows[k]) for k in again[[0, -1]])
    remedy = (
        f"To search each unit, use detect_many(frame, by={unit!r}); to search them together, pivot "
        "to one column for each."
        if unit
        else "If exports overlap, drop the duplicates. If each date has several units, use "
        "detect_many with by=."
    )
    raise ValueError(
        f"{len(again):,} row(s) repeat a date, from {first} to {last}. {remedy} If they are one "
        "series, give each row its own time, or drop the dates to keep the order given."
    )


def _refuse_undated(row: int) -> NoReturn:
    raise ValueError(
        f"Row {row} has values and no date, so its place in time is not known. Drop it if it is a "
        "total or a note, or else give it a date."
    )


def _is_calendar(numbers: np.ndarray) -> bool:
    """Whether these look like 2024, 202407 or 20240719."""
    ends = numbers.min(), numbers.max()
    return any(_YEARS[0] * k <= ends[0] and ends[1] < _YEARS[1] * k for k in (1, 100, 10_000))


def _refuse_falling_column(X: Columns) -> None:
    """A frame without an index keeps its years in a column, which would be searched as data."""
    for k, name in enumerate(X.names or () if isinstance(X.values, np.ndarray) else ()):
        if name.lower() in _CALENDAR_NAMES and len(own := X.pick([k]).values[:, 0]) > 2:
            if np.all(own[1:] <= own[:-1]) and own[-1] < own[0] and _is_calendar(own):
                raise ValueError(
                    f"The column {name!r} descends. If it is time, sort the rows by it, and make "
                    "it the index or a column of dates. If it is not, rename it."
                )


def time_order(labels: Labels | None, parts: list[Columns], timed: bool) -> np.ndarray | None:
    """The rows to search, in order; None if those are all, as given. X is the first of the parts.

    A model that is `timed` takes numeric labels for time.
    """
    if labels is None or labels.times is None:
        _refuse_falling_column(parts[0])
    if labels is None or (marks := labels.marks) is None or np.all(marks[1:] > marks[:-1]):
        return None
    rows = np.delete(np.arange(len(marks)), blank_rows(parts, np.flatnonzero(marks != marks)))
    undated, known = rows[marks[rows] != marks[rows]], marks[marks == marks]
    rises, falls = np.all(known[1:] >= known[:-1]), np.all(known[1:] <= known[:-1])
    if labels.times is not None:
        # Sorting a frame leaves the rows without a date at its end, and that is where totals are.
        if undated.size and (not rises or undated[-1] == rows[-1]):
            _refuse_undated(undated[-1])
        if not rises:
            rows = rows[::-1] if falls else rows[np.argsort(marks[rows])]
        _check_repeats(parts[0], labels, rows, bool(rises or falls))
    elif labels.name is not None and not rises and (falls or timed or _is_calendar(known)):
        raise ValueError(
            f"The index {labels.name!r} {'descends' if falls else 'is out of order'}. If it is "
            "time, sort it first, as with sort_index(). To search the rows in the order given, "
            "drop it, as with reset_index(drop=True)."
        )
    return None if rises and len(rows) == len(marks) else rows
