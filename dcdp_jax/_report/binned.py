"""A series and its fit, reduced to as many bins as a picture can show, in one pass."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from .._input import progress
from .._input.problem import Problem
from ..models._protocol import Estimates

_READ_CELLS = 2**22


class Findings(NamedTuple):
    """What a picture shows beside the data."""

    points: np.ndarray  # the changes, as rows of the search
    outliers: np.ndarray  # likewise
    estimates: Estimates
    intervals: np.ndarray | None  # in rows of the input
    level: float | None


class Binned(NamedTuple):
    """Bins of rows, none of which spans a change. Values are (bins, columns), and may be NaN."""

    bounds: np.ndarray
    segments: np.ndarray  # of each bin
    low: np.ndarray  # these three leave the outliers out
    mean: np.ndarray
    high: np.ndarray
    fit: np.ndarray
    deviation: np.ndarray  # that the fit expects
    wild: np.ndarray  # (outliers, columns): the cells that lie beyond all others of their segment


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        totals = np.add.reduceat(np.nan_to_num(values), starts)
        return totals / np.add.reduceat(values == values, starts)


def binned(problem: Problem, findings: Findings, columns: list[int], bins: int) -> Binned:
    """These columns in about so many bins."""
    points, outliers, model = findings.points, findings.outliers, problem.options.model
    bounds = np.union1d(np.linspace(0, problem.n, bins + 1).astype(np.int64), points)
    segments = np.searchsorted(points, bounds[:-1], side="right")
    step = max(_READ_CELLS // (problem.source.width * int(np.diff(bounds).max())), 1)
    firsts = np.union1d(np.arange(0, len(segments), step), np.searchsorted(bounds, points))
    parts, cells = [], []
    for first, last in itertools.pairwise([*firsts, len(segments)]):
        start, stop = bounds[first], bounds[last]
        progress.report("reading the rows", start / problem.n)
        rows, starts = problem.take(np.arange(start, stop)), bounds[first:last] - start
        own_fit = jax.tree.map(lambda a, k=segments[first]: a[k], findings.estimates)
        expected = model._expected(own_fit, rows, problem.clock(np.arange(start, stop)))
        rows, fit, deviation = (
            np.broadcast_to(a, rows.shape)[:, columns] for a in (rows, *expected)
        )
        own = outliers[slice(*np.searchsorted(outliers, [start, stop]))] - start
        cells.append(rows[own])
        rows[own] = np.nan
        if model.needs_y:  # the fit follows a wild predictor
            fit[own] = np.nan
        low, high = np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)
        parts.append([low, _means(rows, starts), high, _means(fit, starts), deviation[starts]])
    low, mean, high, fit, deviation = np.concatenate(parts, axis=1)

    wild, starts = np.concatenate(cells), np.flatnonzero(np.diff(segments, prepend=-1))
    holders = np.searchsorted(bounds, outliers, side="right") - 1
    least, most = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    margin = (most - least) / 10
    tame = (wild >= (least - margin)[segments[holders]]) & (
        wild <= (most + margin)[segments[holders]]
    )
    # An outlier's other cells go back into the gaps that it left.
    mean[holders] = np.where(np.isnan(mean[holders]) & tame, wild, mean[holders])
    low, high = np.fmin(low, mean), np.fmax(high, mean)
    return Binned(bounds, segments, low, mean, high, fit, deviation, np.where(tame, np.nan, wild))
