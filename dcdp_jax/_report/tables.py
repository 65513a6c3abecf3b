"""Columns as a pandas or a polars frame. Neither needs the other, nor pyarrow."""

import contextlib
import importlib
import importlib.util
import re
from typing import Any

import numpy as np

from .._input.dates import read_labels
from .._input.labels import Labels, is_absent, time_zone


def _for_pandas(pandas: Any, column: Any) -> Any:
    if not isinstance(column, Labels):
        return column
    if column.zone is None:
        return column.values
    return pandas.DatetimeIndex(column.values, tz="UTC").tz_convert(time_zone(column.zone))


def _as_text(polars: Any, values: Any) -> Any:
    texts = [None if is_absent(value) else str(value) for value in values]
    return polars.Series(texts, dtype=polars.String)


def _from_numpy(polars: Any, values: np.ndarray) -> Any:
    kind = values.dtype.kind
    if kind in "Mm" and (unit := np.datetime_data(values.dtype)[0]) not in ("ms", "us", "ns"):
        values = values.astype("M8[D]" if kind == "M" and unit in "YMWD" else f"{kind}8[us]")
    return polars.Series(values)


def _for_polars(polars: Any, column: Any) -> Any:
    """What polars has no type for, such as periods and mixed offsets, becomes text."""
    if not isinstance(column, Labels):
        return _from_numpy(polars, column) if isinstance(column, np.ndarray) else column
    values = column.values
    if getattr(values, "nlevels", 1) > 1:
        names = distinct(
            [str(f"level_{k}" if n is None else n) for k, n in enumerate(values.names)]
        )
        levels = (read_labels(values.get_level_values(k), None, "X") for k in range(len(names)))
        parts = (_for_polars(polars, level) for level in levels)
        return polars.DataFrame(dict(zip(names, parts, strict=True))).to_struct()
    if column.zone is None and isinstance(values.dtype, np.dtype) and values.dtype != object:
        return _from_numpy(polars, np.asarray(values))
    items: list[Any] = [None if is_absent(value) else value for value in column.shown().tolist()]
    zones = {str(item.tzinfo) for item in items if getattr(item, "tzinfo", None)}
    if len(zones) == 1 and column.times is not None:
        instants = _from_numpy(polars, column.times).dt.replace_time_zone("UTC")
        with contextlib.suppress(polars.exceptions.PolarsError):
            return instants.dt.convert_time_zone(re.sub("UTC(?=[+-])", "", min(zones)))
    kinds = {type(item) for item in items if item is not None}
    if len(kinds) == 1 and not zones and not hasattr(values, "asfreq"):
        with contextlib.suppress(TypeError, ValueError, polars.exceptions.PolarsError):
            if (series := polars.Series(items)).dtype != polars.Object:
                return series
    return _as_text(polars, items)


def distinct(names: list[str]) -> list[str]:
    """The names, with its place added to each one that has come before."""
    seen: dict[str, None] = {}
    for place, name in enumerate(names):
        while name in seen:
            name = f"{name}_{place}"
        seen[name] = None
    return list(seen)


def frame(columns: dict[str, Any], backend: str | None) -> Any:
    """Arrays, lists and `Labels` of one length as a frame."""
    if backend not in (None, "pandas", "polars"):
        raise ValueError(f"backend must be 'pandas' or 'polars'; got {backend!r}.")
    for name, convert in (("pandas", _for_pandas), ("polars", _for_polars)):
        if backend in (None, name) and importlib.util.find_spec(name):
            library = importlib.import_module(name)
            return library.DataFrame({key: convert(library, c) for key, c in columns.items()})
    raise ImportError(f"A frame needs {backend or 'pandas or polars'}. Install it.")
