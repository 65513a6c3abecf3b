"""Streams for a monitor, and what it raises on them."""

import numpy as np
from scipy.signal import lfilter

import dcdp_jax as dcdp

from . import noise

NOISES = "white", "AR(0.5)", "t(4)", "factor"


def draw(kind, rng, n, p):
    """Noise (n, p) of variance one: of the `NOISES`, "AR(0.9)" or "skewed"."""
    if kind.startswith("AR"):
        rho = float(kind[3:-1])
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((n + 99, p)), 0)[99:]
    if kind == "t(4)":
        return rng.standard_t(4, (n, p)) / np.sqrt(2)
    if kind == "skewed":
        return rng.exponential(size=(n, p)) - 1
    return noise.draw(kind, rng, n, p)


def stream(model, kind, rng, n, p, level=0.0):
    """X, and y if the model has one. `level` (n,) moves the first column's parameter."""
    X, level = draw(kind, rng, n, p), np.broadcast_to(level, n)
    if model in ("mean", "precision", "gaussian"):
        X[:, 0] = X[:, 0] + level if model == "mean" else X[:, 0] * np.exp(level / 2)
        return (X,)
    signal = X[:, -3:].sum(axis=1) + level * X[:, 0]
    if model == "regression":
        return X, signal + draw(kind, rng, n, 1)[:, 0]
    if model == "logistic":
        return X, rng.binomial(1, 1 / (1 + np.exp(-signal / 2))).astype(float)
    return X, rng.poisson(np.exp(1 + np.clip(signal / 4, -3, 3))).astype(float)


def alerts(data, reference, model="mean", patience=5000):
    """The rows and the change points of the alerts after so many rows of reference."""
    init, update = dcdp.online(model, patience=patience)
    _, signal = update(init(*(a[:reference] for a in data)), *(a[reference:] for a in data))
    raised = np.asarray(signal.alert)
    return np.asarray(signal.row)[raised], np.asarray(signal.change_point)[raised]


def shift(rng, p, moved):
    """A vector of length one in a random direction among so many of p columns."""
    direction = np.pad(rng.standard_normal(moved), (0, p - moved))
    return rng.permutation(direction) / np.linalg.norm(direction)


def first_alert(raised):
    """The place of the first True, or else the length."""
    return int(np.argmax(np.append(raised, True)))
