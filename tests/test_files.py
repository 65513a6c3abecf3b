"""Arrays on disk: copied when small, streamed when not, and what a result does without them."""

import copy
import pickle
import threading

import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from cases import CHANGES, N, Sliced, changes, in_child, optional, series, x64

import dcdp_jax as dcdp
from dcdp_jax._input import stored, stream
from dcdp_jax._runtime import limits

da, zarr = optional("dask.array"), optional("zarr")
X = series("mean")[0]
MEANS = [part.mean(axis=0) for part in np.split(X, CHANGES)]
STREAM = {"memory_budget": 4096}  # less than X takes


def streams(result):
    return isinstance(result._problem.rows, stream.Reader)


def memmap(folder):
    np.save(folder / "X.npy", np.vstack([0 * X[:7], X[:, ::-1]]))
    return np.load(folder / "X.npy", mmap_mode="r+")[7:, ::-1]


def hdf5(folder):
    with h5py.File(folder / "X.h5", "w") as file:
        file.create_dataset("a/X", data=X, chunks=(40, 2), compression="gzip")
    return h5py.File(folder / "X.h5")["a/X"]


def zarr_array(folder):
    array = zarr.open_array(folder / "X.zarr", mode="w", shape=X.shape, chunks=(40, 2), dtype="f8")
    array[:] = X
    return array


def dask_array(_):
    return da.from_array(X, chunks=((100, 1, 149), 2))


def lazy_xarray(folder):
    return xarray.DataArray(dask_array(folder).T, dims=["station", "time"])


every_store = pytest.mark.parametrize("make", [memmap, hdf5, zarr_array, dask_array, lazy_xarray])


@every_store
@pytest.mark.parametrize("options", [{}, STREAM], ids=["copied", "streamed"])
def test_results_from_files_are_right_and_travel(make, options, tmp_path):
    result = dcdp.detect(make(tmp_path), **options)
    assert streams(result) == bool(options)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), result):
        assert twin.change_points.tolist() == CHANGES
        np.testing.assert_allclose(twin.params, MEANS, atol=1e-5)


def test_a_small_file_may_be_closed_or_changed_afterwards(tmp_path):
    data, mapped = hdf5(tmp_path), memmap(tmp_path)
    results = dcdp.detect(data), dcdp.detect(mapped)
    data.file.close()
    mapped[:] = 0
    for result in results:
        np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).params, MEANS, atol=1e-5)
    with pytest.raises(ValueError, match="HDF5 file that is closed"):
        dcdp.detect(data)


@pytest.mark.parametrize("fate", ["closed", "one cell", "signs", "cut", "deleted"])
def test_a_streamed_file_that_is_gone_gives_a_clear_error(fate, tmp_path):
    data = hdf5(tmp_path) if fate in ("closed", "deleted") else memmap(tmp_path)
    result = dcdp.detect(data, **STREAM)
    if fate == "one cell":
        data[200, 1] += 0.5
    elif fate == "signs":
        data[:, :2] *= -1
    elif fate == "cut":
        np.save(tmp_path / "X.npy", X[:5])
    else:
        data.file.close()
    if fate == "deleted":
        result = pickle.loads(pickle.dumps(result))
        (tmp_path / "X.h5").unlink()
    with pytest.raises(ValueError, match="closed, moved or changed since the search.*detect again"):
        _ = result.params
    assert result.to_frame()["start"].tolist() == [0, *CHANGES]


def test_a_pickle_holds_the_address_of_a_streamed_file_or_else_its_rows(tmp_path):
    result = dcdp.detect(memmap(tmp_path), **STREAM)
    by_address = pickle.dumps(result)
    (tmp_path / "X.npy").unlink()
    by_value = pickle.dumps(result)
    assert len(by_value) - len(by_address) > 0.9 * X.nbytes
    np.testing.assert_allclose(pickle.loads(by_value).params, MEANS, atol=1e-5)


def test_only_the_calling_thread_reads_and_its_errors_arrive(capfd):
    data, readers = Sliced(X), set()
    data.on_read = lambda: readers.add(threading.current_thread())
    assert changes(data, **STREAM) == CHANGES and readers == {threading.current_thread()}
    total = len(data.reads)

    def fail():
        if len(data.reads) > total + 15:
            raise OSError("the disk is gone")

    data.on_read = fail
    with pytest.raises(OSError, match="the disk is gone"):
        dcdp.detect(data, **STREAM)
    assert len(data.reads) == total + 16 and changes(Sliced(X), **STREAM) == CHANGES
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("chunks", [(64, 1), ((100, 1, 149), (3,))])
def test_reads_follow_the_chunks(chunks, monkeypatch):
    data = Sliced(X, chunks)
    assert changes(data) == CHANGES and data.reads == [(0, N)]
    monkeypatch.setattr(stored, "_BAND_CELLS", 1)
    data.reads.clear()
    assert changes(data, **STREAM) == CHANGES
    ends = [0, 64, 128, 192, N] if chunks[0] == 64 else [0, 100, 101, N]
    assert sorted(data.reads) == list(zip(ends, ends[1:], strict=False))


