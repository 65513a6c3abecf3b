"""The paper's simulated series (Li, Wang and Rinaldo, 2023, section 4.2).

Each has `n_changes` changes. With spacing D = n / (n_changes + 1), change k lies at k D plus a
uniform shift of up to 0.3 D. The same seed gives the same series.

>>> from dcdp_jax import datasets
>>> data = datasets.mean_shift(n=200, p=20, seed=0)
>>> data.X.shape, data.change_points.shape, data.params.shape
((200, 20), (3,), (4, 20))
"""

from typing import NamedTuple

import numpy as np

__all__ = ["Simulation", "mean_shift", "precision_shift", "regression_shift"]

_JITTER = 0.3


class Simulation(NamedTuple):
    """A simulated series and the truth behind it."""

    X: np.ndarray  #: (n, p)
    y: np.ndarray | None  #: (n,) for regression, else None
    change_points: np.ndarray  #: (n_changes,)
    params: np.ndarray  #: each segment's mean, coefficients or precision matrix


def _layout(n: int, p: int, n_changes: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The change points, and each row's segment."""
    if p < 1 or n_changes < 0 or n < 3 * (n_changes + 1):
        raise ValueError(
            f"Need p >= 1, n_changes >= 0 and 3 rows a segment; got {n=}, {p=}, {n_changes=}."
        )
    places = np.arange(1, n_changes + 1) + rng.uniform(-_JITTER, _JITTER, n_changes)
    points = np.round(places * n / (n_changes + 1)).astype(np.int64)
    return points, np.searchsorted(points, np.arange(n), side="right")


def _moving_block(p: int, n_changes: int, delta: float, sparsity: int) -> np.ndarray:
    """Segment k has `delta` in the k-th block of `sparsity` columns, wrapping around p."""
    if sparsity < 1:
        raise ValueError(f"sparsity must be at least 1; got {sparsity}.")
    segment = np.arange(n_changes + 1)[:, None]
    if p <= sparsity:  # one block fills the row, so it switches on and off
        return np.repeat(float(delta) * (segment % 2), p, axis=1)
    return float(delta) * ((np.arange(p) - sparsity * segment) % p < sparsity)


def mean_shift(
    n: int = 200,
    p: int = 100,
    *,
    delta: float = 5.0,
    n_changes: int = 3,
    sparsity: int = 5,
    noise: float = 1.0,
    seed: int | None = None,
) -> Simulation:
    """Gaussian rows whose mean is `delta` in a block of columns that moves at each change.

    If p is at most `sparsity`, the mean of all columns alternates between 0 and `delta`.
    """
    rng = np.random.default_rng(seed)
    points, segment = _layout(n, p, n_changes, rng)
    means = _moving_block(p, n_changes, delta, sparsity)
    return Simulation(rng.normal(means[segment], noise), None, points, means)


def regression_shift(
    n: int = 200,
    p: int = 100,
    *,
    delta: float = 5.0,
    n_changes: int = 3,
    sparsity: int = 5,
    noise: float = 1.0,
    seed: int | None = None,
) -> Simulation:
    """Standard Gaussian predictors, with coefficients laid out as the means of `mean_shift`.

    `noise` is the standard deviation of the error in y. The paper's table was run with 0.
    """
    rng = np.random.default_rng(seed)
    points, segment = _layout(n, p, n_changes, rng)
    slopes = _moving_block(p, n_changes, delta, sparsity)
    X = rng.standard_normal((n, p))
    y = np.einsum("ij,ij->i", X, slopes[segment]) + noise * rng.standard_normal(n)
    return Simulation(X, y, points, slopes)


def precision_shift(
    n: int = 400,
    p: int = 10,
    *,
    diagonal: float = 5.0,
    off_diagonal: float = 0.3,
    n_changes: int = 3,
    seed: int | None = None,
) -> Simulation:
    """Zero-mean Gaussian rows whose covariance alternates between the identity and a band.

    The band has `diagonal` and `off_diagonal`, the paper's delta_1 and delta_2.
    """
    rng = np.random.default_rng(seed)
    points, segment = _layout(n, p, n_changes, rng)
    band = diagonal * np.eye(p) + off_diagonal * (np.eye(p, k=1) + np.eye(p, k=-1))
    if np.linalg.eigvalsh(band)[0] <= 0:
        raise ValueError("The band is not a covariance matrix: raise diagonal or cut off_diagonal.")
    X = rng.standard_normal((n, p))
    X[segment % 2 == 1] @= np.linalg.cholesky(band).T
    precisions = np.stack([np.eye(p), np.linalg.inv(band)])
    return Simulation(X, None, points, precisions[np.arange(n_changes + 1) % 2])
