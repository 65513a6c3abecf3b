"""Logistic and Poisson regression, on the engine for smooth losses."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solvers.arrays import pick, ratio
from . import _noise
from ._engine import Calibration, Engine, Mode, Rows, Sample, Segments, static
from ._generic import hold
from ._protocol import Shape
from ._regression import LEVERAGE, Linear, default_lambda, leverage_weights, unscale
from ._smooth import SmoothEngine, fit_rows, smooth_shape

# A ridge worth this many rows keeps the fit finite where a line separates the classes.
_RIDGE = 0.05
# Past this log rate the exponential continues as a line, so that a bad trial step stays finite.
_LARGEST_LOG_RATE = 40.0


class _GeneralisedLinear(Linear):
    """A deviance that depends on x through x'beta + b."""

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
        return jax.scipy.special.logit(jnp.clip(mean, 1e-3, 1 - 1e-3))

    def _moments(self, eta: Array) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(eta)
        return chance, chance * (1 - chance)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Poisson(_GeneralisedLinear):
    """Changes in the sparse Poisson regression, with a log link, of counts y on X."""

    _response: ClassVar[str] = "zero or more"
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
        return jnp.log(jnp.maximum(mean, 1e-3))

    def _moments(self, eta: Array) -> tuple[Array, Array]:
        rate = jnp.exp(jnp.minimum(eta, _LARGEST_LOG_RATE))
        return rate, rate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GLMEngine(SmoothEngine):
    """Adds scaled predictors, a default lambda and Pearson's dispersion to the smooth engine."""

    calibration: ClassVar[Calibration] = Calibration(-0.17, 0.47, -3.95)

    spread: Array  # the standard deviation of y that the model expects

    def prepare(self, sample: Sample, capacity: int) -> Self:
        model = self.held.model
        center, scale = _noise.locate(sample, LEVERAGE, model.intercept)
        count = jnp.sum(sample.valid, dtype=scale.dtype)
        level = model._link(jnp.sum(jnp.where(sample.valid, sample.rows[..., -1], 0)) / count)
        lam = jnp.full_like(self.lam, default_lambda(len(scale) - 1))
        engine = self.replace(
            center=center.at[-1].set(0),
            scale=scale.at[-1].set(1),
            lam=lam,
            zeta=lam,
            start=self.start.at[-1].set(level * model.intercept),
            spread=jnp.sqrt(model._moments(level)[1]),
        )
        return engine._expect(len(scale), count)

    def begin(self, sample: Sample, whole: Rows) -> Self:
        return self

    def _expect(self, size: int, dof: Array) -> Self:
        null = _noise.thresholded_null(self.lam / 2, size - 1, dof)
        return self.replace(null=null._replace(mean=null.mean + 1, bulk=null.bulk + 1))

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        rows, weights = super().clean(raw, index)
        if self.mode.robust:
            weights = leverage_weights(self.standardise(raw)) ** 2
        return rows, weights

    def _l1(self, lam: Array) -> Array:
        weight = lam * self.spread * jnp.sqrt(self.noise)
        return jnp.broadcast_to(weight, self.start.shape).at[-1].set(0)

    def _objective(self, interval: Rows) -> Any:
        ridge = 0 if self.mode.literal else _RIDGE * jnp.minimum(self.spread, 1) ** 2
        return lambda flat: self._total(flat, interval) + ridge * jnp.sum((flat - self.start) ** 2)

    def _dispersion(self, sample: Sample, segments: Segments, scores: Array) -> Array:
        """Pearson's estimate, where y varies more than the model allows."""
        if not self.mode.robust:
            return jnp.ones_like(self.noise)
        rows, weights = self.clean_sample(sample)
        fits = pick(segments.fits, segments.holding(sample.index))
        eta = jnp.sum(rows[..., :-1] * fits[..., :-1], axis=-1) + fits[..., -1]
        mean, variance = self.held.model._moments(eta)
        spent = jnp.sum(segments.live[:, None] & (segments.fits != 0))
        kept = jnp.maximum(1 - spent / sample.n, 0.2)
        observed = jnp.sum(weights * (rows[..., -1] - mean) ** 2)
        return jnp.maximum(ratio(observed, jnp.sum(weights * variance) * kept), 1).astype(eta.dtype)

    def estimate(self, interval: Rows) -> Array:
        return unscale(super().estimate(interval), self.center, self.scale)

    def z_scores(self, left: Rows, right: Rows) -> Array:
        return super().z_scores(left, right)[:-1]

    def raw_units(self) -> tuple[Array, Array]:
        return self.noise, self.spread * jnp.sqrt(self.noise * jnp.mean(self.scale[:-1] ** 2))
