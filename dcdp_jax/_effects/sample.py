"""A searched series as the estimates of its changes need it."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._covariates.fit import design_of
from .._input.problem import Problem
from .._input.ranks import decoded
from .._runtime import progress

CELLS = 2**23  # that are held at once, where the work can be split


@dataclasses.dataclass
class Sample:
    """Its columns are (input - offset) / unit. Time is the last axis."""

    problem: Problem
    points: np.ndarray
    dropped: np.ndarray  # the outliers
    names: list[str]  # of X's columns
    raw: bool = True  # whether the columns still hold any effects, which the `design` then has

    def __post_init__(self) -> None:
        problem = self.problem
        self.n, self.model, self.robust = problem.n, problem.options.model, problem.options.robust
        self.offset = problem.offset - (0 if self.raw else problem.shift())
        self.unit, self.bare = problem.unit, problem.record.bare
        self._controls = problem.controls if self.raw else None

    def adjusted(self) -> "Sample":
        """The same as the search saw it, with the effects taken as known."""
        return dataclasses.replace(self, raw=False)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The user's; 0 for an outlier."""
        weights, given = np.ones(self.n), self.problem.settings.weights
        if given is not None:
            weights *= given[: self.n]
        if (controls := self._controls) is not None:
            weights *= controls.known.trust * (controls.known.weights if given is None else 1)
        weights[self.dropped] = 0
        return weights

    @functools.cached_property
    def design(self) -> np.ndarray:
        """The covariates and the seasons' waves, or a row of zeros."""
        if (controls := self._controls) is None:
            return np.zeros((1, self.n))
        return design_of(controls.form, controls.known, controls.fit.chosen).astype(float)

    def shift(self, coefficients: np.ndarray) -> np.ndarray:
        """`Fit.shift` for these coefficients of the `design`."""
        if (controls := self._controls) is None:
            return 0 * coefficients[0]
        return controls.fit._replace(coefficients=coefficients).shift(controls.units)

    def times(self) -> np.ndarray:
        """Those of the rows."""
        return self.problem.clock(np.arange(self.n)).astype(float)

    def columns(self, chosen: np.ndarray) -> np.ndarray:
        """These columns, of which y is the last."""
        problem, found = self.problem, np.empty((len(chosen), self.n))
        step = max(CELLS // problem.record.width, 1)
        for start in range(0, self.n, step):
            progress.report("reading the rows", start / self.n)
            index = np.arange(start, min(start + step, self.n))
            rows = self._controls.raw.take(index, axis=0) if self._controls else problem.held(index)
            rows = decoded(rows.astype(float), problem.ranks) if problem.ranks else rows
            found[:, start : start + step] = rows[:, chosen].T
        return found

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Groups of columns that have the same rows: their indices, values and weights."""
        p, size = len(self.names), max(CELLS // self.n, 1)
        for block in np.split(np.arange(p), range(size, p, size)):
            values = self.columns(block)
            if (whole := ~np.isnan(values).any(axis=1)).any():
                yield block[whole], values[whole], self.weights
            for k in np.flatnonzero(~whole):
                own = values[k : k + 1]
                yield block[k : k + 1], np.nan_to_num(own), self.weights * (own[0] == own[0])
