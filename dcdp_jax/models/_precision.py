"""Changes in the precision (inverse covariance) matrix of Gaussian rows."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers import logdet
from .._solvers.arrays import pick, ratio
from .._solvers.loops import count_up
from . import _noise
from ._engine import HALO, Calibration, Cost, Engine, Mode, Null, Sample, Segments, Split
from ._protocol import Model, Shape

# Values past this many standard deviations do not count toward a column's scale.
_REACH = 6.0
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
        return Shape(grid, 768, sums=(width + 1) ** 2, work=3 * width**2, candidates=8, growth=4)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        identity = jnp.eye(width, dtype=dtype)
        return PrecisionEngine(
            **Engine.neutral(width, dtype, mode),
            whitener=identity,
            ridge=0 * identity,
            grain=0 * identity,
            rank=jnp.asarray(width, dtype),
            persistence=jnp.zeros((), dtype),
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: np.ndarray, unit: np.ndarray) -> Any:
        return Gaussian(params.precision / np.outer(unit, unit), params.mean * unit + offset)

    def _report(self, params: Any) -> tuple[Any, Any]:
        return params.precision, params.mean


class _Fit(NamedTuple):
    root: Array  # W, with W'W the precision
    log_det: Array  # of the covariance
    size: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PrecisionEngine(Engine):
    """The precision model on one series. An interval is the Gram matrix of (x, 1).

    Rows are whitened by the covariance of the whole series. That leaves differences of costs as
    they are, and keeps every interval's matrix well conditioned in float32.
    """

    calibration: ClassVar[Calibration] = Calibration(1.41, 0.24, -2.60)

    whitener: Array  # (p, p)
    ridge: Array  # (p, p): `_RIDGE`, whitened
    grain: Array  # (p, p): the variance of the data's rounding, whitened
    rank: Array
    persistence: Array  # the autocorrelation of products of columns, if the rows are Gaussian

    def prepare(self, sample: Sample, capacity: int) -> Self:
        center, scale = _noise.locate(sample, _REACH)
        rows = self.replace(center=center, scale=scale).standardise(sample.rows)
        rows = jnp.where(sample.valid[..., None], rows, 0)
        shift = _noise.quiet_shift(jnp.clip(rows, -_REACH, _REACH), sample.valid, _RIDGE)
        center += scale * shift
        rows = jnp.where(sample.valid[..., None], rows - shift, 0)
        p, count = len(center), jnp.sum(sample.valid, dtype=rows.dtype)
        steps = jnp.where(sample.valid[:, 1:, None], jnp.abs(jnp.diff(rows, axis=1)), jnp.inf)
        resolution = jnp.min(jnp.where(steps > 0, steps, jnp.inf), axis=(0, 1))
        rounded = jnp.any(steps == 0, axis=(0, 1)) & jnp.isfinite(resolution)
        grain = jnp.where(rounded, jnp.minimum(resolution, 2) ** 2 / 12, 0)

        energy = jnp.sum(rows**2, axis=-1, keepdims=True)
        rows *= lax.rsqrt(jnp.maximum(energy / (p + _REACH**2 + 4 * p), 1))
        flat = rows.reshape(-1, p)
        covariance = flat.T @ flat / count + _RIDGE * jnp.eye(p, dtype=rows.dtype)
        whitener = logdet.invert(logdet.factor(covariance))
        ridge = _RIDGE * whitener @ whitener.T
        rank = jnp.maximum(jnp.round(jnp.sum(1 - jnp.minimum(2 * jnp.diagonal(ridge), 1))), 1)
        persistence = jnp.zeros_like(rank)
        if self.mode.robust:
            # Whitening reveals slow directions that the columns hide, but it also evens out slow
            # noise, by enough to matter when p is large. So the larger of both views counts.
            views = jnp.stack([rows, rows @ whitener.T])
            rho = jax.vmap(lambda view: _noise.autocorrelation(view, count, 0 * count))(views)
            persistence = jnp.minimum(jnp.max(jnp.sum(rho**2, 1) / jnp.array([p, rank])), 0.99)
        engine = self.replace(
            center=center,
            scale=scale,
            whitener=whitener,
            ridge=ridge,
            grain=(whitener * grain) @ whitener.T,
            rank=rank,
            persistence=persistence,
            noise=_noise.long_run(persistence),
        )
        return engine.replace(null=engine._null(sample))

    def _null(self, sample: Sample) -> Null:
        entries, one = self.rank * (self.rank + 1) / 2, jnp.ones_like(self.rank)
        rounding = 8 * jnp.finfo(one.dtype).eps * sample.n * jnp.sqrt(self.rank)
        evidence = jnp.sum(sample.valid, dtype=one.dtype) * self.rank
        return Null(entries, entries - 1, one, rounding, evidence)

    def calibrate(self, sample: Sample, segments: Segments) -> Self:
        """Measure how much z z' varies, and persists, against what Gaussian rows would give."""
        if not self.mode.robust:
            return self
        rows, weights = self.clean_sample(sample)
        holder = segments.holding(sample.index)

        def whiten(k: Array, z: Array) -> Array:
            return jnp.where((holder == k)[..., None], rows @ pick(segments.fits.root, k).T, z)

        z = count_up(0, segments.count + 1, whiten, jnp.zeros_like(rows))
        sizes = pick(segments.fits.size, holder)
        count, null = jnp.sum(weights), self._null(sample)
        energy = jnp.sum(z**2, axis=-1)
        rank = jnp.maximum(jnp.sum(weights * energy) / count, 1e-3)
        # Whitening by a segment's own covariance evens out its rows, by about this share.
        evened = jnp.maximum(1 - (self.rank + 2) / (sizes + 2), 0.1)
        excess = weights * (energy - rank) * lax.rsqrt(2 * rank * evened)
        radial = jnp.sum(excess**2) / count
        kurtosis = jnp.maximum(1 + (radial - 1) * 2 / (self.rank + 2), 1)
        noise = kurtosis * _noise.long_run(self.persistence)
        rho = _noise.autocorrelation(excess[..., None], count, segments.count * count / sample.n)
        top = jnp.maximum(radial * _noise.long_run(rho[0]) / noise, 1)
        return self.replace(noise=noise, null=null._replace(mean=null.mean + top - 1, top=top))

    def plain(self) -> Self:
        return super().plain().replace(grain=0 * self.grain)

    def clean(self, raw: Array, index: Array | None) -> tuple[Array, Array]:
        """Whiten the rows. One far longer than its neighbours counts less, the longer it is."""
        padded = self.standardise(raw) @ self.whitener.T
        rows, p = padded[HALO:-HALO], raw.shape[1]
        if not self.mode.robust:
            return rows, jnp.ones(len(rows), raw.dtype)
        factor = 1 + 4 / math.sqrt(p) + 8 / p  # follows the tail of a chi-squared variable over p
        floor = 12 * factor * jnp.trace(self.grain) + _RIDGE**2  # one step of rounded data
        return rows, _noise.isolation_weights(jnp.sum(padded**2, axis=1), floor, factor) ** 2

    def _factor(self, interval: Array) -> tuple[Array, Array]:
        size = interval[-1, -1]
        return logdet.factor(interval[:-1, :-1] * ratio(1.0, size) + self.ridge + self.grain), size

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

    def contrast(self, left: _Fit, right: _Fit, raw: Array, share: Array) -> Array:
        rows, weights = self.clean(raw, None)
        first, second = (
            self._surprise(left, rows, share > 0),
            self._surprise(right, rows, share < 0),
        )
        return weights * (first - second) / self.noise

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

    def cost(self, interval: Array, last: Array) -> Cost:
        lower, size = self._factor(interval)
        return Cost(self._cost(logdet.log_det(lower), size), jnp.array(True))

    def split(self, left: Array, right: Array) -> Split:
        fits = jax.vmap(self.refit)(jnp.stack([left, right]))
        objective = jnp.sum(jax.vmap(self._cost)(fits.log_det, fits.size))
        return Split(pick(fits, 0), pick(fits, 1), objective, jnp.array(True))

    def refit(self, interval: Array) -> _Fit:
        lower, size = self._factor(interval)
        return _Fit(logdet.invert(lower), logdet.log_det(lower), size)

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
