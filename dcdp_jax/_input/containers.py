"""Whatever holds the user's values, as `Columns`."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .addresses import is_hdf5
from .arrays import as_numbers, check_kind
from .columns import Columns
from .dimensions import is_xarray, read_xarray
from .frames import Cells, assemble, is_frame, read_frame
from .stored import Stored, is_lazy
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


def _of_list(rows: list[Any] | tuple[Any, ...], name: str) -> Any:
    if rows and is_tensor(rows[0]):
        rows = [from_tensor(row, name) if is_tensor(row) else row for row in rows]
    try:
        return np.asarray(rows)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(rows)
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have the same length: {error}") from None


def as_columns(
    data: Any, name: str, text: Collection[str] = (), keys: Collection[str] = ()
) -> Columns:
    """Read a list, an array, a tensor, a frame or a file's array. The rest is for `assemble`."""
    if isinstance(data, list | tuple):
        data = _of_list(data, name)
    elif not isinstance(data, np.ndarray | jax.Array):
        refuse_unreadable(data, name)
        if is_xarray(data):
            return read_xarray(data, name)
        if is_frame(data):
            return read_frame(data, name, text, keys)
        if is_mapping(data):
            raise TypeError(
                f"{name} is a {type(data).__name__} of several arrays. Pass one of them, make a "
                "frame of them, or search each one with detect_many."
            )
        if is_tensor(data):
            data = from_tensor(data, name)
    if isinstance(data, jax.Array):
        check_kind(data.dtype, name)
        return Columns(data)
    if is_lazy(data) and getattr(getattr(data, "dtype", None), "kind", "f") not in "Mm":
        return Columns(Stored(data, name))
    values = np.asanyarray(data)
    if values.dtype.kind not in "OUTMm" or values.ndim not in (1, 2) or np.ma.is_masked(values):
        return Columns(as_numbers(values, name))
    cells = [Cells(None, column) for column in np.atleast_2d(values.T)]
    found = assemble(cells, [], len(values), name)
    return found._replace(names=None) if found.names else found
