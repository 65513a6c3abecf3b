"""Whatever holds the user's numbers, as a `Table`."""

from typing import Any

import jax
import numpy as np

from .addresses import is_hdf5
from .arrays import as_array, as_numbers, check_kind, on_one_device
from .dimensions import is_xarray, read_xarray
from .frames import Frame, assemble, take_apart
from .labels import Labels
from .stored import Stored, is_lazy
from .table import Table
from .tensors import from_tensor, is_tensor


def is_mapping(data: Any) -> bool:
    """Whether this holds arrays by name, as a dict or a group in an HDF5 or Zarr file does."""
    kind = type(data)
    return hasattr(kind, "keys") and hasattr(kind, "__getitem__") and not hasattr(data, "shape")


def refuse_unreadable(data: Any, name: str) -> None:
    """Raise the error for an object that would fail obscurely, or be misread."""
    if is_hdf5(data) and not data:
        raise ValueError(
            f"{name} belongs to an HDF5 file that is closed. Keep it open for the call."
        )
    if type(data).__name__.endswith("GroupBy"):
        raise TypeError(
            f'{name} is a grouped frame. Pass the frame itself: detect_many(frame, by="column").'
        )
    if hasattr(type(data), "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")


def _of_array(data: Any, name: str) -> Table:
    values = as_array(data, name)
    one_column = values.ndim and values.shape[1:] in ((), (1,))
    if one_column and values.dtype.kind in "MmO" and not np.ma.isMaskedArray(values):
        if (labels := Labels(values.flatten())).times is not None:
            return Table(np.empty((len(values), 0)), [], labels)
    return Table(as_numbers(values, name))


def as_table(data: Any, name: str) -> Table:
    """Read a list, an array, a tensor, a frame or a file's array. Dates alone give no column."""
    if isinstance(data, Table):
        return data
    if isinstance(data, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by jit, vmap or grad, and this function needs its values. "
            "Use dcdp_jax.segment inside JAX transformations."
        )
    if isinstance(data, Frame):
        return assemble(data, name)
    if not isinstance(data, np.ndarray | jax.Array | list | tuple):
        refuse_unreadable(data, name)
        if is_xarray(data):
            return read_xarray(data, name)
        if (frame := take_apart(data, name)) is not None:
            return assemble(frame, name)
        if is_mapping(data):
            raise TypeError(
                f"{name} is a {type(data).__name__} of several arrays. Pass one of them, make a "
                "frame of them, or search each one with detect_many."
            )
        if is_tensor(data):
            data = from_tensor(data, name)
    if isinstance(data, jax.Array):
        check_kind(data.dtype, name)
        return Table(on_one_device(data))
    if is_lazy(data) and getattr(getattr(data, "dtype", None), "kind", "f") not in "Mm":
        return Table(Stored(data, name))
    return _of_array(data, name)
