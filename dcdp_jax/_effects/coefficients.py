"""The moves of levels, slopes and coefficients, under each model that has them."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._covariates.dual import Parts
from .._noise.scale import RARE
from ..models._regression import has_few_predictors
from .errors import Moves
from .linear import Fitted
from .sample import Sample

Lazy = Callable[[], Any]


def _moves(
    sample: Sample, fitted: Fitted, sides: Any, names: Any, levels: Any, columns: Any
) -> Moves:
    """Those of these target columns, in the data's units. `names` broadcast to (changes, m, c).

    `levels` (m,) marks the parameters that the offsets and the covariates' centres shift.
    """
    before, after, error, freedom = fitted.moves(sides[0], sides[1], sample.robust)
    unit = sample.unit[columns]
    shift = np.outer(levels, sample.offset[columns] - unit * sample.shift(fitted.shared))
    values = names, before * unit + shift, after * unit + shift, error * unit, freedom
    return Moves(*(a.reshape(len(before), -1) for a in np.broadcast_arrays(*values)))


def levels(sample: Sample, sloping: bool) -> Iterator[Moves]:
    """Each column's mean; or its lines' values at the change, and their slopes."""
    times, points = sample.times(), sample.points
    columns = np.stack([np.ones_like(times), times])[: 1 + sloping]
    titles = np.array(["level_", "slope_"] if sloping else ["mean_"])[:, None]
    for block, targets, weights in sample.blocks():
        fitted = Fitted(targets, columns, sample.design, weights, points)
        sides = np.tile(np.eye(len(columns)), (2, len(points), 1, 1))
        if sloping:
            middles = fitted.joint.basis.means[:, 1]
            sides[:, :, 0, 1] = times[points] - np.stack([middles[:-1], middles[1:]])
        names = titles + np.array(sample.names)[block]
        yield _moves(sample, fitted, sides, names, [1, 0][: len(columns)], block)


class _Predictors(NamedTuple):
    """Those of one regression."""

    values: np.ndarray  # (m, n)
    sources: np.ndarray  # the column that each is made from
    names: list[str]  # of the intercept, and then of their coefficients
    heeded: np.ndarray  # (segments, m): whether each segment fits them
    sure: np.ndarray  # (m,): whether they were fitted for any reason but their own evidence
    offered: int  # how many there were to choose from


def _heeded(sample: Sample, p: int, estimates: Lazy, moved: Lazy) -> tuple[np.ndarray, np.ndarray]:
    """All predictors, or in a short segment those that matter there or next door; and the sure."""
    few = has_few_predictors(p, np.diff([0, *sample.points, sample.n]))[:, None]
    if few.all():
        return np.ones((len(few), p), bool), np.ones(p, bool)
    chosen = np.pad((estimates().reshape(len(few), p) != 0) & ~few, ((1, 1), (0, 0)))
    heeded, sure = few | chosen[:-2] | chosen[1:-1] | chosen[2:], np.full(p, few.any())
    for k, features in enumerate(moved()):
        heeded[k : k + 2, features] = sure[features] = True
    return heeded, sure


def _on_predictors(
    sample: Sample, X: _Predictors, targets: np.ndarray, column: int, weights: np.ndarray
) -> Moves:
    """The intercept and the coefficients for this column, whose values are the targets."""
    model, ones = sample.model, np.ones((1, sample.n))
    intercept, link = getattr(model, "intercept", True), model if model._linked else None
    sizes = np.sqrt(np.mean(X.values**2, axis=1))
    sizes[sizes == 0] = 1

    def fit(used: np.ndarray) -> Fitted:
        shares = (X.heeded / sizes)[:, None, used]
        values = X.values[used] * Parts(sample.points, sample.n).combined(shares, ones)
        columns = np.vstack([ones * intercept, values])
        return Fitted(targets, columns, sample.design, weights, sample.points, link)

    fitted = fit(used := np.flatnonzero(X.heeded.any(axis=0)))
    # Predictors that were picked by chance would take up noise, and leave the errors too small.
    bar = 2 * np.log(max(X.offered, 1) * len(X.heeded) / RARE)
    if not (clear := X.sure[used] | (fitted.evidence()[1:] > bar)).all():
        fitted = fit(used := used[clear])
    heeded, sources = X.heeded[:, used], X.sources[used]
    slopes = 1 / (sizes[used] * sample.unit[sources])
    turn = np.tile(np.diag(np.append(1, slopes)), (len(heeded), 1, 1))
    turn[:, 0, 1:] = -fitted.joint.basis.means[:, 1:] - heeded * sample.offset[sources] * slopes
    listed = np.column_stack([np.full(len(heeded) - 1, intercept), heeded[:-1] & heeded[1:]])
    names = np.where(listed, np.array(X.names)[np.append(0, used + 1)], "")[..., None]
    levels = np.arange(len(used) + 1) == 0
    return _moves(sample, fitted, (turn[:-1], turn[1:]), names, levels, [column])


def regression(sample: Sample, estimates: Lazy, moved: Lazy) -> Moves:
    """The intercept and the coefficients, given each segment's sparse `estimates` of those."""
    heeded, sure = _heeded(sample, len(sample.names), estimates, moved)
    used = np.flatnonzero(heeded.any(axis=0) & (not sample.bare))
    rows = sample.columns(np.append(used, -1))
    names = ["intercept", *(f"coef_{sample.names[k]}" for k in used)]
    X = _Predictors(rows[:-1], used, names, heeded[:, used], sure[used], len(sure))
    return _on_predictors(sample, X, rows[-1:], -1, sample.weights)


def autoregression(sample: Sample, estimates: np.ndarray) -> Iterator[Moves]:
    """Each column's intercept and coefficients, given `estimates` (segments, lags, p, p)."""
    sample, (_, lags, p, _) = sample.adjusted(), estimates.shape
    rows, back = sample.columns(np.arange(p)), range(1, lags + 1)
    past = np.vstack([rows[:0], *(np.roll(rows, k, axis=1) for k in back)])
    weights = np.min([np.roll(sample.weights, k) for k in range(lags + 1)], axis=0)
    weights[:lags] = 0
    for k, name in enumerate(sample.names):
        own = functools.partial(np.take, estimates, k, axis=2)
        names = [f"lag{lag}_{name}_{other}" for lag in back for other in sample.names]
        heeded, sources = _heeded(sample, len(past), own, list), np.tile(np.arange(p), lags)
        X = _Predictors(past, sources, [f"intercept_{name}", *names], *heeded, len(past))
        yield _on_predictors(sample, X, rows[k : k + 1], k, weights)
