"""Warnings that a series does not fit its model: which columns, why, and what to do."""

import re

import numpy as np

from .._input.problem import Problem
from .._pipeline.penalty import CLEAR
from .._pipeline.run import Outcome
from .._solvers.series import RUN
from . import causes
from .columns import MOST_COLUMNS, MOST_ROWS, column_names, listed, tamed_rows
from .curves import curves
from .drifts import CAUSES, REMEDIES, cycles, drifts
from .seasons import doubts

_MOST_ASIDE = 0.2  # the share of the rows that may be set aside without a warning
_FEWEST_STAIRS = 4
# The log odds, and those for each step, that slow noise must reach. Real steps reach about half.
_WANDER_ODDS = (12.0, 1.5)
_MOST_JUMPS = 0.025  # the share of the rows at which a level may jump unreported
_SLOW = 8.0  # such jumps leave a noise variance at least this many times that of the usual moves

_CLUSTERING = 2.5  # standard errors, beyond those that pay for the number of columns

_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")

_HELD = (
    "held readings: most rows repeat the one before, so there is less evidence than there are "
    "rows. Keep only the rows at which a new reading arrived."
)
_TAME = "Take logarithms, or replace each column by the normal quantiles of its ranks."


def segment_lengths(problem: Problem, outcome: Outcome) -> np.ndarray:
    """The rows of the search in each segment."""
    bounds = np.array([0, *outcome.points[: outcome.facts[0]].tolist(), problem.n])
    return bounds[1:] - bounds[:-1]


def _weak(outcome: Outcome) -> np.ndarray:
    """For each change, whether an error in the noise level could explain it."""
    return np.asarray(outcome.gains[: outcome.facts[0]] <= CLEAR * outcome.gamma)


