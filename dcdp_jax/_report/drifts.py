"""Warnings of a drift that the search has flagged: in what, of which kind, and what to do."""

import collections
from collections.abc import Callable

import numpy as np

from .._input.problem import Problem
from .._pipeline.run import Outcome
from . import causes
from .columns import MOST_COLUMNS, MOST_ROWS, column_names, listed, tamed_rows
from .seasons import remedy

_INFLATED = 2.0  # noise with this many times the variance that its steps show may hide a cycle
_MOST_STEPS = 8  # more than these are likelier to be stairs on the drift

DIFFERENCES = "the differences between rows, np.diff(X, axis=0) or in pandas X.diff()[1:]"
CAUSES = {
    "trend": "a trend",
    "walk": "a slow wander like a random walk",
    "cycle": "a cycle of about {period:.4g} rows",
    "swing": "a quick, irregular swing up and down",
}
# By what drifts, and how. A cycle that has no entry is a season.
REMEDIES = {
    "level": {
        "trend": 'Pass model="trend", which finds the breaks in a line, or subtract the trend.',
        "walk": f'To look for changes in its rate of drift, pass model="var" or {DIFFERENCES}; '
        "otherwise use a longer series.",
        "swing": "If each swing may itself be a faint step, pass robust=False to list them.",
    },
    "spread": dict.fromkeys(
        CAUSES,
        "To look for other changes, divide that column by its rolling standard deviation over "
        "some 20 rows.",
    ),
    "residual": {
        "trend": "Add the row number to X as a predictor.",
        "walk": "Difference both sides: pass np.diff(X, axis=0) and np.diff(y).",
    },
    "effect": {
        "trend": "Add that column times the centred row number to X as a predictor.",
        "walk": "To follow it in steps, pass n_changes and read the segments' params.",
        "cycle": "Add that column times a sine, and times a cosine, of that period to X.",
    },
}


