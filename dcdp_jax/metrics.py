"""How well found change points match true ones. Neither list holds 0 or n.

`f1_score` and `covering` follow van den Burg and Williams (2020), and take as the truth either
one list or several, such as the marks of several people.

>>> from dcdp_jax import metrics
>>> metrics.hausdorff([50, 100], [52, 100])
2.0
>>> metrics.f1_score([50, 100], [52, 100])
1.0
>>> metrics.covering([50], [], n=100)
0.5
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["covering", "f1_score", "hausdorff"]


def _points(points: ArrayLike) -> np.ndarray:
    values = np.asarray(points, dtype=np.float64)
    if values.ndim != 1 or not np.all(np.isfinite(values) & (values >= 0) & (values % 1 == 0)):
        raise ValueError(f"Change points must be a flat list of row indices; got {points!r}.")
    return np.unique(values.astype(np.int64))


def _truths(true: Any) -> list[np.ndarray]:
    lists = list(true.values() if isinstance(true, Mapping) else true)
    return [_points(each) for each in (lists if lists and np.ndim(lists[0]) else [lists])]


def hausdorff(true: ArrayLike, found: ArrayLike) -> float:
    """The farthest that a point of either list lies from the other list.

    It is 0 if both are empty, and infinite if only one is.
    """
    first, second = _points(true), _points(found)
    if not (first.size and second.size):
        return 0.0 if first.size == second.size else np.inf
    distances = np.abs(first[:, None] - second)
    return float(max(distances.min(axis=0).max(), distances.min(axis=1).max()))


def _hits(true: np.ndarray, found: np.ndarray, margin: int) -> int:
    """How many true points get a found point of their own, nearest first, within the margin."""
    distances = np.abs(true[:, None] - found).astype(np.float64)
    hits = 0
    for row in distances:
        nearest = np.argmin(row)
        if row[nearest] <= margin:
            distances[:, nearest] = np.inf
            hits += 1
    return hits


def f1_score(true: Any, found: ArrayLike, *, margin: int = 5) -> float:
    """The harmonic mean of precision and recall, where a hit lies within `margin` rows.

    Row 0 is added to every list, so empty lists have a score. With several truths, precision is
    taken against their union and recall is averaged.
    """
    if margin < 0:
        raise ValueError(f"margin must be 0 or more; got {margin}.")
    truths = [np.union1d(points, [0]) for points in _truths(true)]
    guesses = np.union1d(_points(found), [0])
    precision = _hits(np.unique(np.concatenate(truths)), guesses, margin) / len(guesses)
    recall = np.mean([_hits(points, guesses, margin) / len(points) for points in truths])
    return float(2 * precision * recall / (precision + recall))


def covering(true: Any, found: ArrayLike, *, n: int) -> float:
    """The mean over rows of the best Jaccard overlap of the row's true segment with a found one."""

    def bounds(points: np.ndarray) -> np.ndarray:
        if n < 1 or np.any(points > n):
            raise ValueError(f"n must be the length of the series, past every change; got {n}.")
        return np.union1d(points, [0, n])

    theirs, scores = bounds(_points(found)), []
    for ours in map(bounds, _truths(true)):
        shared = np.minimum(ours[1:, None], theirs[1:]) - np.maximum(ours[:-1, None], theirs[:-1])
        shared = np.maximum(shared, 0)
        overlap = shared / (np.diff(ours)[:, None] + np.diff(theirs) - shared)
        scores.append(np.diff(ours) @ overlap.max(axis=1) / n)
    return float(np.mean(scores))
