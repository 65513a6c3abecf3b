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
from .harmonics import supported
from .known import Form, Known, evenly
from .partial import Basis, Joint
from .step import Data, Solved, solved

PILOT_ROWS = 4096  # on which the effects are fitted before the first search
_PILOT_POINTS = 20  # for which a trace has room then
PLACES = 128  # at which a change is tried that the effects may have taken in
_STEPS = 40  # of which the first half may add changes, and the last quarter choose nothing
_CUT = REACH * (math.pi / 2) ** 0.5  # in mean sizes of the noise
# Differences are tried if residuals have this memory, and used if they show that much less noise.
_WANDERING = (0.25, 4.0)
_NEWTON = 3  # steps before a fit under a link can judge the changes
# A fit has settled when a step moves its values by this share of the noise.
_TOLERANCE = 0.25


class _State(NamedTuple):
    fit: Fit
    design: Any  # for its harmonics
    level: Any  # (c, n): the segments' part of the fitted values
    memory: Any  # the most that any column's residuals have
    added: Any  # the change that was added last
    number: Any
    going: Any


def _weakest(step: Solved, points: Any, n: int) -> Any:
    """The changes that do not stand, and are no clearer than their neighbours."""
    xp = space(step.own)
    clear = xp.where(points < n, xp.nan_to_num(step.tested(step.joint, n)), math.inf)
    beside = xp.concatenate([xp.full(1, math.inf), clear, xp.full(1, math.inf)])
    return (clear < 1) & (clear <= beside[:-2]) & (clear < beside[2:])


def _hidden(step: Solved, n: int) -> tuple[Any, Any]:
    """The clearest change that is not heeded yet, or n if none would stand; and its gain."""
    xp, size = space(step.own), -(-n // PLACES)
    gains = xp.nan_to_num(step.joint.splits(step.left, size))
    clear = step.clearness(gains, step.noise.less(gains), n)
    best = xp.argmax(clear)
    place = xp.where(clear[best] > 1, size * (1 + best), n).astype(np.int32)
    return place, xp.sum(gains[best] / step.noise.variance)


def _revised(data: Data, state: _State, step: Solved, grows: bool) -> tuple[Any, Any, Any]:
    """The next step's changes and harmonics, and the change that was added last.

    Whatever explains most comes in first: harmonics that came too soon would copy a step into every
    cycle, and changes that did would follow a wave. No change goes while a harmonic is wanted.
    """
    xp, n, (fit, chosen) = space(step.own), step.left.shape[1], (state.fit, state.fit.chosen)
    weak, (place, gain) = _weakest(step, fit.points, n), _hidden(step, n) if grows else (n, 0.0)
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


def _step(data: Data, purpose: str, state: _State) -> _State:
    """Solve once. Unless to "report", drop changes and pick harmonics; to "search", add changes."""
    (form, known, *_), fit, xp = data, state.fit, space(state.level)
    n = state.level.shape[1]
    joint, own, coefficients, gain, left, noise = step = solved(data, *state[:3])
    weights, level = joint.basis.weights, joint.basis.fitted(own)
    # Without a link a step is exact, and only what is cut may still differ.
    tolerance = _TOLERANCE ** (4 if form.link else 2) * (purpose != "report")
    tolerance = max(tolerance, xp.finfo(left.dtype).eps ** 0.5)
    going = xp.any(gain > tolerance * n * noise.variance)
    going |= state.number < _NEWTON * bool(form.link)
    reach = fit.reach
    if form.robust:
        count = xp.sum(weights > 0).astype(left.dtype)
        size = xp.sum(xp.abs(left), axis=1) / xp.sqrt(count * noise.freedom)
        reach = _CUT * xp.maximum(size, xp.sqrt(noise.variance) * xp.finfo(size.dtype).eps ** 0.5)
        going |= xp.any((reach < fit.reach / 2) | (reach > 2 * fit.reach))
    points, chosen, added = kept = fit.points, fit.chosen, state.added
    precision = xp.mean(weights) / noise.variance
    if purpose != "report":
        choosing = (state.number >= _NEWTON * bool(form.link)) & (4 * state.number < 3 * _STEPS)
        revised = functools.partial(_revised, data, state, step, purpose == "search")
        points, chosen, added = either(choosing, revised, lambda: kept)
        going |= (xp.sum(points < n) != xp.sum(fit.points < n)) | xp.any(chosen != fit.chosen)
        coefficients *= fit._replace(chosen=chosen).live[:, None]
    same = xp.all(chosen == fit.chosen)
    design = either(same, lambda: state.design, lambda: design_of(form, known, chosen))
    fit = Fit(coefficients, chosen, reach, precision, points, own[:, 0])
    going &= state.number + 1 < _STEPS
    return _State(fit, design, level, xp.max(noise.memory), added, state.number + 1, going)


def _start(data: Data, fit: Fit) -> _State:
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


def _iterate(data: Data, fit: Fit, purpose: str) -> _State:
    step = functools.partial(_step, data, purpose)
    return repeat(lambda state: state.going, step, _start(data, fit))


def _on_differences(data: Data, on_levels: Fit, slow: np.ndarray) -> Fit:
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


def refit(
    form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0, grows: bool = True
) -> Fit:
    """Fit the effects again to rows (n, width) that lie a `stride` apart, given `fit.points`.

    If it `grows`, it also heeds changes that the effects may have taken in.
    """
    # Changes can follow a slow wave so well that it never shows in what they leave.
    slow = form.harmonics.slow(len(rows) * stride)
    chosen = fit.chosen | slow & space(rows).any(fit.points < len(rows))
    data = Data.of(form, rows, known, fit, stride)
    fit, _, _, memory, *_ = _iterate(
        data, fit._replace(chosen=chosen), "search" if grows else "prune"
    )
    if form.link:
        return fit
    return either(memory > _WANDERING[0], lambda: _on_differences(data, fit, slow), lambda: fit)


def pilot(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """`refit` before any search: on some of the rows, and with no changes given."""
    xp, index = space(rows), evenly(len(rows), PILOT_ROWS)
    room = xp.zeros(_PILOT_POINTS, np.int32)
    fit = fit._replace(points=only(room, room > 0, len(index)))
    if len(index) == len(rows):
        return refit(form, rows, known, fit, stride)
    fit = refit(form, rows[index], known.at(index), fit, stride * len(rows) / len(index))
    return fit._replace(points=xp.asarray(np.append(index, len(rows)), np.int32)[fit.points])


def report(form: Form, rows: Any, known: Known, fit: Fit, stride: float = 1.0) -> Fit:
    """The exact fit with these harmonics and all of `fit.points`. Its last step has derivatives."""
    data = Data.of(form, rows, known, fit, stride)
    last = _iterate(Data(form, *frozen(data[1:])), fit, "report")
    return _step(data, "report", last._replace(design=design_of(form, known, fit.chosen))).fit


class Examined(NamedTuple):
    """What a fit shows of its own soundness."""

    left: Any  # (c, n): the standardised residuals
    joint: Any  # the `clearness` of each change
    alone: Any  # and what it would be if the effects were known


def examined(form: Form, rows: Any, known: Known, fit: Fit) -> Examined:
    """Take one step from this fit, and look."""
    data, n = Data.of(form, rows, known, fit, 1.0), len(rows)
    state = _iterate(data, fit, "report") if form.link else _start(data, fit)
    step = solved(data, *state[:3])
    sure = step.joint._replace(inverse=0 * step.joint.inverse)
    return Examined(step.left, step.tested(step.joint, n), step.tested(sure, n))
