"""Series for every model on which two devices should agree.

Clear ones have strong changes in Gaussian noise. Hard ones have weak changes or none, and what
makes numbers equal in exact arithmetic: whole values, held readings, columns without noise, and
rows that the guards only just let pass.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

import dcdp_jax as dcdp


@dataclasses.dataclass(frozen=True)
class Level(dcdp.models.Model):
    """A user's model, which takes the search for any `fit` and `loss`."""

    def fit(self, X, y, weights):
        return weights @ X / weights.sum()

    def loss(self, params, X, y):
        return ((X - params[None]) ** 2).sum(axis=1)


def _squared_error(params, x, y):
    return (y - x @ params) ** 2


_BUILT_IN = "mean regression precision trend var gaussian distribution graph logistic poisson"
MODELS = {name: name for name in _BUILT_IN.split()} | {
    "smooth": dcdp.models.Smooth(_squared_error, jnp.zeros),
    "custom": Level(),
}
# For each model, lengths and the widths to try at each. Widths side by side share their programs.
SHAPES = {
    "mean": [(500, range(41, 49)), (250, [1]), (5000, [5])],
    "regression": [(120, range(17, 25)), (500, [3]), (2000, [48])],
    "precision": [(500, range(45, 49)), (250, [1]), (5000, [6])],
    "trend": [(500, [48]), (250, [1]), (1000, [5])],
    "var": [(500, [8]), (250, [1]), (1000, [3])],
    "gaussian": [(500, [12]), (250, [1]), (1000, [4])],
    "distribution": [(500, [6]), (250, [1]), (250, [48])],
    "graph": [(250, [48]), (250, [2]), (500, [6])],
    "logistic": [(250, [10]), (500, [2])],
    "poisson": [(250, [10]), (500, [2])],
    "smooth": [(250, [5]), (250, [1])],
    "custom": [(250, [48]), (250, [1])],
}


def _pairs_of_rows(rng, E):
    for row in rng.integers(len(E) - 1, size=3):
        E[row : row + 2] += 2


def _spikes(rng, E):
    E += (rng.random(E.shape) < 0.004) * rng.choice([-15, 15], E.shape)


def _loud_stretch(rng, E):
    start = rng.integers(len(E) * 3 // 4)
    E[start : start + len(E) // 5] *= 3


def _dependence(rng, E):
    for row in range(1, len(E)):
        E[row] = 0.6 * E[row - 1] + 0.8 * E[row]


def _common_factor(rng, E):
    E += rng.standard_normal((len(E), 1))


def _heavy_tails(rng, E):
    E /= np.sqrt(rng.chisquare(4, E.shape) / 2)


def _whole_values(rng, X):
    np.round(X, out=X)


def _rare_events(rng, X):
    X[:, -1] = X[:, -1] > np.quantile(X[:, -1], 0.9)


def _held_readings(rng, X):
    X[:, -1] = X[np.arange(len(X)) // 8 * 8, -1]


def _constant_column(rng, X):
    X[:, 1:][:, -1:] = 0.3


def _no_noise(rng, X):
    X[:, -1] = rng.standard_normal(4)[np.sort(rng.integers(4, size=len(X)))]


_IN_THE_NOISE = _pairs_of_rows, _spikes, _loud_stretch, _dependence, _common_factor, _heavy_tails
_IN_THE_VALUES = _whole_values, _rare_events, _held_readings, _constant_column, _no_noise


def _changed(name, rng, X, size):
    """X and y from noise, with the first columns moved by `size` (n, 1) in the model's own way."""
    moving, y = X[:, :3], None
    if name in ("mean", "distribution", "custom"):
        moving += 4 * size
    elif name == "trend":
        moving += 6 * size + np.cumsum(0.02 + 0.05 * size, axis=0)
    elif name in ("precision", "graph", "gaussian"):
        moving[:] = moving * (1 + 6 * size) + 4 * size * (name == "gaussian")
    elif name == "var":
        for row in range(1, len(X)):
            moving[row] += (1.7 * size[row] - 0.85 * size.max()) * moving[row - 1]
    else:
        signal = (2 * size[:, 0] - size.max()) * X[:, 0] + X[:, -1] / 4
        if name == "logistic":
            y = rng.logistic(size=len(X)) < 4 * signal
        elif name == "poisson":
            y = rng.poisson(np.exp(2 + np.clip(0.8 * signal, -3, 3)))
        else:
            y = 4 * signal + rng.standard_normal(len(X))
    return X, y if y is None else y.astype(float)


def draw(name, n, p, seed, hard):
    """X and y for a model, with a little under n rows."""
    rng = np.random.default_rng([seed, n, p, hard])
    n -= rng.integers(n // 5)
    count = rng.integers(4) if hard else 2
    changes = (np.arange(1, count + 1) + rng.uniform(-0.2, 0.2, count)) * n / (count + 1)
    size = np.searchsorted(changes, np.arange(n))[:, None] % 2 * rng.uniform(0.1, 0.5) ** hard
    noise = rng.standard_normal((n, p))
    for spoil in _IN_THE_NOISE * hard:
        if rng.random() < 0.25:
            spoil(rng, noise)
    X, y = _changed(name, rng, noise, size)
    for spoil in _IN_THE_VALUES * hard:
        if rng.random() < 0.15:
            spoil(rng, X)
    return X, y
