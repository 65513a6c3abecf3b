"""Warnings that a series does not fit its model: which columns, why, and what to do."""

import collections
from collections.abc import Callable

import numpy as np

from .._input.problem import Problem
from .._pipeline.run import Outcome
from .._pipeline.steps import CLEAR
from .._solvers.series import RUN
from . import causes

_MOST_ROWS = 4096  # looked at in one go
_MOST_COLUMNS = 6  # named in one warning; as many again are looked at
_MOST_STEPS = 8  # more than these are likelier to be stairs on the drift
_MOST_ASIDE = 0.2  # the share of the rows that may be set aside without a warning
_FEWEST_STAIRS = 4
# The log odds, and those for each step, that slow noise must reach. Real steps reach about half.
_WANDER_ODDS = (12.0, 1.5)
_MOST_JUMPS = 0.025  # the share of the rows at which a level may jump unreported
_SLOW = 8.0  # such jumps leave a noise variance at least this many times that of the usual moves

_CAUSES = {
    "trend": "a trend",
    "walk": "a slow wander like a random walk",
    "cycle": "a cycle of about {period:.4g} rows",
    "swing": "a quick, irregular swing up and down",
}
# By what drifts, and how.
_REMEDIES = {
    "level": {
        "trend": "Subtract the trend, or regress on time with detect(t, x), which finds the line's "
        "breaks.",
        "walk": "To look for changes in its rate of drift, pass np.diff(x); otherwise use a longer "
        "series.",
        "cycle": "Subtract a fitted sine and cosine of that period, or the mean of each phase.",
        "swing": "If each swing may itself be a faint step, pass robust=False to list them.",
    },
    "spread": dict.fromkeys(
        _CAUSES,
        "To look for other changes, divide that column by its rolling standard deviation over "
        "some 20 rows.",
    ),
    "residual": {
        "trend": "Add the row number to X as a predictor.",
        "walk": "Difference both sides: pass np.diff(X, axis=0) and np.diff(y).",
        "cycle": "Add a sine and a cosine of that period to X as predictors.",
    },
    "effect": {
        "trend": "Add that column times the centred row number to X as a predictor.",
        "walk": "To follow it in steps, pass n_changes and read the segments' params.",
        "cycle": "Add that column times a sine, and times a cosine, of that period to X.",
    },
}
_HELD = (
    "held readings: most rows repeat the one before, so there is less evidence than there are "
    "rows. Keep only the rows at which a new reading arrived."
)
_TAME = "Take logarithms, or replace each column by the normal quantiles of its ranks."


def _listed(names: list[str], more: int = 0) -> str:
    more += max(len(names) - _MOST_COLUMNS, 0)
    return ", ".join(names[:_MOST_COLUMNS]) + f" and {more:,} more" * (more > 0)


def _column_names(problem: Problem) -> list[str]:
    source = problem.source
    given = source.parts[0].names
    names = [f"column {given[k]!r}" if given else f"column {k}" for k in range(source.p)]
    return names + ["y"] * (source.width - source.p)


def _rows(problem: Problem, index: np.ndarray) -> np.ndarray:
    """These rows about their median, with gaps filled and far wild values cut."""
    rows = problem.take(index).astype(float)
    for k in np.flatnonzero(np.isnan(rows).any(axis=0)):
        known = ~np.isnan(rows[:, k])
        rows[:, k] = np.interp(index, index[known], rows[known, k]) if known.any() else 0
    low, middle, high = np.quantile(rows, [0.02, 0.5, 0.98], axis=0)
    spread = np.where(high > low, high - low, 1)
    return (np.clip(rows, low - spread, high + spread) - middle) / spread


