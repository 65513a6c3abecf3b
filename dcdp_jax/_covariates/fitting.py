"""The effects, given some changes.

A search takes the effects as known, so a false change to which they were fitted would confirm
itself. Hence the fit heeds only the changes that stand when the effects are free to move.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._noise.scale import REACH
from .dual import Parts, frozen, only, placed, ratio, repeat, root, slots, space
from .fit import Fit, design_of
from .harmonics import Noise, clearness, supported
from .known import Form, Known, evenly, standardised
from .partial import Basis, Joint

_PILOT_ROWS = 8192  # on which the effects are fitted before the first search
_GRID = 16  # the segments that stand in for the changes then
_ROWS_EACH = 16  # for each predictor whose coefficient the fit lets change
_MOST_PREDICTORS = 256
_STEPS = 20  # the last quarter of which choose nothing new
_NEWTON = 3  # steps before a fit under a link can judge the changes
# A fit has settled when a step moves its values by this share of the noise.
_TOLERANCE = {"search": 0.1, "report": 1e-5}
_MOST_MEMORY = 0.95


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


def _predictors(form: Form, n: int, width: int) -> int:
    most = min(max(n // _ROWS_EACH, 3), _MOST_PREDICTORS)
    return min(width - 1, most) if form.supervised else int(form.timed)


class _Data(NamedTuple):
    form: Form
    known: Known
    targets: Any
    columns: Any  # of the `Basis`
    weights: Any
    stride: float

    @classmethod
    def of(cls, form: Form, rows: Any, known: Known, fit: Fit, stride: float) -> "_Data":
        xp, (n, width) = space(rows), rows.shape
        targets, weights = form.targets(rows), known.weights * known.trust
        columns = xp.full((1, n), form.intercept, rows.dtype)
        if form.timed:
            columns = xp.stack([columns[0], known.times])
        if form.supervised:
            X, _, _, trust = standardised(rows.T[:-1], form.intercept, form.robust, rows.dtype)
            weights, size = weights * trust, _predictors(form, n, width)
            if size == len(X):
                columns = xp.concatenate([columns, X])
            else:
                y = targets if form.link else targets - fit.effect(form, known)
                columns = _likeliest(columns, X, y, weights, Parts(fit.points, n), size)
        return cls(form, known, targets, columns, weights, stride)


class _State(NamedTuple):
    fit: Fit
    level: Any  # (c, n): the segments' part of the fitted values
    number: Any
    going: Any


def _working(data: _Data, fitted: Any, reach: Any) -> tuple[Any, Any]:
    """The rows' weights, and their residuals on the scale of the effects, with wild ones cut."""
    xp, weights, link = space(fitted), data.weights, data.form.link
    mean, variance = link._moments(fitted) if link else (fitted, None)
    left = data.targets - mean
    if link:
        variance = xp.maximum(variance[0], xp.finfo(left.dtype).eps * xp.mean(variance))
        left, weights = left / variance, weights * variance
    if not data.form.robust:
        return weights, left
    # A few events more than expected are never wild, however rare they are.
    limit = ratio(reach[:, None], root(weights))
    limit += ratio(REACH**2, weights) if link else 0
    return weights, xp.minimum(xp.maximum(left, -limit), limit)


def _noise(data: _Data, left: Any, level: Any, spent: Any) -> Noise:
    xp = space(left)
    count, squares = xp.sum(data.weights > 0), xp.einsum("cn,cn->c", left, left)
    freedom = xp.maximum(count - spent, 1).astype(left.dtype)
    memory = xp.clip(ratio(xp.einsum("cn,cn->c", left[:, 1:], left[:, :-1]), squares), 0, 1)
    limits = xp.finfo(left.dtype)
    rounding = (16 * limits.eps) ** 2 * xp.einsum("cn,cn->c", level, level) * xp.mean(data.weights)
    variance = (squares + rounding) / freedom + limits.tiny**0.5
    return Noise(variance, xp.minimum(memory, _MOST_MEMORY), freedom)


class _Solved(NamedTuple):
    """One step of reweighted least squares."""

    joint: Joint
    own: Any  # the coefficients of its basis
    coefficients: Any  # as in `Fit`
    before: Any  # the standardised residuals
    left: Any  # and those after the step
    noise: Noise

    def clearness(self, joint: Joint, n: int) -> Any:
        """That of each change, against about the bar that a search of n rows sets."""
        squares = joint.tests(self.own) / self.noise.at(1.0)
        return clearness(squares, self.own.shape[1], max(math.log(n) - 2, 1))


def _solved(data: _Data, state: _State) -> _Solved:
    (form, known, *_), fit, xp = data, state.fit, space(state.level)
    design, n = design_of(form, known, fit.chosen), state.level.shape[1]
    live = xp.concatenate([xp.ones(len(known.covariates), bool), fit.chosen, fit.chosen])
    old = fit.coefficients[slots(live)]
    fitted = state.level + old.T @ design
    weights, residuals = _working(data, fitted, fit.reach)
    joint = Joint.of(Basis(Parts(fit.points, n), data.columns, weights), design)
    own, shared, left = joint.solve(state.level + residuals)
    spent = xp.sum(live) + (xp.sum(fit.points < n) + 1) * len(data.columns)
    noise = _noise(data, left, fitted, spent)
    return _Solved(joint, own, placed(old + shared, live), residuals * root(weights), left, noise)


