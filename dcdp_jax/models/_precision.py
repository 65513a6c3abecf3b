"""Changes in the precision (inverse covariance) matrix of Gaussian rows."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._noise.law import Terms
from .._noise.null import Gain
from .._noise.whitening import whitening
from .._solvers import logdet
from .._solvers.arrays import constant, pick, ratio
from .._solvers.loops import count_up
from .._solvers.series import Sample
from ._engine import Calibration, Cost, Engine, Mode, Segments, Split
from ._protocol import Model, Shape

# The share of each column's variance that is added to its diagonal entry. It gives constant and
# duplicated columns a finite cost, and is about the least that float32 sums can resolve.
_RIDGE = 1e-5
# About how many standard deviations of the null gain the default penalty lies above its mean.
_DEVIATIONS = 4.0


class Gaussian(NamedTuple):
    """The parameters of `Precision`."""

    precision: Array  # (p, p)
    mean: Array  # (p,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Precision(Model):
    """Changes in the precision (inverse covariance) matrix of rows with a common mean.

    The loss of a centred row is x' Omega x - log det Omega, and Omega is the Gaussian maximum
    likelihood estimate (Li, Wang and Rinaldo, 2023, section 3.3). A segment needs more rows than
    there are columns. `fit` and `loss` hold the parameters as the pair (Omega, mean).
    """

    _by_column: ClassVar[bool] = True

    def fit(self, X: Array, y: Array | None, weights: Array) -> Gaussian:
        """The inverse of the weighted covariance, and the weighted mean."""
        shares = weights / jnp.sum(weights)
        centered = X - (shares @ X)[None]
        root = logdet.invert(logdet.factor((shares[:, None] * centered).T @ centered))
        return Gaussian(root.T @ root, shares @ X)

    def loss(self, params: Gaussian, X: Array, y: Array | None) -> Array:
        """Each row's x' Omega x - log det Omega."""
        precision, mean = params
        centered = X - mean[None]
        energy = jnp.sum(centered @ precision * centered, axis=1)
        return energy - logdet.log_det(logdet.factor(precision))

    def min_size(self, n: int, p: int) -> int:
        """Half as many rows again as columns, and at least ten."""
        return max(p + p // 2 + 3, 10)

    def _fewest_rows(self, p: int) -> int:
        return p + 1

    def _shape(self, rows: int, width: int) -> Shape:
        grid = int(np.clip(3 * rows // self.min_size(rows, width), 8, 48))
        return Shape(
            grid,
            768,
            sums=(width + 1) ** 2,
            work=3 * width**2,
            candidates=8,
            run=8,
            params=2 * width**2,
            growth=4,
        )

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        identity = jnp.eye(width, dtype=dtype)
        return PrecisionEngine(
            **Engine.neutral(width, dtype, mode),
            whitener=identity,
            ridge=0 * identity,
            grain=0 * identity,
            rank=jnp.asarray(width, dtype),
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: np.ndarray, unit: np.ndarray) -> Any:
        return Gaussian(params.precision / np.outer(unit, unit), params.mean * unit + offset)

    def _report(self, params: Any) -> tuple[Any, Any]:
        return params.precision, params.mean

    def _named(self, params: Any, intercepts: Any, names: list[str]) -> dict[str, np.ndarray]:
        pairs = zip(*np.triu_indices(len(names)), strict=True)
        upper = {f"precision_{names[i]}_{names[j]}": params[:, i, j] for i, j in pairs}
        return super()._named({"mean": intercepts}, None, names) | upper

    def _expected(self, params: Any, intercepts: Any, rows: np.ndarray) -> tuple[Any, Any]:
        unit = np.sqrt(np.diagonal(params))
        variances = np.diagonal(np.linalg.pinv(params / np.outer(unit, unit), hermitian=True))
        return intercepts, np.sqrt(variances) / unit


class _Fit(NamedTuple):
    root: Array  # W, with W'W the precision
    log_det: Array  # of the covariance
    size: Array
    covariance: Array
    mean: Array


class _Gauge(NamedTuple):
    means: Array  # (3, p): of x_j, x_j^2 and x_j x_j-1
    units: Array  # (3, p): 1; and one over the others' standard deviations in Gaussian rows
    spread: Array  # the sum of all squared correlations, beyond chance
    root: Array  # as in `_Fit`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PrecisionEngine(Engine):
    """The precision model on one series. An interval is the Gram matrix of (x, 1).

    Rows are whitened by the covariance of the whole series. That leaves differences of costs as
    they are, and keeps every interval's matrix well conditioned in float32.
    """

    calibration: ClassVar[Calibration] = Calibration(0.13, 0.28, -1.50)

    quadratic: ClassVar[bool] = True

    whitener: Array  # (p, p)
    ridge: Array  # (p, p): `_RIDGE`, whitened
    grain: Array  # (p, p): the variance of the data's rounding, whitened
    rank: Array

    def prepare(self, sample: Sample) -> Self:
        center, scale, whitener, grain = whitening(sample, _RIDGE)
        ridge = _RIDGE * whitener @ whitener.T
        return self.replace(
            center=center,
            scale=scale,
            whitener=whitener,
            ridge=ridge,
            grain=(whitener * grain) @ whitener.T,
            rank=jnp.maximum(jnp.round(jnp.sum(1 - jnp.minimum(2 * jnp.diagonal(ridge), 1))), 1),
        )

    def plain(self) -> Self:
        return super().plain().replace(grain=0 * self.grain)

    def standardise(self, raw: Array) -> Array:
        return super().standardise(raw) @ self.whitener.T

    def gain(self, rows: Array) -> Gain:
        scores = 2 if rows.shape[1] == 1 else 3 * rows.shape[1] + 1
        return Gain(scores, jnp.zeros_like(self.rank), self.rank * (self.rank + 1) / 2)

    def gauge(self, segments: Segments, whole: Array) -> _Gauge:
        """Scores use only the columns' scales: whitening a short segment would hide its noise."""

        def one(fit: _Fit) -> _Gauge:
            variances, p = jnp.diagonal(fit.covariance), len(fit.covariance)
            correlation = fit.covariance * lax.rsqrt(jnp.outer(variances, variances))
            spread = jnp.sum(correlation**2) - p * (p - 1) / jnp.maximum(fit.size, 1)
            moments = fit.covariance - self.ridge - self.grain
            beside = jnp.diagonal(jnp.roll(correlation, 1, axis=1))
            means = fit.mean, jnp.diagonal(moments), jnp.diagonal(jnp.roll(moments, 1, axis=1))
            products = variances * jnp.roll(variances, 1) * (1 + beside**2)
            units = 1 / jnp.stack(
                [jnp.ones_like(variances), 2**0.5 * variances, jnp.sqrt(products)]
            )
            return _Gauge(jnp.stack(means), units, jnp.maximum(spread, p), fit.root)

        return jax.vmap(one)(segments.fits)

    def _scores(
        self, gauge: _Gauge, sums: Array, squares: Array, products: Array, rows: Array | float
    ) -> Array:
        """From sums of x_j, x_j^2 and x_j x_j-1 over so many rows; standard if those are Gaussian.

        The squares stand for the diagonal and the products for all other entries. Then comes the
        trace, which moves when all columns swell together, and last the columns as witnesses.
        """
        sums, squares, products = (
            (values - rows * gauge.means[..., k, :]) * gauge.units[..., k, :]
            for k, values in enumerate((sums, squares, products))
        )
        if squares.shape[-1] == 1:
            return jnp.concatenate([squares, sums], axis=-1)
        trace = jnp.sum(squares, axis=-1) * lax.rsqrt(gauge.spread)
        return jnp.concatenate([squares, products, trace[..., None], sums], axis=-1)

    def scores(self, fits: _Gauge, holder: Array, rows: Array) -> Array:
        return self._scores(
            pick(fits, holder), rows, rows**2, rows * jnp.roll(rows, 1, axis=1), 1.0
        )

    def residuals(self, fits: _Gauge, holder: Array, rows: Array) -> Array:
        def whiten(k: Array, done: Array) -> Array:
            return jnp.where(holder[:, None] == k, rows @ pick(fits.root, k).T, done)

        return count_up(0, jnp.max(holder) + 1, whiten, rows)

    def jumps(self, fits: _Gauge) -> Array:
        """Only the columns' spreads count."""
        moves = jnp.diff(jnp.log(fits.units[:, 1]), axis=0) * -(0.5**0.5)
        return jnp.pad(moves, ((0, 0), (0, self.gain(moves).scores - moves.shape[1])))

    def score_sums(self, fit: _Gauge, interval: Array) -> tuple[Array, Array]:
        gram, size = interval[:-1, :-1], interval[-1, -1]
        sums = interval[-1, :-1], jnp.diagonal(gram), jnp.diagonal(jnp.roll(gram, 1, axis=1))
        return self._scores(fit, *sums, size), size

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        p = rows.shape[1]
        shares = np.repeat([1, (p - 1) / 2, 0], [p, p, p + 1])[: self.gain(rows).scores]
        return Terms(
            shares=constant(shares.astype(rows.dtype)),
            floor=1.0,
            likelihood=True,
            efficiency=min(p / 3, 1),  # it takes fourth moments, which few columns show poorly
            # The fewer the terms of a gain, the less a small error in its scale matters.
            used=self.rank / jnp.sum(weights) * min(p / 64, 1),
            witnesses=p,
            linear=slice(p),
            skew=8**0.5,
            rounding=8 * jnp.finfo(rows.dtype).eps * n * jnp.sqrt(self.rank),
        )

    def _covariance(self, interval: Array) -> Array:
        return interval[:-1, :-1] * ratio(1.0, interval[-1, -1]) + self.ridge + self.grain

    def _cost(self, log_det: Array, size: Array) -> Array:
        if self.mode.literal:
            return size * (len(self.center) + log_det)
        # Take out the bias of short intervals, but keep that of long ones: gains stay chi-squared.
        bias = logdet.wishart_bias(size, self.rank, len(self.center))
        twice = self.rank * (self.rank + 1)
        # Their costs also vary more, by about this factor; charge them for the extra spread.
        wider = (1 - self.rank / (jnp.maximum(size, self.rank) + 1)) ** -0.3
        extra = _DEVIATIONS * jnp.sqrt(twice) * (wider - 1)
        return (size * log_det - bias - twice / 2) / self.noise + extra

    def contrast(self, left: _Fit, right: _Fit, rows: Array, weights: Array, share: Array) -> Array:
        first, second = (
            self._surprise(left, rows, share > 0),
            self._surprise(right, rows, share < 0),
        )
        return weights[:, 0] * (first - second) / self.noise

    def _surprise(self, fit: _Fit, rows: Array, own: Array) -> Array:
        """Each row's loss under the Student law that the other rows of the fit predict for it."""
        energy = jnp.sum((rows @ fit.root.T) ** 2, axis=1)
        if self.mode.literal:
            return energy + fit.log_det
        energy += jnp.sum(fit.root @ self.grain * fit.root)
        m = jnp.maximum(fit.size, self.rank + 1)
        inside = -(m - 1) * jnp.log1p(-jnp.minimum(energy / m, 0.99))
        outside = (m + 1) * jnp.log1p(energy / m)
        level = self.rank * jnp.log1p((self.rank - 1 + 2 * own) / (2 * m - self.rank + 1 - 2 * own))
        return jnp.where(own, inside, outside) + fit.log_det + level

    def cost(self, interval: Array, parts: None) -> Cost:
        lower = logdet.factor(self._covariance(interval))
        return Cost(self._cost(logdet.log_det(lower), interval[-1, -1]), jnp.array(True))

    def split(self, left: Array, right: Array) -> Split:
        fits = jax.vmap(self.refit)(jnp.stack([left, right]))
        objective = jnp.sum(jax.vmap(self._cost)(fits.log_det, fits.size))
        return Split(pick(fits, 0), pick(fits, 1), objective, jnp.array(True))

    def refit(self, interval: Array) -> _Fit:
        covariance = self._covariance(interval)
        lower = logdet.factor(covariance)
        return _Fit(
            logdet.invert(lower),
            logdet.log_det(lower),
            interval[-1, -1],
            covariance,
            ratio(interval[-1, :-1], interval[-1, -1]),
        )

    def estimate(self, interval: Array) -> Gaussian:
        """The inverse covariance about the segment's own mean."""
        moments = interval / interval[-1, -1]
        mean, colouring = moments[-1, :-1], logdet.invert(self.whitener)
        covariance = moments[:-1, :-1] - jnp.outer(mean, mean)
        # The search's ridge would swamp a quiet segment, so this one is only the segment's own
        # rounding error. A column with nothing left above that error keeps the search's.
        spread = jnp.sum(colouring @ covariance * colouring, axis=1)
        squares = colouring**2 @ jnp.diagonal(moments)[:-1]
        rounding = 4 * jnp.finfo(mean.dtype).eps * squares
        ridge = jnp.where(spread > rounding, rounding, _RIDGE * jnp.maximum(squares, 1))
        covariance += (self.whitener * ridge) @ self.whitener.T
        root = logdet.invert(logdet.factor(covariance)) @ self.whitener / self.scale
        mean = self.center + self.scale * (colouring @ mean)
        return Gaussian(root.T @ root, mean)

    def z_scores(self, left: Array, right: Array) -> Array:
        """The upper triangle, (p, p), from the mean and variance of an inverse Wishart matrix."""

        def side(interval: Array) -> tuple[Array, Array]:
            fit = self.refit(interval)
            root, spare = fit.root @ self.whitener, jnp.maximum(fit.size - self.rank - 1, 1)
            precision = root.T @ root * spare / fit.size
            diagonal = jnp.diagonal(precision)
            return precision, (jnp.outer(diagonal, diagonal) + precision**2) / spare

        (before, first), (after, second) = side(left), side(right)
        return jnp.triu((after - before) * lax.rsqrt(self.noise * (first + second)))