def _unexplained(rows: np.ndarray) -> np.ndarray:
    """What the predictors that go most with y leave of it."""
    X, y = rows[:, :-1] - rows[:, :-1].mean(axis=0), rows[:, -1] - rows[:, -1].mean()
    X = X[:, np.argsort(-np.abs(y @ X) / (X.std(axis=0) + 1e-30))[: len(y) // 5]]
    return y - X @ np.linalg.lstsq(X, y)[0]


View = Callable[[np.ndarray, list[np.ndarray]], np.ndarray]


def _suspects(problem: Problem, outcome: Outcome) -> tuple[list[str], View]:
    """The names of what may drift, and how to get it from rows and their segments."""
    names = _column_names(problem)
    if outcome.engine.apart:
        flagged = np.flatnonzero(outcome.drifting)
        return [names[k] for k in flagged], lambda rows, _: rows[:, flagged]
    if problem.options.model.needs_y:

        def effects(rows: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
            left = np.concatenate([_unexplained(rows[part]) for part in parts if len(part)])
            return np.column_stack([left, rows[:, :-1] * left[:, None]])

        return ["the residual of y", *(f"the effect of {name}" for name in names[:-1])], effects
    spreads = [f"the spread of {name}" for name in names]
    return names + spreads, lambda rows, _: np.column_stack([rows, np.abs(rows)])


def _steps_apart(view: View, rows: np.ndarray, parts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """What the segments leave of the viewed rows, and that with their steps put back."""

    def stairs(values: np.ndarray) -> np.ndarray:
        means = [values[part].mean(axis=0) for part in parts if len(part)]
        return np.repeat(means, [len(part) for part in parts if len(part)], axis=0)

    own = view(rows, parts)
    left = own - stairs(own)
    return left, left + stairs(view(rows, [np.arange(len(rows))]))


def _drifts(problem: Problem, outcome: Outcome) -> list[str]:
    n, (names, view) = problem.n, _suspects(problem, outcome)
    points = np.asarray(outcome.points)[: outcome.facts[0]]
    points = points[: len(points) * (len(points) <= _MOST_STEPS)]
    stride = -(-n // _MOST_ROWS)
    # A short cycle shows in consecutive rows, and everything else in rows from all over.
    looks = [np.arange(_MOST_ROWS)] * (stride > 1) + [np.arange(0, n, stride)]
    parts = [np.split(np.arange(len(index)), np.searchsorted(index, points)) for index in looks]
    levelled, series = zip(
        *(
            _steps_apart(view, _rows(problem, at), cut)
            for at, cut in zip(looks, parts, strict=True)
        ),
        strict=True,
    )
    slow = np.max([*map(causes.slowness, levelled), causes.slant(levelled[-1], parts[-1])], axis=0)
    order = np.argsort(-slow, kind="stable")
    subject = "level"
    if not outcome.engine.apart:  # the search says only that something drifts
        order, supervised = order[slow[order] >= min(1, slow.max())], problem.options.model.needs_y
        first, second = ("residual", "effect") if supervised else ("level", "spread")
        levels = order[order < (1 if supervised else problem.source.p)]
        order, subject = (np.sort(levels), first) if len(levels) else (np.sort(order), second)

    def cause(k: int) -> tuple[str, float]:
        for index, raw, level in zip(looks, series, levelled, strict=True):
            # Steps may hide a cycle. Taking them out leaves one too, as long as a segment.
            if length := causes.period(raw[:, k]) or causes.period(
                level[:, k], 3 * len(points) + 3
            ):
                return "cycle", length * (index[1] - index[0])
        if outcome.engine.apart and causes.swings(series[0][:, k]):
            return "swing", 0
        steps = [looks[-1] >= point for point in points]
        return "trend" if causes.is_trend(series[-1][:, k], steps) else "walk", 0

    found: dict[tuple[str, float], list[str]] = collections.defaultdict(list)
    for k in order[: 2 * _MOST_COLUMNS]:
        kind, length = cause(k)
        alike = (key for key in found if abs(key[1] - length) < 0.05 * length)
        found[next(alike, (kind, length))].append(names[k])
    others = max(len(order) - 2 * _MOST_COLUMNS, 0)
    texts: list[str] = []
    for (kind, length), members in sorted(found.items(), key=lambda item: -len(item[1])):
        what, remedy = _CAUSES[kind], _REMEDIES[subject][kind]
        texts.append(
            f"There is {what.format(period=length)} in {_listed(members, others * (not texts))}. "
            "Steps do not fit that, so a reported change may be only part of it, and a real one "
            f"may be missed. {remedy}"
        )
    return texts


def _weak(outcome: Outcome) -> np.ndarray:
    """For each change, whether an error in the noise level could explain it."""
    return np.asarray(outcome.gains[: outcome.facts[0]] <= CLEAR * outcome.gamma)


def _heavy_tails(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a weak change was found with so many rows set aside that the rest prove little."""
    guard, n = outcome.engine.guard, problem.n
    if outcome.engine.apart or guard is None or not _weak(outcome).any():
        return []
    if (share := np.mean(np.asarray(guard.rows)[:n] < 1)) < _MOST_ASIDE:
        return []
    rows = problem.take(np.arange(0, n, -(-n // _MOST_ROWS))).astype(float)
    sizes = np.abs(rows - np.median(rows, axis=0))
    peaked = np.sqrt(np.mean(sizes**2, axis=0)) / (np.mean(sizes, axis=0) + 1e-300)
    order, names = np.argsort(-peaked), _column_names(problem)
    worst = [names[k] for k in order if peaked[k] >= min(2, peaked.max())]
    return [
        f"There are very heavy tails in {_listed(worst)}: {share:.0%} of the rows were set aside, "
        f"and a reported change may come from a few others. {_TAME}"
    ]


def _surges(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a weak change or a short segment may be noise that is skewed and dependent."""
    n, points = problem.n, outcome.points[: outcome.facts[0]]
    doubted = points[_weak(outcome) | (np.diff(points, append=2 * n) < RUN)]
    if not (doubted.size and outcome.engine.apart and np.any(outcome.engine.null.tails)):
        return []
    start = max(min(int(doubted[0]) - _MOST_ROWS // 2, n - _MOST_ROWS), 0)
    rows = _rows(problem, np.arange(start, min(start + _MOST_ROWS, n)))
    parts = [part for part in np.split(rows, np.maximum(points - start, 0)) if len(part) >= RUN]
    if not parts:
        return []
    surging = causes.surging(np.concatenate([part - part.mean(axis=0) for part in parts]))
    names = [name for name, bad in zip(_column_names(problem), surging, strict=True) if bad]
    return [
        f"The noise in {_listed(names)} is both skewed and autocorrelated, so a weak change or a "
        f"short segment may be only a surge of it. {_TAME}"
    ] * bool(names)


def _wanders(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether slow noise explains the column that moves most far better than its weak steps do."""
    n, found = min(problem.n, _MOST_ROWS), np.asarray(outcome.points[: outcome.facts[0]])
    points = found[found < n]
    if not (outcome.engine.apart and problem.options.robust):
        return []
    if len(points) < _FEWEST_STAIRS or not _weak(outcome)[found < n].any():
        return []
    rows = _rows(problem, np.arange(n))
    left = sum(len(part) * part.var(axis=0) for part in np.split(rows, points))
    moves = np.maximum(n * np.log((n * rows.var(axis=0) + 1e-30) / (left + 1e-30)), 1e-9)
    k, real = np.argmax(moves), np.maximum(moves - 2 * len(points), 1e-9)
    odds = causes.wander_odds(rows[:, k], points, real[k] / real.sum())
    return [
        f"There may be {_CAUSES['walk']} in {_column_names(problem)[k]}: slow noise explains it "
        "better than the reported steps, so they may be only part of it. "
        + _REMEDIES["level"]["walk"]
    ] * bool(odds > _WANDER_ODDS[0] + _WANDER_ODDS[1] * len(points))


def _restless(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether clear steps come so often that they passed for noise."""
    engine, n = outcome.engine, min(problem.n, _MOST_ROWS)
    if not (engine.apart and problem.options.robust) or np.max(np.asarray(engine.noise)) < _SLOW:
        return []
    suspects = np.argsort(-np.asarray(engine.noise))[: 2 * _MOST_COLUMNS]
    columns, names = problem.take(np.arange(n))[:, suspects].T, _column_names(problem)
    missed = [len(np.setdiff1d(causes.lasting_jumps(x), outcome.points)) for x in columns]
    least = max(n * _MOST_JUMPS, 10)
    restless = [names[k] for k, count in zip(suspects, missed, strict=True) if count > least]
    return [
        f"There are jumps between levels in {_listed(restless)}, so frequent that they count as "
        "noise. To list each of them as a change, pass robust=False."
    ] * bool(restless)


def _unfittable(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a change was dated so near another, or an end, that the rows between fit no model."""
    lengths = np.diff(outcome.points[: outcome.facts[0]], prepend=0, append=problem.n)
    fewest = problem.options.model._fewest_rows(problem.source.p)
    default = problem.settings.sizes[1]
    return [
        f"Segment {lengths.argmin()} has only {lengths.min()} row(s), and a fit needs {fewest}, so "
        f"its params mean little. To forbid such segments, pass min_size={default}."
    ] * bool(lengths.min() < fewest)


def crowding(problem: Problem) -> str:
    """What to do about more changes than the largest search allowed could hold."""
    plan = problem.program.plan
    cause = "The changes lie too close together for the grid, so some may be missed."
    if plan.fixed:
        return f"{cause} Raise grid_size. It is {plan.grid} now. Or leave it out."
    return f"{cause} Split the series, or pass a grid_size above {plan.grid}."


def concerns(problem: Problem, outcome: Outcome) -> list[str]:
    """What to tell the user about the data."""
    held = np.flatnonzero(outcome.held)
    texts = _unfittable(problem, outcome)
    if held.size:
        names = _column_names(problem)
        texts.append(f"In {_listed([names[k] for k in held])} there are {_HELD}")
    # These would also pass for a drift.
    tails = _heavy_tails(problem, outcome) or _restless(problem, outcome)
    drifts = _drifts(problem, outcome) if outcome.facts[3] and not tails else []
    return texts + (tails or drifts or _surges(problem, outcome) or _wanders(problem, outcome))
