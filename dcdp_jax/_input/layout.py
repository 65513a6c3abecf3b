"""Warnings that the rows are not one series in the order of time."""

import re

import numpy as np

from .source import Source

_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_LOOKED_AT = 4096


def _unit_column(source: Source, times: np.ndarray) -> str | None:
    """The name of a column or index level whose values tell the rows of each date apart."""
    labels, table, size = source.labels, source.parts[0], min(source.n, _LOOKED_AT)
    assert labels is not None
    rows = np.sort(np.argsort(times, kind="stable")[:size])
    index, candidates = labels.values, {}
    if getattr(index, "nlevels", 1) > 1:
        candidates = {
            name: codes[rows] for name, codes in zip(index.names, index.codes, strict=True)
        }
    if table.names and isinstance(table.values, np.ndarray):
        candidates |= dict(zip(table.names, table.values[rows].reshape(size, -1).T, strict=True))
    dates = times[rows].astype(np.int64).tolist()
    for name, values in candidates.items():
        if name is not None and len(np.unique(values)) <= size // 2:
            if len(set(zip(dates, values.tolist(), strict=True))) == size:
                return name
    return None


def _dates(source: Source, times: np.ndarray) -> list[str]:
    rows = np.flatnonzero(~np.isnat(times))
    known = times[rows]
    back = np.flatnonzero(known[1:] < known[:-1])
    ordered = np.sort(known) if back.size else known
    same = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    if (shared := np.count_nonzero(same[1:] | same[:-1])) > source.n / 2:
        return [
            f"{shared:,} of {source.n:,} rows share their date with another, as in a long frame "
            "of several units. The rows are taken as one series, in the order given. To search "
            f"each unit, use detect_many(frame, by={_unit_column(source, times) or 'unit'!r}); to "
            "search them together, pivot to one column for each."
        ]
    if not back.size:
        return []
    reverse = np.all(known[1:] <= known[:-1])
    how = "newest first" if reverse else f"out of order at row {rows[back[0] + 1]}"
    return [f"The dates are {how}. Rows are taken in the order given; sort them by date first."]


def transposed(source: Source) -> str:
    """The warning for a series that seems to run along its columns."""
    return (
        f"X has {source.n:,} rows and {source.p:,} columns, and rows are time. If time runs along "
        "the columns, pass the transpose, X.T."
    )


def may_be_transposed(source: Source) -> bool:
    """Whether X is a short, wide table with nothing to say that its rows are time."""
    undated = source.labels is None or source.labels.times is None
    return undated and source.width == source.p >= max(5 * source.n, 50) and source.n <= 100


def layout_notes(source: Source) -> list[str]:
    """What the shape and the labels give cause to warn about."""
    if source.labels is not None and (times := source.labels.times) is not None:
        return _dates(source, times)
    names = source.parts[0].names or []
    dated_columns = len(names) > source.n and all(map(_DATE.fullmatch, names))
    few_rows = may_be_transposed(source) and source.n <= 10 and source.p >= 10 * source.n
    return [transposed(source)] * (dated_columns or few_rows)
