"""NumPy arrays of real numbers."""

import math
from typing import Any

import numpy as np

_ALIGNMENT = 64  # JAX uses a host buffer in place only if it starts at a multiple of this


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.zeros` that a CPU device can use without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def check_kind(dtype: np.dtype, name: str) -> None:
    """Refuse a dtype that holds no real numbers."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as columns.")
    if dtype.kind in "USmMT" or dtype.names:
        raise TypeError(f"{name} holds {dtype}, not numbers. Convert it, or pass a frame.")


def as_numbers(data: Any, name: str) -> np.ndarray:
    """A plain array, with NaN wherever a value is masked."""
    values = np.asanyarray(data)
    check_kind(values.dtype, name)
    if np.ma.isMaskedArray(values) or values.dtype == object:
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)
