"""The chance of seeing one change in a few or in many columns, beside a reference test.

The reference knows that the noise is independent with variance 1, and tries every split. It rejects
if the maximum of the columns' squared z scores, the sum of their excess over 4, or their sum passes
a limit that is simulated at a third of the 5% level. Each change has the size at which it would
reject half of the time if it tried only the true split.
"""

import argparse

import numpy as np

from ..common.harness import announce, heading, line
from .scenarios import answer

ROWS = 500
LEVEL = 0.05


def statistics(squares):
    return np.stack([squares.max(-1), np.maximum(squares - 4, 0).sum(-1), squares.sum(-1)], -1)


def scan(X):
    """The largest of each statistic over all splits."""
    before = np.arange(1, len(X), dtype=X.dtype)[:, None]
    sums = np.cumsum(X - X.mean(axis=0), axis=0)[:-1]
    return statistics(sums**2 * (len(X) / (before * (len(X) - before)))).max(axis=0)


def reference_limits(rng, p, draws):
    seen = [scan(rng.standard_normal((ROWS, p), np.float32)) for _ in range(draws)]
    return np.quantile(seen, 1 - LEVEL / 3, axis=0)


def borderline_z(rng, p, moving, limits):
    """The z score of each moving column at which the true split passes half of the time."""
    z, low, high = rng.standard_normal((400, p), np.float32), 0.0, 10.0
    for _ in range(12):
        middle = (low + high) / 2
        passed = statistics((z + middle * (np.arange(p) < moving)) ** 2) > limits
        low, high = (middle, high) if passed.any(axis=1).mean() < 0.5 else (low, middle)
    return middle


def powers(rng, p, moving, limits, trials):
    """The shares of trials in which the default call and the reference see the change."""
    z, seen = borderline_z(rng, p, moving, limits), []
    for _ in range(trials):
        X, row = rng.standard_normal((ROWS, p), np.float32), rng.integers(100, ROWS - 100)
        X[row:, :moving] += z * np.sqrt(ROWS / (row * (ROWS - row)))
        seen.append([answer(X)[0].change_points.size > 0, np.any(scan(X) > limits)])
    return np.mean(seen, axis=0)


def plot(measured, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(measured), figsize=(10, 2.8), sharey=True, squeeze=False)
    for ax, (p, rows) in zip(axes[0], measured.items(), strict=True):
        moving, ours, reference = np.array(rows).T
        ax.plot(moving, 100 * ours, "o-", label="detect")
        ax.plot(moving, 100 * reference, "s--", label="reference")
        ax.set(xscale="log", ylim=(0, 100), title=f"p = {p:,}", xlabel="columns that move")
    axes[0, 0].set_ylabel("power, %")
    axes[0, 0].legend(loc="lower left")
    figure.savefig(path, dpi=80, bbox_inches="tight")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", nargs="+", type=int, default=[10, 100, 1000, 10_000])
    parser.add_argument("--trials", type=int, default=300, help="half above 1,000 columns")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="where to save the figure")
    options = parser.parse_args()
    announce()
    heading("p", "Moving", "Trials", "detect", "Reference")
    measured = {}
    for p in options.columns:
        rng, trials = np.random.default_rng([options.seed, p]), options.trials // (1 + (p > 1000))
        limits, measured[p] = reference_limits(rng, p, max(6 * trials, 100_000 // p)), []
        for moving in np.unique(np.geomspace(1, p, 5).round().astype(int)):
            shares = powers(rng, p, moving, limits, trials)
            measured[p].append([moving, *shares])
            line(p, moving, trials, *(f"{share:.0%}" for share in shares))
    if options.plot:
        plot(measured, options.plot)


if __name__ == "__main__":
    main()
