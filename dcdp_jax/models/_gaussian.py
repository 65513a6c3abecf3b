"""Changes in the mean and the covariance together."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._noise.adaptive_test import largest_of, tame
from .._noise.pairs import fisher
from .._noise.scale import rough_center
from .._noise.whitening import Whitening, step_whitening
from .._solvers.arrays import diagonal_of, safe_divide
from .._solvers.moments import Moments
from .._solvers.series import Sample
from ._engine import Engine, Mode
from ._precision import Normal, NormalModel, PrecisionEngine
from ._protocol import Shape


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaussian(NormalModel):
    """Changes in the mean, in the covariance, or in both at once.

    Each segment has its own Gaussian maximum likelihood estimate, so m rows with covariance S cost
    m log det S. A segment needs at least p + 2 rows. `params` are the precision matrices
    (K + 1, p, p) and `intercepts` the means (K + 1, p). `fit` and `loss` hold the parameters as the
    pair (precision, mean).

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(240, 3))
    >>> X[80:] *= 0.1
    >>> X[160:] += 10
    >>> dcdp.detect(X, model="gaussian").change_points.tolist()
    [80, 160]
    """

    def min_size(self, n: int, p: int) -> int:
        """Half as many rows again as columns, and at least ten."""
        return max(p + p // 2 + 4, 10)

    def _fewest_rows(self, p: int) -> int:
        return p + 2

    def _shape(self, rows: int, width: int) -> Shape:
        return super()._shape(rows, width)._replace(joins=True)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        return GaussianEngine.unscaled(width, dtype, mode)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianEngine(PrecisionEngine):
    """The Gaussian model on one series. An interval is `Moments`.

    Rows are whitened by the covariance of their steps, which a change in the mean hardly touches.
    """

    means: ClassVar[int] = 1

    def anchor(self, sample: Sample) -> Self:
        return self.replace(center=rough_center(sample))

    def _whitening(self, sample: Sample) -> Whitening:
        return step_whitening(sample)

    def summarise(self, rows: Array, weights: Array) -> Moments:
        return Moments.of(rows, weights)

    def join(self, first: Moments, second: Moments) -> Moments:
        return first.join(second)

    def without(self, whole: Moments, part: Moments) -> Moments:
        return whole.without(part)

    def _moments(self, interval: Moments) -> tuple[Array, Array, Array]:
        # A far level is no quieter than its rounding error.
        rounding = (4 * jnp.finfo(interval.mean.dtype).eps) ** 2 * (interval.mean @ interval.mean)
        floor = lax.stop_gradient(rounding) * jnp.eye(len(self.center), dtype=rounding.dtype)
        return interval.size, interval.mean, safe_divide(interval.scatter, interval.size) + floor

    def _gram(self, interval: Moments, center: Array) -> Array:
        return interval.about(center)

    def estimate(self, interval: Moments) -> Normal:
        covariance = interval.scatter / interval.size
        return self._normal(interval.mean, covariance, diagonal_of(covariance))

    def parameter_moves(self, z: Array) -> Array:
        root, pairs = self.whitener, super().parameter_moves(z) ** 2
        means = (z[-len(root) :] @ root) ** 2 / jnp.sum(root**2, axis=0)
        return largest_of(jnp.column_stack([means, jnp.maximum(pairs, pairs.T)]), len(root) + 1)

    def z_scores(self, left: Moments, right: Moments) -> Array:
        """For each column, the largest move among its mean, its variance and its correlations."""
        colouring, p = self.colouring, len(self.center)

        def side(interval: Moments) -> tuple[Array, Array]:
            covariance = colouring @ self._ridged(interval)[2] @ colouring.T
            variances, size = diagonal_of(covariance), jnp.maximum(interval.size - 3, 1)
            spreads = fisher(covariance) + jnp.diag(jnp.log(variances)) * 0.5**0.5
            errors = jnp.column_stack([variances, jnp.ones_like(spreads)]) / size
            return jnp.column_stack([colouring @ interval.mean, spreads]), errors

        (before, first), (after, second) = side(left), side(right)
        squares = (after - before) ** 2 / (self.noise * self.null.top * (first + second))
        return largest_of(tame(squares, left.size + right.size), p + 1)
