"""A series and its fit, reduced to as many bins as a picture can show, in one pass."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._input.problem import Problem
from .._runtime import progress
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
    base: np.ndarray  # the fit without any seasons, at typical covariates; else NaN
    deviation: np.ndarray  # that the fit expects
    wild: np.ndarray  # (outliers, columns): the cells that lie beyond all others of their segment


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        totals = np.add.reduceat(np.nan_to_num(values), starts)
        return totals / np.add.reduceat(values == values, starts)


def _with_effects(
    problem: Problem, fit: Estimates, index: np.ndarray, rows: np.ndarray, base: Any, deviation: Any
) -> tuple[Any, ...]:
    """The rows as they were given, their whole fit, its `base` and its deviation."""
    if (controls := problem.controls) is None:
        return rows, base, np.nan, deviation
    effect = controls.effect(index)
    if controls.form.link:
        own = fit._replace(intercepts=fit.intercepts + effect[:, 0])
        return rows, controls.form.link._expected(own, rows, index)[0], base, deviation
    effect = np.pad(effect, ((0, 0), (rows.shape[1] - effect.shape[1], 0))) * problem.unit
    if controls.form.rescales:
        rows = controls.raw[index] * problem.unit + problem.offset - effect
        deviation = deviation / np.sqrt(controls.known.weights[index, None])
    apart = (
        bool(len(controls.units.scale) or controls.form.periods) and not controls.form.supervised
    )
    return rows + effect, base + effect, base if apart else np.nan, deviation


def binned(problem: Problem, findings: Findings, columns: list[int], bins: int) -> Binned:
    """These columns in about so many bins."""
    points, outliers, model = findings.points, findings.outliers, problem.options.model
    bounds = np.union1d(np.linspace(0, problem.n, bins + 1).astype(np.int64), points)
    segments = np.searchsorted(points, bounds[:-1], side="right")
    step = max(_READ_CELLS // (problem.record.width * int(np.diff(bounds).max())), 1)
    firsts = np.union1d(np.arange(0, len(segments), step), np.searchsorted(bounds, points))
    parts, cells = [], []
    for first, last in itertools.pairwise([*firsts, len(segments)]):
        start, stop = bounds[first], bounds[last]
        progress.report("reading the rows", start / problem.n)
        rows, starts = problem.take(np.arange(start, stop)), bounds[first:last] - start
        own_fit = jax.tree.map(lambda a, k=segments[first]: a[k], findings.estimates)
        expected = model._expected(own_fit, rows, problem.clock(np.arange(start, stop)))
        shown = _with_effects(problem, own_fit, np.arange(start, stop), rows, *expected)
        rows, fit, base, deviation = (np.broadcast_to(a, rows.shape)[:, columns] for a in shown)
        own = outliers[slice(*np.searchsorted(outliers, [start, stop]))] - start
        cells.append(rows[own])
        rows[own] = np.nan
        if model.needs_y:  # the fit follows a wild predictor
            fit[own] = np.nan
        low, high = np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)
        mean, fit, base = (_means(values, starts) for values in (rows, fit, base))
        parts.append([low, mean, high, fit, base, deviation[starts]])
    low, mean, high, fit, base, deviation = np.concatenate(parts, axis=1)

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
    wild = np.where(tame, np.nan, wild)
    return Binned(bounds, segments, low, mean, high, fit, base, deviation, wild)
