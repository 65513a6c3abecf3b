"""Arrays in chunked stores: the time against loading them first, and how a stream reads them."""

import tempfile
from pathlib import Path

import dask.array
import h5py
import numpy as np
import zarr

import dcdp_jax as dcdp

from ..common.harness import announce, duration, heading, line, warm
from ..common.workloads import describe, simulate

WORK = "mean", 200_000, 50


class Counted:
    """A store that counts what is read from it."""

    def __init__(self, store):
        self.store, self.shape, self.dtype = store, store.shape, store.dtype
        self.chunks, self.reads, self.rows = store.chunks, 0, 0

    def __getitem__(self, rows):
        self.reads, self.rows = self.reads + 1, self.rows + rows.stop - rows.start
        return self.store[rows]


def stores(X, folder):
    """Each library with the chunks that it chooses itself."""
    packed = zarr.open_array(folder / "X.zarr", mode="w", shape=X.shape, dtype=X.dtype)
    packed[:] = X
    yield "Zarr", packed
    with h5py.File(folder / "X.h5", "w") as file:
        file.create_dataset("X", data=X, compression="gzip")
    with h5py.File(folder / "X.h5") as file:
        yield "gzip HDF5", file["X"]
    yield "dask on Zarr", dask.array.from_zarr(packed)


def compare(name, store):
    def direct(**options):
        return dcdp.detect(store, progress=False, **options).change_points

    def loaded():
        return dcdp.detect(np.asarray(store)).change_points

    frugal, counted = {"memory_budget": 2**21}, Counted(store)
    streamed = dcdp.detect(counted, progress=False, **frugal).change_points
    assert direct().tolist() == loaded().tolist() == streamed.tolist()
    first, ours, stream = warm(loaded), warm(direct), warm(lambda: direct(**frugal))
    times = duration(first), f"{ours / first:.2f}×", f"{stream / first:.1f}×"
    line(name, *times, counted.reads, f"{counted.rows / store.shape[0]:.1f}")


def main():
    announce()
    print(describe(*WORK))
    heading("Store", "Load, then detect", "detect", "Streamed", "Its reads", "Its passes")
    with tempfile.TemporaryDirectory() as folder:
        for name, store in stores(simulate(*WORK).X, Path(folder)):
            compare(name, store)


if __name__ == "__main__":
    main()
