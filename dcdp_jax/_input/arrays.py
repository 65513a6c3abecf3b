"""Lists, arrays and other libraries' tensors as arrays of real numbers."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from .tensors import from_tensor, is_tensor

_ALIGNMENT = 64  # JAX uses a host buffer in place only if it starts at a multiple of this


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.zeros` that a CPU device can use without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def on_one_device(array: jax.Array) -> jax.Array:
    """An array on one device stays there; one spread over several goes to the first of them."""
    mesh = getattr(array.sharding, "mesh", None)
    if mesh is not None and mesh.axis_names:
        whole = jax.device_put(array, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))
        return whole.addressable_data(0)
    devices = array.devices()
    return array if len(devices) == 1 else jax.device_put(array, min(devices, key=str))


def check_kind(dtype: Any, name: str) -> None:
    """Refuse a dtype that holds no real numbers."""
    kind = getattr(dtype, "kind", "f")
    if kind == "c":
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as columns.")
    if kind in "USmMT" or getattr(dtype, "names", None):
        raise TypeError(f"{name} holds {dtype}, not numbers. Convert it, or pass a frame.")


def as_array(data: Any, name: str) -> np.ndarray:
    """A NumPy array of whatever `data` holds. A masked array keeps its mask."""
    if isinstance(data, list | tuple) and data and is_tensor(data[0]):
        data = [from_tensor(row, name) if is_tensor(row) else row for row in data]
    try:
        return data if np.ma.isMaskedArray(data) else np.asarray(data)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} is being traced. Use dcdp_jax.segment under jit.") from None
    except ValueError as error:
        if not isinstance(data, list | tuple):
            raise
        raise ValueError(f"The rows of {name} must all have the same length: {error}") from None


def as_numbers(data: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers, with NaN wherever a value is masked or absent."""
    values = as_array(data, name)
    check_kind(values.dtype, name)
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
