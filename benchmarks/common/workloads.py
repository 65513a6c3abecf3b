"""The paper's simulators at any size, with three clear changes."""

from dcdp_jax import datasets

SIMULATORS = {
    "mean": datasets.mean_shift,
    "regression": datasets.regression_shift,
    "precision": datasets.precision_shift,
}


def simulate(model, n, p, seed=0):
    return SIMULATORS[model](n, p, seed=seed)


def describe(model, n, p):
    return f"{model}, n = {n:,}, p = {p:,}"