def test_any_slice_of_a_chunked_array_is_right_when_little_can_be_held(monkeypatch):
    monkeypatch.setattr(stored, "_BAND_CELLS", 30)
    monkeypatch.setattr(stored, "_HELD_BYTES", 0)
    monkeypatch.setattr(limits, "free_memory", lambda: 8 * 50 * X[0].nbytes)
    for chunks in ((7, 3), (N, 1), ((0, 3, 200, 47), (3,))):
        data = Sliced(X, chunks)
        held = stored.Stored(data, "X")
        for a, b in np.sort(np.random.default_rng(0).choice(N, (50, 2)), axis=1).tolist():
            np.testing.assert_array_equal(held[a : b + 1], X[a : b + 1])
        assert max(stop - start for start, stop in data.reads) <= 50 and len(held._bands) <= 2
        assert not held.worth_loading()


def test_a_streamed_frame_gives_up_its_y_column():
    data, y = series("regression")
    values = da.from_array(np.column_stack([y, data]), chunks=100)
    named = xarray.DataArray(values, {"name": list("yabc")}, ["time", "name"])
    result = dcdp.detect(named, "y")
    assert result.change_points.tolist() == CHANGES and result.feature_names == list("abc")


def test_lazy_inputs_that_cannot_be_read(tmp_path):
    values = dask_array(tmp_path)
    with pytest.raises(ValueError, match="not known.*compute_chunk_sizes"):
        dcdp.detect(values[values[:, 0] > -9])
    for group in (hdf5(tmp_path).file, zarr.group()):
        with pytest.raises(TypeError, match="several arrays.*detect_many"):
            dcdp.detect(group)


def test_the_data_sets_of_a_file_are_groups(tmp_path):
    store = zarr.group()
    store["X"] = X
    for group in (hdf5(tmp_path).parent, store):
        assert {k: r.change_points.tolist() for k, r in dcdp.detect_many(group).items()} == {
            "X": CHANGES
        }


def test_streaming_without_a_cpu_backend_is_explained(monkeypatch):
    devices = jax.local_devices()

    def only_cuda(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        dcdp.detect(Sliced(X), **STREAM)


def test_a_model_that_cannot_stream_refuses_a_file_larger_than_memory(monkeypatch):
    monkeypatch.setattr(limits, "host_memory", lambda: 2**21)
    monkeypatch.setattr(limits, "_memory_stats", lambda _: {"bytes_limit": 2**21})
    with pytest.raises(ValueError, match="holds all 50,000 rows in memory.*Split the series"):
        dcdp.detect(Sliced(np.ones((50_000, 8))), np.ones(50_000), model="poisson")


@pytest.mark.slow
def test_float64_set_for_a_block_holds_in_a_stream_and_afterwards(tmp_path):
    with x64():
        results = dcdp.detect(memmap(tmp_path), **STREAM), dcdp.detect(pd.DataFrame(X))
    for result in (*results, *pickle.loads(pickle.dumps(results))):
        assert result.change_points.tolist() == CHANGES
        np.testing.assert_allclose(result.params, MEANS, atol=1e-12, rtol=0)


@pytest.mark.slow
def test_a_streamed_series_equals_one_in_memory(tmp_path):
    X = series("mean", 0, [30_011, 70_003], 100_000)[0] / [1, 5, 5] + 1e6
    np.save(tmp_path / "X.npy", X)
    in_memory, sliced = dcdp.detect(X, memory_budget=2**18), Sliced(X)
    for held in (np.load(tmp_path / "X.npy", mmap_mode="r"), sliced):
        streamed = dcdp.detect(held, memory_budget=2**18)
        assert (
            streamed.change_points.tolist() == in_memory.change_points.tolist() == [30_011, 70_003]
        )
        np.testing.assert_allclose(streamed.gains, in_memory.gains, rtol=1e-4)
    assert max(stop - start for start, stop in sliced.reads) < 10_000
    np.testing.assert_allclose(streamed.params[0], X[:30_011].mean(0), atol=1e-4, rtol=0)


@pytest.mark.parametrize("model", ["regression", "precision"])
@pytest.mark.slow
def test_other_models_stream_too(model):
    X, y = series(model)
    X[50, 1] = np.nan
    result = dcdp.detect(Sliced(X), y, model=model, missing="omit", **STREAM)
    assert result.change_points.tolist() == CHANGES and streams(result)


@pytest.mark.slow
def test_a_mesh_streams_and_its_result_travels():
    mesh = jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices("cpu"))
    result = dcdp.detect(Sliced(X), mesh=mesh, **STREAM)
    assert result.change_points.tolist() == CHANGES and streams(result)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).params, MEANS, atol=1e-5)


@pytest.mark.slow
def test_a_loop_over_an_hdf5_file_and_ctrl_c(tmp_path):
    script = """
        import os, signal, sys, threading, h5py, dcdp_jax as dcdp
        from cases import Sliced, series
        X = series("mean")[0]
        with h5py.File(sys.argv[1], "w") as file:
            file["plain"] = X
            file.create_dataset("packed", data=X, compression="gzip")
        for name, data in h5py.File(sys.argv[1]).items():
            for budget in (None, 4096):
                result = dcdp.detect(data, memory_budget=budget)
                print(result.change_points.tolist(), len(result.params))

        slow = Sliced(X)
        def interrupt():
            if len(slow.reads) == 5:
                threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
                threading.Event().wait(60)
        slow.on_read = interrupt
        try:
            dcdp.detect(slow, memory_budget=4096)
        except KeyboardInterrupt:
            print("stopped after", len(slow.reads))
        print(dcdp.detect(Sliced(X), memory_budget=4096).change_points.tolist())
    """
    done = in_child(script, tmp_path / "X.h5")
    assert done.stdout.splitlines() == [f"{CHANGES} 3"] * 4 + ["stopped after 5", str(CHANGES)]
    assert "Traceback" not in done.stderr
