"""Warnings that straight lines do not fit a series: a curve, a wander or a cycle."""

import numpy as np

from .._input.problem import Problem
from .._noise.season import waves
from .._pipeline.run import Outcome
from . import causes
from .columns import MOST_COLUMNS, MOST_ROWS, column_names, listed, tamed_rows

_DEGREES = (2, 3, 5)  # of the polynomials that stand for a smooth curve
_MOST_BENDS = 32
_DOUBT = "Lines do not fit that, so a reported change may be only part of it."


def _left(problem: Problem, index: np.ndarray, rows: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """What these shapes and the model's season leave of the rows."""
    if period := problem.options.model._cycle:
        cycle = waves(problem.clock(index)[:, 1] / period, period, np)
        shapes = np.hstack([shapes, cycle])
    return rows - shapes @ np.linalg.lstsq(shapes, rows)[0]


def _lines(times: np.ndarray, index: np.ndarray, points: np.ndarray) -> np.ndarray:
    inside = np.searchsorted(points, index, side="right")[:, None] == np.arange(len(points) + 1)
    return np.hstack([inside, inside * times[:, None]])


def _times(problem: Problem, index: np.ndarray) -> np.ndarray:
    times = problem.clock(index)[:, 0].astype(float)
    return 2 * (times - times.min()) / (np.ptp(times) or 1) - 1


def _smooth(problem: Problem, points: np.ndarray) -> list[str]:
    """Whether a polynomial explains the column that moves most better than its lines do."""
    index = np.arange(0, problem.n, -(-problem.n // MOST_ROWS))
    rows, times = tamed_rows(problem, index), _times(problem, index)

    def criterion(values: np.ndarray, shapes: np.ndarray, places: int = 0) -> np.ndarray:
        squares = np.sum(_left(problem, index, values, shapes) ** 2, axis=0) + 1e-12
        return len(index) * np.log(squares) + (shapes.shape[1] + places) * np.log(len(index))

    broken = criterion(rows, _lines(times, index, points), len(points))
    k = np.argmax(criterion(rows, _lines(times, index, points[:0])) - broken)
    curved = min(criterion(rows[:, k], np.vander(times, degree + 1)) for degree in _DEGREES)
    return [
        f"A smooth curve explains {column_names(problem)[k]} better than the reported bends. "
        f"{_DOUBT} If it grows by a share, take logarithms; for changes in its curvature, pass "
        "np.diff(x)."
    ] * bool(curved < broken[k] - 2 * np.log(len(index)))


def _slow(problem: Problem, outcome: Outcome, points: np.ndarray) -> list[str]:
    """The cause of a drift that the search has flagged."""
    flagged, stride = np.flatnonzero(outcome.drifting), -(-problem.n // MOST_ROWS)
    names, lengths = [column_names(problem)[k] for k in flagged], []
    for step in {1, stride}:
        index = np.arange(0, min(step * MOST_ROWS, problem.n), step)
        rows = tamed_rows(problem, index)[:, flagged[:MOST_COLUMNS]]
        for known in points[:0], points[:_MOST_BENDS]:
            left = _left(problem, index, rows, _lines(_times(problem, index), index, known))
            lengths += [step * causes.period(x, 3 * len(known) + 3) for x in left.T]
    if length := next(filter(None, lengths), 0):
        return [
            f"There is a cycle of about {length:.4g} rows in {listed(names)}. {_DOUBT} Pass "
            "model=dcdp_jax.models.Trend(period=...) with its exact period, or with one that "
            "holds all cycles a whole number of times."
        ]
    return [
        f"There is a curve, or a slow wander like a random walk, in {listed(names)}. {_DOUBT} To "
        'look for changes in its rate of drift, pass np.diff(x) or model="var".'
    ]


def curves(problem: Problem, outcome: Outcome) -> list[str]:
    """What to tell the user of a model that fits lines."""
    points = np.asarray(outcome.points)[: outcome.facts[0]]
    if outcome.facts[3]:
        return _slow(problem, outcome, points)
    return _smooth(problem, points) if 2 <= len(points) <= _MOST_BENDS else []
