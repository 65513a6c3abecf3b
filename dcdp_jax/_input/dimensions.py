"""xarray's `DataArray` and `Dataset`, read as frames along their dimension of time."""

import sys
from typing import Any

import numpy as np

from .arrays import as_numbers
from .labels import Labels, holds_dates
from .stored import Stored
from .table import Table


def is_xarray(data: Any) -> bool:
    """Whether this is a `DataArray` or a `Dataset`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def _holds_dates(variable: Any) -> bool:
    kind = variable.dtype.kind
    return variable.ndim == 1 and (kind == "M" or kind == "O" and holds_dates(variable.values))


def _along(data: Any, variable: Any) -> Labels:
    index = data.indexes.get(variable.name)
    index = variable.variable.to_index().copy(deep=True) if index is None else index
    return Labels(index, name=str(variable.name))


def _time(data: Any, variables: list[Any]) -> tuple[Any, Labels | None]:
    """The dimension that has dates, or is called time, or comes first; and its labels."""
    dims = [dim for variable in variables for dim in variable.dims]
    dated = [
        v for v in (*data.coords.values(), *variables) if _holds_dates(v) and v.dims[0] in dims
    ]
    if dated:
        dates = min(
            dated, key=lambda v: (v.name != "time", dims.index(v.dims[0]), v.name not in dims)
        )
        return dates.dims[0], _along(data, dates)
    dim = "time" if "time" in dims else dims[0]
    if dim not in data.coords or np.array_equal(data[dim], np.arange(data.sizes[dim])):
        return dim, None
    return dim, _along(data, data[dim])


def _by_rows(variable: Any, dim: Any, name: str) -> tuple[Any, list[str] | None]:
    """The variable with time first, and the labels of its other dimension."""
    if dim not in variable.dims:
        raise ValueError(f"{name} does not run along {dim!r}, as the rest does. Drop it.")
    others = [other for other in variable.dims if other != dim]
    if len(others) > 1:
        raise ValueError(
            f"{name} has the dimensions {variable.dims}, and may have only one beside {dim!r}. "
            f"Select from the others, or make them one with .stack(column={others})."
        )
    named = others and others[0] in variable.coords
    names = [str(value) for value in variable[others[0]].to_index()] if named else None
    return variable.variable.transpose(dim, ...), names


def _of_dataset(data: Any, name: str) -> Table:
    variables = list(data.data_vars.values())
    if not any(variable.ndim for variable in variables):
        raise ValueError(f"{name} has no variable that runs along time. Pass at least one.")
    dim, labels = _time(data, variables)
    blocks, names = [np.empty((data.sizes[dim], 0))], []
    for variable in variables:
        if labels is not None and str(variable.name) == labels.name:
            continue
        title = f"Variable {variable.name!r} of {name}"
        values, parts = _by_rows(variable, dim, title)
        blocks.append(as_numbers(values.values, title))
        if values.ndim == 1:
            names.append(str(variable.name))
        else:
            names += [f"{variable.name} {part}" for part in parts or range(values.shape[1])]
    return Table(np.column_stack(blocks), names, labels, data.indexes.get(dim))


def read_xarray(data: Any, name: str) -> Table:
    """A `DataArray` that is not in memory yet stays where it is."""
    if hasattr(data, "data_vars"):
        return _of_dataset(data, name)
    if not data.ndim:
        return Table(as_numbers(data.values, name))
    dim, labels = _time(data, [data])
    index = data.indexes.get(dim)
    if _holds_dates(data):
        return Table(np.empty((len(data), 0)), [], Labels(data.variable.to_index()), index)
    values, names = _by_rows(data, dim, name)
    if data.ndim == 1 and data.name is not None:
        names = [str(data.name)]
    if getattr(data.variable, "_in_memory", False):
        return Table(as_numbers(values.values, name), names, labels, index)
    preferred = data.encoding.get("preferred_chunks", {}).get(dim)
    return Table(Stored(values, name, values.chunks or (preferred,)), names, labels, index)
