"""Large inputs, growth with n, and a file that is streamed. Each runs in a fresh process."""

import argparse
import tempfile
import threading
from pathlib import Path

import numpy as np

import dcdp_jax as dcdp

from ..common.harness import (
    announce,
    duration,
    heading,
    line,
    once_in_child,
    peak_bytes,
    timed,
    warm,
)
from ..common.workloads import describe, simulate

LARGE = [
    ("mean", 10**6, 100),
    ("regression", 20_000, 100),
    ("regression", 500, 1000),
    ("precision", 10**5, 50),
]
TENFOLD = [LARGE[0], LARGE[1], LARGE[3]]
FILE_COLUMNS = 100


def measure(model, n, p):
    X, y, truth, _ = simulate(model, n, p)

    def work():
        return dcdp.detect(X, y, model=model).change_points

    first, found = timed(work)
    yield first, warm(work), peak_bytes(), dcdp.metrics.hausdorff(truth, found)


def allocated():
    """This process's memory without the cached pages of files, which the system can drop. Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


def stream(path):
    peak, done = [allocated()], threading.Event()

    def watch():
        while not done.wait(0.005):
            peak[0] = max(peak[0], allocated())

    threading.Thread(target=watch, daemon=True).start()
    seconds, found = timed(lambda: dcdp.detect(np.load(path, mmap_mode="r")).change_points.tolist())
    done.set()
    yield seconds, peak[0], found


def write_file(path, n):
    X = np.lib.format.open_memmap(path, "w+", np.float32, (n, FILE_COLUMNS))
    rng, truth = np.random.default_rng(0), [n // 5 + 1, n // 2 + 3, 4 * n // 5 + 7]
    for start in range(0, n, 100_000):
        block = rng.standard_normal(X[start : start + 100_000].shape, np.float32)
        block[:, :5] += (
            2 * (np.searchsorted(truth, start + np.arange(len(block)), "right") % 2)[:, None]
        )
        X[start : start + len(block)] = block
    X.flush()
    return truth


def files(gigabytes):
    heading("File", "First call", "Peak allocated", "True", "Found", "Found in memory")
    for size in (0.1, gigabytes):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "X.npy"
            truth = write_file(path, int(size * 1e9) // (4 * FILE_COLUMNS))
            seconds, peak, found = once_in_child(stream, path)
            loaded = dcdp.detect(np.load(path)).change_points.tolist() if size < 1 else ""
        line(f"{size:g} GB", duration(seconds), f"{peak / 1e9:.2f} GB", truth, found, loaded)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4, help="the size of the streamed file")
    gigabytes = parser.parse_args().gigabytes
    announce()
    heading("Work", "First call", "Warm", "Peak memory", "Distance", "Time, memory against n / 10")
    for model, n, p in LARGE:
        first, seconds, peak, error = once_in_child(measure, model, n, p)
        growth = ""
        if (model, n, p) in TENFOLD:
            _, less, lower, _ = once_in_child(measure, model, n // 10, p)
            growth = f"{seconds / less:.1f}×, {peak / lower:.1f}×"
        line(
            describe(model, n, p),
            duration(first),
            duration(seconds),
            f"{peak / 1e9:.2f} GB",
            f"{error:g}",
            growth,
        )
    files(gigabytes)


if __name__ == "__main__":
    main()
