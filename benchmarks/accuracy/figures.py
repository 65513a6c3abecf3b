"""The paper's figures: error and time against Q, n and the signal, for one column."""

import matplotlib.pyplot as plt
import numpy as np

import dcdp_jax as dcdp

from ..common.harness import ROOT, timed

SWEEPS = [
    ("grid points Q (n = 20,000, δ = 5)", "grid", [25, 50, 100, 150, 200]),
    ("rows n (Q = 100, δ = 5)", "n", [4000, 8000, 12000, 16000, 24000]),
    ("signal δ (n = 2,000, Q = 100)", "delta", [0.5, 0.75, 1, 2, 5]),
]


def trial(seed, n=20_000, grid=100, delta=5.0):
    """Error and seconds of the divide step alone, and of divide and conquer."""
    X, _, truth, _ = dcdp.datasets.mean_shift(n, 1, delta=delta, seed=seed)
    gamma = n / 4 * delta**2 / 10  # the paper's theory: a share of spacing times squared jump
    first, coarse = timed(lambda: dcdp.divide(dcdp.cost_table(X, grid_size=grid), gamma))
    second, refined = timed(lambda: dcdp.refine(X, change_points=coarse))
    errors = [min(dcdp.metrics.hausdorff(truth, found), n) for found in (coarse, refined)]
    return errors, [1e3 * first, 1e3 * (first + second)]


def draw(seeds):
    figure, axes = plt.subplots(2, 3, figsize=(11, 5.5), layout="constrained", sharex="col")
    for column, (title, name, values) in zip(axes.T, SWEEPS, strict=True):
        runs = []
        for value in values:
            setting = {name: value} | ({"n": 2000} if name == "delta" else {})
            runs.append([trial(seed, **setting) for seed in [seeds[0], *seeds]][1:])  # one warms up
        for ax, measured in zip(column, np.moveaxis(runs, 2, 0), strict=True):
            for k, label in enumerate(["divide", "divide and conquer"]):
                ax.plot(values, measured[..., k].mean(axis=1), "o-", label=label)
                ax.fill_between(
                    values, *np.quantile(measured[..., k], [0.1, 0.9], axis=1), alpha=0.2
                )
            ax.set_ylim(bottom=0)
        column[1].set_xlabel(title)
    axes[0, 0].set_ylabel("Hausdorff distance")
    axes[1, 0].set_ylabel("warm time (ms)")
    axes[0, 0].legend()
    figure.savefig(ROOT / "docs" / "figures" / "divide_and_conquer.png", dpi=80)
    print("\nWrote docs/figures/divide_and_conquer.png")
