"""The effects, given some changes.

A search takes the effects as known. So a false change to which they were fitted would confirm
itself, and a true one that they have taken in would stay hidden. Hence the fit heeds those changes,
and only those, that stand when the effects are free to move.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._noise.scale import REACH
from .dual import (
    Parts,
    clipped,
    either,
    frozen,
    inserted,
    only,
    placed,
    ratio,
    repeat,
    root,
    slots,
    space,
)
from .fit import Fit, design_of
from .harmonics import Noise, clearness, supported
from .known import Form, Known, evenly, standardised
from .partial import Basis, Joint

_PILOT_ROWS = 4096  # on which the effects are fitted before the first search
_PILOT_POINTS = 16
_PLACES = 128  # at which a change is tried that the effects may have taken in
_ROWS_EACH = 16  # for each predictor whose coefficient the fit lets change
_MOST_PREDICTORS = 256
_STEPS = 40  # of which the first half may add changes, and the last quarter choose nothing
_CUT = REACH * (math.pi / 2) ** 0.5  # in mean sizes of the noise
_LEAST_ODDS = 4.0
# Differences are tried if residuals have this memory, and used if they show that much less noise.
_WANDERING = (0.25, 4.0)
_NEWTON = 3  # steps before a fit under a link can judge the changes
# A fit has settled when a step moves its values by this share of the noise.
_TOLERANCE = 0.25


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
        targets, weights = (
            xp.asarray(form.targets(rows), order="K" if xp is not np else "C"),
            known.weights * known.trust,
        )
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
    design: Any  # for its harmonics
    level: Any  # (c, n): the segments' part of the fitted values
    memory: Any  # the most that any column's residuals have
    added: Any  # the change that was added last
    number: Any
    going: Any


def _working(data: _Data, fitted: Any, reach: Any) -> tuple[Any, Any]:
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


def _noise(data: _Data, left: Any, fitted: Any, spent: Any, slow: Any) -> Noise:
    xp = space(left)
    count, squares = xp.sum(data.weights > 0), _squares(left)
    freedom = xp.maximum(count - spent, 1).astype(left.dtype)
    memory = xp.clip(ratio(xp.vecdot(left[:, 1:], left[:, :-1]), squares), 0, 1)
    limits = xp.finfo(left.dtype)
    rounding = (16 * limits.eps) ** 2 * fitted * xp.mean(data.weights)
    variance = (squares + rounding) / freedom + limits.tiny**0.5
    return Noise.of(variance, memory, freedom, slow)


class _Solved(NamedTuple):
    """One step of reweighted least squares."""

    joint: Joint
    own: Any  # the coefficients of its basis
    coefficients: Any  # as in `Fit`
    before: Any  # (c,): the sum of the squared standardised residuals
    left: Any  # (c, n): those residuals after the step
    noise: Noise

    def clearness(self, gains: Any, noise: Noise, n: int) -> Any:
        """That of changes with these gains, against about the bar that a search of n rows sets."""
        odds = max(math.log(n) - 2, _LEAST_ODDS)
        return clearness(noise.judged(gains), self.own.shape[1], odds)

    def tested(self, joint: Joint, n: int) -> Any:
        """The `clearness` of those that were heeded."""
        return self.clearness(joint.tests(self.own), self.noise, n)


def _solved(data: _Data, state: _State) -> _Solved:
    fit, xp = state.fit, space(state.level)
    design, n = state.design, state.level.shape[1]
    live = fit.live
    old = fit.coefficients[slots(live)]
    fitted = old.T @ design
    fitted += state.level
    weights, residuals = _working(data, fitted, fit.reach)
    joint = Joint.of(Basis(Parts(fit.points, n), data.columns, weights), design)
    before, rounding = (residuals * residuals) @ weights, _squares(fitted)
    residuals += state.level
    own, shared, left = joint.solve(residuals)
    own_count = (xp.sum(fit.points < n) + 1) * len(data.columns)
    slow = (
        joint.slow_share()
        + own_count.astype(left.dtype) / (1 + data.form.supervised * (len(data.columns) - 1)) / n
    )
    noise = _noise(data, left, rounding, xp.sum(live) + own_count, slow)
    return _Solved(joint, own, placed(old + shared, live), before, left, noise)


def _weakest(step: _Solved, points: Any, n: int) -> Any:
    """The changes that do not stand, and are no clearer than their neighbours."""
    xp = space(step.own)
    clear = xp.where(points < n, xp.nan_to_num(step.tested(step.joint, n)), math.inf)
    beside = xp.concatenate([xp.full(1, math.inf), clear, xp.full(1, math.inf)])
    return (clear < 1) & (clear <= beside[:-2]) & (clear < beside[2:])


def _hidden(step: _Solved, n: int) -> tuple[Any, Any]:
    """The clearest change that is not heeded yet, or n if none would stand; and its gain."""
    xp, size = space(step.own), -(-n // _PLACES)
    gains = xp.nan_to_num(step.joint.splits(step.left, size))
    clear = step.clearness(gains, step.noise.less(gains), n)
    best = xp.argmax(clear)
    place = xp.where(clear[best] > 1, size * (1 + best), n).astype(np.int32)
    return place, xp.sum(gains[best] / step.noise.variance)


def _revised(data: _Data, state: _State, step: _Solved) -> tuple[Any, Any, Any]:
    """The next step's changes and harmonics, and the change that was added last.

    Whatever explains most comes in first: harmonics that came too soon would copy a step into every
    cycle, and changes that did would follow a wave. No change goes while a harmonic is wanted.
    """
    xp, n, (fit, chosen) = space(step.own), step.left.shape[1], (state.fit, state.fit.chosen)
    weak, (place, gain) = _weakest(step, fit.points, n), _hidden(step, n)
    adds = (2 * state.number < _STEPS) & (place < n) & (place != state.added) & ~xp.any(weak)
    if data.form.periods:
        waves = step.coefficients[len(data.known.covariates) :]
        seen = step.left, step.joint.basis.weights, step.noise, data.stride
        wanted, gains = supported(data.form.harmonics, data.known.turns, chosen, waves, *seen)
        new = wanted & ~chosen & (~adds | (gains > gain))
        chosen = xp.where(adds | xp.any(weak), chosen | new, wanted)
        adds, weak = adds & ~xp.any(new), weak & ~xp.any(new)
    points = inserted(only(fit.points, ~weak, n), xp.where(adds, place, n), n)
    return points, chosen, xp.where(adds, place, state.added)


def _step(data: _Data, purpose: str, state: _State) -> _State:
    """Solve once. For a search, then drop changes and pick harmonics."""
    (form, known, *_), fit, xp = data, state.fit, space(state.level)
    n = state.level.shape[1]
    joint, own, coefficients, before, left, noise = step = _solved(data, state)
    weights, level = joint.basis.weights, joint.basis.fitted(own)
    # Without a link a step is exact, and only what is cut may still differ.
    tolerance = _TOLERANCE ** (4 if form.link else 2) * (purpose == "search")
    tolerance = max(tolerance, xp.finfo(left.dtype).eps ** 0.5)
    going = xp.any(before - _squares(left) > tolerance * n * noise.variance)
    going |= state.number < _NEWTON * bool(form.link)
    reach = fit.reach
    if form.robust:
        count = xp.sum(weights > 0).astype(left.dtype)
        size = xp.sum(xp.abs(left), axis=1) / xp.sqrt(count * noise.freedom)
        reach = _CUT * xp.maximum(size, xp.sqrt(noise.variance) * xp.finfo(size.dtype).eps ** 0.5)
        going |= xp.any((reach < fit.reach / 2) | (reach > 2 * fit.reach))
    points, chosen, added = kept = fit.points, fit.chosen, state.added
    precision = xp.mean(weights) / noise.variance
    if purpose == "search":
        choosing = (state.number >= _NEWTON * bool(form.link)) & (4 * state.number < 3 * _STEPS)
        points, chosen, added = either(choosing, lambda: _revised(data, state, step), lambda: kept)
        going |= (xp.sum(points < n) != xp.sum(fit.points < n)) | xp.any(chosen != fit.chosen)
        coefficients *= fit._replace(chosen=chosen).live[:, None]
    same = xp.all(chosen == fit.chosen)
    design = either(same, lambda: state.design, lambda: design_of(form, known, chosen))
    fit = Fit(coefficients, chosen, reach, precision, points, own[:, 0])
    going &= state.number + 1 < _STEPS
    return _State(fit, design, level, xp.max(noise.memory), added, state.number + 1, going)


def _start(data: _Data, fit: Fit) -> _State:
    xp, link, y = space(data.targets), data.form.link, data.targets
    if link:
        usual = ratio(y @ data.weights, xp.sum(data.weights))
        y = link._link((y + usual) / 2, 1 / xp.sum(data.weights))
    basis = Basis(Parts(fit.points, y.shape[1]), data.columns, data.weights)
    design = design_of(data.form, data.known, fit.chosen)
    own = basis.solve(y - fit.coefficients[slots(fit.live)].T @ design)
    fit = fit._replace(levels=own[:, 0])
    zero = xp.zeros((), np.int32)
    return _State(fit, design, basis.fitted(own), zero.astype(y.dtype), zero, zero, zero == 0)


def _iterate(data: _Data, fit: Fit, purpose: str) -> _State:
    step = functools.partial(_step, data, purpose)
    return repeat(lambda state: state.going, step, _start(data, fit))


def _on_differences(data: _Data, on_levels: Fit, slow: np.ndarray) -> Fit:
    """The effects from the rows' differences, in which steps are a few wild values.

    They replace those `on_levels` if its residuals wander, as they do while changes are missed.
    """
    (form, known, targets, columns, weights, _), xp = data, space(data.targets)
    fit = on_levels._replace(chosen=on_levels.chosen | slow)
    pairs = root(ratio(weights[1:] * weights[:-1], weights[1:] + weights[:-1]))
    left = xp.diff(targets - fit.effect(form, known)) * pairs
    basis = Basis(Parts(fit.points, len(pairs)), xp.diff(columns) * pairs, 1 + 0 * pairs)
    joint = Joint.of(basis, xp.diff(design_of(form, known, fit.chosen)) * pairs)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, coefficients, left, reach = state
        tame = xp.where(xp.abs(left) > reach, 0, left)
        _, shared, after = joint.solve(tame)
        size = xp.sum(xp.abs(after), axis=1, keepdims=True) / xp.sum(pairs > 0).astype(left.dtype)
        return number + 1, coefficients + placed(shared, fit.live), left - tame + after, _CUT * size

    start = xp.zeros((), np.int32), fit.coefficients, left, math.inf + 0 * left[:, :1]
    _, coefficients, _, reach = repeat(lambda state: 4 * state[0] < _STEPS, step, start)
    better = xp.any(_WANDERING[1] * (reach[:, 0] / REACH) ** 2 * fit.precision < xp.mean(weights))
    return either(better, lambda: fit._replace(coefficients=coefficients), lambda: on_levels)


def refit(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """Fit the effects again to rows (n, width) that lie a `stride` apart, given `fit.points`."""
    # Changes can follow a slow wave so well that it never shows in what they leave.
    slow = form.harmonics.slow(len(rows) * stride)
    chosen = fit.chosen | slow & space(rows).any(fit.points < len(rows))
    data = _Data.of(form, rows, known, fit, stride)
    fit, _, _, memory, *_ = _iterate(data, fit._replace(chosen=chosen), "search")
    if form.link:
        return fit
    return either(memory > _WANDERING[0], lambda: _on_differences(data, fit, slow), lambda: fit)


def pilot(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """`refit` before any search: on some of the rows, and with no changes given."""
    xp, index = space(rows), evenly(len(rows), _PILOT_ROWS)
    fit = fit._replace(
        points=only(xp.zeros(_PILOT_POINTS, np.int32), xp.zeros(_PILOT_POINTS, bool), len(index))
    )
    if len(index) == len(rows):
        return refit(form, rows, known, fit, stride)
    fit = refit(form, rows[index], known.at(index), fit, stride * len(rows) / len(index))
    return fit._replace(points=xp.asarray(np.append(index, len(rows)), np.int32)[fit.points])


def report(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """The exact fit with these harmonics and all of `fit.points`. Its last step has derivatives."""
    data = _Data.of(form, rows, known, fit, stride)
    last = _iterate(_Data(form, *frozen(data[1:])), fit, "report")
    return _step(data, "report", last._replace(design=design_of(form, known, fit.chosen))).fit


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
    return Examined(step.left, step.tested(step.joint, n), step.tested(sure, n))
