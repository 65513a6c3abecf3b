"""Where an array lies on disk, so that another process can open it without getting a copy."""

import contextlib
import dataclasses
import importlib
import mmap
import os
from collections.abc import Iterator
from typing import Any

import numpy as np


def mapping_of(values: Any) -> tuple[np.memmap, mmap.mmap] | None:
    """The whole memory-mapped array of which this is a view, and its mapping."""
    while isinstance(values, np.ndarray):
        if isinstance(values, np.memmap) and isinstance(values.base, mmap.mmap):
            return values, values.base
        values = values.base
    return None


@dataclasses.dataclass(frozen=True)
class Mapped:
    """A view of a memory-mapped file."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    strides: tuple[int, ...]

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """The array, for reading."""
        whole = np.memmap(self.path, np.uint8, "r")
        yield np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)


@dataclasses.dataclass(frozen=True)
class InHDF5:
    """A data set in an HDF5 file."""

    path: str
    name: str

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """The array, for reading."""
        with importlib.import_module("h5py").File(self.path, "r") as file:
            yield file[self.name]


def is_hdf5(values: Any) -> bool:
    """Whether this is one of h5py's objects."""
    return any(kind.__module__.startswith("h5py.") for kind in type(values).__mro__)


def address_of(values: Any) -> Mapped | InHDF5 | None:
    """The address of an array that does not pickle as a reference by itself."""
    if (mapping := mapping_of(values)) is not None and mapping[0].filename is not None:
        whole = mapping[0]
        offset = whole.offset + values.ctypes.data - whole.ctypes.data
        path = os.path.abspath(str(whole.filename))
        return Mapped(path, offset, values.shape, values.dtype, values.strides)
    if is_hdf5(values) and getattr(values, "name", None):
        return InHDF5(os.path.abspath(values.file.filename), values.name)
    return None
