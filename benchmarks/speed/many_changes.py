"""Thousands of steps in one column, beside PELT. Each method runs in a fresh process."""

import numpy as np

import dcdp_jax as dcdp

from ..common import peers
from ..common.harness import announce, duration, heading, in_child, line, timed, warm
from ..series.kinds import steps

WORK = [(100_000, 1000, 0.35), (100_000, 1000, 0), (1_000_000, 5000, 0.35)]  # n, count, jitter


def detect(model, X, y):
    return dcdp.detect(X).change_points


def race(method, n, count, jitter):
    x, rows = steps(np.random.default_rng(0), n, count, jitter)

    def work():
        return method("mean", x[:, None], None)

    first, found = timed(work)
    yield warm(work, 3), first, dcdp.metrics.f1_score(rows, found), np.isin(rows, found).mean()


def main():
    announce()
    heading("Series", "Method", "Warm", "Over ours", "First call", "F1", "At the exact row")
    for n, count, jitter in WORK:
        name, ours = f"{count:,} {'uneven' if jitter else 'even'} steps in {n:,} rows", None
        for method in (detect, peers.pelt, peers.pelt_on_every_fifth_row):
            runs, why = in_child(race, method, n, count, jitter)
            cells = [why]
            for seconds, first, f1, exact in runs:
                ours = ours or seconds
                times = duration(seconds), f"{seconds / ours:.2g}", duration(first)
                cells = [*times, f"{f1:.3f}", f"{exact:.0%}"]
            line(name, method.__name__.replace("_", " "), *cells)


if __name__ == "__main__":
    main()
