"""The settings of the paper's appendix tables, and an estimator that knows the parameters."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcdp_jax import datasets


class Row(NamedTuple):
    model: str
    name: str
    simulate: partial
    paper_right: int | None  # trials in 100 with the right count
    paper_distance: float | None


def _mean(n, p, delta, *paper):
    simulate = partial(datasets.mean_shift, n, p, delta=delta)
    return Row("mean", f"n={n} p={p} δ={delta}", simulate, *paper)


def _regression(p, delta, noise, *paper):
    simulate = partial(datasets.regression_shift, 200, p, delta=delta, noise=noise)
    return Row("regression", f"n=200 p={p} δ={delta}" + " noisy" * noise, simulate, *paper)


def _precision(n, p, diagonal, *paper):
    simulate = partial(datasets.precision_shift, n, p, diagonal=diagonal)
    return Row("precision", f"n={n} p={p} δ₁={diagonal}", simulate, *paper)


PAPER_ROWS = [
    _mean(200, 20, 5, 100, 0.0),
    _mean(200, 20, 1, 100, 0.51),
    _mean(200, 20, 0.5, 90, 8.30),
    _mean(200, 100, 5, 100, 0.0),
    _mean(200, 100, 1, 100, 0.83),
    _mean(800, 100, 0.5, 97, 9.36),
    _regression(20, 5, 0, 100, 0.03),
    _regression(20, 1, 0, 98, 0.94),
    _regression(100, 5, 0, 100, 0.13),
    _regression(100, 1, 0, 98, 1.45),
    _precision(2000, 5, 2, 100, 5.16),
    _precision(2000, 10, 5, 100, 0.27),
    _precision(2000, 20, 5, 100, 0.03),
    _precision(400, 10, 5, 100, 0.42),
    _precision(400, 20, 5, 100, 0.66),
]
NOISY_ROWS = [_regression(p, delta, 1, None, None) for p in (20, 100) for delta in (5, 1)]


def oracle(model, data):
    """Each change's most likely row, given the true parameters and the other true changes."""
    if model == "mean":
        losses = [((data.X - mean) ** 2).sum(axis=1) for mean in data.params]
    elif model == "regression":
        losses = [(data.y - data.X @ slopes) ** 2 for slopes in data.params]
    else:
        losses = [(data.X @ P * data.X).sum(axis=1) - np.linalg.slogdet(P)[1] for P in data.params]
    bounds = [0, *data.change_points, len(data.X)]
    return [
        start + 1 + np.argmin(np.cumsum((losses[k] - losses[k + 1])[start : stop - 1]))
        for k, (start, stop) in enumerate(zip(bounds, bounds[2:], strict=False))
    ]
