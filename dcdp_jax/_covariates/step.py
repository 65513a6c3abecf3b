"""One step of reweighted least squares for the effects, and the noise that it leaves."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._noise.scale import REACH
from .dual import (
    Parts,
    clipped,
    placed,
    ratio,
    root,
    slots,
    space,
)
from .fit import Fit
from .harmonics import Noise, clearness
from .known import Form, Known, standardised
from .partial import Basis, Joint

_ROWS_EACH = 16  # for each predictor whose coefficient the fit lets change
_MOST_PREDICTORS = 256
_LEAST_ODDS = 4.0


def _likeliest(first: Any, X: Any, y: Any, weights: Any, parts: Parts, size: int) -> Any:
    """A basis with so many of the predictors, picked in a few greedy steps."""
    xp, columns, taken = space(X), first, space(X).zeros(len(X), bool)
    squares = parts.products(weights[None], X * X)[:, 0]
    for count in np.diff(np.arange(4) * size // 3).tolist():
        left = Basis(parts, columns, weights).without(y)[1]
        gains = xp.sum(ratio(parts.products(left * weights, X)[:, 0] ** 2, squares), axis=0)
        best = xp.argsort(xp.where(taken, 1, -gains))[:count]
        columns = xp.concatenate([columns, X[best]])
        taken |= xp.any(xp.arange(len(X))[:, None] == best, axis=1)
    return columns


class Data(NamedTuple):
    """The rows of one fit."""

    form: Form
    known: Known
    targets: Any
    columns: Any  # of the `Basis`
    weights: Any
    stride: float  # the rows of the series for each of these

    @classmethod
    def of(cls, form: Form, rows: Any, known: Known, fit: Fit, stride: float) -> "Data":
        """Those of rows (n, width). A choice among many predictors starts from this fit."""
        xp, n = space(rows), len(rows)
        targets, weights = form.targets(rows), known.weights * known.trust
        targets = np.ascontiguousarray(targets) if xp is np else targets
        columns = xp.full((1, n), form.intercept, rows.dtype)
        if form.timed:
            columns = xp.stack([columns[0], known.times])
        if form.supervised:
            X, _, _, trust = standardised(rows.T[:-1], form.intercept, form.robust, rows.dtype)
            weights, size = weights * trust, min(max(n // _ROWS_EACH, 3), _MOST_PREDICTORS)
            if size >= len(X):
                columns = xp.concatenate([columns, X])
            else:
                y = targets if form.link else targets - fit.effect(form, known)
                columns = _likeliest(columns, X, y, weights, Parts(fit.points, n), size)
        return cls(form, known, targets, columns, weights, stride)


def _working(data: Data, fitted: Any, reach: Any) -> tuple[Any, Any]:
    """The rows' weights, and their residuals on the scale of the effects, with wild ones cut."""
    xp, weights, link = space(fitted), data.weights, data.form.link
    if link:
        mean, variance = link._moments(fitted)
        variance = xp.maximum(variance[0], xp.finfo(mean.dtype).eps * xp.mean(variance))
        left, weights = (data.targets - mean) / variance, weights * variance
    else:
        left = data.targets - fitted
    if not data.form.robust:
        return weights, left
    # A few events more than expected are never wild, however rare they are.
    reach = reach[:, None] + ratio(REACH**2, root(weights)) if link else reach[:, None]
    left *= root(weights)
    left = clipped(left, reach)
    left *= ratio(1, root(weights))
    return weights, left


def _squares(values: Any) -> Any:
    return space(values).vecdot(values, values)


def _noise(data: Data, left: Any, fitted: Any, spent: Any, slow: Any) -> Noise:
    xp = space(left)
    count, squares = xp.sum(data.weights > 0), _squares(left)
    freedom = xp.maximum(count - spent, 1).astype(left.dtype)
    memory = xp.clip(ratio(xp.vecdot(left[:, 1:], left[:, :-1]), squares), 0, 1)
    limits = xp.finfo(left.dtype)
    rounding = (16 * limits.eps) ** 2 * fitted * xp.mean(data.weights)
    variance = (squares + rounding) / freedom + limits.tiny**0.5
    return Noise.of(variance, memory, freedom, slow)


class Solved(NamedTuple):
    """One step of reweighted least squares."""

    joint: Joint
    own: Any  # the coefficients of its basis
    coefficients: Any  # as in `Fit`
    gain: Any  # (c,): by which it has lowered the sum of the squared standardised residuals
    left: Any  # (c, n): those residuals after the step
    noise: Noise

    def clearness(self, gains: Any, noise: Noise, n: int) -> Any:
        """That of changes with these gains, against about the bar that a search of n rows sets."""
        odds = max(math.log(n) - 2, _LEAST_ODDS)
        return clearness(noise.judged(gains), self.own.shape[1], odds)

    def tested(self, joint: Joint, n: int) -> Any:
        """The `clearness` of those that were heeded."""
        return self.clearness(joint.tests(self.own), self.noise, n)


def solved(data: Data, fit: Fit, design: Any, level: Any) -> Solved:
    """The step from a fit with this design, in which the segments have this `level` (c, n)."""
    xp, n, live = space(level), level.shape[1], fit.live
    old = fit.coefficients[slots(live)]
    fitted = old.T @ design
    fitted += level
    weights, residuals = _working(data, fitted, fit.reach)
    joint = Joint.of(Basis(Parts(fit.points, n), data.columns, weights), design)
    before, rounding = (residuals * residuals) @ weights, _squares(fitted)
    residuals += level
    own, shared, left = joint.solve(residuals)
    segments = xp.sum(fit.points < n) + 1
    slow = joint.slow_share() + segments.astype(left.dtype) * (1 + data.form.timed) / n
    noise = _noise(data, left, rounding, xp.sum(live) + segments * len(data.columns), slow)
    return Solved(joint, own, placed(old + shared, live), before - _squares(left), left, noise)