def _heavy_tails(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a weak change was found with so many rows set aside that the rest prove little."""
    guard, n = outcome.engine.guard, problem.n
    if outcome.engine.per_column or guard is None or not _weak(outcome).any():
        return []
    if (share := np.mean(np.asarray(guard.rows)[:n] < 1)) < _MOST_ASIDE:
        return []
    rows = problem.take(np.arange(0, n, -(-n // MOST_ROWS))).astype(float)
    sizes = np.abs(rows - np.median(rows, axis=0))
    peaked = np.sqrt(np.mean(sizes**2, axis=0)) / (np.mean(sizes, axis=0) + 1e-300)
    order, names = np.argsort(-peaked), column_names(problem)
    worst = [names[k] for k in order if peaked[k] >= min(2, peaked.max())]
    return [
        f"There are very heavy tails in {listed(worst)}: {share:.0%} of the rows were set aside, "
        f"and a reported change may come from a few others. {_TAME}"
    ]


def _surges(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a weak change or a short segment may be noise that is skewed and dependent."""
    n, points = problem.n, outcome.points[: outcome.facts[0]]
    if not (problem.options.model._levels and np.asarray(outcome.engine.null.tails).any()):
        return []
    doubted = points[_weak(outcome) | (np.diff(points, append=2 * n) < RUN)]
    if not doubted.size:
        return []
    start = max(min(int(doubted[0]) - MOST_ROWS // 2, n - MOST_ROWS), 0)
    rows = tamed_rows(problem, np.arange(start, min(start + MOST_ROWS, n)))
    parts = [part for part in np.split(rows, np.maximum(points - start, 0)) if len(part) >= RUN]
    if not parts:
        return []
    surging = causes.surging(np.concatenate([part - part.mean(axis=0) for part in parts]))
    names = [name for name, bad in zip(column_names(problem), surging, strict=True) if bad]
    return [
        f"The noise in {listed(names)} is both skewed and autocorrelated, so a weak change or a "
        f"short segment may be only a surge of it. {_TAME}"
    ] * bool(names)


def _wanders(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether slow noise explains the column that moves most far better than its weak steps do."""
    n, found = min(problem.n, MOST_ROWS), np.asarray(outcome.points[: outcome.facts[0]])
    points = found[found < n]
    if not (problem.options.model._levels and problem.options.robust):
        return []
    if len(points) < _FEWEST_STAIRS or not _weak(outcome)[found < n].any():
        return []
    rows = tamed_rows(problem, np.arange(n))
    left = sum(len(part) * part.var(axis=0) for part in np.split(rows, points))
    moves = np.maximum(n * np.log((n * rows.var(axis=0) + 1e-30) / (left + 1e-30)), 1e-9)
    k, real = np.argmax(moves), np.maximum(moves - 2 * len(points), 1e-9)
    odds = causes.wander_odds(rows[:, k], points, real[k] / real.sum())
    return [
        f"There may be {CAUSES['walk']} in {column_names(problem)[k]}: slow noise explains it "
        "better than the reported steps, so they may be only part of it. "
        + REMEDIES["level"]["walk"]
    ] * bool(odds > _WANDER_ODDS[0] + _WANDER_ODDS[1] * len(points))


def _restless(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether clear steps come so often that they passed for noise."""
    engine, n = outcome.engine, min(problem.n, MOST_ROWS)
    guarded = problem.options.model._levels and problem.options.robust
    if not guarded or np.max(np.asarray(engine.noise)) < _SLOW:
        return []
    suspects = np.argsort(-np.asarray(engine.noise)[: problem.record.p])[: 2 * MOST_COLUMNS]
    columns, names = problem.take(np.arange(n))[:, suspects].T, column_names(problem)
    missed = [len(np.setdiff1d(causes.lasting_jumps(x), outcome.points)) for x in columns]
    least = max(n * _MOST_JUMPS, 10)
    restless = [names[k] for k, count in zip(suspects, missed, strict=True) if count > least]
    return [
        f"There are jumps between levels in {listed(restless)}, so frequent that they count as "
        "noise. To list each of them as a change, pass robust=False."
    ] * bool(restless)


def _volatile(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether changes were found by a model that sees the spread, where volatility clusters."""
    model, n = problem.options.model, min(problem.n, MOST_ROWS)
    if model._levels or model.needs_y or not (model._by_column and _weak(outcome).any()):
        return []
    parts = np.split(tamed_rows(problem, np.arange(n)), outcome.points[outcome.points < n])
    noise = np.concatenate([(a - a.mean(axis=0)) / (a.std(axis=0) + 1e-30) for a in parts])
    if len(noise) < RUN:
        return []
    z, names = causes.clustering(noise), column_names(problem)
    bar = _CLUSTERING + np.sqrt(2 * np.log(len(z)))
    order = [k for k in np.argsort(-z) if z[k] >= min(bar, z.max())]
    spreads = listed([f"the spread of {names[k]}" for k in order])
    return [
        f"There is clustered volatility in {spreads}: large values follow large ones, so a "
        "reported change may be only a passing spell. " + REMEDIES["spread"]["walk"]
    ] * bool(z.max() > bar or z.sum() > _CLUSTERING * 2 * np.sqrt(len(z)))


def _unfittable(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a change was dated so near another, or an end, that the rows between fit no model."""
    fewest = problem.options.model._fewest_rows(problem.record.p)
    if fewest == 1:
        return []
    lengths, default = segment_lengths(problem, outcome), problem.settings.size("min_size")
    return [
        f"Segment {lengths.argmin()} has only {lengths.min()} row(s), and a fit needs {fewest}, so "
        f"its params mean little. To forbid such segments, pass min_size={default}."
    ] * bool(lengths.min() < fewest)


def _runs_sideways(problem: Problem) -> bool:
    """Whether the values run smoothly along the columns."""
    rows = np.nan_to_num(problem.take(np.arange(problem.n)).astype(float))
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
    views = rows, rows.mean(axis=0, keepdims=True)
    alike = max(np.sum(a[:, 1:] * a[:, :-1]) / (np.sum(a**2) + 1e-300) for a in views)
    return bool(alike > 0.2 + 3 / np.sqrt(rows.shape[1]))


def _transposed(problem: Problem, outcome: Outcome) -> list[str]:
    """Whether a table without dates has them as its headings, or is short, wide and smooth."""
    record, n, p = problem.record, problem.record.n, problem.record.p
    if record.times is not None or p <= n:
        return []
    wide = record.width == p >= max(5 * n, 50) and n <= 100
    sideways = wide and (
        n <= 10 and p >= 10 * n or not outcome.facts[0] and _runs_sideways(problem)
    )
    return [
        f"X has {n:,} rows and {p:,} columns, and rows are time. If time runs along the columns, "
        "pass the transpose, X.T."
    ] * bool(sideways or record.names and all(map(_DATE.fullmatch, record.names)))


def left_out(problem: Problem) -> list[str]:
    """Whether most rows were dropped for their missing values."""
    record, n = problem.record, problem.n
    offered = record.n if record.weights is None else np.count_nonzero(record.weights)
    most = 2 * n < offered and not problem.options.model._skips_cells
    return [f"{offered - n} of {offered} rows have a missing value and are left out."] * bool(most)


def crowding(problem: Problem) -> str:
    """What to do about more changes than the largest search allowed could hold."""
    plan = problem.config.plan
    cause = "The changes lie too close together for the grid, so some may be missed."
    if plan.fixed:
        return f"{cause} Raise grid_size. It is {plan.grid} now. Or leave it out."
    return f"{cause} Split the series, or pass a grid_size above {plan.grid}."


def concerns(problem: Problem, outcome: Outcome) -> list[str]:
    """What to tell the user about the data."""
    held = np.flatnonzero(problem.narrowed(outcome.repeating))
    texts = _transposed(problem, outcome) + _unfittable(problem, outcome) + doubts(problem, outcome)
    if held.size:
        names = column_names(problem)
        texts.append(f"In {listed([names[k] for k in held])} there are {_HELD}")
    if problem.options.model._timed:
        return texts + curves(problem, outcome)
    # The first two would also pass for a drift. One cause is enough.
    for concern in _heavy_tails, _restless, drifts, cycles, _surges, _wanders, _volatile:
        if cause := concern(problem, outcome):
            break
    return texts + cause
