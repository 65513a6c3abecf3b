"""Warnings that straight lines do not fit a series: a curve, a wander or a cycle.

Each is a rival of the reported lines, and is weighed against them by Schwarz's criterion.
"""

import numpy as np

from .._covariates.fit import design_of
from .._input.problem import Problem
from .._pipeline.run import Outcome
from . import causes
from .columns import MOST_COLUMNS, MOST_ROWS, column_names, listed, tamed_rows
from .drifts import DIFFERENCES
from .seasons import remedy

_DEGREES = (2, 3, 5)  # of the polynomials that stand for a smooth curve
_MOST_BENDS = 32  # that are taken out before a cycle is looked for
_MOST_WEIGHED = 256  # changes, beyond which the rows that are examined are too few
_MARGIN = 2  # parameters' worth, by which a curve or a cycle must beat the lines

_DOUBT = "Lines do not fit that, so a reported change may be only part of it."
_CURVE = (
    f"A smooth curve explains {{names}} better than the reported bends. {_DOUBT} If it grows by a "
    f"share, take logarithms; for changes in its curvature, pass {DIFFERENCES}."
)
_WANDER = (
    f"There is a curve, or a slow wander like a random walk, in {{names}}. {_DOUBT} To look for "
    f'changes in its rate of drift, pass model="var" or {DIFFERENCES}.'
)
_CYCLE = f"There is a cycle of about {{length:.4g}} rows in {{names}}. {_DOUBT} {{remedy}}"


class _Look:
    """Evenly spaced rows of a series, and how well some shapes explain them."""

    def __init__(self, problem: Problem, stride: int) -> None:
        self.problem, self.stride = problem, stride
        self.index = np.arange(0, min(stride * MOST_ROWS, problem.n), stride)
        self.rows, self.price = tamed_rows(problem, self.index), np.log(len(self.index))
        times = problem.clock(self.index).astype(float)
        self.times = 2 * (times - times.min()) / (np.ptp(times) or 1) - 1
        self.design = self.rows[:, :0]
        if (controls := problem.controls) is not None:
            known = controls.known.at(self.index)
            self.design = design_of(controls.form, known, controls.fit.chosen).T

    def cycle_text(self, names: str, length: float) -> str:
        length *= self.stride
        return _CYCLE.format(names=names, length=length, remedy=remedy(self.problem, length))

    def lines(self, points: np.ndarray) -> np.ndarray:
        holder = np.searchsorted(np.sort(points), self.index, side="right")
        inside = holder[:, None] == np.arange(len(points) + 1)
        return np.hstack([inside, inside * self.times[:, None]])

    def left(self, values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """What these shapes and any covariates leave of the values."""
        shapes = np.hstack([shapes, self.design])
        return values - shapes @ np.linalg.lstsq(shapes, values)[0]

    def criterion(self, values: np.ndarray, shapes: np.ndarray, places: int = 0) -> np.ndarray:
        """For each column, under AR(1) noise. The shapes were chosen with so many `places`."""
        left = self.left(values, shapes)
        squares = np.sum(left**2, axis=0) + 1e-12
        lagged = np.sum(left[1:] * left[:-1], axis=0) / squares
        misfit = len(left) * np.log(squares * (1 - lagged**2))
        return misfit + (shapes.shape[1] + places) * self.price

    def wander(self, x: np.ndarray, order: int) -> float:
        """The criterion of white noise on a random walk, or with `order` 2 on the sum of one.

        A cosine transform makes the rows of either about independent.
        """
        n = len(x)
        power = np.abs(np.fft.rfft(np.append(x, x[::-1]))[1:n]) ** 2 / (2 * n) + 1e-12
        rough = 2 - 2 * np.cos(np.pi / n * np.arange(1, n))
        shape = 1 + (2.0 ** np.arange(-16, 8, 0.5)[:, None] / rough) ** order
        misfit = n * np.log(np.sum(power / shape, axis=1)) + np.sum(np.log(shape), axis=1)
        return float(misfit.min() + 2 * self.price)

    def cycle(self, x: np.ndarray, length: float, points: np.ndarray) -> float:
        """The criterion of a sine wave, with a few of the changes at which x leaps the most."""
        angle = 2 * np.pi / length * np.arange(len(x))
        wave = np.column_stack([np.sin(angle), np.cos(angle)])
        leaps = np.abs(np.diff(self.left(x, wave), prepend=0, append=0))
        order = points[np.argsort(-leaps[np.searchsorted(self.index, points)])]
        return min(
            float(self.criterion(x, np.hstack([wave, self.lines(order[:k])]), k + 1))
            for k in range(min(len(points), 5))
        )


def _rival(look: _Look, points: np.ndarray, names: list[str]) -> list[str]:
    """What explains the column that moves most better than its lines do, if anything."""
    line, broken = (
        look.lines(points[:0]),
        look.criterion(look.rows, look.lines(points), len(points)),
    )
    k = np.argmax(look.criterion(look.rows, line) - broken)
    x, margin = look.left(look.rows[:, k], line), _MARGIN * look.price
    curved = [look.criterion(x, np.vander(look.times, degree + 1)) for degree in _DEGREES]
    rivals = {_CURVE: min(*curved, look.wander(x, 2)) + margin, _WANDER: look.wander(x, 1)}
    if length := causes.period(x):
        rivals[_CYCLE] = look.cycle(x, length, points) + margin
    best = min(rivals, key=rivals.__getitem__)
    text = look.cycle_text(names[k], length) if best == _CYCLE else best.format(names=names[k])
    return [text] * bool(rivals[best] < broken[k])


def _slow(
    looks: list[_Look], flagged: np.ndarray, points: np.ndarray, names: list[str]
) -> list[str]:
    """The cause of a drift that the search has flagged, unless it is only persistent noise."""
    fields, first = {"names": listed([names[k] for k in flagged])}, flagged[:MOST_COLUMNS]
    for look in looks:
        for known in points[:0], points[:_MOST_BENDS]:
            for x in look.left(look.rows[:, first], look.lines(known)).T:
                if length := causes.period(x, 3 * len(known) + 3):
                    return [look.cycle_text(fields["names"], length)]
    whole = looks[-1]
    if 0 < len(points) <= _MOST_BENDS:
        rows = whole.left(whole.rows[:, first], whole.lines(points[:0]))
        broken = whole.criterion(rows, whole.lines(points), len(points)) + _MARGIN * whole.price
        if all(own < whole.wander(x, 1) for own, x in zip(broken, rows.T, strict=True)):
            return []
    return [_WANDER.format(**fields)]


def curves(problem: Problem, outcome: Outcome) -> list[str]:
    """What to tell the user of a model that fits lines."""
    points, drifting = np.asarray(outcome.points)[: outcome.facts[0]], outcome.facts[3]
    weighable = 2 <= len(points) <= _MOST_WEIGHED
    if not (drifting or weighable):
        return []
    names, stride = column_names(problem), -(-problem.n // MOST_ROWS)
    whole, texts = _Look(problem, stride), []
    if drifting:  # a short cycle shows in consecutive rows
        looks = [_Look(problem, 1), whole] if stride > 1 else [whole]
        texts = _slow(looks, np.flatnonzero(outcome.drifting), points, names)
    return texts or (_rival(whole, points, names) if weighable else [])
