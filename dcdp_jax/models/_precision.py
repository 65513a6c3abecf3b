"""Changes in the precision (inverse covariance) matrix of Gaussian rows."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._noise.law import Terms
from .._noise.null import Gain
from .._noise.whitening import RIDGE, Whitening, whitening
from .._solvers import logdet
from .._solvers.arrays import (
    barrier,
    constant,
    diagonal_of,
    gather,
    indices,
    safe_divide,
    select,
    stacked,
)
from .._solvers.columns import Real
from .._solvers.loops import fori_loop
from .._solvers.series import Sample
from ._engine import CURVED, Calibration, Cost, Engine, Mode, Segments, Split
from ._protocol import Estimates, Model, Picture, Shape, flattened

# About how many standard deviations of the null gain the default penalty lies above its mean.
_DEVIATIONS = 4.0
_COLLINEAR = 4.0  # a whitener this large costs plain sums more than a digit


class Normal(NamedTuple):
    """The parameters of a Gaussian law."""

    precision: Array  # (p, p)
    mean: Array  # (p,)


class NormalModel(Model):
    """What the models share whose parameters are a precision matrix and a mean."""

    _by_column: ClassVar[bool] = True
    _weighs: ClassVar[str] = "spread"

    def fit(self, X: Array, y: Array | None, weights: Array) -> Normal:
        """The inverse of the weighted covariance, and the weighted mean."""
        shares = weights / jnp.sum(weights)
        centered = X - (shares @ X)[None]
        root = logdet.whitener((shares[:, None] * centered).T @ centered)
        return Normal(root.T @ root, shares @ X)

    def loss(self, params: Normal, X: Array, y: Array | None) -> Array:
        """Each row's x' Omega x - log det Omega."""
        precision, mean = params
        centered = X - mean[None]
        energy = jnp.sum(centered @ precision * centered, axis=1)
        return energy - logdet.log_det(logdet.factor(precision))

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

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        return Normal(params.precision / np.outer(unit, unit), params.mean * unit + offset)

    def _report(self, params: Any) -> Estimates:
        return Estimates(params.precision, params.mean, {})

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        pairs = zip(*np.triu_indices(len(names)), strict=True)
        upper = {f"precision_{names[i]}_{names[j]}": fits.params[:, i, j] for i, j in pairs}
        return flattened({"mean": fits.intercepts}, names) | upper

    def _pictured(self, fits: Estimates, names: list[str] | None) -> Picture:
        return Picture(fits.params, names, "precision, scaled", definite=True)

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        unit = np.sqrt(np.diagonal(fit.params))
        variances = np.diagonal(np.linalg.pinv(fit.params / np.outer(unit, unit), hermitian=True))
        return fit.intercepts, np.sqrt(variances) / unit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Precision(NormalModel):
    """Changes in the precision (inverse covariance) matrix of rows with a common mean.

    The loss of a centred row is x' Omega x - log det Omega, and Omega is the Gaussian maximum
    likelihood estimate (Li, Wang and Rinaldo, 2023, section 3.3). A segment needs more rows than
    there are columns. `fit` and `loss` hold the parameters as the pair (Omega, mean).
    """

    _wider: ClassVar[str] = 'For so many columns, pass model="graph".'
    _step: ClassVar[int] = 4

    def min_size(self, n: int, p: int) -> int:
        """Half as many rows again as columns, and at least ten."""
        return max(p + p // 2 + 3, 10)

    def _fewest_rows(self, p: int) -> int:
        return p + 1

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        return PrecisionEngine.unscaled(width, dtype, mode)

    def _trimmed(self, params: Any, p: int) -> Any:
        return Normal(params.precision[..., :p, :p], params.mean[..., :p])


class Fit(NamedTuple):
    root: Array  # W, with W'W the precision
    log_det: Array  # of the covariance
    size: Array
    covariance: Array
    mean: Array


class _Gauge(NamedTuple):
    means: Array  # (3, p): of x_j, x_j^2 and x_j x_j-1
    units: Array  # (3, p): one over their standard deviations in Gaussian rows
    spread: Array  # the sum of all squared correlations, beyond chance
    root: Array  # as in `Fit`
    center: Array  # (p,): about which the moments are taken


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PrecisionEngine(Engine):
    """The precision model on one series. An interval is the Gram matrix of (x, 1).

    Rows are whitened by the covariance of the whole series. That leaves differences of costs as
    they are, and keeps every interval's matrix well conditioned in float32.
    """

    calibration: ClassVar[Calibration] = CURVED
    likelihood: ClassVar[bool] = True
    quadratic: ClassVar[bool] = True
    shuffles: ClassVar[bool] = True
    means: ClassVar[int] = 0  # 1 if each segment has a mean of its own

    whitener: Array  # (p, p)
    colouring: Array  # its inverse
    ridge: Array  # (p, p): `RIDGE`, whitened
    grain: Array  # (p, p): the variance of the data's rounding, whitened
    rank: Array

    @classmethod
    def unscaled(cls, width: int, dtype: Any, mode: Mode) -> Self:
        """An engine that leaves the rows as they are."""
        identity = jnp.eye(width, dtype=dtype)
        return cls(
            **Engine.neutral(width, dtype, mode),
            whitener=identity,
            colouring=identity,
            ridge=0 * identity,
            grain=0 * identity,
            rank=jnp.asarray(width, dtype),
        )

    def _whitening(self, sample: Sample) -> Whitening:
        return whitening(sample, self.real.number)

    def _moments(self, interval: Any) -> tuple[Array, Array, Array]:
        """An interval's size, its mean, and its second moments about the model's mean."""
        size = interval[-1, -1]
        moments = interval * safe_divide(1.0, size)
        return size, moments[-1, :-1], moments[:-1, :-1]

    def _gram(self, interval: Any, center: Array) -> Array:
        """The Gram matrix of (x - center, 1), where that is the model's mean."""
        return interval

    def _centered(self, rows: Array, center: Array) -> Array:
        return rows - center if self.means else rows

    def prepare(self, sample: Sample) -> Self:
        center, scale, whitener, colouring, grain = self._whitening(sample)
        ridge = RIDGE * whitener @ whitener.T
        return self.replace(
            center=center,
            scale=scale,
            whitener=whitener,
            colouring=colouring,
            ridge=ridge,
            grain=(whitener * grain) @ whitener.T,
            rank=jnp.maximum(jnp.round(jnp.sum(1 - jnp.minimum(2 * diagonal_of(ridge), 1))), 1),
        )

    def plain(self) -> Self:
        """Only nearly collinear columns stay whitened, which mixes loud ones with quiet ones."""
        identity = jnp.eye(len(self.whitener), dtype=self.whitener.dtype)
        whitener, colouring, ridge = select(
            jnp.max(jnp.abs(self.whitener)) < _COLLINEAR,
            (identity, identity, RIDGE * identity),
            (self.whitener, self.colouring, self.ridge),
        )
        plain = super().plain()
        return plain.replace(whitener=whitener, colouring=colouring, ridge=ridge, grain=0 * ridge)

    def standardise(self, raw: Array) -> Array:
        return super().standardise(raw) @ self.whitener.T

    @property
    def _count(self) -> Array:
        """The parameters of a segment."""
        return self.rank * (self.rank + 1 + 2 * self.means) / 2

    @property
    def _real_scores(self) -> Real:
        own = np.arange(p := len(self.center))
        columns = np.concatenate([own, own, [0], own] if p > 1 else [own, own])
        return Real(len(columns), self.variables, columns)

    def gain(self, rows: Array) -> Gain:
        real = self._real_scores
        return Gain(real.size, jnp.zeros_like(self.rank), self._count, padding=real)

    def _beside(self, values: Array) -> Array:
        """For each entry on the last axis, the one before it; for the first, the last real one."""
        place = indices(values.shape[-1])
        if self.variables is None:
            return jnp.roll(values, 1, axis=-1)
        # As a product, since a CPU takes shifted rows one number at a time.
        before = jnp.where(place == 0, self.variables, place) - 1
        return values @ (place[:, None] == before).astype(values.dtype)

    def gauge(self, segments: Segments, whole: Array) -> _Gauge:
        """Scores use only the columns' scales: whitening a short segment would hide its noise."""

        def one(fit: Fit) -> _Gauge:
            variances, p = diagonal_of(fit.covariance), self.real.number
            correlation = fit.covariance * lax.rsqrt(variances[:, None] * variances)
            spread = jnp.sum(self.real.only(correlation**2)) - p * (p - 1) / jnp.maximum(
                fit.size, 1
            )
            moments = fit.covariance - self.ridge - self.grain
            beside = diagonal_of(self._beside(correlation))
            center = fit.mean * self.means
            seconds = diagonal_of(moments), diagonal_of(self._beside(moments))
            products = variances * self._beside(variances) * (1 + beside**2)
            deviations = jnp.sqrt(variances) if self.means else jnp.ones_like(variances)
            units = 1 / jnp.stack([deviations, 2**0.5 * variances, jnp.sqrt(products)])
            means = jnp.stack([fit.mean - center, *seconds])
            return _Gauge(means, units, jnp.maximum(spread, p), fit.root, center)

        return jax.vmap(one)(segments.fits)

    def _scores(
        self, gauge: _Gauge, sums: Array, squares: Array, products: Array, rows: Array | float
    ) -> Array:
        """From sums of x_j, x_j^2 and x_j x_j-1 over so many rows; standard if those are Gaussian.

        The squares stand for the diagonal and the products for all other entries. Then comes the
        trace, which moves when all columns swell together, and last the columns themselves.
        """
        sums, squares, products = (
            self.real.only((values - rows * gauge.means[..., k, :]) * gauge.units[..., k, :])
            for k, values in enumerate((sums, squares, products))
        )
        if squares.shape[-1] == 1:
            return jnp.concatenate([squares, sums], axis=-1)
        trace = jnp.sum(squares, axis=-1) * lax.rsqrt(gauge.spread)
        return jnp.concatenate(barrier([squares, products, trace[..., None], sums]), axis=-1)

    def scores(self, fits: _Gauge, holder: Array, rows: Array) -> Array:
        own = gather(fits, holder)
        rows = self._centered(rows, own.center)
        return self._scores(own, rows, rows**2, rows * self._beside(rows), 1.0)

    def residuals(self, fits: _Gauge, holder: Array, rows: Array) -> Array:
        rows = self._centered(rows, gather(fits.center, holder))

        def whiten(k: Array, done: Array) -> Array:
            return jnp.where(holder[:, None] == k, rows @ gather(fits.root, k).T, done)

        return fori_loop(0, jnp.max(holder) + 1, whiten, rows)

    def row_scores(self, params: None, rows: Array) -> Array:
        """The whitened rows' products, and the rows themselves if the mean may change."""
        first, second = np.triu_indices(rows.shape[1])
        products = rows[:, first] * rows[:, second]
        return jnp.hstack([products, rows]) if self.means else products

    def parameter_moves(self, z: Array) -> Array:
        """To first order, the precision moves by -W' C W if the whitened covariance does by C."""
        p, root = len(self.whitener), self.whitener
        moved = jnp.zeros_like(root).at[np.triu_indices(p)].set(z[: p * (p + 1) // 2])
        moved = (moved + moved.T) * (1 - (1 - 0.5**0.5) * jnp.eye(p, dtype=z.dtype))
        precision = root.T @ root
        variances = diagonal_of(precision)[:, None] * diagonal_of(precision) + precision**2
        return jnp.triu(-root.T @ moved @ root * lax.rsqrt(variances))

    def jumps(self, fits: _Gauge) -> Array:
        """Only the columns' spreads and means count."""
        moves = jnp.diff(jnp.log(fits.units[:, 1]), axis=0) * -(0.5**0.5)
        shifts = jnp.diff(fits.center, axis=0) * jnp.minimum(fits.units[1:, 0], fits.units[:-1, 0])
        others = self._real_scores.size - 2 * moves.shape[1]
        return jnp.hstack([jnp.pad(moves, ((0, 0), (0, others))), shifts])

    def score_sums(self, fit: _Gauge, interval: Any) -> tuple[Array, Array]:
        interval = self._gram(interval, fit.center)
        gram, size = interval[:-1, :-1], interval[-1, -1]
        sums = interval[-1, :-1], diagonal_of(gram), diagonal_of(self._beside(gram))
        return self._scores(fit, *sums, size), size

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        size, p = rows.shape[1], self.real.number
        kinds = np.repeat(np.arange(4), [size, size * (size > 1), size > 1, size])
        shares = gather(jnp.array([1, (p - 1) / 2, 0, self.means], rows.dtype), constant(kinds))
        return Terms(
            shares=self._real_scores.only(shares),
            floor=1.0,
            efficiency=min(size / 3, 1),  # it takes fourth moments, which few columns show poorly
            # The fewer the terms of a gain, the less a small error in its scale matters.
            used=self.rank / jnp.sum(weights) * jnp.minimum(p / 64, 1),
            spreads=not self.means,
            witnesses=size * (1 - self.means),
            linear=slice(size),
            skew=8**0.5,
            rounding=8 * jnp.finfo(rows.dtype).eps * n * jnp.sqrt(self.rank),
        )

    def _ridged(self, interval: Any) -> tuple[Array, Array, Array]:
        """The `_moments`, with the covariance that the costs use."""
        size, mean, second = self._moments(interval)
        return size, mean, second + self.ridge + self.grain

    def _cost(self, log_det: Array, size: Array) -> Array:
        if self.mode.literal:
            return size * (len(self.center) + log_det)
        # Take out the bias of short intervals, but keep that of long ones: gains stay chi-squared.
        bias = logdet.wishart_bias(size, self.rank, len(self.center), self.means)
        count, spent = self._count, self.rank + self.means
        # Their costs also vary more, by about this factor; charge them for the extra spread.
        wider = (1 - spent / (jnp.maximum(size, spent) + 1)) ** -0.3
        extra = _DEVIATIONS * jnp.sqrt(2 * count) * (wider - 1)
        return (size * log_det - bias - count) / self.noise + extra

    def contrast(self, left: Fit, right: Fit, rows: Array, weights: Array, share: Array) -> Array:
        sides, own = stacked(left, right), jnp.stack([share, -share]) > 0
        first, second = jax.vmap(self._surprise, (0, None, 0))(sides, rows, own)
        return weights[:, 0] * (first - second) / self.noise

    def _surprise(self, fit: Fit, rows: Array, own: Array) -> Array:
        """Each row's loss under the Student law that the other rows of the fit predict for it."""
        energy = jnp.sum((self._centered(rows, fit.mean) @ fit.root.T) ** 2, axis=1)
        if self.mode.literal:
            return energy + fit.log_det
        energy += jnp.sum(fit.root @ self.grain * fit.root)
        m = jnp.maximum(fit.size, self.rank + 1 + self.means)
        inside = -(m - 1) * jnp.log1p(-jnp.minimum(energy / (m - self.means), 1 - 1 / m))
        outside = (m + 1) * jnp.log1p(energy / (m + self.means))
        spent = self.rank - 1 + 2 * own + 4 * self.means
        level = self.rank * jnp.log1p(spent / jnp.maximum(2 * m - spent, 1))
        return jnp.where(own, inside, outside) + fit.log_det + level

    def cost(self, interval: Any, parts: None) -> Cost:
        size, _, covariance = self._ridged(interval)
        return Cost(self._cost(logdet.log_det_of(covariance), size), jnp.array(True))

    def split(self, left: Any, right: Any) -> Split:
        fits = jax.vmap(self.refit)(stacked(left, right))
        objective = jnp.sum(jax.vmap(self._cost)(fits.log_det, fits.size))
        return Split(gather(fits, 0), gather(fits, 1), objective, jnp.array(True))

    def refit(self, interval: Any) -> Fit:
        size, mean, covariance = self._ridged(interval)
        lower = logdet.factor(covariance)
        return Fit(logdet.invert(lower), logdet.log_det(lower), size, covariance, mean)

    def estimate(self, interval: Any) -> Normal:
        """The inverse covariance about the segment's own mean."""
        moments = interval / interval[-1, -1]
        mean = moments[-1, :-1]
        covariance = moments[:-1, :-1] - jnp.outer(mean, mean)
        return self._normal(mean, covariance, diagonal_of(moments)[:-1])

    def _normal(self, mean: Array, covariance: Array, squares: Array) -> Normal:
        """Whitened moments in the data's units. `squares` are those that were summed."""
        # XLA's GPU compiler cannot tile these products if vmap leaves one factor shared by all.
        unshared = 0 * lax.stop_gradient(covariance)
        whitener, colouring = self.whitener + unshared, self.colouring + unshared
        # The search's ridge would swamp a quiet segment, so this one is only the segment's own
        # rounding error. A column with nothing left above that error keeps the search's.
        spread = jnp.sum(colouring @ covariance * colouring, axis=1)
        squares = colouring**2 @ squares
        rounding = 4 * jnp.finfo(mean.dtype).eps * squares
        ridge = jnp.where(spread > rounding, rounding, RIDGE * jnp.maximum(squares, 1))
        covariance += (whitener * ridge) @ whitener.T
        root = logdet.whitener(covariance) @ whitener / self.scale
        mean = self.center + self.scale * (colouring @ mean)
        return Normal(root.T @ root, mean)

    def z_scores(self, left: Any, right: Any) -> Array:
        """The upper triangle, (p, p), from the mean and variance of an inverse Wishart matrix."""

        def side(interval: Array) -> tuple[Array, Array]:
            fit = self.refit(interval)
            root, spare = fit.root @ self.whitener, jnp.maximum(fit.size - self.rank - 1, 1)
            precision = root.T @ root * spare / fit.size
            diagonal = diagonal_of(precision)
            return precision, (jnp.outer(diagonal, diagonal) + precision**2) / spare

        (before, first), (after, second) = side(left), side(right)
        return jnp.triu((after - before) * lax.rsqrt(self.noise * (first + second)))
