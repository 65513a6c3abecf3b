"""Fit the three constants of a model's default penalty again.

For each size it draws series without a change, and finds the log number of independent splits at
which `RATE` of them would raise an alarm at false_alarm=0.05. A plane in log(n / min_size) and
the null's breadth is fitted to those, then raised by their scatter. Paste the printed `Calibration`
into the model's engine. Most models share the mean's or the precision model's.
None of the sizes or seeds is one that the other benchmarks report.
"""

import argparse

import numpy as np

import dcdp_jax as dcdp

from ..common.harness import announce, heading, line
from ..series import noise

RATE = 0.04  # a little below the target, since real noise raises more alarms
FIRST_SEED = 10**6
SIZES = {
    "mean": [(60, 1), (300, 1), (3000, 1), (40_000, 1), (60, 6), (700, 6), (10_000, 6)]
    + [(250, 14), (2000, 14), (90, 40), (1500, 40), (60, 400), (300, 400)],
    "regression": [(60, 1), (700, 1), (20_000, 1), (120, 8), (3000, 8), (3000, 30)]
    + [(90, 40), (360, 70)],
    "precision": [(60, 1), (700, 1), (20_000, 1), (90, 4), (3000, 4), (300, 15), (3000, 30)],
    "gaussian": [(60, 1), (700, 1), (20_000, 1), (90, 4), (3000, 4), (300, 15)],
    "graph": [(90, 3), (3000, 3), (180, 12), (1500, 12), (120, 60)],
    "var": [(90, 1), (700, 1), (10_000, 1), (180, 3), (3000, 3), (360, 12)],
    "trend": [(60, 1), (300, 1), (3000, 1), (40_000, 1), (300, 2), (3000, 2), (90, 6)]
    + [(3000, 6), (250, 40)],
    "distribution": [(60, 1), (700, 1), (10_000, 1), (700, 2), (120, 4), (3000, 4), (250, 14)]
    + [(700, 40)],
    "logistic": [(120, 1), (700, 1), (180, 8), (360, 20)],
}


def needed(model, n, p, trials):
    """The plane's two coordinates at this size, and the height that it should have there."""
    alarms = 0
    for seed in range(FIRST_SEED, FIRST_SEED + trials):
        result = dcdp.detect(*noise.series(model, "gaussian", n, p, seed, idle=True), model=model)
        alarms += result.gains.size > 0
    # The rate is nearly proportional to the number of splits that the penalty leaves out.
    engine, rate = result._outcome.engine, max(alarms, 1) / trials
    point = np.array([1, np.log(n / result.min_size), float(engine.null.breadth)])
    return point, point @ engine.calibration + np.log(rate / RATE), rate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--trials", type=int, default=2000)
    options = parser.parse_args()
    announce()
    for model in options.models:
        heading("Model", "n", "p", "Rate now", "Log splits needed")
        measured = []
        for n, p in SIZES[model]:
            measured.append(needed(model, n, p, options.trials))
            line(model, n, p, f"{measured[-1][2]:.3f}", f"{measured[-1][1]:.2f}")
        points, heights, rates = map(np.array, zip(*measured, strict=True))
        weights = np.sqrt(rates)  # a size with few alarms says little
        fitted = np.linalg.lstsq(weights[:, None] * points, weights * heights)[0]
        fitted[0] += np.sqrt(np.average((heights - points @ fitted) ** 2, weights=rates))
        print("\nCalibration({:.2f}, {:.2f}, {:.2f})".format(*fitted))


if __name__ == "__main__":
    main()
