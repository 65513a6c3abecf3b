"""False alarms on real tables whose rows are shuffled, so that nothing changes."""

import argparse

import numpy as np
from sklearn import datasets

import dcdp_jax as dcdp

from ..common import data
from ..common.harness import announce, heading, line

MODELS = ["mean", "precision", "gaussian", "graph", "var", "trend", "distribution"]


def tables():
    for name in ("iris", "wine", "breast_cancer", "diabetes", "digits"):
        yield name, getattr(datasets, f"load_{name}")().data
    yield "ACGH", data.acgh()
    yield "DJIA", data.djia()
    yield "FRED, 20 columns", data.fred()[0].dropna(axis=1).iloc[:, ::5].iloc[:, :20]
    for name, X in list(data.tennessee_eastman())[-1:]:
        yield f"Tennessee Eastman {name}", X
    for folder in ("skab", "mocap", "bees"):
        for name, X, _ in list(data.labelled_runs(folder))[:1]:
            yield f"{folder} {name}", X
    for name in ("sp500_returns", "eeg"):
        if (X := data.array(f"{name}.npy")) is not None:
            yield f"{name}, 20 columns", X[:, :20]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--trials", type=int, default=100)
    options = parser.parse_args()
    announce()
    heading("Table", "n", "p", *options.models)
    for name, table in tables():
        X, rates = np.asarray(table, float), []
        for model in options.models:
            draws = (np.random.default_rng(seed).permutation(X) for seed in range(options.trials))
            rates.append(np.mean([dcdp.detect(rows, model=model).gains.size > 0 for rows in draws]))
        line(name, *X.shape, *(f"{rate:.0%}" for rate in rates))


if __name__ == "__main__":
    main()
