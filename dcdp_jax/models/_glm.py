"""Logistic and Poisson regression, on the engine for smooth losses."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._noise.law import Terms
from .._noise.null import Gain
from .._noise.scale import locate
from .._solvers.arrays import bounded, gather
from .._solvers.series import Sample, Series
from ._engine import CURVED, Calibration, Engine, Mode, Rows, Segments, static
from ._generic import Gauged, hold
from ._protocol import Shape
from ._regression import Linear, default_lambda, has_few_predictors, largest_predictor, unscale
from ._smooth import SmoothEngine, fit_rows, smooth_shape

# A ridge worth this many rows keeps the fit finite where a line separates the classes.
_RIDGE = 0.05
# Past this log rate the exponential continues as a line, so that a bad trial step stays finite.
_LARGEST_LOG_RATE = 40.0
_RAREST = 1e-3  # the least mean response from which a fit starts


class _GeneralisedLinear(Linear):
    """A deviance that depends on x through x'beta + b."""

    _linked: ClassVar[bool] = True
    _unbounded: ClassVar[bool] = False  # whether y can have heavier tails than its law allows

    @abc.abstractmethod
    def _deviance(self, eta: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def _link(self, mean: Any, rarest: Any) -> Any:
        """The inverse of the first of the `_moments`. Both take NumPy or JAX arrays."""

    def _least(self, y: Array) -> Array | float:
        """The `_deviance` of a perfect fit."""
        return 0.0

    def _view(self, series: Series) -> Series:
        def take(index: Array) -> Array:
            offsets = gather(series.offsets, index)[..., None]  # type: ignore[index]
            return jnp.concatenate([series.take(index), offsets], axis=-1)

        return series if series.offsets is None else series._replace(take=take)

    def fit(self, X: Array, y: Array | None, weights: Array) -> Array:
        """The weighted maximum likelihood estimate, (p + 1,), ending with the intercept."""
        return fit_rows(self, X, y, weights)

    def loss(self, params: Array, X: Array, y: Array | None) -> Array:
        """Each row's deviance."""
        assert y is not None
        return self._deviance(X @ params[:-1] + self.intercept * params[-1], y)

    def min_size(self, n: int, p: int) -> int:
        """Twice as many rows as linear regression, since each tells less."""
        return max(min(2 * super().min_size(n, p), n // 3), 2)

    def _shape(self, rows: int, width: int) -> Shape:
        return smooth_shape(rows, width)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        return GLMEngine(
            **Engine.neutral(width, dtype, mode),
            held=hold(self),
            start=jnp.zeros(width, dtype),
            spread=jnp.ones((), dtype),
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        predictors = np.arange(width) < width - 1
        return predictors & self.intercept, predictors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logistic(_GeneralisedLinear):
    """Changes in the sparse logistic regression of y, which lies between 0 and 1, on X."""

    _response: ClassVar[str] = "between 0 and 1"
    intercept: bool = static(True)

    def _accepts(self, y: Any) -> Any:
        return (y >= 0) & (y <= 1)

    def _deviance(self, eta: Array, y: Array) -> Array:
        return 2 * (jax.nn.softplus(eta) - y * eta)

    def _least(self, y: Array) -> Array:
        shares = jnp.stack([y, 1 - y])
        return -2 * jnp.sum(shares * jnp.log(jnp.where(shares > 0, shares, 1)), axis=0)

    def _link(self, mean: Any, rarest: Any) -> Any:
        xp = mean.__array_namespace__()
        return xp.log(xp.maximum(mean, rarest) / xp.maximum(1 - mean, rarest))

    def _moments(self, eta: Any) -> tuple[Any, Any]:
        xp = eta.__array_namespace__()
        odds = xp.exp(-xp.abs(eta))
        return xp.where(eta < 0, odds, 1) / (1 + odds), odds / (1 + odds) ** 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Poisson(_GeneralisedLinear):
    """Changes in the sparse Poisson regression, with a log link, of counts y on X."""

    _response: ClassVar[str] = "zero or more"
    _unbounded: ClassVar[bool] = True
    intercept: bool = static(True)

    def _accepts(self, y: Any) -> Any:
        return y >= 0

    def _deviance(self, eta: Array, y: Array) -> Array:
        # Written in the gap to log y, so that large counts do not cancel in float32.
        counted = y > 0
        gap = eta - jnp.log(jnp.where(counted, y, 1))
        bounded = jnp.minimum(gap, _LARGEST_LOG_RATE)
        growth = jnp.expm1(bounded) + jnp.exp(bounded) * (gap - bounded)
        return 2 * jnp.where(counted, y * (growth - gap), growth + 1)

    def _link(self, mean: Any, rarest: Any) -> Any:
        xp = mean.__array_namespace__()
        return xp.log(xp.maximum(mean, rarest))

    def _moments(self, eta: Any) -> tuple[Any, Any]:
        xp = eta.__array_namespace__()
        rate = xp.exp(xp.minimum(eta, _LARGEST_LOG_RATE))
        return rate, rate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GLMEngine(SmoothEngine):
    """Adds scaled predictors, a default lambda and deviance residuals to the smooth engine.

    A row holds x and y, and then its offset if the series has any.
    """

    calibration: ClassVar[Calibration] = CURVED
    likelihood: ClassVar[bool] = True
    starts_blank: ClassVar[bool] = True

    spread: Array  # the standard deviation of y that the model expects

    def _apart(self, rows: Array) -> tuple[Array, Array | None]:
        width = len(self.center)
        return (rows, None) if rows.shape[-1] == width else (rows[..., :width], rows[..., width])

    def standardise(self, raw: Array) -> Array:
        own, offsets = self._apart(raw)
        rows = super().standardise(own)
        return rows if offsets is None else jnp.concatenate([rows, offsets[..., None]], axis=-1)

    def _deviance(self, eta: Array, y: Array, offsets: Array | None) -> Array:
        """Under weights y may be a share, whose least deviance would swamp the rest."""
        model = self.held.model
        deviance = model._deviance(eta if offsets is None else eta + offsets, y)
        return deviance if self.prior is None else deviance - model._least(y)

    def _loss(self, params: Array, rows: Array) -> Array:
        rows, offsets = self._apart(rows)
        eta = rows[:, :-1] @ params[:-1] + self.held.model.intercept * params[-1]
        return self._deviance(eta, rows[:, -1], offsets)

    def prepare(self, sample: Sample) -> Self:
        model, (rows, offsets) = self.held.model, self._apart(sample.rows)
        center, scale = locate(sample._replace(rows=rows), model.intercept)
        weights = self.by_prior(sample.valid.astype(scale.dtype), sample.index)
        mean = jnp.sum(jnp.where(sample.valid, weights * rows[:, -1], 0)) / jnp.sum(weights)
        level = model._link(mean, _RAREST * jnp.sum(sample.valid) / jnp.sum(weights))
        start = level if offsets is None else level - weights @ offsets / jnp.sum(weights)
        lam = jnp.full_like(self.lam, default_lambda(len(scale) - 1))
        return self.replace(
            center=center.at[-1].set(0),
            scale=scale.at[-1].set(1),
            lam=lam,
            zeta=lam,
            start=self.start.at[-1].set(start * model.intercept),
            spread=jnp.sqrt(model._moments(level)[1]),
        )

    def residuals(self, fits: Gauged, holder: Array, rows: Array) -> Array:
        model, params = self.held.model, gather(fits.params, holder)
        rows, offsets = self._apart(rows)
        eta = jnp.sum(rows[:, :-1] * params[:, :-1], axis=1) + model.intercept * params[:, -1]
        eta = eta if offsets is None else eta + offsets
        size = jnp.sqrt(jnp.maximum(self._deviance(eta, rows[:, -1], None), 0))
        return bounded(jnp.sign(rows[:, -1] - model._moments(eta)[0]) * size)[:, None]

    def residual_floor(self, segments: Segments, n: Array) -> Array:
        return jnp.ones_like(self.lam)

    def gain(self, rows: Array) -> Gain:
        return Gain(len(self.center), self.lam / 2, len(self.center) - 1, 1.0)

    def leverage(self, rows: Array) -> Array:
        return largest_predictor(self._apart(rows)[0])

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        """The deviance allows for the skew of y's own law."""
        counts = 1 if self.prior is None else jnp.sum(weights) / jnp.sum(weights > 0)
        return Terms(
            floor=1.0,
            kept=self._kept(segments, n),
            linear=slice(-1, None) if self.held.model._unbounded else slice(0),
            skew=1 / (self.spread * counts**0.5),
        )

    def _l1(self, lam: Array) -> Array:
        weight = lam * self.spread * jnp.sqrt(self.noise)
        return jnp.broadcast_to(weight, self.start.shape).at[-1].set(0)

    def _objective(self, interval: Rows) -> Any:
        ridge = 0 if self.mode.literal else _RIDGE * jnp.minimum(self.spread, 1) ** 2
        return lambda flat: self._total(flat, interval) + ridge * jnp.sum((flat - self.start) ** 2)

    def estimate(self, interval: Rows) -> Array:
        plain = has_few_predictors(len(self.center) - 1, jnp.sum(interval.weights > 0))
        engine = self.replace(lam=jnp.where(plain, 0, self.lam))
        return unscale(SmoothEngine.estimate(engine, interval), self.center, self.scale)

    def z_scores(self, left: Rows, right: Rows) -> Array:
        return super().z_scores(left, right)[:-1]

    def row_design(self, params: Array, rows: Array) -> Array:
        model = self.held.model
        design = rows.at[:, -1].set(model.intercept)
        variance = model._moments(design @ params)[1] / model._moments(params[-1])[1]
        return design * jnp.sqrt(variance)[:, None]

    def parameter_moves(self, z: Array) -> Array:
        return z[:-1]

    def raw_units(self) -> tuple[Array, Array]:
        return self.noise, self.spread * jnp.sqrt(self.noise * jnp.mean(self.scale[:-1] ** 2))
