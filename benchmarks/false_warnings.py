"""How often the default call warns about a series that fits its model."""

import argparse

import numpy as np

from . import noise
from .harness import announce, heading, line
from .scenarios import answer

SIZES = {
    "mean": [(100, 1), (2000, 1), (500, 20), (500, 1000), (200, 5000)],
    "regression": [(500, 5), (200, 100)],
    "precision": [(300, 1), (2000, 5), (400, 20), (1000, 100)],
    "logistic": [(500, 5)],
    "poisson": [(500, 5)],
}
KINDS = ("gaussian", "ar", "t3")


def rate(model, kind, n, p, change, trials):
    draws = (noise.series(model, kind, n, p, seed, change) for seed in range(trials))
    return f"{np.mean([bool(answer(*draw, model=model)[1]) for draw in draws]):.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--trials", type=int, default=100, help="a quarter of it on costly sizes")
    options = parser.parse_args()
    announce()
    heading("Model", "n", "p", "Trials", *KINDS)
    for model in options.models:
        for n, p in SIZES[model]:
            costly = n * p >= 20_000 or model in ("logistic", "poisson")
            trials = options.trials // (4 if costly else 1)
            cells = (
                " / ".join(rate(model, kind, n, p, change, trials) for change in (False, True))
                for kind in KINDS
            )
            line(model, n, p, trials, *cells)


if __name__ == "__main__":
    main()