def _weakest(step: _Solved, points: Any, n: int) -> Any:
    """The changes that do not stand, and are no clearer than their neighbours."""
    xp = space(step.own)
    clear = xp.where(points < n, xp.nan_to_num(step.clearness(step.joint, n)), math.inf)
    beside = xp.concatenate([xp.full(1, math.inf), clear, xp.full(1, math.inf)])
    return (clear < 1) & (clear <= beside[:-2]) & (clear < beside[2:])


def _step(data: _Data, purpose: str, state: _State) -> _State:
    """Solve once. For a search, then drop changes and pick harmonics."""
    (form, known, *_), fit, xp = data, state.fit, space(state.level)
    n, q = state.level.shape[1], len(known.covariates)
    joint, own, coefficients, before, left, noise = step = _solved(data, state)
    weights, level = joint.basis.weights, joint.basis.fitted(own)
    move = before - left
    tolerance = max(_TOLERANCE[purpose] ** 2, xp.finfo(move.dtype).eps)
    going = xp.any(xp.mean(move * move, axis=1) > tolerance * noise.variance)
    going |= state.number < _NEWTON * bool(form.link)
    reach = fit.reach
    if form.robust:
        size = xp.sum(xp.abs(left), axis=1) * (math.pi / 2 / noise.freedom) ** 0.5
        size /= xp.sum(weights > 0).astype(size.dtype) ** 0.5
        reach = REACH * xp.maximum(size, xp.sqrt(noise.variance) * xp.finfo(size.dtype).eps ** 0.5)
        going |= xp.any((reach < fit.reach / 2) | (reach > 2 * fit.reach))
    points, chosen = fit.points, fit.chosen
    precision = xp.mean(weights) / noise.variance
    if purpose == "search":
        choosing = (state.number >= _NEWTON * bool(form.link)) & (4 * state.number < 3 * _STEPS)
        weak = _weakest(step, points, n) & choosing
        points, going = only(points, ~weak, n), going | xp.any(weak)
        if form.periods:
            given = known.turns, chosen, coefficients[q:], left, weights, noise, data.stride
            chosen = xp.where(choosing, supported(form.harmonics, *given), chosen)
            going |= xp.any(chosen != fit.chosen)
            coefficients *= xp.concatenate([xp.ones(q, bool), chosen, chosen])[:, None]
    fit = Fit(coefficients, chosen, reach, precision, points, own[:, 0])
    return _State(fit, level, state.number + 1, going & (state.number + 1 < _STEPS))


def _start(data: _Data, fit: Fit) -> _State:
    xp, link, y = space(data.targets), data.form.link, data.targets
    if link:
        usual = ratio(y @ data.weights, xp.sum(data.weights))
        y = link._link((y + usual) / 2, 1 / xp.sum(data.weights))
    basis = Basis(Parts(fit.points, y.shape[1]), data.columns, data.weights)
    own = basis.solve(y - fit.effect(data.form, data.known))
    fit = fit._replace(levels=own[:, 0])
    return _State(fit, basis.fitted(own), xp.zeros((), np.int32), xp.ones((), bool))


def _iterate(data: _Data, fit: Fit, purpose: str) -> _State:
    step = functools.partial(_step, data, purpose)
    return repeat(lambda state: state.going, step, _start(data, fit))


def refit(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """Fit the effects again to rows (n, width) that lie a `stride` apart, given `fit.points`."""
    return _iterate(_Data.of(form, rows, known, fit, stride), fit, "search").fit


def pilot(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """`refit` before any search: on some of the rows, with an even grid in place of the changes."""
    xp, index = space(rows), evenly(len(rows), _PILOT_ROWS)
    spare = len(index) // 2 - len(known.covariates) - 2 * len(form.periods)
    count = max(min(spare // (2 * _predictors(form, len(index), rows.shape[1]) + 2), _GRID), 1)
    fit = fit._replace(points=xp.asarray(np.arange(1, count) * len(index) // count, np.int32))
    if len(index) == len(rows):
        return refit(form, rows, known, fit, stride)
    fit = refit(form, rows[index], known.at(index), fit, stride * len(rows) / len(index))
    return fit._replace(points=xp.asarray(np.append(index, len(rows)), np.int32)[fit.points])


def report(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """The exact fit with these harmonics and all of `fit.points`. Its last step has derivatives."""
    data = _Data.of(form, rows, known, fit, stride)
    last = _iterate(_Data(form, *frozen(data[1:])), fit, "report")
    return _step(data, "report", last).fit


class Examined(NamedTuple):
    """What a fit shows of its own soundness."""

    left: Any  # (c, n): the standardised residuals
    joint: Any  # the `clearness` of each change
    alone: Any  # and what it would be if the effects were known


def examined(form: Form, rows: Any, known: Known, fit: Fit) -> Examined:
    """Take one step from this fit, and look."""
    data, n = _Data.of(form, rows, known, fit, 1.0), len(rows)
    state = _iterate(data, fit, "report") if form.link else _start(data, fit)
    step = _solved(data, state)
    sure = step.joint._replace(inverse=0 * step.joint.inverse)
    return Examined(step.left, step.clearness(step.joint, n), step.clearness(sure, n))
