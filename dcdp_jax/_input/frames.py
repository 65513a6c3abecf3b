"""Frames and series: those of pandas, and of any library that narwhals knows."""

import dataclasses
import decimal
import itertools
import numbers
import re
import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .columns import Columns
from .dates import holds_dates, read_labels
from .labels import Labels, is_absent

# What pandas, polars and Arrow call a column that has no heading.
_UNNAMED = re.compile(r"\s*|Unnamed: [\d.]+|_duplicated_\d+|__index_level_\d+__")
_NUMBER = numbers.Real | decimal.Decimal | np.bool_


class Cells(NamedTuple):
    """A column, or a level of an index, with its values as they were."""

    name: str | None
    values: Any  # a NumPy array, or a pandas series or index
    zone: str | None = None
    categories: Any = None  # if its type has some in an order

    def labels(self, owner: str) -> Labels:
        """The values as those of rows."""
        return read_labels(self.values, self.name, owner, self.zone)


def _coded(cells: Cells, is_key: bool) -> tuple[np.ndarray, list[Any] | None]:
    """A column's numbers; or else each row's place among its levels, and those."""
    values = cells.values
    if values.dtype.kind in "biuf" and not is_key:
        plain = isinstance(values.dtype, np.dtype)
        return np.asarray(values) if plain else values.to_numpy(float, na_value=np.nan), None
    items = values.tolist()
    try:
        seen = {item for item in set(items) if not is_absent(item)}
    except TypeError as error:
        raise TypeError(f"Column {cells.name!r} is nested ({error}). Flatten or drop it.") from None
    if cells.categories is not None:
        levels = [level for level in cells.categories if level in seen]
    elif is_key or not all(isinstance(item, _NUMBER) for item in seen):
        levels = sorted(seen, key=str)
    else:
        return np.array([item if item in seen else np.nan for item in items], float), None
    places = {level: place for place, level in enumerate(levels)}
    return np.array([places.get(item, np.nan) for item in items], float), levels or None


def _of_index(levels: list[Cells], owner: str) -> Labels | None:
    """The labels that an index gives, unless they only count the rows."""
    read = [level.labels(owner) for level in levels]
    if len(read) < 2:
        return next((labels for labels in read if not labels.only_count), None)
    lead = next((level for level in read if level.times is not None), read[0])
    unit = next(level.name or "unit" for level in read if level is not lead)
    lead = dataclasses.replace(lead, counts=True, unit=unit)
    arrays = [level.values for level in read]
    if not isinstance(lead.values, np.ndarray):
        return dataclasses.replace(
            lead, values=sys.modules["pandas"].MultiIndex.from_arrays(arrays)
        )
    if lead.times is not None:
        return lead
    tuples = zip(*(array.tolist() for array in arrays), strict=True)
    return dataclasses.replace(lead, values=np.fromiter(tuples, object))


def _row_labels(dates: list[Cells], index: Labels | None, owner: str) -> Labels | None:
    """Those of the date column, or else of the index."""
    if not dates:
        return index
    labels, names = dates[0].labels(owner), [repr(cells.name) for cells in dates]
    if index is not None and index.times is not None and labels.times is not None:
        first, second = (np.argsort(one.times, kind="stable") for one in (index, labels))
        names += ["the index"] * bool(np.any(first != second))
    if len(names) > 1:
        raise ValueError(
            f"{owner} has several date columns ({', '.join(names)}). Keep one, to order the rows."
        )
    return labels


def assemble(
    columns: list[Cells],
    index: list[Cells],
    n: int,
    owner: str,
    text: Collection[str] = (),
    keys: Collection[str] = (),
) -> Columns:
    """Columns as numbers, with the dates apart. Text of these names is no date; `keys` are text."""
    names = [cells.name for cells in columns]
    columns = columns + [level for level in index if level.name in keys and level.name not in names]
    alone = len(columns) == 1

    def is_time(cells: Cells) -> bool:
        is_text = (
            cells.name in text or cells.categories is not None or alone and owner == "covariates"
        )
        timed = holds_dates(cells.values, not is_text) or alone and cells.values.dtype.kind == "m"
        return timed and cells.name not in keys

    timed = list(map(is_time, columns))
    kept = [cells for cells, flag in zip(columns, timed, strict=True) if not flag]
    labels = _of_index([level for level in index if level.name not in keys], owner)
    labels = _row_labels(list(itertools.compress(columns, timed)), labels, owner)
    found = Columns(np.empty((len(kept), n)).T, [a.name or "" for a in kept], labels, None, {})
    for k, cells in enumerate(kept):
        found.values[:, k], levels = _coded(cells, cells.name in keys)
        if levels:
            found.levels[k] = levels
    return found


