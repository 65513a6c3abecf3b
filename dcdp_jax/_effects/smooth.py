"""The moves of deviations, correlations, quartiles, and the parameters of a user's model.

Each estimate errs by about the mean of its rows' influences, whose variance is then estimated.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._covariates.dual import ratio
from ..models._generic import columns
from ..models._protocol import flattened
from .errors import LAGS, Dependence, Moves
from .sample import CELLS, Sample

_MOST_PAIRS = 10_000
_QUARTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75}


class _Side(NamedTuple):
    """Estimates (m,) from one segment."""

    values: np.ndarray
    influences: np.ndarray  # (m, rows), in units of...
    unit: np.ndarray  # ...this, in which those of a like segment would be as large
    classical: Any  # their variance, if the rows are independent and follow the model
    # Whether the other side has a say in that variance. Under heavy tails, a segment that lacks
    # large values has both too low a deviation and too low an error.
    pools: bool = False


def _compared(before: _Side, after: _Side, robust: bool) -> np.ndarray:
    """(4, m): the fields of `Moves`."""
    sides, sizes = (before, after), [side.influences.shape[1] for side in (before, after)]
    if not robust:
        parts = [a.unit**2 * a.classical / max(m - 1, 1) for a, m in zip(sides, sizes, strict=True)]
        return np.array([before.values, after.values, np.sqrt(sum(parts)), np.inf + parts[0]])
    own = [np.mean(side.influences**2, axis=1) for side in sides]
    steady = [ratio(a.influences, np.sqrt(b)[:, None]) for a, b in zip(sides, own, strict=True)]
    dependence = Dependence.of(np.hstack(steady), sum(sizes), 2, 2)
    peaked = np.mean(np.hstack(steady) ** 4, axis=1)
    pooled, parts = np.average(own, axis=0, weights=sizes) * before.pools, []
    for side, variance, m in zip(sides, own, sizes, strict=True):
        factor = dependence.factor(np.maximum(m - np.arange(LAGS + 1.0), 0)[:, None])[0]
        parts.append(side.unit**2 * np.maximum(variance, pooled) * factor / max(m - 1, 1))
    count = ratio(sum(parts) ** 2, sum(a**2 / m for a, m in zip(parts, sizes, strict=True)))
    freedom = dependence.freedom(count * 2 / np.maximum(peaked - 1, 2))
    return np.array([before.values, after.values, np.sqrt(sum(parts)), freedom])


def _segments(sample: Sample, rows: np.ndarray) -> list[np.ndarray]:
    """The columns of each segment in the data's units, without the outliers."""
    kept = sample.weights > 0
    return np.split(rows[:, kept], np.cumsum(kept)[sample.points - 1], axis=1)


def _each_change(sample: Sample, names: Any, sides: Iterator[_Side]) -> Moves:
    found = [_compared(*pair, sample.robust) for pair in itertools.pairwise(sides)]
    return Moves(np.array(names), *np.moveaxis(np.array(found), 1, 0))


