"""Series with known noise, with or without one clear change."""

import numpy as np
from scipy.signal import lfilter

KINDS = ("gaussian", "ar", "t3", "factor")


def draw(kind, rng, n, p):
    """Noise of shape (n, p) with unit variance."""
    if kind == "ar":
        return lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], rng.standard_normal((n + 50, p)), 0)[50:]
    if kind == "t3":
        return rng.standard_t(3, (n, p)) / np.sqrt(3)
    if kind == "joint t3":  # whole rows are wild together
        return rng.standard_normal((n, p)) / np.sqrt(rng.chisquare(3, (n, 1)))
    white = rng.standard_normal((n, p))
    if kind == "factor":
        return np.sqrt(0.6) * rng.standard_normal((n, 1)) + np.sqrt(0.4) * white
    return white


def series(model, kind, n, p, seed, change=False, idle=False):
    """X and y (or None) under `model`. With `change`, a clear one lies at row 2 n / 5.

    Up to five predictors matter throughout. With `idle` none does, which raises the most alarms.
    """
    rng = np.random.default_rng([seed, n, p])
    X, after, few = draw(kind, rng, n, p), change * (np.arange(n) >= 2 * n // 5), min(p, 5)
    if model in ("mean", "trend"):
        size = max(4, 25 * p**0.25 / np.sqrt(n))  # it takes more to stand out of many columns
        X[:, :few] += size / np.sqrt(few) * after[:, None]
        return X + (model == "trend") * np.outer(np.arange(n), rng.normal(0, 0.1, p)), None
    if model in ("precision", "gaussian", "graph", "var", "distribution"):
        return X * (1 + 2 * after[:, None]), None
    active = 0 if idle else rng.integers(0, few + 1)
    signal = X[:, :active].sum(axis=1) + 4 * after * X[:, -1]
    if model == "regression":
        return X, signal + draw(kind, rng, n, 1)[:, 0]
    if model == "logistic":
        return X, rng.binomial(1, 1 / (1 + np.exp(-signal))).astype(float)
    return X, rng.poisson(np.exp(1 + np.clip(signal / 4, -5, 5))).astype(float)
