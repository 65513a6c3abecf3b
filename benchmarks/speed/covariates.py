"""What covariates, seasons and weights add to a warm call on a long series.

The plain call gets the same series without the effects. All are timed in turn. Of the mixed
covariates, five are random walks, which a step can pass for.
"""

import argparse
import functools
import statistics

import numpy as np

import dcdp_jax as dcdp

from ..common.harness import WARM_UP, announce, duration, heading, line, timed
from ..series.kinds.effects import covariates, pattern, trials, wave

SETTINGS = ("mean", 1), ("mean", 5), ("mean", 20), ("trend", 1), ("regression", 5)


def calls(model, n, p):
    """The plain one; with two seasons and 20 quick, or mixed, covariates; and with weights."""
    rng, t = np.random.default_rng(0), np.arange(n)
    X, counts = rng.standard_normal((n, p)), trials(rng, n)
    steps = np.searchsorted(n * (np.arange(1, 4) + rng.uniform(-0.3, 0.3, 3)) / 4, t) % 2
    season = pattern(rng, 7, 2)[t % 7] + wave(rng, t, 365.25, 3)

    def call(effect, counts, **options):
        if model == "regression":
            data = X, X[:, 0] * steps + effect + rng.standard_normal(n) / np.sqrt(counts)
        else:
            data = ((steps + effect + X.T / np.sqrt(counts)).T.copy(),)
        return functools.partial(dcdp.detect, *data, model=model, progress=False, **options)

    yield call(0, 1)
    for Z in rng.standard_normal((n, 20)), covariates(rng, n, 20):
        yield call(Z @ rng.standard_normal(20) + season, 1, covariates=Z, seasons=[7, 365.25])
    yield call(0, counts, weights=counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--turns", type=int, default=15)
    options = parser.parse_args()
    announce()
    heading("Model", "p", "Plain", "Quick covariates", "Mixed covariates", "Weights")
    for model, p in SETTINGS:
        work = list(calls(model, options.rows, p))
        for call in work:
            found = [len(call().change_points) for _ in range(WARM_UP)][-1]
            if found != 3:
                print(f"{model}: {found} changes were found, and there are 3.")
        times = [[timed(call)[0] for call in work] for _ in range(options.turns)]
        plain, *others = map(statistics.median, zip(*times, strict=True))
        line(model, p, duration(plain), *(f"{own / plain:.1f} times" for own in others))


if __name__ == "__main__":
    main()
