"""Whatever holds the user's numbers, as an array with labels for its rows and columns."""

import datetime
import numbers
from typing import Any, NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np


class Table(NamedTuple):
    """Numbers and their labels."""

    values: Any  # a NumPy or JAX array, or anything that can be sliced by rows
    names: list[str] | None = None  # of the columns
    labels: Any = None  # of the rows: dates, or an index other than 0, 1, 2, ...
    row_index: Any = None  # the pandas index, if there is one


def is_lazy(values: Any) -> bool:
    """Whether `values` is read by row slices: a memory map, or an HDF5, Zarr or similar array."""
    if isinstance(values, np.memmap):
        return True
    eager = np.ndarray | np.generic | jax.Array
    return (
        not isinstance(values, eager)
        and hasattr(values, "shape")
        and hasattr(values, "__getitem__")
    )


def as_table(data: Any, name: str) -> Table:
    """Read an array, a list, or a frame or series of any library that narwhals knows."""
    if isinstance(data, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by jit, vmap or grad, and this function needs its values. "
            "Use dcdp_jax.segment inside JAX transformations."
        )
    if not isinstance(data, np.ndarray | jax.Array | list | tuple):
        frame = _as_frame(data, name)
        if frame is not None:
            return frame
        if hasattr(data, "toarray"):
            raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    if isinstance(data, jax.Array):
        data = _on_one_device(data)
    if isinstance(data, jax.Array) or is_lazy(data):
        _check_kind(data if hasattr(data, "dtype") else np.asarray(data[0:1]), name)
        return Table(data)
    return Table(as_numbers(data, name))


def _on_one_device(array: jax.Array) -> jax.Array:
    """An array on one device stays there; one spread over several goes to the first of them."""
    mesh = getattr(array.sharding, "mesh", None)
    if mesh is not None and mesh.axis_names:
        whole = jax.device_put(array, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))
        return whole.addressable_data(0)
    devices = array.devices()
    return array if len(devices) == 1 else jax.device_put(array, min(devices, key=str))


def _check_kind(values: Any, name: str) -> None:
    kind = getattr(values.dtype, "kind", "f")
    if kind == "c":
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as columns.")
    if kind in "USmMT" or getattr(values.dtype, "names", None):
        raise TypeError(f"{name} holds {values.dtype}, not numbers. Convert it, or pass a frame.")


def as_numbers(data: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers, with NaN wherever a value is masked or absent."""
    try:
        values = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} is being traced. Use dcdp_jax.segment under jit.") from None
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have the same length: {error}") from None
    _check_kind(values, name)
    if np.ma.isMaskedArray(values):
        return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
    if values.dtype != object:
        return values
    out: Any = np.empty(values.shape)
    for place, value in np.ndenumerate(values):
        if value is None or type(value).__name__ == "NAType":
            out[place] = np.nan
        elif isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex):
            out[place] = value
        else:
            where = f" at row {place[0]}" if place else ""
            raise TypeError(
                f"{name} holds {value!r:.60}{where}, which is not a real number. "
                "Convert it to numbers or leave it out."
            )
    return out


def _as_frame(data: Any, name: str) -> Table | None:
    names = None
    columns: list[Any]
    if nw.dependencies.is_pandas_like_dataframe(data):  # its names may repeat, or not be text
        names = [str(column) for column in data.columns]
        data = data.set_axis([str(k) for k in range(len(names))], axis=1)
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    if isinstance(frame, nw.Series):
        names, columns = [str(frame.name or name)], [frame]
    elif isinstance(frame, nw.DataFrame):
        names, columns = names or frame.columns, list(frame.iter_columns())
    else:
        return None

    index = labels = nw.maybe_get_index(frame)
    if (
        index is not None
        and index.dtype.kind in "iu"
        and np.array_equal(index, np.arange(len(index)))
    ):
        labels = None
    dates = [k for k, column in enumerate(columns) if _holds_dates(column)]
    if len(dates) > 1:
        listed = ", ".join(repr(names[k]) for k in dates)
        raise ValueError(
            f"{name} has several date columns ({listed}). Keep one, to label the rows."
        )
    for k in dates:
        column, _ = columns.pop(k), names.pop(k)
        labels = column.to_numpy() if index is None else _pandas_index(column)
    values = np.empty((len(frame), len(columns)), order="F")
    for k, column in enumerate(columns):
        values[:, k] = _column(column, f"Column {names[k]!r} of {name}")
    return Table(values, names, labels, index)


def _pandas_index(column: Any) -> Any:
    return nw.get_native_namespace(column).Index(column.to_native())


def _holds_dates(column: Any) -> bool:
    if column.dtype in (nw.Date, nw.Datetime):
        return True
    if column.dtype not in (nw.Object, nw.Unknown) or not len(column):
        return False
    return isinstance(column[0], datetime.date) or hasattr(column[0], "to_timestamp")


def _column(column: Any, name: str) -> np.ndarray:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return as_numbers(column.cast(nw.Float64).to_numpy(), name)
    if column.dtype in (nw.Object, nw.Unknown):
        return as_numbers(column.to_numpy(), name)
    raise TypeError(
        f"{name} holds {column.dtype}, not numbers. Convert it to numbers or dates, or drop it."
    )


def as_dates(labels: Any) -> np.ndarray | None:
    """The labels as datetime64 in their own time zone, or None if they are not dates."""
    if labels is None or not len(labels):
        return None
    if hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_localize(None)
    if labels.dtype.kind == "M":
        return np.asarray(labels)
    if isinstance(labels[0], datetime.date):
        return np.asarray(labels, dtype="datetime64[us]")
    return None


def order_problem(labels: Any) -> str | None:
    """A warning's text if the rows carry dates that do not ascend."""
    if getattr(labels, "tz", None) is not None:  # local times repeat when the clocks go back
        labels = labels.tz_convert(None)
    dates = as_dates(labels)
    if dates is None:
        return None
    back = np.flatnonzero(dates[1:] < dates[:-1])
    if not back.size:
        return None
    how = (
        "newest first" if np.all(dates[1:] <= dates[:-1]) else f"out of order at row {back[0] + 1}"
    )
    return f"The dates are {how}. Rows are taken in the order given; sort them by date first."
