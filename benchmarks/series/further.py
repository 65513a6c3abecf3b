"""Series for the Gaussian, graph, autoregression, trend and distribution models.

Each function takes a random generator, and gives X and the changes.
"""

import numpy as np


def level_and_spread(rng):
    x = rng.normal(np.repeat([0, 0, 10], 100), np.repeat([1, 0.1, 0.5], 100))
    return x[:, None], [100, 200]


def levels_and_spreads(rng):
    thirds = np.arange(6000)[:, None] // 2000
    return rng.normal(0.5 * (thirds == 1), 1 + 0.3 * (thirds == 2), (6000, 10)), [2000, 4000]


def one_pair(rng):
    """Columns 11 and 77 turn to correlation 0.8."""
    X = rng.standard_normal((500, 200))
    X[250:, 77] = 0.8 * X[250:, 11] + 0.6 * X[250:, 77]
    return X, [250]


def loud_stretch(rng):
    X, start = rng.standard_normal((600, 50)), int(rng.integers(100, 480))
    X[start : start + 20] *= 4
    return X, [start, start + 20]


def turned_transition(rng, n=600, p=5):
    """0.6 I becomes 0.6 times a rotation of the columns, which has the same covariance."""
    X = rng.standard_normal((n, p))
    for t in range(1, n):
        X[t] += 0.6 * np.roll(X[t - 1], t >= n // 2)
    return X, [n // 2]


def wide_transition(rng):
    return turned_transition(rng, 2000, 50)


def vee(rng):
    return rng.normal(0.1 * abs(np.arange(200) - 87))[:, None], [87]


def step_on_a_slope(rng):
    t = np.arange(200)
    return rng.normal(0.1 * t + 3 * (t >= 87))[:, None], [87]


def months(rng):
    t = np.arange(144)
    return rng.normal(4 * np.sin(2 * np.pi * t / 12) + 5 * (t >= 80))[:, None], [80]


def by_class(name):
    """One of scikit-learn's tables, sorted by class and shuffled within."""

    def draw(rng):
        from sklearn import datasets

        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        parts = [rng.permutation(X[y == label]) for label in rng.permutation(np.unique(y))]
        return np.vstack(parts), np.cumsum([len(part) for part in parts[:-1]]).tolist()

    return draw


def dirichlet(rng):
    """As in Londschien, Bühlmann and Kovács (2023), like the next."""
    points = [100, 130, 220, 320, 370, 520, 620, 740, 790, 870]
    lengths = np.diff([0, *points, 1000])
    return np.vstack([rng.dirichlet(rng.uniform(0, 0.2, 20), m) for m in lengths]), points


def covariance(rng, n=600, p=5):
    X, middle = rng.standard_normal((n, p)), slice(n // 3, 2 * n // 3)
    X[middle] = 0.3**0.5 * X[middle] + 0.7**0.5 * rng.standard_normal((len(X[middle]), 1))
    return X, [middle.start, middle.stop]


def long_covariance(rng):
    return covariance(rng, 10_000, 20)