def _of_pandas(name: Any, values: Any) -> Cells:
    categories = getattr(values.dtype, "categories", None)
    return Cells(None if name is None else str(name), values, None, categories)


def _of_narwhals(name: str, column: Any, is_key: bool) -> Cells:
    native, dtype = column.to_native(), column.dtype
    if getattr(getattr(native, "type", None), "extension_name", "").startswith("pandas."):
        return _of_pandas(name, native.to_pandas())  # periods, say
    typed = dtype.is_numeric() or dtype in (nw.Boolean, nw.Date, nw.Datetime, nw.Duration)
    if typed and not is_key and dtype not in (nw.Int128, nw.UInt128):
        return Cells(name, column.to_numpy(), getattr(dtype, "time_zone", None))
    categories = dtype.categories if dtype == nw.Enum else None
    return Cells(name, np.fromiter(column.to_list(), object), None, categories)


def _taken_apart(data: Any, owner: str, keys: Collection[str]) -> tuple[list[Cells], list[Cells]]:
    """The columns, and the levels of the index."""
    if nw.dependencies.is_pandas_index(data):
        return [_of_pandas(data.name or owner, data)], []
    if nw.dependencies.is_pandas_dataframe(data) or nw.dependencies.is_pandas_series(data):
        pairs = data.items() if data.ndim == 2 else [(data.name or owner, data)]
        levels = map(data.index.get_level_values, range(data.index.nlevels))
        return [_of_pandas(*pair) for pair in pairs], [_of_pandas(a.name, a) for a in levels]
    names, stored = None, []
    if (arrow := nw.dependencies.get_pyarrow()) is not None:
        data = arrow.chunked_array([data]) if isinstance(data, arrow.Array) else data
        if isinstance(data, arrow.Table | arrow.RecordBatch):  # whose names may repeat
            names = data.column_names
            stored = (data.schema.pandas_metadata or {}).get("index_columns", [])
            data = arrow.table(data.columns, list(map(str, range(len(names)))))
    frame = nw.from_native(data, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{owner} is a lazy frame. Collect it first.")
    if frame.implementation.is_pandas_like():  # its index would be lost
        return _taken_apart(frame.to_pandas(), owner, keys)
    if isinstance(frame, nw.Series):
        return [_of_narwhals(frame.name or owner, frame, False)], []
    pairs = zip(names or frame.columns, frame.iter_columns(), strict=True)
    columns = [_of_narwhals(name, column, name in keys) for name, column in pairs]
    stored = [
        a.name for a in columns if a.name in stored or str(a.name).startswith("__index_level")
    ]
    return [a for a in columns if a.name not in stored], [a for a in columns if a.name in stored]


def is_frame(data: Any) -> bool:
    """Whether this is a frame or a series."""
    library = type(data).__module__.partition(".")[0]
    known = nw.dependencies.is_into_dataframe(data) or nw.dependencies.is_into_series(data)
    return known or library in ("pandas", "polars", "pyarrow") or hasattr(data, "collect_schema")


def read_frame(data: Any, owner: str, text: Collection[str], keys: Collection[str]) -> Columns:
    """A frame, without what saving it as text may have added.

    That is empty columns with no heading, and in front the index that it had.
    """
    columns, index = (
        [a._replace(name=None) if _UNNAMED.fullmatch(a.name or "") else a for a in part]
        for part in _taken_apart(data, owner, keys)
    )
    columns = [a for a in columns if a.name or not all(map(is_absent, a.values))]
    named = [bool(cells.name) for cells in columns]
    saved = columns[: any(named) and not named[0] and not holds_dates(columns[0].values)]
    found = assemble(columns[len(saved) :], index, len(data), owner, text, keys)
    labels = _of_index(saved, owner) if found.labels is None else found.labels
    return found._replace(labels=labels, pandas_index=data.index if hasattr(data, "iloc") else None)
