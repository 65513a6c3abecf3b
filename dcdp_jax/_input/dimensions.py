"""xarray's `DataArray` and `Dataset`, read as frames along their dimension of time."""

import sys
from typing import Any

import numpy as np

from .arrays import as_numbers
from .columns import Columns
from .dates import holds_dates, read_labels
from .stored import Stored


def is_xarray(data: Any) -> bool:
    """Whether this is a `DataArray` or a `Dataset`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def _by_rows(variable: Any, dim: Any, title: str) -> tuple[Any, list[str] | None]:
    """The variable with time first, and the labels of its other dimension."""
    others = [other for other in variable.dims if other != dim]
    if dim not in variable.dims:
        raise ValueError(f"{title} does not run along {dim!r}, as the rest does. Drop it.")
    if len(others) > 1:
        raise ValueError(
            f"{title} has the dimensions {variable.dims}, and may have only one beside {dim!r}. "
            f"Select from the others, or make them one with .stack(column={others})."
        )
    if not others:
        return variable.variable, None if variable.name is None else [str(variable.name)]
    names = list(map(str, variable[others[0]].to_index())) if others[0] in variable.coords else None
    return variable.variable.transpose(dim, ...), names


def read_xarray(data: Any, owner: str) -> Columns:
    """Time is the dimension that has dates, or is called so, or comes first.

    A `DataArray` that is not in memory yet stays where it is.
    """
    variables = list(data.data_vars.values()) if hasattr(data, "data_vars") else [data]
    if not (dims := [dim for variable in variables for dim in variable.dims]):
        raise ValueError(f"{owner} has no variable that runs along time. Pass at least one.")
    lines = [v for v in (*data.coords.values(), *variables) if v.ndim == 1 and v.dims[0] in dims]
    along = min(
        filter(holds_dates, lines),
        key=lambda v: (v.name != "time", dims.index(v.dims[0]), v.name not in dims),
        default=data["time" if "time" in dims else dims[0]],
    )
    dim, index = along.dims[0], along.variable.to_index()
    labels = read_labels(index.to_flat_index(), str(along.name), owner)
    found = Columns(np.empty((len(index), 0)), [], None if labels.only_count else labels)
    found = found._replace(pandas_index=index if found.labels and found.times is None else None)
    if not (others := [variable for variable in variables if variable is not along]):
        return found
    if others[0] is data:
        values, names = _by_rows(data, dim, owner)
        if getattr(data.variable, "_in_memory", False):
            return found._replace(values=as_numbers(values.values, owner), names=names)
        chunks = values.chunks or (data.encoding.get("preferred_chunks", {}).get(dim),)
        return found._replace(values=Stored(values, owner, chunks), names=names)
    blocks, names = [], []
    for variable in others:
        values, own = _by_rows(variable, dim, title := f"Variable {variable.name!r} of {owner}")
        blocks.append(as_numbers(values.values, title))
        parts = own or list(map(str, range(values.shape[1])))
        names += parts if values.ndim == 1 else [f"{variable.name} {part}" for part in parts]
    return found._replace(values=np.column_stack(blocks), names=names)
