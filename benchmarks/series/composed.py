"""Series composed at random from independent ingredients, so that no patch can serve one of them.

Each change has about 4 to 12 times the gain that a test would need if it knew the noise's law.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from .ingredients import BURN, USUAL

SUPERVISED = ("regression", "logistic", "poisson")
SEES_SPREAD = ("precision", "graph", "gaussian", "var", "distribution")


class Composed(NamedTuple):
    X: np.ndarray
    y: np.ndarray | None
    changes: np.ndarray
    tags: dict  # the name of each ingredient


class _Noise(NamedTuple):
    values: np.ndarray
    spread: np.ndarray
    response: np.ndarray  # of its filter to an impulse, with length 1
    tags: dict


def _pick(rng, options, plain):
    """The first option with chance `plain`, and else any other."""
    names = list(options)
    return names[0] if rng.random() < plain else names[rng.integers(1, len(names))]


def _noise(rng, n, p, menu, even=False):
    tags = {
        "dependence": _pick(rng, menu.dependence, 0.35),
        "marginal": _pick(rng, menu.marginal, 0.4),
        "spread": _pick(rng, menu.spread, 1 if even else 0.55),
        "across": _pick(rng, menu.across, 0.5 if p > 1 else 1),
        "spikes": "spikes" if rng.random() < 0.25 else "none",
    }
    top, bottom = menu.dependence[tags["dependence"]](rng)
    response = lfilter(top, bottom, np.eye(1, BURN)[0])
    white = menu.across[tags["across"]](rng, menu.marginal[tags["marginal"]](rng, (n + BURN, p)))
    spread, size = menu.spread[tags["spread"]](rng, n), np.linalg.norm(response)
    values = lfilter(top, bottom, white, axis=0)[BURN:] / size
    if tags["spikes"] == "spikes":
        wild = (rng.random((n, p)) < 0.01) * rng.choice([-1, 1], (n, p))
        values += wild * rng.uniform(8, 30, (n, p))
    return _Noise(values * spread[:, None], spread, response / size, tags)


def _places(rng, n, null, shortest):
    count = 0 if null else min(rng.choice([1, 1, 2, 3, 5, max(n // 50, 2)]), n // shortest)
    places = np.arange(1, count + 1) + rng.uniform(-0.3, 0.3, count)
    return np.round(n / (count + 1) * places).astype(int)


def _steps(rng, changes, p, variance, correlated):
    """A path (n, p) from zero, in parameters whose scores have this long-run variance."""
    n, moving = len(variance), rng.choice([1, max(int(p**0.5), 1), p])
    sparse, dense = 2 * moving * np.log(np.e * p / moving), 3 * np.sqrt(2 * p * np.log(n))
    need = 2 * np.log(n) + min(sparse, dense)
    need *= 1 + correlated * (moving > 1) * min(np.sqrt(p) / 2, 4)
    path = np.zeros((n, p))
    for start, at, stop in zip([0, *changes], changes, [*changes[1:], n], strict=False):
        error = variance[start:at].mean() / (at - start) + variance[at:stop].mean() / (stop - at)
        size = np.sqrt(rng.uniform(4, 12) * need * error / moving)
        path[at:, rng.choice(p, moving, replace=False)] += size * rng.choice([-1, 1], moving)
    return path


def _responses(rng, model, X, noise, changes, correlated):
    (n, p), error = X.shape, noise.values[:, 0]
    if model == "regression":
        slopes = rng.standard_normal(p) * (rng.random(p) < 3 / p)
        slopes = slopes + _steps(rng, changes, p, noise.spread**2, correlated)
        return np.sum(X * slopes, axis=1) + error
    # The noise is an effect that the model does not see. Tanh keeps rates and odds in range.
    variance = np.full(n, 8.0 if model == "logistic" else 0.25)
    signal = np.sum(X * _steps(rng, changes, p, variance, correlated), axis=1)
    signal += 0.3 * np.tanh(error)
    if model == "logistic":
        return (rng.logistic(size=n) < signal).astype(float)
    return rng.poisson(np.exp(2 + 5 * np.tanh(signal / 5))).astype(float)


def composed(model, seed, n, p, null, menu=USUAL):
    """A series of up to n rows with p columns in X. If `null`, nothing changes."""
    rng = np.random.default_rng([seed, n, p, null])
    n = int(n * rng.uniform(0.85, 1))
    noise = _noise(rng, n, p, menu, even=model in SEES_SPREAD)
    changes = _places(rng, n, null, 30 if model == "mean" else max(100, 20 * p))
    count, correlated = len(changes), noise.tags["across"] != "independent"
    tags = noise.tags | {"changes": "one" if count == 1 else "few" if count <= 5 else "many"}
    if null:
        del tags["changes"]

    X, y = noise.values, None
    if model in SUPERVISED:
        X = menu.across[tags["across"]](rng, rng.standard_normal((n, p)))
        y = _responses(rng, model, X, noise, changes, correlated)
    elif model in SEES_SPREAD:
        # The long-run variance of a square, if the noise were Gaussian but for its kurtosis.
        squares = np.sum(np.correlate(noise.response, noise.response, "full") ** 2)
        kurtosis = np.mean(np.minimum(X**2, 36) ** 2) / np.mean(np.minimum(X**2, 36)) ** 2
        variance = np.full(n, 2 * squares + max(kurtosis - 3, 0))
        X = X * np.exp(_steps(rng, changes, p, variance, correlated) / 2)
    else:
        variance = max(noise.response.sum() ** 2, 1) * noise.spread**2
        # A line on either side leaves a jump a quarter of its gain.
        X = X + _steps(rng, changes, p, variance * (4 if model == "trend" else 1), correlated)
        if model == "trend":
            X += np.outer(np.arange(n), rng.normal(0, 0.05, p))
    return Composed(X * 10 ** rng.uniform(-2, 2, p) + rng.normal(0, 100, p), y, changes, tags)


def f1(true, found, n):
    """The F1 score, where a change is hit within a quarter of the mean segment."""
    margin, left = max(n // (4 * (len(true) + 1)), 5), list(found)
    for row in true:
        if left and abs((nearest := min(left, key=lambda point: abs(point - row))) - row) <= margin:
            left.remove(nearest)
    return 2 * (len(found) - len(left)) / (len(true) + len(found))
