"""How often the default call warns about a series that fits its model."""

import numpy as np

from ..series import noise
from .false_alarms import tabulate
from .scenarios import answer

SIZES = {
    "mean": [(100, 1), (2000, 1), (500, 20), (500, 1000), (200, 5000)],
    "regression": [(500, 5), (200, 100)],
    "precision": [(300, 1), (2000, 5), (400, 20), (1000, 100)],
    "gaussian": [(500, 5)],
    "graph": [(500, 5)],
    "var": [(500, 5)],
    "trend": [(500, 1), (500, 5)],
    "distribution": [(500, 5)],
    "logistic": [(500, 5)],
    "poisson": [(500, 5)],
}
KINDS = ("gaussian", "ar", "t3")


def rates(model, kind, n, p, trials):
    def share(change):
        draws = (noise.series(model, kind, n, p, seed, change) for seed in range(trials))
        return np.mean([bool(answer(*draw, model=model)[1]) for draw in draws])

    return f"{share(False):.0%} / {share(True):.0%}"


def main():
    tabulate(__doc__, SIZES, KINDS, rates, trials=100)


if __name__ == "__main__":
    main()
