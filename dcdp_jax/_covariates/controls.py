"""The effects on one series: their first fit, and the turns of searching and fitting.

`detect` and `segment` both run this code, on NumPy's arrays and on JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .dual import either, only, repeat, space
from .fit import Fit, adjusted, agree, evened, has_moved
from .fitting import PILOT_ROWS, PLACES, Examined, examined, pilot, refit, report
from .known import Form, Known, Units, evenly

T = TypeVar("T")

_MOST_SEARCHES = 5
_MOST_CELLS = 2**25  # that a fit may read; a longer series lends it rows from all over
_WAVES = 32  # columns that are counted for the seasons


class Controls(NamedTuple):
    """All rows here are those of the search, in its units."""

    form: Form
    known: Known
    units: Units
    raw: Any  # (n, width), before any effect was taken out: an array, or a stream with `take`
    sample: np.ndarray | None  # the rows that a fit reads, unless it reads all
    gaps: bool  # whether cells may be NaN, as only the host allows
    fit: Fit
    values: Any = None  # `adjusted` by it: of all rows, or of a stream's sample
    read: Any = None  # if the first fit left out rows: how many it read before each of the sample

    @classmethod
    def of(
        cls, form: Form, known: Known, units: Units, raw: Any, width: int, gaps: bool = False
    ) -> "Controls":
        """With no effects yet."""
        cells = _MOST_CELLS if hasattr(raw, "shape") else _MOST_CELLS // 4
        most = max(cells // (width + len(units.scale) + _WAVES), 1024)
        sample = None if hasattr(raw, "shape") and len(raw) <= most else evenly(len(raw), most)
        fit = Fit.none(form, known, 1 if form.supervised else width)
        return cls(form, known, units, raw, sample, gaps, fit)

    def _in_sample(self, points: Any) -> Any:
        if self.sample is None:
            return points
        return space(points).searchsorted(self.sample, points).astype(points.dtype)

    def _fitted(self, work: Any, points: Any, trust: Any = None, exact: bool = False) -> Fit:
        """What some `work` makes of the sample, given these changes. It may `trust` fewer rows."""
        sample, n = self.sample, len(self.raw)
        rows = self.raw if sample is None else self.raw.take(sample, axis=0)
        known = self.known if sample is None else self.known.at(sample)
        known = known if trust is None else known._replace(trust=known.trust * trust)
        fit = self.fit._replace(points=self._in_sample(points))
        if exact and space(rows) is np:
            rows, known, fit = jax.tree.map(_doubled, (rows, known, fit))
        work = functools.partial(work, self.form, stride=n / len(rows))
        with np.errstate(all="ignore"):
            fit = _by_column(work, rows, known, fit) if self.gaps else work(rows, known, fit)
        if sample is None:
            return fit
        return fit._replace(points=space(rows).asarray(np.append(sample, n), np.int32)[fit.points])

    def _under(self, fit: Fit) -> "Controls":
        if hasattr(self.raw, "shape"):
            rows, known, index = self.raw, self.known, space(self.raw).arange(len(self.raw))
        else:
            rows, known = self.raw.take(index := self.sample, axis=0), self.known.at(index)  # type: ignore[assignment]
        with np.errstate(all="ignore"):
            return self._replace(fit=fit, values=adjusted(self.form, rows, known, fit, index))

    def piloted(self) -> "Controls":
        """With a fit for the first search.

        Slow covariates need all rows of a long series, or the search finds their error. The pilot
        dates its changes roughly, so the rows around those are left out.
        """
        first, n = self._fitted(pilot, self.fit.points), len(self.raw)
        if n <= PILOT_ROWS or self.gaps or self.form.rescales:
            return self._under(first)
        xp, points, margin = space(first.reach), first.points[:, None], n // PLACES
        rows = xp.arange(n) if self.sample is None else self.sample
        trust = ~xp.any((points - margin <= rows) & (rows < points + margin) & (points < n), axis=0)
        apart = only(first.points, xp.diff(first.points, prepend=-n) > 2 * margin, n)
        work = functools.partial(refit, grows=False)
        second = self._replace(fit=first)._fitted(work, apart, trust)
        return self._under(second)._replace(read=xp.cumsum(xp.append(False, trust)))

    def _allows(self, points: Any) -> Any:
        """Whether these changes differ from the first fit's only by rows that it has left out."""
        xp, n, own = space(points), len(self.raw), self.fit.points
        if self.read is None or len(points) != len(own):
            return False
        same = self.read[self._in_sample(points)] == self.read[self._in_sample(own)]
        return xp.all(same & ((points < n) == (own < n)))

    def alternate(
        self, search: Callable[["Controls", T], tuple[T, Any]], found: T
    ) -> tuple["Controls", T]:
        """Search and fit in turn, until the changes or the effects hold still.

        `search` takes what it last `found`, and gives what it finds now and those changes.
        """
        xp, n = space(self.values), len(self.raw)

        def turn(last: _Turn) -> _Turn:
            old = self._replace(fit=last.fit, values=last.values)
            found, points = search(old, last.found)
            alike = agree(points, last.points, old.fit, n) | agree(
                points, old.fit.points, old.fit, n
            )

            def refitted() -> tuple[Fit, Any, Any]:
                new = old._under(old._fitted(refit, points))
                values = [np.nan_to_num(a.values) if self.gaps else a.values for a in (old, new)]
                moved = has_moved(values[0], values[1], new.fit, n / new.values.shape[1])
                return new.fit, new.values, moved & (last.number + 1 < _MOST_SEARCHES)

            same = xp.where(last.number > 0, alike, self._allows(points))
            fit, values, going = either(same, lambda: (old.fit, old.values, ~same), refitted)
            return _Turn(fit, values, found, points, last.number + 1, going)

        zero = xp.zeros((), np.int32)
        start = _Turn(self.fit, self.values, found, self.fit.points, zero, zero == 0)
        end = repeat(lambda last: last.going, turn, start)
        return self._replace(fit=end.fit, values=end.values, read=None), end.found

    def reported(self, points: Any) -> "Controls":
        """With the fit that users see, given these changes."""
        new = self._under(self._fitted(report, points, exact=True))
        if self.form.rescales:
            return new._replace(values=evened(new.values, new.fit, self.known.weights))
        return new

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

    def effect(self, index: np.ndarray) -> np.ndarray:
        """(rows, c): the sum of the effects on these rows."""
        return self.fit.effect(self.form, self.known.at(index)).T

    def take_out(self, rows: np.ndarray, index: np.ndarray) -> None:
        """Subtract the effects from a copy of the rows with this index."""
        self.form.targets(rows)[:] -= self.effect(index).T

    def shift(self, width: int) -> Any:
        """`Fit.shift` for each of so many columns."""
        shift = self.fit.shift(self.units)
        return space(shift).pad(shift, (width - len(shift), 0))

    def lift(self, n: Any) -> Any:
        """`Fit.lift` for a search of n rows."""
        return self.fit.lift(len(self.units.scale), n)


class _Turn(NamedTuple):
    fit: Fit
    values: Any
    found: Any
    points: Any  # the changes in that
    number: Any
    going: Any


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