def _unexplained(rows: np.ndarray) -> np.ndarray:
    """What the predictors that go most with y leave of it."""
    X, y = rows[:, :-1] - rows[:, :-1].mean(axis=0), rows[:, -1] - rows[:, -1].mean()
    X = X[:, np.argsort(-np.abs(y @ X) / (X.std(axis=0) + 1e-30))[: len(y) // 5]]
    return y - X @ np.linalg.lstsq(X, y)[0]


View = Callable[[np.ndarray, list[np.ndarray]], np.ndarray]


def _suspects(problem: Problem, outcome: Outcome) -> tuple[list[str], View]:
    """The names of what may drift, and how to get it from rows and their segments."""
    names = column_names(problem)
    if problem.options.model._levels:
        flagged = np.flatnonzero(outcome.drifting)
        return [names[k] for k in flagged], lambda rows, _: rows[:, flagged]
    if problem.options.model.needs_y:

        def effects(rows: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
            left = np.concatenate([_unexplained(rows[part]) for part in parts if len(part)])
            return np.column_stack([left, rows[:, :-1] * left[:, None]])

        return ["the residual of y", *(f"the effect of {name}" for name in names[:-1])], effects
    spreads = [f"the spread of {name}" for name in names]
    if problem.options.model._in_order:  # a wandering level is part of the model
        return spreads, lambda rows, _: np.abs(np.diff(rows, axis=0, prepend=rows[1:2]))
    return names + spreads, lambda rows, _: np.column_stack([rows, np.abs(rows)])


def _steps_apart(view: View, rows: np.ndarray, parts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """What the segments leave of the viewed rows, and that with their steps put back."""

    def stairs(values: np.ndarray) -> np.ndarray:
        means = [values[part].mean(axis=0) for part in parts if len(part)]
        return np.repeat(means, [len(part) for part in parts if len(part)], axis=0)

    own = view(rows, parts)
    left = own - stairs(own)
    return left, left + stairs(view(rows, [np.arange(len(rows))]))


def drifts(problem: Problem, outcome: Outcome) -> list[str]:
    """One message for each kind of drift."""
    if not outcome.facts[3]:
        return []
    n, (names, view) = problem.n, _suspects(problem, outcome)
    points = np.asarray(outcome.points)[: outcome.facts[0]]
    points = points[: len(points) * (len(points) <= _MOST_STEPS)]
    stride = -(-n // MOST_ROWS)
    # A short cycle shows in consecutive rows, and everything else in rows from all over.
    looks = [np.arange(MOST_ROWS)] * (stride > 1) + [np.arange(0, n, stride)]
    parts = [np.split(np.arange(len(index)), np.searchsorted(index, points)) for index in looks]
    levelled, series = zip(
        *(
            _steps_apart(view, tamed_rows(problem, at), cut)
            for at, cut in zip(looks, parts, strict=True)
        ),
        strict=True,
    )
    slow = np.max([*map(causes.slowness, levelled), causes.slant(levelled[-1], parts[-1])], axis=0)
    order = np.argsort(-slow, kind="stable")
    subject = "level"
    if not problem.options.model._levels:  # the search says only that something drifts
        order, supervised = order[slow[order] >= min(1, slow.max())], problem.options.model.needs_y
        first, second = ("residual", "effect") if supervised else ("level", "spread")
        levels = order[order < (1 if supervised else len(names) - problem.record.p)]
        order, subject = (np.sort(levels), first) if len(levels) else (np.sort(order), second)

    def cause(k: int) -> tuple[str, float]:
        for index, raw, level in zip(looks, series, levelled, strict=True):
            # Steps may hide a cycle. Taking them out leaves one too, as long as a segment.
            if length := causes.period(raw[:, k]) or causes.period(
                level[:, k], 3 * len(points) + 3
            ):
                return "cycle", length * (index[1] - index[0])
        if problem.options.model._levels and causes.swings(series[0][:, k]):
            return "swing", 0
        steps = [looks[-1] >= point for point in points]
        return "trend" if causes.is_trend(series[-1][:, k], steps) else "walk", 0

    found: dict[tuple[str, float], list[str]] = collections.defaultdict(list)
    for k in order[: 2 * MOST_COLUMNS]:
        kind, length = cause(k)
        alike = (key for key in found if abs(key[1] - length) < 0.05 * length)
        found[next(alike, (kind, length))].append(names[k])
    others = max(len(order) - 2 * MOST_COLUMNS, 0)
    texts: list[str] = []
    for (kind, length), members in sorted(found.items(), key=lambda item: -len(item[1])):
        texts.append(
            _message(problem, subject, kind, length, listed(members, others * (not texts)))
        )
    return texts


def _message(problem: Problem, subject: str, kind: str, length: float, names: str) -> str:
    what = "clustered volatility, or " * (subject == "spread" and kind == "walk") + CAUSES[kind]
    return (
        f"There is {what.format(period=length)} in {names}. Steps do not fit that, so a "
        f"reported change may be only part of it, and a real one may be missed. "
        + (REMEDIES[subject].get(kind) or remedy(problem, length))
    )


def cycles(problem: Problem, outcome: Outcome) -> list[str]:
    """A cycle or a swing that the search has not flagged, but has taken for persistent noise."""
    model, noise, p = problem.options.model, np.asarray(outcome.engine.noise), problem.record.p
    inflated = noise[:p] >= _INFLATED if model._levels else np.full(p, noise.max() >= _INFLATED)
    if model.needs_y or not model._by_column or not inflated.any():
        return []
    suspects = np.flatnonzero(inflated)
    rows = tamed_rows(problem, np.arange(min(problem.n, MOST_ROWS)), suspects)
    roughness = np.diff(rows, axis=0).var(axis=0) / (rows.var(axis=0) + 1e-30)
    k, points = np.argmin(np.where(roughness > 0, roughness, np.inf)), outcome.points
    parts = np.split(rows[:, k], points[points < len(rows)])
    left = np.concatenate([part - part.mean() for part in parts])
    # Taking out the steps leaves a cycle too, as long as a segment.
    length = causes.period(left, 3 * len(parts))
    if not (length or causes.swings(left)):
        return []
    name = column_names(problem)[suspects[k]]
    return [_message(problem, "level", "cycle" if length else "swing", length, name)]
