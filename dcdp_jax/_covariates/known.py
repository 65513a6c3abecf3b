"""What is known of each row beside its values, and what the model makes of that."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..models import Model
from .dual import frozen, in_chunks, ratio, space
from .harmonics import Harmonics, harmonics_of

_PROBED = 1024  # rows from which a column's centre and size are taken
_USUAL = 0.9  # the quantile that stands for that size
_FAR = 10  # a row that lies so many such sizes out would decide its coefficient alone
_GOLDEN = (math.sqrt(5) - 1) / 2


class Form(NamedTuple):
    """What is fixed about a fit."""

    periods: tuple[float, ...]  # of the seasons, in rows
    supervised: bool  # whether the effects are on y, and the predictors' coefficients change
    intercept: bool
    timed: bool  # whether slopes on time change
    link: Any  # the model, if y is not linear in the effects; they are then its offsets
    rescales: bool  # whether weights are applied to the rows themselves
    robust: bool

    @classmethod
    def of(cls, model: Model, periods: tuple[float, ...], weighted: bool, robust: bool) -> "Form":
        """That under this model."""
        link, intercept = model if model._linked else None, getattr(model, "intercept", True)
        rescales = weighted and model._weighs == "spread"
        return cls(periods, model.needs_y, bool(intercept), model._timed, link, rescales, robust)

    @property
    def harmonics(self) -> Harmonics:
        """The candidates."""
        return harmonics_of(self.periods)

    def targets(self, rows: Any) -> Any:
        """(c, n): the columns of rows (n, width) on which the effects act."""
        return rows.T[-1:] if self.supervised else rows.T


class Units(NamedTuple):
    """The user's covariates are center + scale * `Known.covariates`. Each field is (q,)."""

    center: Any
    scale: Any


class Known(NamedTuple):
    """Each field has an entry for each row."""

    covariates: Any  # (q, n), `standardised`; a row of zeros if there are none
    trust: Any  # from `standardised`
    turns: Any  # (seasons, n), as in `Harmonics.waves`
    weights: Any
    times: Any  # between 0 and 1

    def at(self, index: Any) -> "Known":
        """The same for some of the rows."""
        return jax.tree.map(lambda values: values[..., index], self)

    @classmethod
    def of(
        cls, form: Form, covariates: Any, turns: Any, weights: Any, times: Any, centred: bool
    ) -> tuple["Known", Units]:
        """From covariates (q, n) or None, in the dtype of the turns."""
        xp, dtype = space(weights), turns.dtype
        real = slice(0 if covariates is None else None)
        covariates = xp.zeros_like(weights)[None] if covariates is None else covariates
        values, center, scale, trust = standardised(covariates, centred, form.robust, dtype)
        if not form.link:
            weights = weights * (xp.sum(weights > 0) / xp.sum(weights))
        times = ratio(times - xp.min(times), xp.max(times) - xp.min(times))
        known = cls(values, trust, turns, weights.astype(dtype), times.astype(dtype))
        return known, Units(center[real], scale[real])


def may_centre(model: Model, width: int) -> bool:
    """Whether the model's parameters can take back what centred covariates leave in the rows."""
    return bool(model._free(width)[0][0 if model._linked else -1])


def evenly(n: int, most: int) -> np.ndarray:
    """All rows, or so many from all over the series that are in step with no season."""
    if n <= most:
        return np.arange(n)
    bounds = np.arange(most + 1) * n // most
    return bounds[:-1] + (np.arange(most) ** 2 * _GOLDEN % 1 * np.diff(bounds)).astype(int)


class Scaled(NamedTuple):
    """Columns as (values - center) / scale."""

    values: Any
    center: Any
    scale: Any
    trust: Any  # (n,): a weight that is 1 unless the row lies far out in one of them


def standardised(columns: Any, centred: bool, robust: bool, dtype: Any) -> Scaled:
    """Columns (q, n) with mean squares near one. Rare values, as of an indicator, are not far."""
    xp, n = space(columns), columns.shape[1]
    probe, size = frozen(columns[:, evenly(n, _PROBED)]), min(n, _PROBED)
    center = xp.sort(probe)[:, size // 2, None] * centred
    sizes = xp.sort(xp.abs(probe - center))
    moving = xp.sum(sizes > 0, axis=1, keepdims=True)
    usual = xp.take_along_axis(sizes, size - 1 - (moving * (1 - _USUAL)).astype(np.int32), axis=1)
    if xp is not np or not usual.all():
        usual = xp.where(usual > 0, usual, xp.max(xp.abs(columns - center), axis=1, keepdims=True))
    spread = xp.sqrt(xp.maximum(moving, 1) / size).astype(dtype)
    scale = frozen(xp.where(usual > 0, usual * spread, 1))

    def scaled(part: Any) -> Any:
        return ((part - center) * (1 / scale)).astype(dtype)

    values = in_chunks(scaled, columns) if xp is np else scaled(columns)
    far = xp.zeros(n, dtype)
    if robust:
        far = in_chunks(lambda part: xp.max(abs(part) * spread, 0, keepdims=True), values)[0] / _FAR
    return Scaled(values, center[:, 0], scale[:, 0], (1 / xp.maximum(frozen(far), 1)) ** 4)
