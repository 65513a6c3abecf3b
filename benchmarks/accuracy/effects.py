"""False alarms and power under covariates, seasons and weights; and the coverage of `effects`.

A change is found if it is the only one reported, and lies within 2% of the rows, or 5 rows.
"""

import argparse
import zlib

import numpy as np

from ..common.harness import announce, heading, line
from ..series.controlled import NOISES, controlled, sized, weighted
from .scenarios import answer

# The model, n, p; then the covariates, or the factor by which the weights grow.
CONTROLLED = [
    ("mean", 120, 1, 20),
    ("mean", 1000, 1, 2),
    ("mean", 1000, 1, 20),
    ("mean", 1000, 20, 20),
    ("mean", 20_000, 1, 20),
    ("trend", 120, 1, 2),
    ("trend", 1000, 1, 20),
    ("regression", 1000, 3, 20),
    ("regression", 500, 100, 20),
    ("logistic", 500, 2, 8),
    ("poisson", 500, 2, 20),
    ("precision", 1000, 3, 20),
]
WEIGHTED = [
    ("mean", 120, 1, 1),
    ("mean", 1000, 1, 10),
    ("mean", 1000, 20, 10),
    ("trend", 1000, 1, 10),
    ("regression", 1000, 3, 10),
    ("regression", 500, 100, 10),
    ("logistic", 120, 2, 10),
    ("poisson", 120, 2, 10),
    ("precision", 1000, 3, 10),
    ("gaussian", 1000, 3, 10),
]
SIZED = "mean", "mean, covariates", "trend", "regression", "regression, p = 60", "precision"
COUNTS = "logistic", "poisson"  # which have noise of their own


def generators(options, *setting):
    key = zlib.crc32(repr(setting).encode())
    return (np.random.default_rng([options.seed + k, key]) for k in range(options.trials))


def shares(options, make, setting, noise, size):
    """Of the series that get any change, that get the right one, and that get a warning."""
    rows = []
    for rng in generators(options, setting, noise, size):
        X, y, arguments, row = make(rng, *setting, noise, size)
        result, warned = answer(X, y, progress=False, **arguments)
        found = result.change_points
        right = len(found) == 1 and abs(found[0] - row) <= max(len(X) / 50, 5)
        rows.append([len(found) > 0, right, bool(warned)])
    return np.mean(rows, axis=0)


def alarms(options, make, settings, title):
    heading("Model", "n", "p", title, *NOISES, "Warned", "A clear change is found")
    for setting in settings:
        if options.models and setting[0] not in options.models:
            continue
        noises = list(NOISES)[: 1 if setting[0] in COUNTS else None]
        quiet = np.array([shares(options, make, setting, noise, 0) for noise in noises])
        cells = [f"{share:.1%}" for share in quiet[:, 0]] + [""] * (len(NOISES) - len(noises))
        found = shares(options, make, setting, "white", 3 if setting[1] < 500 else 2)[1]
        line(*setting, *cells, f"{quiet[:, 2].mean():.1%}", f"{found:.0%}")


def coverage(options):
    """Every series counts in which a change is reported; the clearest stands for the true one."""
    heading("Model", "Parameter", *NOISES)
    for setting in filter((options.models or SIZED).__contains__, SIZED):
        hits = {}
        for noise in NOISES:
            for rng in generators(options, setting, noise):
                X, y, arguments, truth = sized(rng, setting, 250, noise)
                result = answer(X, y, progress=False, **arguments)[0]
                if not len(result.gains):
                    continue
                table = result.effects()
                table = table[table.change == result.change_points[result.gains.argmax()]]
                for name, size in truth.items():
                    held = (table.parameter == name) & (table.low <= size) & (size <= table.high)
                    hits.setdefault(name, {}).setdefault(noise, []).append(held.any())
        for name, own in hits.items():
            line(setting, name, *(f"{np.mean(held):.1%}" for held in own.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "covariates", "weights", "coverage"
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", help="as in the first column of the tables")
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    options = parser.parse_args()
    announce()
    if "covariates" in options.parts:
        alarms(options, controlled, CONTROLLED, "Covariates")
    if "weights" in options.parts:
        alarms(options, weighted, WEIGHTED, "Growth of the weights")
    if "coverage" in options.parts:
        coverage(options)


if __name__ == "__main__":
    main()
