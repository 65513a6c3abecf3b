"""The covariates and seasons of one series on the host, with their present fit."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._covariates.fit import Fit, adjusted, evened, has_moved
from .._covariates.fitting import PILOT_ROWS, PLACES, Examined, examined, pilot, refit, report
from .._covariates.known import Form, Known, Units, evenly
from .stream import Reader

_MOST_CELLS = 2**25  # that a fit may read; a longer series lends it rows from all over
_WAVES = 32  # columns that are counted for the seasons


@dataclasses.dataclass(frozen=True)
class Controls:
    """All rows here are those of the search, in its units, unless a field says otherwise."""

    form: Form
    known: Known
    raw: Any  # (n, width): an array or a `Reader`, before any effect was taken out
    kept: np.ndarray | None  # as in `Problem`
    gaps: bool  # whether cells may be NaN
    names: list[str]  # of the covariates
    units: Units
    turns: np.ndarray  # as in `Known`, for all rows of the input
    fit: Fit
    final: bool = False  # whether that is the one which users see
    blind: np.ndarray | None = None  # whether it has left out each row, as a change may lie there

    def _seen(self) -> tuple[np.ndarray, np.ndarray, Known]:
        """The index of the rows that a fit reads, those rows, and what is known of them."""
        n, streams = len(self.raw), isinstance(self.raw, Reader)
        cells = (self.raw.source.width if streams else self.raw.shape[1]) + len(self.names)
        index = evenly(n, max(_MOST_CELLS // (4 if streams else 1) // (cells + _WAVES), 1024))
        if len(index) == n and not streams:
            return index, self.raw, self.known
        return index, self.raw.take(index, axis=0), self.known.at(index)

    def _refitted(self, work: Any, points: np.ndarray, final: bool = False) -> "Controls":
        index, rows, known = self._seen()
        fit = self.fit._replace(points=np.searchsorted(index, points))
        if final:
            rows, known, fit = jax.tree.map(_doubled, (rows, known, fit))
        work = functools.partial(work, self.form, stride=len(self.raw) / len(index))
        with np.errstate(all="ignore"):
            fit = _by_column(work, rows, known, fit) if self.gaps else work(rows, known, fit)
        points = np.append(index, len(self.raw))[fit.points]
        return dataclasses.replace(self, fit=fit._replace(points=points), final=final, blind=None)

    def piloted(self) -> "Controls":
        """With a fit for the first search.

        Slow covariates need all rows of a long series, or the search finds their error. The pilot
        dates its changes roughly, so the rows around those are left out.
        """
        first, n = self._refitted(pilot, self.fit.points), len(self.raw)
        if n <= PILOT_ROWS or self.gaps or self.form.rescales:
            return first
        points, margin, blind = first.fit.points, n // PLACES, np.zeros(n, bool)
        for point in points.tolist():
            blind[max(point - margin, 0) : point + margin] = True
        known = self.known._replace(trust=self.known.trust * ~blind)
        apart = np.diff(points, prepend=-n) > 2 * margin
        work = functools.partial(refit, grows=False)
        whole = dataclasses.replace(first, known=known)._refitted(work, points[apart])
        return dataclasses.replace(whole, known=self.known, blind=blind)

    def allows(self, points: np.ndarray) -> bool:
        """Whether these changes differ from the fit's only by rows that it has left out."""
        if self.blind is None or len(points) != len(self.fit.points):
            return False
        return all(self.blind[min(a) : max(a)].all() for a in np.c_[points, self.fit.points])

    def given(self, points: np.ndarray) -> "Controls":
        """With a fit for the next search, after one that has found these changes."""
        return self._refitted(refit, points)

    def reported(self, points: np.ndarray) -> "Controls":
        """With the fit that users see, given these changes."""
        return self._refitted(report, points, final=True)

    def examined(self, points: np.ndarray, most: int) -> tuple[np.ndarray, Examined]:
        """The index of at `most` so many rows, and what those show given these changes."""
        index = evenly(len(self.raw), most)
        rows, fit = self.raw.take(index, axis=0), self.fit
        if self.gaps:  # a missing cell repeats the one before, less the effects
            effect = self.effect(index)
            last = np.maximum.accumulate(np.arange(len(rows))[:, None] * (rows == rows), axis=0)
            rows = np.nan_to_num(np.take_along_axis(rows - effect, last, axis=0)) + effect
        with np.errstate(all="ignore"):
            fit = fit._replace(points=np.searchsorted(index, points))
            return index, examined(self.form, rows, self.known.at(index), fit)

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The `adjusted` values of all rows, or of those that a fit reads if they are streamed."""
        if isinstance(self.raw, Reader):
            index, rows, known = self._seen()
        else:
            index, rows, known = np.arange(len(self.raw)), self.raw, self.known
        with np.errstate(all="ignore"):
            values = adjusted(self.form, rows, known, self.fit, index)
        return (
            evened(values, self.fit, known.weights) if self.form.rescales and self.final else values
        )

    def differs_from(self, other: "Controls") -> bool:
        """Whether a search might tell the two fits apart."""
        stride = len(self.raw) / self.values.shape[1]
        values = [np.nan_to_num(a.values) if self.gaps else a.values for a in (other, self)]
        return bool(has_moved(values[0], values[1], self.fit, stride))

    def effect(self, index: np.ndarray) -> np.ndarray:
        """(rows, c): the sum of the effects on these rows."""
        return self.fit.effect(self.form, self.known.at(index)).T

    def take_out(self, rows: np.ndarray, index: np.ndarray) -> None:
        """Subtract the effects from these rows of the input."""
        index = index if self.kept is None else np.searchsorted(self.kept, index)
        self.form.targets(rows)[:] -= self.effect(index).T

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "values"}


def _doubled(values: np.ndarray) -> np.ndarray:
    return values.astype(float) if values.dtype.kind == "f" else values


def _by_column(work: Any, rows: np.ndarray, known: Known, fit: Fit) -> Fit:
    """Fit each column to the rows in which it has a value."""
    fits = []
    for k, seen in enumerate(rows.T == rows.T):
        own = Fit(*(a[..., k : k + 1] if a.dtype.kind == "f" else a for a in fit))
        column = np.where(seen, rows[:, k], 0)[:, None]
        fits.append(work(column, known._replace(trust=known.trust * seen), own))
    coefficients, chosen, reach, precision, *_ = zip(*fits, strict=True)
    joined = np.hstack(coefficients), np.any(chosen, axis=0), np.hstack(reach), np.hstack(precision)
    return Fit(*joined, fit.points, fit.levels)
