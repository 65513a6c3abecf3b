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
from .._solvers.series import Sample
from ._engine import CURVED, Calibration, Engine, Mode, Rows, Segments, static
from ._generic import Gauged, hold
from ._protocol import Shape
from ._regression import Linear, default_lambda, largest_predictor, unscale
from ._smooth import SmoothEngine, fit_rows, smooth_shape

# A ridge worth this many rows keeps the fit finite where a line separates the classes.
_RIDGE = 0.05
# Past this log rate the exponential continues as a line, so that a bad trial step stays finite.
_LARGEST_LOG_RATE = 40.0
_RAREST = 1e-3  # the least mean response from which a fit starts


class _GeneralisedLinear(Linear):
    """A deviance that depends on x through x'beta + b."""

    _unbounded: ClassVar[bool] = False  # whether y can have heavier tails than its law allows

    @abc.abstractmethod
    def _deviance(self, eta: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def _link(self, mean: Array) -> Array: ...

    @abc.abstractmethod
    def _moments(self, eta: Array) -> tuple[Array, Array]:
        """The mean and variance of y."""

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

    def _link(self, mean: Array) -> Array:
        return jax.scipy.special.logit(jnp.clip(mean, _RAREST, 1 - _RAREST))

    def _moments(self, eta: Array) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(eta)
        return chance, chance * (1 - chance)

    def _mean_response(self, eta: np.ndarray) -> np.ndarray:
        return (1 + np.tanh(eta / 2)) / 2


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

    def _link(self, mean: Array) -> Array:
        return jnp.log(jnp.maximum(mean, _RAREST))

    def _moments(self, eta: Array) -> tuple[Array, Array]:
        rate = jnp.exp(jnp.minimum(eta, _LARGEST_LOG_RATE))
        return rate, rate

    def _mean_response(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, _LARGEST_LOG_RATE))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GLMEngine(SmoothEngine):
    """Adds scaled predictors, a default lambda and deviance residuals to the smooth engine."""

    calibration: ClassVar[Calibration] = CURVED
    likelihood: ClassVar[bool] = True
    starts_blank: ClassVar[bool] = True

    spread: Array  # the standard deviation of y that the model expects

    def prepare(self, sample: Sample) -> Self:
        model = self.held.model
        center, scale = locate(sample, model.intercept)
        count = jnp.sum(sample.valid, dtype=scale.dtype)
        level = model._link(jnp.sum(jnp.where(sample.valid, sample.rows[:, -1], 0)) / count)
        lam = jnp.full_like(self.lam, default_lambda(len(scale) - 1))
        return self.replace(
            center=center.at[-1].set(0),
            scale=scale.at[-1].set(1),
            lam=lam,
            zeta=lam,
            start=self.start.at[-1].set(level * model.intercept),
            spread=jnp.sqrt(model._moments(level)[1]),
        )

    def residuals(self, fits: Gauged, holder: Array, rows: Array) -> Array:
        model, params = self.held.model, gather(fits.params, holder)
        eta = jnp.sum(rows[:, :-1] * params[:, :-1], axis=1) + model.intercept * params[:, -1]
        size = jnp.sqrt(jnp.maximum(model._deviance(eta, rows[:, -1]), 0))
        return bounded(jnp.sign(rows[:, -1] - model._moments(eta)[0]) * size)[:, None]

    def residual_floor(self, segments: Segments, n: Array) -> Array:
        return jnp.ones_like(self.lam)

    def gain(self, rows: Array) -> Gain:
        return Gain(rows.shape[1], self.lam / 2, rows.shape[1] - 1, 1.0)

    def leverage(self, rows: Array) -> Array:
        return largest_predictor(rows)

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        """The deviance allows for the skew of y's own law."""
        return Terms(
            floor=1.0,
            kept=self._kept(segments, n),
            linear=slice(-1, None) if self.held.model._unbounded else slice(0),
            skew=1 / self.spread,
        )

    def _l1(self, lam: Array) -> Array:
        weight = lam * self.spread * jnp.sqrt(self.noise)
        return jnp.broadcast_to(weight, self.start.shape).at[-1].set(0)

    def _objective(self, interval: Rows) -> Any:
        ridge = 0 if self.mode.literal else _RIDGE * jnp.minimum(self.spread, 1) ** 2
        return lambda flat: self._total(flat, interval) + ridge * jnp.sum((flat - self.start) ** 2)

    def estimate(self, interval: Rows) -> Array:
        return unscale(super().estimate(interval), self.center, self.scale)

    def z_scores(self, left: Rows, right: Rows) -> Array:
        return super().z_scores(left, right)[:-1]

    def raw_units(self) -> tuple[Array, Array]:
        return self.noise, self.spread * jnp.sqrt(self.noise * jnp.mean(self.scale[:-1] ** 2))
