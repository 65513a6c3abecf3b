"""The paper's formulas in plain float64 NumPy and scikit-learn, with no thought for speed."""

import itertools

import numpy as np
from sklearn.linear_model import Lasso


def cost(model, X, y, lam):
    m = len(X)
    if model == "mean":
        mean = X.mean(axis=0)
        shrunk = np.sign(mean) * np.maximum(np.abs(mean) - lam / (2 * np.sqrt(m)), 0)
        return ((X - shrunk) ** 2).sum()
    if model == "precision":
        return row_losses(model, np.linalg.inv(X.T @ X / m), X, y).sum()
    fit = Lasso(alpha=lam / (2 * np.sqrt(m)), tol=1e-10, max_iter=100_000).fit(X, y)
    return ((y - fit.predict(X)) ** 2).sum()


def row_losses(model, params, X, y):
    if model == "mean":
        return ((X - params) ** 2).sum(axis=1)
    if model == "regression":
        return (y - X @ params) ** 2
    return np.einsum("ti,ij,tj->t", X, params, X) - np.linalg.slogdet(params)[1]


def joint_fit(model, sides, zeta):
    """Step 1 at one split: both parameters and the objective. `sides` is two (X, y) pairs."""
    if model == "precision":
        pair, penalty = [np.linalg.inv(X.T @ X / len(X)) for X, _ in sides], 0
    else:
        root = np.sqrt([[len(X)] for X, _ in sides])
        if model == "mean":
            grams, linear = [np.eye(X.shape[1]) for X, _ in sides], [X.sum(0) for X, _ in sides]
        else:
            grams, linear = [X.T @ X / len(X) for X, _ in sides], [X.T @ y for X, y in sides]
        grams, linear = np.array(grams), np.array(linear) / root
        step, u = 1 / np.linalg.eigvalsh(grams).max(), np.zeros_like(linear)
        for _ in range(400):
            u = u - step * (np.einsum("sij,sj->si", grams, u) - linear)
            u *= np.maximum(1 - step * zeta / 2 / (np.linalg.norm(u, axis=0) + 1e-300), 0)
        pair, penalty = u / root, zeta * np.linalg.norm(u, axis=0).sum()
    losses = (row_losses(model, q, *side).sum() for q, side in zip(pair, sides, strict=True))
    return pair, sum(losses) + penalty


def refine(model, X, y, points, zeta, margin):
    """Algorithm 3, as loops over every split."""
    y = np.zeros(len(X)) if y is None else y
    bounds, moved = [0, *points, len(X)], []
    for before, point, after in zip(bounds, bounds[1:], bounds[2:], strict=False):
        s, e = int(np.floor((2 * before + point) / 3)), int(np.ceil((point + 2 * after) / 3))
        fits = [
            joint_fit(model, [(X[s:k], y[s:k]), (X[k:e], y[k:e])], zeta)
            for k in range(min(s + margin, point), max(e - margin, point) + 1)
        ]
        left, right = (row_losses(model, q, X, y) for q in min(fits, key=lambda f: f[1])[0])
        moved.append(min(range(s + 1, e), key=lambda k: left[s:k].sum() + right[k:e].sum()))
    return moved


def every_partition(costs):
    """The inner nodes and the total cost of every way to cut a table."""
    last = len(costs) - 1
    for count in range(last):
        for inner in itertools.combinations(range(1, last), count):
            yield list(inner), sum(costs[a, b] for a, b in itertools.pairwise([0, *inner, last]))
