"""Series with covariates, seasons or weights, and series whose change has a known size."""

import numpy as np

from .kinds.case import after, autoregressive
from .kinds.effects import covariates, pattern, trials, wave

NOISES = {
    "white": lambda rng, *shape: rng.standard_normal(shape),
    "AR(0.5)": lambda rng, *shape: autoregressive(rng, 0.5, *shape) * 0.75**0.5,
    "t(4)": lambda rng, *shape: rng.standard_t(4, shape) / 2**0.5,
}


def _observed(rng, model, effect, step, noise, p, counts):
    """X and y under these effects and this step, as averages of so many observations."""
    n = len(effect)
    if model in ("mean", "trend", "gaussian", "precision"):
        X = NOISES[noise](rng, n, p) / np.sqrt(counts)[:, None]
        X[:, 0] = X[:, 0] * (1 + step / 2) if model == "precision" else X[:, 0] + step
        X += np.outer(effect, rng.uniform(0.5, 1.5, p))
        return X + np.arange(n)[:, None] * 0.01 * (model == "trend"), None
    X = rng.standard_normal((n, p))
    if model == "regression":
        return X, effect + X[:, 0] * (1 + step) + NOISES[noise](rng, n) / np.sqrt(counts)
    eta = effect / (2 * effect.std() or 1) + X[:, 0] / 3
    if model == "poisson":
        return X, rng.poisson(counts * np.exp(1 + eta + step / 4)) / counts
    return X, rng.binomial(counts, 1 / (1 + np.exp(1 - eta - step))) / counts


def controlled(rng, model, n, p, count, noise, size):
    """With so many covariates and two seasons. Returns X, y, the options and the change."""
    t, row = np.arange(n), int(n * rng.uniform(0.25, 0.75))
    Z, long = covariates(rng, n, count), 365.25 if n > 730 else 52.18
    effect = Z @ rng.standard_normal(count) + pattern(rng, 7, 2)[t % 7]
    effect += wave(rng, t, long, 3) + wave(rng, t, long / 2, 1)
    data = _observed(rng, model, effect, size * after(n, row), noise, p, np.ones(n, int))
    return *data, {"model": model, "covariates": Z, "seasons": [7, long]}, row


def weighted(rng, model, n, p, drift, noise, size):
    """With uneven weights, which grow by a factor of `drift` somewhere. Returns the same."""
    row = int(n * rng.uniform(0.25, 0.75))
    counts = trials(rng, n) * np.where(after(n, rng.integers(n)), drift, 1)
    step = size * after(n, row) / (1 if model == "precision" else np.sqrt(counts.mean()))
    data = _observed(rng, model, np.zeros(n), step, noise, p, counts)
    return *data, {"model": model, "weights": counts}, row


def sized(rng, setting, n, noise):
    """One clear change. Returns X, y, the options and some parameters' true differences."""
    later, draw = after(n, int(n * rng.uniform(0.3, 0.7))), NOISES[noise]
    if setting == "mean":
        return draw(rng, n, 5) + np.outer(later, [3, 0, 0, 0, 0]), None, {}, {"mean_0": 3}
    if setting == "mean, covariates":
        x, _, options, _ = controlled(rng, "mean", n, 1, 8, noise, 3)
        return x, None, options, {"mean_0": 3}
    if setting == "trend":
        x = 0.02 * np.arange(n) + 6 * later + 0.01 * (np.cumsum(later) - later) + draw(rng, n)
        return x, None, {"model": "trend"}, {"level_0": 6, "slope_0": 0.01}
    if setting == "precision":
        X, on = draw(rng, n, 3), later > 0
        X[on, 1], X[on, 2] = 0.8 * X[on, 0] + 0.6 * X[on, 1], 3 * X[on, 2]
        return X, None, {"model": "precision"}, {"deviation_2": 2, "correlation_0_1": 0.8}
    # Dependent noise matters to a slope only if its predictor is dependent too.
    X = NOISES["white" if noise == "t(4)" else noise](rng, n, 60 if "60" in setting else 3)
    y = X[:, 0] * (1 + 2 * later) + X[:, 1] + later + draw(rng, n)
    return X, y, {}, {"coef_0": 2, "intercept": 1}
