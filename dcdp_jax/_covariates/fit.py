"""The fitted effects, and the rows that a search gets under them."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._noise.scale import REACH
from .dual import Parts, root, space
from .known import Form, Known, Units
from .partial import Basis

_BLOCKS = 32
_SLIGHT = 0.03  # the share of the noise that the effects may take up unheeded


class Fit(NamedTuple):
    """The effects on c columns."""

    coefficients: Any  # (q + 2 * candidates, c): of the covariates, the cosines and the sines
    chosen: Any  # (candidates,)
    reach: Any  # (c,): the size at which standardised residuals are cut
    precision: Any  # (c,): one over the noise variance of a usual row
    points: Any  # the changes that were heeded
    levels: Any  # (points + 1, c)

    @classmethod
    def none(cls, form: Form, known: Known, columns: int) -> "Fit":
        """No effects."""
        xp, first = space(known.weights), form.harmonics.number == 1
        zero = xp.zeros((len(known.covariates) + 2 * len(first), columns), known.weights.dtype)
        points = xp.zeros(0, np.int32)
        return cls(zero, xp.asarray(first), zero[0] + math.inf, zero[0], points, zero[:1])

    @property
    def live(self) -> Any:
        """Which of the coefficients are in use."""
        xp, covariates = space(self.chosen), len(self.coefficients) - 2 * len(self.chosen)
        return xp.concatenate([xp.ones(covariates, bool), self.chosen, self.chosen])

    def season(self, form: Form, turns: Any) -> Any:
        """(c, n): the sum of the seasons."""
        waves = self.coefficients[len(self.coefficients) - 2 * len(self.chosen) :]
        return form.harmonics.total(turns, self.chosen, waves)

    def effect(self, form: Form, known: Known) -> Any:
        """(c, n): the sum of all effects."""
        total = self.coefficients[: len(known.covariates)].T @ known.covariates
        if form.periods:
            total += self.season(form, known.turns)
        return total

    def shift(self, units: Units) -> Any:
        """(c,): what adjusted values still hold of the effects, as the covariates were centred."""
        return (units.center / units.scale) @ self.coefficients[: len(units.scale)]

    def extras(self, form: Form, units: Units, turns: Any) -> dict[str, Any]:
        """What users see. The season is that at these `turns`."""
        found = {}
        if len(units.scale):
            found["covariates"] = self.coefficients[: len(units.scale)] / units.scale[:, None]
        if form.periods:
            found["season"] = self.season(form, turns).T
        return {name: a[:, 0] if form.supervised else a for name, a in found.items()}

    def lift(self, covariates: int, n: Any) -> Any:
        """The variance of the noise over that of the residuals, where that matters; else 1."""
        xp = space(self.reach)
        share = xp.minimum((covariates + 2 * xp.sum(self.chosen)) / n, 0.5)
        return xp.where(share > _SLIGHT, 1 / (1 - share), 1).astype(self.reach.dtype)


def design_of(form: Form, known: Known, chosen: Any) -> Any:
    """The covariates, and the `Harmonics.waves`."""
    if not form.periods:
        return known.covariates
    return space(chosen).concatenate([known.covariates, form.harmonics.waves(known.turns, chosen)])


def adjusted(form: Form, rows: Any, known: Known, fit: Fit, index: Any) -> Any:
    """(c, m): what a search gets of the targets in rows with this index; or else their offsets."""
    effect = fit.effect(form, known)
    if form.link:
        return effect
    xp, values = space(effect), form.targets(rows) - effect
    if not form.rescales:
        return values
    level = fit.levels[xp.searchsorted(fit.points, index, side="right")].T
    return level + (values - level) * root(known.weights)


def evened(values: Any, fit: Fit, weights: Any) -> Any:
    """Values that were rescaled by their weights, with each segment's mean back at its level."""
    ones = space(values).ones_like(values[:1])
    basis = Basis(Parts(fit.points, values.shape[1]), ones, ones[0] * (weights > 0))
    return basis.without(values)[1] + basis.fitted(fit.levels[:, None])


def agree(first: Any, second: Any, fit: Fit, n: int) -> Any:
    """Whether two lists of changes differ in too few rows to move the effects."""
    if len(first) != len(second):
        return False
    xp = space(first)
    rows = xp.sum(abs(first - second).astype(fit.reach.dtype))
    return ((REACH * rows) ** 2 * xp.sum(fit.live) <= n) & (xp.sum(first < n) == xp.sum(second < n))


def has_moved(before: Any, after: Any, fit: Fit, stride: float = 1.0) -> Any:
    """Whether a search could tell such `adjusted` values apart.

    It could if they differ by a noticeable share of the noise, or slowly by one row's noise in all.
    """
    xp, move, n = space(after), after - before, after.shape[1]
    size = -(-n // _BLOCKS)
    sums = xp.sum(move[:, : n // size * size].reshape(len(move), -1, size), axis=2)
    slow = xp.var(sums, axis=1) * sums.shape[1] / size * stride * fit.precision
    return xp.any((slow > 1) | (xp.vecdot(move, move) / n * fit.precision > _SLIGHT))
