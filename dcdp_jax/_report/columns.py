"""The columns of a series as reports need them: their names, their moves and some rows."""

import statistics
from typing import Any

import numpy as np

from .._input.problem import Problem
from . import display

MOST_ROWS = 4096  # looked at in one go
MOST_COLUMNS = 6  # named in one warning; as many again are looked at


def listed(names: list[str], more: int = 0) -> str:
    """The first few names, and a count of the rest."""
    more += max(len(names) - MOST_COLUMNS, 0)
    return ", ".join(names[:MOST_COLUMNS]) + f" and {more:,} more" * (more > 0)


def column_names(problem: Problem) -> list[str]:
    """What a message calls each column, y included."""
    record = problem.record
    given = record.names
    names = [f"column {given[k]!r}" if given else f"column {k}" for k in range(record.p)]
    return names + ["y"] * (record.width - record.p)


def row_name(problem: Problem, row: int) -> str:
    """What a message calls a row of the search."""
    rows, labels = problem.original(np.array([row])), problem.labels
    label = "" if labels is None else f" ({display.label(labels.at(rows[0]))})"
    return f"row {rows[0]:,}{label}"


def clear_moves(z: np.ndarray, false_alarm: float) -> np.ndarray:
    """The places of the z scores that stand out, the largest first; pairs for an upper triangle."""
    z, tests = np.abs(z), z.size if z.ndim == 1 else len(z) * (len(z) + 1) // 2
    clear = np.argwhere(z > -statistics.NormalDist().inv_cdf(false_alarm / (2 * max(tests, 1))))
    clear = clear[np.argsort(-z[tuple(clear.T)], kind="stable")]
    return clear[:, 0] if z.ndim == 1 else clear


def tamed_rows(problem: Problem, index: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
    """These rows about their median, with gaps filled and far wild values cut."""
    rows = problem.take(index)[:, columns].astype(float)
    for k in np.flatnonzero(np.isnan(rows).any(axis=0)):
        known = ~np.isnan(rows[:, k])
        rows[:, k] = np.interp(index, index[known], rows[known, k]) if known.any() else 0
    low, middle, high = np.quantile(rows, [0.02, 0.5, 0.98], axis=0)
    spread = np.where(high > low, high - low, 1)
    return (np.clip(rows, low - spread, high + spread) - middle) / spread
