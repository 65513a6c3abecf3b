"""Changes in a sparse mean."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import neighbour_range, pick, ratio
from .._solvers.lasso import group_shrink
from . import _factors, _noise, _trends
from ._engine import HALO, Calibration, Cost, Engine, Mode, Sample, Segments, Split
from ._protocol import Model, Shape

# The soft threshold is sqrt(log(1 + p / this)): near zero for a few columns, where it would only
# cost power, and growing like the largest of p noise terms.
_DENSE_COLUMNS = 60
# A cell may lie this many noise deviations from its running median before it is clipped: the
# usual three-sigma rule of Hampel's filter.
_REACH = 3.0
# Rows with at least this many columns reveal their own noise level, and are weighted by it.
_WIDE = 4
_MIN_SIZE = 5
# Against a line, this many steps count in full; further ones only as far as the sample sees them.
_FEW_STEPS = 8
# The degrees of freedom of a noise column that passed `sharpen`: the mean of 1 + t^2 / z^2.
_SELECTED = 1.5
# Differences that suggest less autocorrelation than this give a noise level to be trusted.
_NEARLY_WHITE = 0.35
# The first noise level must err low, so it assumes no more autocorrelation than this.
_FIRST_RHO = 0.8
# The long-run variance is at most this many times the variance, or one for every so many rows.
# That covers AR(1) noise to 0.85 in any series, and leaves a random walk about two changes.
_MOST_INFLATION = 12.0
_ROWS_PER_INFLATION = 25


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mean(Model):
    """Changes in the mean of the rows, which may touch only a few columns.

    On m rows the estimate minimises sum |x - mu|^2 + lambda sqrt(m) |mu|_1, a soft threshold
    (Li, Wang and Rinaldo, 2023, section 3.1). Parameters have shape (p,).

    >>> import dcdp_jax as dcdp
    >>> dcdp.detect([0] * 10 + [5] * 10, model=dcdp.models.Mean()).change_points.tolist()
    [10]
    """

    _skips_cells: ClassVar[bool] = True

    def fit(self, X: Array, y: Array | None, weights: Array) -> Array:
        """The weighted mean of the rows."""
        return weights @ X / jnp.sum(weights)

    def loss(self, params: Array, X: Array, y: Array | None) -> Array:
        """Each row's squared distance to the mean."""
        return jnp.sum((X - params[None]) ** 2, axis=1)

    def min_size(self, n: int, p: int) -> int:
        """Five rows, or fewer in a very short series."""
        return min(_MIN_SIZE, max(n // 4, 1))

    def _shape(self, rows: int, width: int) -> Shape:
        grid = min(max(int(1.75 * math.sqrt(rows)), 40), 128)
        return Shape(
            grid, 2048, sums=width, work=4 * width, candidates=16, growth=4, closed_form=True
        )

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        zero = jnp.zeros(width, dtype)
        fields: dict[str, Any] = Engine.neutral(width, dtype, mode) | {"noise": zero + 1}
        return MeanEngine(
            **fields,
            reach=zero,
            baseline=zero,
            marginal=zero + 1,
            freedom=zero[0],
            ceiling=zero,
            line=(zero, zero),
            factor=_factors.none(zero),
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: np.ndarray, unit: np.ndarray) -> Any:
        return params * unit + offset


class Sums(NamedTuple):
    """An interval of the mean model."""

    size: Array  # rows, or observed cells per column
    total: Array  # (p,)
    squares: Array | None  # only where the absolute cost matters

    @property
    def mean(self) -> Array:
        """The columns' means, zero where there is no cell."""
        return self.total * ratio(1.0, self.size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MeanEngine(Engine):
    """The mean model on one series. `noise` has one entry per column."""

    calibration: ClassVar[Calibration] = Calibration(0.72, 0.22, -2.78)

    reach: Array  # (p,): the clipping distance
    baseline: Array  # (p,): the mean of the whole series, about which means are sparse
    marginal: Array  # (p,): `noise` with the common factor left in
    freedom: Array  # the sum over columns of their variance over their long-run variance
    factor: _factors.Factor
    line: tuple[Array, Array]  # `_trends.line_fit` of the sample
    ceiling: Array  # (p,): the most autocorrelation that the rows' differences allow

    @property
    def _damps_factor(self) -> bool:
        wide = len(self.center) >= _factors.FEWEST_COLUMNS
        return self.mode.robust and wide and not self.mode.missing

    def _damp(self, values: Array) -> Array:
        return self.factor.damp(values) if self._damps_factor else values

    def _observed(self, values: Array) -> Array:
        return jnp.where(jnp.isnan(values), 0, values) if self.mode.missing else values

    def anchor(self, sample: Sample) -> Self:
        center = _noise.rough_center(sample)
        return self.replace(center=center, baseline=-center)

    def prepare(self, sample: Sample, capacity: int) -> Self:
        steps = jnp.diff(sample.rows, axis=1)
        valid = sample.valid[:, 1:, None]
        if self.mode.missing:
            valid = valid & ~jnp.isnan(steps)
        size = _noise.typical_size(steps, valid, _REACH) / 2**0.5
        scale = jnp.where(size > 0, size, 1)
        lam = jnp.full_like(self.lam, 2 * math.sqrt(math.log1p(len(size) / _DENSE_COLUMNS)))
        engine = self.replace(
            center=_noise.rough_center(sample),
            scale=scale,
            reach=jnp.where(size > 0, _REACH, 0).astype(size.dtype),
            lam=lam,
            zeta=lam,
        )
        if self._damps_factor:
            unit = jnp.where(valid, jnp.clip(steps / scale, -2 * _REACH, 2 * _REACH), 0)
            engine = engine.replace(factor=_factors.strongest(unit, jnp.sum(valid)))
        return engine

    def begin(self, sample: Sample, whole: Sums) -> Self:
        """Estimate the noise from differences at lags one and two, which steps barely touch."""
        rows, weights = self.clean_sample(sample)
        rows, inside = self._damp(rows), (weights > 0)[..., None]
        count = jnp.sum(inside, dtype=rows.dtype)

        def squares(lag: int) -> Array:
            return (
                jnp.where(inside[:, lag:], self._observed(rows[:, lag:] - rows[:, :-lag]), 0) ** 2
            )

        def mean(values: Array, used: Array) -> Array:
            return ratio(_noise.total(values * used), _noise.total(used.astype(values.dtype)))

        near = squares(1)
        usual = _noise.total(near) / count
        variance = _noise.total(jnp.minimum(near, 6 * usual)) / (2 * count)
        rho = seen = ceiling = jnp.zeros_like(variance)
        if self.mode.robust and rows.shape[1] > 2:
            moving = _noise.total((near > 0).astype(rows.dtype)) / count
            # Frequent steps would pass for slow noise, so differences past three deviations go.
            calm = inside[:, 1:] & (near <= 11 * mean(near, inside[:, 1:] & (near <= 4 * usual)))
            far = mean(squares(2), calm[:, 1:] & calm[:, :-1])
            seen, error = moving * (ratio(far, mean(near, calm)) - 1), 2 / jnp.sqrt(count)
            # One column's estimate is halved to err low; that of many columns is sure enough.
            doubt = 1 / math.sqrt(len(seen))
            pooled = (jnp.mean(seen) - error * doubt) * (1 - doubt / 2)
            rho = jnp.clip(jnp.maximum((seen - error) / 2, pooled), 0, _FIRST_RHO)
            ceiling = jnp.maximum(jnp.maximum(seen, jnp.mean(seen)), 0) + 2 * error
        noise = variance * _noise.long_run(rho) / (1 - rho)
        return self.replace(
            ceiling=ceiling,
            line=_trends.line_fit(sample, self._observed(rows), weights),
            baseline=whole.mean,
            noise=noise + self._floor(jnp.abs(whole.mean), sample.n),
            null=_noise.thresholded_null(self.lam / 2, len(noise), count),
            trusted=jnp.mean(seen) < _NEARLY_WHITE,
        )

    def _floor(self, level: Array, n: Array) -> Array:
        """The noise variance below which rounding error in means of this size would be a change."""
        return (4 * jnp.finfo(level.dtype).eps * level) ** 2 * n + 1e-20

    def calibrate(self, sample: Sample, segments: Segments) -> Self:
        rows, weights = self.clean_sample(sample)
        gaps = self._damp(rows) - pick(segments.fits, segments.holding(sample.index))
        residuals = self._observed(gaps) * weights[..., None]
        count = jnp.sum(weights)
        cells = _noise.total(~jnp.isnan(gaps) * weights[..., None]) if self.mode.missing else count
        share = count / sample.n
        kept = jnp.maximum(1 - (segments.count + 1) * share / jnp.maximum(cells, 1), 0.1)
        squares = _noise.total(residuals**2)
        variance = ratio(squares, cells * kept)
        level = jnp.max(jnp.where(segments.live[:, None], jnp.abs(segments.fits), 0), axis=0)
        floor = self._floor(level, sample.n)
        columns = jnp.maximum(jnp.sum(variance > floor, dtype=rows.dtype), 1)
        null = _noise.thresholded_null(self.lam / 2, columns, jnp.mean(cells * kept))
        if not self.mode.robust:
            noise = variance + floor
            return self.replace(noise=noise, marginal=noise, freedom=columns, null=null)

        unit = residuals * jnp.where(variance > floor, lax.rsqrt(variance + floor), 0)
        rho = _noise.autocorrelation(unit, count, segments.count * share)
        rho = jnp.minimum(rho, self.ceiling)
        most = jnp.maximum(_MOST_INFLATION, sample.n / _ROWS_PER_INFLATION).astype(rho.dtype)
        inflation = jnp.minimum(_noise.long_run(rho), most)
        # A segment's mean soaks up more of slow noise. Over many columns even a small bias in the
        # variance would add up to a change, so it is corrected the more, the more there are.
        soaked = (1 - kept) * (inflation - 1) * (1 - lax.rsqrt(columns))
        noise = variance * inflation * (1 + jnp.minimum(soaked, 1)) + floor
        wander = _trends.wander(segments, noise)
        drifting = jnp.any((wander > noise) | _trends.walks(rho, count, segments.count * share))
        seen = jnp.maximum(segments.count * share, jnp.minimum(segments.count, _FEW_STEPS))
        drifting |= _trends.line_suffices(self.line, squares, noise, seen)
        noise = jnp.maximum(noise, wander)
        energy = ratio(unit**2 @ (variance / noise), weights)
        null = _factors.correlated_null(null, unit, columns, rho, jnp.mean(kept))._replace(
            spike=_noise.burst(energy, columns, _MIN_SIZE)
            + _noise.tails(unit, count, self.lam / 2, _MIN_SIZE)
        )
        marginal = noise
        if self._damps_factor:
            marginal = noise * ratio(
                _noise.total(self.factor.undo(residuals) ** 2), variance * count
            )
        return self.replace(
            noise=noise,
            freedom=jnp.sum(variance / noise),
            marginal=jnp.maximum(marginal, noise),
            null=null,
            drifting=drifting,
        )

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        padded = (raw - self.center) * (1 / self.scale)
        rows, weights = padded[HALO:-HALO], jnp.ones(len(index), raw.dtype)
        if not self.mode.robust:
            return rows, weights
        low, high = neighbour_range(padded)
        if self.mode.missing:
            low, high = jnp.fmin(low, high), jnp.fmax(low, high)
        median = jnp.where(rows < low, low, jnp.where(rows > high, high, rows))
        away = rows - median
        away = jnp.where(away > self.reach, self.reach, away)
        away = jnp.where(away < -self.reach, -self.reach, away)
        width = raw.shape[1]
        if width >= _WIDE:
            usual = width + 3 * math.sqrt(2 * width)
            weights = usual / jnp.maximum(jnp.sum(self._observed(away) ** 2, axis=1), usual)
        return median + away + 0 * rows, weights  # the last term keeps an infinity from hiding

    def summarise(self, rows: Array, weights: Array) -> Sums:
        size = weights @ ~jnp.isnan(rows) if self.mode.missing else jnp.sum(weights)
        rows = self._observed(rows)
        squares = weights @ jnp.sum(rows**2, axis=1) if self.mode.literal else None
        return Sums(size, self._damp(weights @ rows), squares)

    def contrast(self, left: Array, right: Array, raw: Array, share: Array) -> Array:
        direction = 2 * (right - left) / self.noise
        middle = (left + right) / 2
        distance = jnp.sum(direction * (right - left)) / 2
        if self._damps_factor:
            middle, direction = self.factor.undo(middle), self.factor.damp(direction)
        steps = self._observed((raw - self.center) * (1 / self.scale) - middle) @ direction
        own = steps[HALO:-HALO]
        if self.mode.robust:  # as in `clean`, but on one number a row
            median, limit = jnp.clip(own, *neighbour_range(steps)), 2 * _REACH * jnp.sqrt(distance)
            own = median + jnp.clip(own - median, -limit, limit)
        fitted = jnp.minimum(_SELECTED * jnp.mean(direction != 0, dtype=raw.dtype), 1)
        return own + 2 * share * fitted * self.freedom

    def _z(self, interval: Sums) -> Array:
        return jnp.sqrt(jnp.maximum(interval.size, 0)) * (
            (interval.mean - self.baseline) * lax.rsqrt(self.noise)
        )

    def cost(self, interval: Sums, last: Sums) -> Cost:
        """The scatter about the interval's mean, plus what the soft threshold gives away.

        The scatter is built up a cell at a time (Welford's update). The shorter formula, squares
        minus the squared sum, loses small changes beside large ones in float32.
        """
        z = self._z(interval)
        own = jnp.sum(jnp.minimum(z * z, (self.lam / 2) ** 2))
        before = interval.size - last.size
        weight = jnp.where(before > 1e-4, ratio(interval.size * last.size, before), 0)
        carried = jnp.sum(weight * (interval.mean - last.mean) ** 2 * (1 / self.noise))
        if last.squares is not None:
            carried += last.squares - last.total @ last.mean
        return Cost(own, jnp.array(True), carried)

    def split(self, left: Sums, right: Sums) -> Split:
        """In closed form: shrink each column's pair of z scores toward zero."""
        z = jnp.stack([self._z(left), self._z(right)])
        both = Sums(left.size + right.size, left.total + right.total, None)
        apart = self.drift(left, right) ** 2 / self.noise
        joint, single, threshold = jnp.hypot(*z), jnp.abs(self._z(both)), self.zeta / 2
        # The gain over no split, arranged so that a far-off baseline does not cancel it away.
        gain = jnp.where(
            single > threshold,
            apart * (1 - ratio(self.zeta, joint + single)),
            jnp.maximum(joint - threshold, 0) ** 2,
        )
        shrunk = group_shrink(z, threshold)
        sides = [
            self.baseline + side * jnp.sqrt(ratio(self.noise, interval.size))
            for side, interval in zip(shrunk, (left, right), strict=True)
        ]
        return Split(sides[0], sides[1], -jnp.sum(gain), jnp.array(True))

    def refit(self, interval: Sums) -> Array:
        return jnp.where(interval.size > 0, interval.mean, self.baseline)

    def shrunk(self, interval: Sums) -> Array:
        z = group_shrink(self._z(interval)[None], self.lam / 2)[0]
        return self.baseline + z * jnp.sqrt(ratio(self.noise, interval.size))

    def sharpen(self, left: Array, right: Array, size: Array) -> tuple[Array, Array]:
        """Breiman's garrote: it drops small differences and leaves large ones almost whole."""
        middle, half = (left + right) / 2, (right - left) / 2
        kept = jnp.maximum(1 - ratio(self.lam**2 * self.noise, 16 * size * half**2), 0)
        return middle - kept * half, middle + kept * half

    def drift(self, first: Sums, second: Sums) -> Array:
        size = ratio(first.size * second.size, first.size + second.size)
        return jnp.sqrt(jnp.maximum(size, 0)) * (second.mean - first.mean)

    def estimate(self, interval: Sums) -> Array:
        return jnp.where(interval.size > 0, self.center + self.scale * interval.mean, jnp.nan)

    def z_scores(self, left: Sums, right: Sums) -> Array:
        z = self.drift(left, right)
        return (self.factor.undo(z) if self._damps_factor else z) * lax.rsqrt(self.marginal)

    def raw_units(self) -> tuple[Array, Array]:
        variance = jnp.mean(self.marginal * self.scale**2)
        return variance, jnp.sqrt(variance)
