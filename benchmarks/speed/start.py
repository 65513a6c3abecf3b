"""What a fresh process waits for: with nothing on disk, and with the programs of an earlier one.

The turns of all that is compared alternate, and the best turn counts.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ..common.harness import ROOT, announce, duration, heading, line
from ..common.workloads import describe, simulate

WORK = [  # model, n, p, peers
    ("mean", 500, 5, ["rustures", "fastcpd", "skchange"]),
    ("mean", 100_000, 100, ["rustures"]),
    ("regression", 200, 100, ["fastcpd"]),
    ("precision", 20_000, 20, ["ruptures_rs"]),
]
DATA = """
import sys, time, numpy as np
model, (X, y) = sys.argv[1], map(np.load(sys.argv[2]).get, "Xy")
"""
OURS = """
import dcdp_jax as dcdp
def seconds(n):
    start = time.perf_counter()
    dcdp.detect(X[:n], None if y is None else y[:n], model=model, progress=False)
    return time.perf_counter() - start
print([seconds(len(X) >> k) for k in range({})])
"""
THEIRS = "from benchmarks.common import peers; peers.{}(model, X, y); print([])"


def process(script, model, data, cache="off"):
    """The seconds of a whole process, and then those that it prints."""
    command = [sys.executable, "-c", DATA + script, model, data]
    settings = os.environ | {"DCDP_CACHE": cache, "JAX_COMPILATION_CACHE_DIR": ""}
    start = time.perf_counter()
    printed = subprocess.check_output(command, cwd=ROOT, env=settings)
    return [time.perf_counter() - start, *json.loads(printed)]


def turn(model, data, peers):
    with tempfile.TemporaryDirectory() as cache:
        cold, cached = (process(OURS.format(1), model, data, cache=cache) for _ in range(2))
    _, first, shorter = process(OURS.format(2), model, data)
    others = [process(THEIRS.format(peer), model, data)[0] for peer in peers]
    return *cold, *cached, first, shorter, *others


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(WORK)))
    options = parser.parse_args()
    announce()
    heading(
        *("Work", "Process, cold", "Process, cached", "A peer's process"),
        *("First call, cold", "Cached", "Then half the rows"),
    )
    with tempfile.TemporaryDirectory() as scratch:
        for model, n, p, peers in (WORK[row] for row in options.rows):
            X, y, *_ = simulate(model, n, p)
            np.savez(data := str(Path(scratch, "data.npz")), X=X, **({} if y is None else {"y": y}))
            best = np.min([turn(model, data, peers) for _ in range(options.turns)], axis=0)
            whole, cold, again, cached, first, shorter, *others = best
            line(
                describe(model, n, p),
                *map(duration, (whole, again)),
                ", ".join(f"{peer} {duration(t)}" for peer, t in zip(peers, others, strict=True)),
                *map(duration, (cold, cached)),
                f"{duration(shorter)}, {shorter / first:.2f}",
            )


if __name__ == "__main__":
    main()