def _standard(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = rows - rows.mean(axis=1, keepdims=True)
    deviations = np.sqrt(np.mean(rows**2, axis=1))
    return rows / np.where(deviations > 0, deviations, np.nan)[:, None], deviations


def spreads(sample: Sample) -> Iterator[Moves]:
    """The standard deviations, and the correlations; of very many, those that moved most."""
    sample, p = sample.adjusted(), len(sample.names)
    parts = [*map(_standard, _segments(sample, sample.columns(np.arange(p))))]

    def deviation(rows: np.ndarray, size: np.ndarray) -> _Side:
        size = size * sample.unit * np.sqrt(ratio(len(rows.T), len(rows.T) - 1))
        return _Side(size, np.nan_to_num(rows**2 - 1) / 2, size, 0.5, pools=True)

    names = [f"deviation_{name}" for name in sample.names]
    yield _each_change(sample, names, itertools.starmap(deviation, parts))

    first, second = np.triu_indices(p, 1)
    if len(first) > _MOST_PAIRS:
        matrices = ((rows @ rows.T)[first, second] / len(rows.T) for rows, _ in parts)
        moved = np.max([np.abs(a - b) for a, b in itertools.pairwise(matrices)], axis=0)
        most = np.sort(np.argsort(-moved)[:_MOST_PAIRS])
        first, second = first[most], second[most]

    def correlation(u: np.ndarray, v: np.ndarray) -> _Side:
        r = np.mean(u * v, axis=1)
        influences = ratio(u * v - r[:, None] * (u * u + v * v) / 2, 1 - r[:, None] ** 2)
        return _Side(r, np.nan_to_num(influences), 1 - r**2, 1.0)

    for start in range(0, len(first), step := max(CELLS // 8 // sample.n, 1)):
        i, j = first[start : start + step], second[start : start + step]
        names = [
            f"correlation_{sample.names[a]}_{sample.names[b]}" for a, b in zip(i, j, strict=True)
        ]
        yield _each_change(sample, names, (correlation(rows[i], rows[j]) for rows, _ in parts))


def quartiles(sample: Sample) -> Iterator[Moves]:
    """Those of each column. The density there comes from the spacing of the values around them."""
    sample = sample.adjusted()

    def side(rows: np.ndarray, share: float) -> _Side:
        width = min(len(rows.T) ** (-1 / 3), 0.3) * 3 * share * (1 - share)
        low, own, high = np.quantile(rows, [share - width, share, share + width], axis=1)
        below = rows <= own[:, None]
        influences = below.mean(axis=1, keepdims=True) - below
        return _Side(own, influences, (high - low) / (2 * width), share * (1 - share))

    for block, rows, _ in sample.blocks():
        parts = _segments(sample, rows * sample.unit[block, None] + sample.offset[block, None])
        for title, share in _QUARTILES.items():
            names = [f"{title}_{sample.names[k]}" for k in block]
            yield _each_change(sample, names, (side(part, share) for part in parts))


def _derivatives(model: Any, unravel: Callable[[Any], Any]) -> Callable[..., Any]:
    def loss(flat: jax.Array, rows: jax.Array) -> jax.Array:
        return model.loss(unravel(flat), *columns(model, rows))

    def both(flat: jax.Array, rows: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        scores = jax.vmap(lambda row: jax.grad(lambda at: loss(at, row[None])[0])(flat))(rows)
        return scores, jax.hessian(lambda at: weights @ loss(at, rows))(flat)

    return jax.jit(both)


def minimisers(sample: Sample, estimates: Any) -> Moves:
    """The parameters of any loss, by Huber's sandwich. One without curvature gets no error."""
    sample, weights = sample.adjusted(), sample.weights
    rows = sample.columns(np.arange(len(sample.unit))).T.astype(sample.problem.rows.dtype)
    table = flattened(estimates, sample.names)
    unravel = ravel_pytree(jax.tree.map(lambda a: jnp.asarray(a[0], rows.dtype), estimates))[1]
    derivatives = _derivatives(sample.model, unravel)
    holders = np.searchsorted(sample.points, np.arange(sample.n), side="right")

    def side(k: int, values: np.ndarray) -> _Side:
        inside = (holders == k) & (weights > 0)
        own = np.where(inside[:, None], rows, rows[inside.argmax()])
        with jax.default_matmul_precision("highest"):
            found = derivatives(
                values.astype(rows.dtype), own, (weights * inside).astype(rows.dtype)
            )
        scores, curvature = (np.nan_to_num(np.asarray(a, float)) for a in found)
        sizes = np.sqrt(np.maximum(np.diag(curvature), 0))
        scaled = np.linalg.pinv(ratio(curvature, np.outer(sizes, sizes)), hermitian=True)
        pulls = ratio(scaled, np.outer(sizes, sizes)) @ (scores[inside].T * weights[inside])
        unit = np.where(sizes > 0, np.sqrt(np.sum(pulls**2, axis=1) * inside.sum()), np.nan)
        return _Side(values, np.nan_to_num(ratio(pulls * inside.sum(), unit[:, None])), unit, 1.0)

    values = np.array(list(table.values())).T
    return _each_change(sample, list(table), itertools.starmap(side, enumerate(values)))
