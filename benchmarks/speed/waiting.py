"""What a user waits for after the first call. Each figure comes from a fresh process."""

import argparse
import statistics

import jax.numpy as jnp

import dcdp_jax as dcdp

from ..common.harness import announce, duration, heading, line, once_in_child, timed
from ..common.workloads import SIMULATORS, describe, simulate

ROWS, COLUMNS = 2000, 23
NEXT = {
    "`n_changes`": lambda X, y, **o: dcdp.detect(X, y, n_changes=3, **o),
    "A numeric penalty": lambda X, y, **o: dcdp.detect(X, y, penalty=1000.0, **o),
    "`penalty_path`": lambda X, y, **o: dcdp.penalty_path(X, y, **o),
    "One column fewer": lambda X, y, **o: dcdp.detect(X[:, :-1], y, **o),
    "A shorter JAX array": lambda X, y, **o: dcdp.detect(
        jnp.asarray(X[:-7].astype("f")), None if y is None else y[:-7], **o
    ),
}


def first_and_next(model, name):
    X, y, *_ = simulate(model, ROWS, COLUMNS)
    options = {"model": model, "progress": False}
    first = timed(lambda: dcdp.detect(X, y, **options))[0]
    yield first, timed(lambda: NEXT[name](X, y, **options))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    announce()
    heading("Work", "First call", *NEXT)
    for model in parser.parse_args().models:
        times = [once_in_child(first_and_next, model, name) for name in NEXT]
        first = statistics.median(first for first, _ in times)
        shares = [f"{duration(then)}, {then / own:.2f}" for own, then in times]
        line(describe(model, ROWS, COLUMNS), duration(first), *shares)


if __name__ == "__main__":
    main()
