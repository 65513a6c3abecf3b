"""Frames and series of any library that narwhals knows, such as pandas, polars and pyarrow."""

import re
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .arrays import as_numbers
from .labels import Labels, holds_dates
from .table import Table

_UNNAMED_LEVEL = re.compile(r"__index_level_\d+__")


class Frame(NamedTuple):
    """A frame taken apart, with its values still as they were."""

    columns: list[tuple[str, Any]]  # names and narwhals series
    n: int
    index: Any = None  # a pandas index
    levels: tuple[tuple[str, Any], ...] = ()  # the columns in which Arrow keeps a pandas index


def take_apart(data: Any, name: str) -> Frame | None:
    """The columns and index of a frame or a series, or None if `data` is neither."""
    names = None
    if isinstance(data, Frame):
        return data
    if nw.dependencies.is_pandas_like_dataframe(data):  # its names may repeat, or not be text
        names = [str(column) for column in data.columns]
        data = data.set_axis([str(k) for k in range(len(names))], axis=1)
    elif nw.dependencies.is_pandas_like_index(data):
        data = data.to_series(index=range(len(data)))
        return Frame([(str(data.name or name), nw.from_native(data, series_only=True))], len(data))
    elif (arrow := nw.dependencies.get_pyarrow()) is not None:
        data = arrow.table(data) if isinstance(data, arrow.RecordBatch) else data
        data = arrow.chunked_array([data]) if isinstance(data, arrow.Array) else data
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    if isinstance(frame, nw.Series):
        return Frame([(str(frame.name or name), frame)], len(frame), nw.maybe_get_index(frame))
    if not isinstance(frame, nw.DataFrame):
        return None
    pairs = list(zip(names or frame.columns, frame.iter_columns(), strict=True))
    stored: list[Any] = []
    if nw.dependencies.is_pyarrow_table(data):
        stored = (data.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [key for key, _ in pairs if key in stored or _UNNAMED_LEVEL.fullmatch(key)]
    columns = [pair for pair in pairs if pair[0] not in stored]
    levels = tuple(pair for pair in pairs if pair[0] in stored)
    return Frame(columns, len(frame), nw.maybe_get_index(frame), levels)


def _holds_dates(column: Any) -> bool:
    if column.dtype in (nw.Date, nw.Datetime):
        return True
    return column.dtype in (nw.Object, nw.Unknown) and holds_dates(column)


def _as_labels(name: str, column: Any) -> Labels:
    """A copy of a column."""
    title = None if _UNNAMED_LEVEL.fullmatch(name) else name
    kind = getattr(getattr(column.to_native(), "type", None), "extension_name", "")
    if column.implementation.is_pyarrow() and kind.startswith("pandas."):  # periods, say
        column = nw.from_native(column.to_native().to_pandas(), series_only=True)
    if column.implementation.is_pandas_like():
        index = nw.get_native_namespace(column).Index(column.to_native(), copy=True)
        return Labels(index, name=title)
    return Labels(np.array(column.to_numpy()), getattr(column.dtype, "time_zone", None), title)


def _index_labels(frame: Frame) -> Labels | None:
    labels = None
    dated = [level for level in frame.levels if _holds_dates(level[1])]
    if dated or len(frame.levels) == 1:
        labels = _as_labels(*(dated or frame.levels)[0])
    elif frame.levels:
        rows = zip(*(column.to_list() for _, column in frame.levels), strict=True)
        labels = Labels(np.fromiter(rows, object, frame.n))
    elif frame.index is not None:
        labels = Labels(frame.index, name=frame.index.name and str(frame.index.name))
    if labels is None or labels.values.dtype.kind not in "iu":
        return labels
    return None if np.array_equal(labels.values, np.arange(frame.n)) else labels


def holds_numbers(column: Any) -> bool:
    """Whether a column has neither text nor categories."""
    if column.dtype in (nw.Object, nw.Unknown):
        return not any(isinstance(value, str) for value in column.to_list())
    return column.dtype not in (nw.String, nw.Categorical, nw.Enum)


def _numbers(column: Any, name: str) -> np.ndarray:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return as_numbers(column.cast(nw.Float64).to_numpy(), name)
    if column.dtype in (nw.Object, nw.Unknown):
        return as_numbers(column.to_numpy(), name)
    raise TypeError(
        f"{name} holds {column.dtype}, not numbers. Convert it to numbers or dates, or drop it."
    )


def _may_name_units(column: Any) -> bool:
    try:
        return 1 < column.n_unique() <= len(column) // 2
    except Exception:  # each library has its own error for values that it cannot compare
        return False


def assemble(frame: Frame, name: str) -> Table:
    """A frame's numbers. Its date column, or else its index, labels the rows."""
    dated = [_holds_dates(column) for _, column in frame.columns]
    if len(dated) == 1 and frame.columns[0][1].dtype == nw.Duration:
        dated = [True]
    dates, columns = (
        [pair for pair, flag in zip(frame.columns, dated, strict=True) if flag is wanted]
        for wanted in (True, False)
    )
    if len(dates) > 1:
        listed = ", ".join(repr(key) for key, _ in dates)
        raise ValueError(
            f"{name} has several date columns ({listed}). Keep one, to label the rows."
        )
    labels = _as_labels(*dates[0]) if dates else _index_labels(frame)
    if dates and labels is not None and labels.times is None:
        raise TypeError(
            f"Column {dates[0][0]!r} of {name} mixes dates with other values. Convert it to dates."
        )
    values = np.empty((frame.n, len(columns)), order="F")
    for k, (key, column) in enumerate(columns):
        try:
            values[:, k] = _numbers(column, f"Column {key!r} of {name}")
        except TypeError as error:
            if not _may_name_units(column):
                raise
            hint = f"If it tells several series apart, pass by={key!r} to detect_many."
            raise TypeError(f"{error} {hint}") from None
    return Table(values, [key for key, _ in columns], labels, frame.index)
