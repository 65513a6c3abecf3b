"""How often the default call reports a change in noise, and finds a clear one in the same noise."""

import argparse

import numpy as np

import dcdp_jax as dcdp

from ..common.harness import announce, heading, line
from ..series import noise

SIZES = {
    "mean": [(50, 1), (200, 1), (100_000, 1), (200, 20), (20_000, 20), (50, 1000), (500, 1000)],
    "regression": [(50, 1), (500, 5), (100_000, 2), (200, 100), (100, 1000)],
    "precision": [(50, 1), (50, 5), (400, 20), (2000, 5), (100_000, 3), (1000, 100)],
    "gaussian": [(50, 1), (300, 1), (500, 5), (400, 20), (100_000, 3)],
    "graph": [(50, 5), (600, 50), (100, 200), (20_000, 10)],
    "var": [(50, 1), (500, 1), (500, 5), (400, 20), (100_000, 2)],
    "trend": [(50, 1), (200, 1), (100_000, 1), (200, 20), (500, 200)],
    "distribution": [(50, 1), (500, 1), (200, 5), (500, 100), (20_000, 20)],
    "logistic": [(500, 5)],
    "poisson": [(500, 5)],
}


def rates(model, kind, n, p, trials):
    def found(seed, change):
        return dcdp.detect(
            *noise.series(model, kind, n, p, seed, change, idle=seed % 2), model=model
        ).change_points

    alarms = np.mean([found(seed, False).size > 0 for seed in range(trials)])
    near = [np.any(abs(found(seed, True) - 2 * n // 5) <= 10) for seed in range(trials // 10)]
    return f"{100 * alarms:.1f}% ({100 * np.mean(near):.0f}%)"


def tabulate(description, sizes, kinds, cell, trials):
    """Print `cell` for each size and kind of noise, and return the models that the user chose."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--models", nargs="+", choices=sizes, default=list(sizes))
    parser.add_argument("--trials", type=int, default=trials, help="a quarter on costly sizes")
    options = parser.parse_args()
    announce()
    heading("Model", "n", "p", "Trials", *kinds)
    for model in options.models:
        for n, p in sizes[model]:
            costly = n * p >= 20_000 or model in ("logistic", "poisson")
            count = options.trials // (4 if costly else 1)
            line(model, n, p, count, *(cell(model, kind, n, p, count) for kind in kinds))
    return options.models


def main():
    models = tabulate(__doc__, SIZES, noise.KINDS, rates, trials=400)
    if "mean" in models:
        draws = [
            dcdp.datasets.mean_shift(100_000, 20, delta=1, n_changes=100, seed=s) for s in range(10)
        ]
        found = [(d.change_points, dcdp.detect(d.X).change_points) for d in draws]
        print(
            f"\n100 changes in n = 100,000, p = 20, ten draws: counts {[len(f) for _, f in found]},"
        )
        print(
            f"largest Hausdorff distance {max(dcdp.metrics.hausdorff(*pair) for pair in found):g}"
        )


if __name__ == "__main__":
    main()
