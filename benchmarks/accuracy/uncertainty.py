"""Coverage of the intervals, size of the p-values, and accuracy of the changed features."""

from functools import partial

import numpy as np

import dcdp_jax as dcdp
from dcdp_jax.datasets import mean_shift, precision_shift, regression_shift

from ..common.harness import announce, heading, line
from ..series import noise

CHANGES = 500
FURTHER = ["gaussian", "graph", "var", "trend", "distribution"]


def faint(model, seed):
    """One change in 500 x 5 whose place is hard to tell."""
    X, point = np.random.default_rng(seed).standard_normal((500, 5)), 150 + seed % 200
    if model == "var":
        for t in range(1, 500):
            X[t] += (0.2 if t < point else 0.55) * X[t - 1]
    elif model == "trend":
        X[point:, 0] += 0.015 * np.arange(500 - point)
    elif model == "graph":
        X[point:, 0] = 0.8 * X[point:, 0] + 0.6 * X[point:, 1]
    else:
        X[point:, :2] = 1.5 * X[point:, :2] + 0.4
    return X, None, np.array([point]), None


WEAK = [
    ("mean", "n=800 p=100 δ=0.5", partial(mean_shift, 800, 100, delta=0.5)),
    ("mean", "n=2000 p=1 δ=0.5", partial(mean_shift, 2000, 1, delta=0.5)),
    ("regression", "n=800 p=20 δ=0.35", partial(regression_shift, 800, 20, delta=0.35)),
    ("precision", "n=2000 p=5 δ₁=1.7", partial(precision_shift, 2000, 5, diagonal=1.7)),
    *((model, "n=500 p=5", partial(faint, model)) for model in FURTHER),
]


def intervals():
    heading("Model", "Setting", "Estimate off", "Coverage", "Median width", "Central 95% of errors")
    for model, name, simulate in WEAK:
        rows, seed = [], 0
        while len(rows) < CHANGES:
            X, y, truth, _ = simulate(seed=(seed := seed + 1))
            result = dcdp.detect(X, y, model=model)
            for point, (low, high) in zip(
                result.change_points, result.confidence_intervals(), strict=True
            ):
                true = truth[np.argmin(abs(truth - point))]  # every reported change counts
                rows.append([point - true, low <= true <= high, high - low + 1])
        errors, covered, widths = np.transpose(rows[:CHANGES])
        central = np.ptp(np.quantile(errors, [0.025, 0.975]))
        shares = (f"{100 * np.mean(a):.1f}%" for a in (errors != 0, covered))
        line(model, name, *shares, f"{np.median(widths):g}", f"{central:.0f}")


def p_values():
    heading("Model", "n", "p", "Forced changes with p < 0.05, of 500")
    for model, n, p in [
        ("mean", 200, 1),
        ("mean", 800, 100),
        ("regression", 200, 20),
        ("precision", 400, 5),
        *((model, 500, 5) for model in FURTHER),
    ]:
        draws = (noise.series(model, "gaussian", n, p, seed) for seed in range(500))
        small = [
            dcdp.detect(*draw, model=model, n_changes=1).p_values()[0] < 0.05 for draw in draws
        ]
        line(model, n, p, f"{100 * np.mean(small):.1f}%")


def features():
    heading("Model (n=800 p=100 δ=1, 50 draws)", "Precision", "Recall")
    for model, simulate in [("mean", mean_shift), ("regression", regression_shift)]:
        hits = listed = moved = 0
        for seed in range(50):
            X, y, truth, params = simulate(800, 100, delta=1, seed=seed)
            result, true = dcdp.detect(X, y), np.diff(params, axis=0) != 0
            moved += true.sum()
            for point, columns in zip(result.change_points, result.changed_features(), strict=True):
                hits += true[np.argmin(abs(truth - point)), columns].sum()
                listed += len(columns)
        line(model, f"{hits / listed:.3f}", f"{hits / moved:.3f}")


if __name__ == "__main__":
    announce()
    intervals()
    p_values()
    features()
