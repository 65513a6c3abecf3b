"""Changes in the level and the slope of each column."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._noise.adaptive_test import best_threshold, largest_of
from .._noise.law import SILENCE, Terms
from .._noise.local_scale import Layout
from .._noise.null import Gain
from .._noise.scale import rough_center, typical_size
from .._noise.slopes import Track, slope_track
from .._solvers.arrays import bounded, gather, indices, safe_divide
from .._solvers.lasso import group_shrink
from .._solvers.lines import Lines
from .._solvers.series import Sample, Series
from ._engine import Cost, Engine, Mode, Segments, Split, static
from ._mean import ColumnEngine, Mean, default_lambda
from ._protocol import Estimates, Model, Picture, Shape, flattened

# Lines that meet have one parameter fewer. A split gains up to this for being where they do.
# An interval must also hold a change at which they only nearly do, so it allows less.
_MEETING = (8.0, 3.0)


class Line(NamedTuple):
    """The parameters of `Trend`: x = intercept + slope * time."""

    slope: Array  # (p,)
    intercept: Array  # (p,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trend(Model):
    """Changes in the level or the slope of the columns: steps, bends, or both at once.

    Time runs from the first row: in days if the rows have dates, in the units of a numeric index
    that never falls, and otherwise in rows.

    `params` are the slopes (K + 1, p), and `intercepts` the lines' values at time 0.

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(240, 3))
    >>> X[:, 0] += np.abs(np.arange(240) - 100)
    >>> dcdp.detect(X, model="trend").change_points.tolist()
    [100]
    """

    _by_column: ClassVar[bool] = True
    _in_order: ClassVar[bool] = True
    _timed: ClassVar[bool] = True
    _unwatched: ClassVar[str] = 'Watch the differences of the rows under "mean".'

    def fit(self, X: Array, y: Array | None, weights: Array) -> Line:
        """Weighted least squares on the row number."""
        times, root = indices(len(X)).astype(X.dtype), jnp.sqrt(weights)[:, None]
        middle = weights @ times / jnp.sum(weights)
        design = jnp.column_stack([(times - middle) / len(X), jnp.ones_like(times)])
        rise, level = jnp.linalg.lstsq(root * design, root * X)[0]
        return Line(rise / len(X), level - rise / len(X) * middle)

    def loss(self, params: Line, X: Array, y: Array | None) -> Array:
        """Each row's squared distance to the lines, with time as its number."""
        times, (slope, intercept) = indices(len(X)).astype(X.dtype), params
        return jnp.sum((X - intercept[None] - slope[None] * times[:, None]) ** 2, axis=1)

    def min_size(self, n: int, p: int) -> int:
        """Five rows, or fewer in a very short series."""
        return min(5, max(n // 4, 2))

    def _fewest_rows(self, p: int) -> int:
        return 2

    def _shape(self, rows: int, width: int) -> Shape:
        shape = Mean()._shape(rows, 2 * width)
        return shape._replace(sums=5 * width, work=24 * width, params=7 * width, joins=True)

    def _view(self, series: Series) -> Series:
        """The values, the row's time and the next one's, and its index."""

        def take(index: Array) -> Array:
            rows, times = series.take(index), [index, index + 1]
            if series.clock is not None:
                times = list(gather(series.clock, jnp.minimum(jnp.stack(times), series.n - 1)))
            extra = [a.astype(rows.dtype)[..., None] for a in (*times, index)]
            return jnp.concatenate([rows, *extra], axis=-1)

        return series._replace(take=take)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        zero = jnp.zeros(width, dtype)
        fields: dict[str, Any] = Engine.neutral(width, dtype, mode) | {"noise": zero + 1}
        return TrendEngine(
            **fields,
            pace=1 + fields["lam"],
            drift=zero,
            extent=zero,
            baseline=Lines(*[zero] * 5),
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        return Line(params.slope * unit, params.intercept * unit + offset)

    def _report(self, params: Any) -> Estimates:
        return Estimates(params.slope, params.intercept, {})

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        return flattened({"intercept": fits.intercepts, "slope": fits.params}, names)

    def _pictured(self, fits: Estimates, names: list[str] | None) -> Picture:
        return Picture(fits.params, names, label="slope")

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        return fit.intercepts + fit.params * clock[:, None], np.nan


class _Sums(NamedTuple):
    """An interval of the trend model."""

    lines: Lines
    squares: Array | None  # of the residuals, only where the absolute cost matters


class _Fit(NamedTuple):
    lines: Lines
    pull: Array  # (p,): one over the variance of the gap to the other side, if they should meet


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class TrendEngine(ColumnEngine):
    """The trend model on one series: the mean model, with a slope beside each level.

    A clean row has lost its usual slope, and ends with its time and the next one's.
    The guard sees it without its local slope too.
    """

    adaptive_toll: ClassVar[int] = 1

    stretch: int = static(0)  # rows of each part of the `track`
    pace: Array  # units of time in a unit of the clock: a power of two, near the rows in one
    drift: Array  # (p,): the usual slope
    extent: Array  # (p,): the usual size of the raw values
    baseline: Lines  # of the whole series, about which lines are sparse
    track: Track | None = None

    def _times(self, raw: Array) -> Array:
        return raw[..., -3] * self.pace

    def _levelled(self, raw: Array) -> Array:
        return raw[..., :-3] - self.drift * self._times(raw)[..., None]

    def _tracked(self, raw: Array) -> Array | float:
        if self.track is None:
            return 0.0
        return self.track.at(raw[..., -1].astype(jnp.int32) // self.stretch, self._times(raw))

    def columns(self, raw: Array) -> Array:
        return self._levelled(raw) - self._tracked(raw)

    def _completed(self, rows: Array, raw: Array) -> Array:
        rows += bounded(self._tracked(raw) * (1 / self.scale))
        return jnp.concatenate([rows, raw[:, -3:-1] * self.pace], axis=1)

    def unguarded(self, raw: Array) -> Array:
        return self._completed(super().unguarded(raw), raw)

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        rows, weights = super().clean(raw, index)
        return self._completed(rows, raw), weights

    def learn(self, series: Series, sample: Sample, layout: Layout) -> Self:
        return Engine.learn(self._surveyed(series, layout), series, sample, layout)

    def _surveyed(self, series: Series, layout: Layout) -> Self:
        first, last = series.at(jnp.stack([0, series.n - 1]))[:, -3]
        steps = safe_divide(series.n.astype(first.dtype), jnp.abs(last - first))
        engine = self.replace(pace=jnp.ldexp(jnp.ones_like(steps), jnp.frexp(steps)[1] - 1))
        if self.mode.literal:
            return engine
        drift, track = slope_track(
            lambda index: engine._levelled(series.at(index)),
            lambda index: engine._times(series.at(index)),
            series.n,
            layout,
        )
        return engine.replace(drift=drift, track=track, stretch=layout.stretch)

    def anchor(self, sample: Sample) -> Self:
        center = rough_center(sample._replace(rows=self.columns(sample.rows)))
        return self.replace(center=center, baseline=self.baseline._replace(level=-center))

    def prepare(self, sample: Sample) -> Self:
        lam = default_lambda(2 * len(self.center)) + 0 * self.lam
        size = typical_size(sample.rows[:, :-3], sample.valid[:, None])
        return self.anchor(sample).replace(lam=lam, zeta=lam, extent=size.usual * size.moving)

    def finest(self, n: Array) -> Array:
        """A line without noise is rounded in a pattern, and its sums must not see that."""
        return 16 * jnp.finfo(self.lam.dtype).eps * jnp.sqrt(n.astype(self.lam.dtype)) * self.extent

    def begin(self, whole: _Sums) -> Self:
        return self.replace(baseline=whole.lines)

    def gain(self, rows: Array) -> Gain:
        return Gain(len(self.center), self.lam / 2, 2 * len(self.center), each=2)

    def scores(self, fits: _Fit, holder: Array, rows: Array) -> Array:
        fitted = gather(fits.lines, holder).at(rows[:, -2:-1])
        return self._damped(rows[:, :-2]) - fitted

    def score_sums(self, fit: _Fit, interval: _Sums) -> tuple[Array, Array]:
        lines = interval.lines
        return lines.size * (lines.level - fit.lines.at(lines.time)), lines.size

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        lines, eps = segments.fits.lines, jnp.finfo(rows.dtype).eps
        squares = lines.size * (lines.level**2 + (lines.slope * lines.time) ** 2)
        squares = jnp.max(jnp.where(segments.live[:, None], squares, 0), axis=0)
        floor = (4 * eps) ** 2 * (squares + 16 * (self.extent / self.scale) ** 2) + SILENCE
        return self._terms(floor, 2 * (segments.count + 1), n)

    def summarise(self, rows: Array, weights: Array) -> _Sums:
        lines, squares = Lines.of(rows[:, -2], rows[:, :-2], weights), None
        if self.mode.literal:
            squares = weights @ jnp.sum((rows[:, :-2] - lines.at(rows[:, -2:-1])) ** 2, axis=1)
        damped = lines._replace(level=self._damp(lines.level), slope=self._damp(lines.slope))
        return _Sums(damped, squares)

    def join(self, first: _Sums, second: _Sums) -> _Sums:
        lines = first.lines.join(second.lines)
        if first.squares is None or second.squares is None:
            return _Sums(lines, None)
        added = jnp.sum(first.lines.moves(second.lines))
        return _Sums(lines, first.squares + second.squares + added)

    def weighted(self, sums: _Sums, weights: Array) -> _Sums:
        size, spread = sums.lines.size * weights, sums.lines.spread * weights
        return sums._replace(lines=sums.lines._replace(size=size, spread=spread))

    def _z(self, lines: Lines) -> Array:
        """(2, p): how far the levels and the slopes lie from the baseline's."""
        away = lines.level - self.baseline.at(lines.time), lines.slope - self.baseline.slope
        return jnp.stack(away) * jnp.sqrt(jnp.stack([lines.size, lines.spread]) / self.noise)

    def cost(self, interval: _Sums, parts: tuple[_Sums, _Sums]) -> Cost:
        """As under the mean model: the residuals a cell at a time, and what the threshold costs."""
        own, (before, last) = jnp.minimum(self._z(interval.lines) ** 2, (self.lam / 2) ** 2), parts
        carried = jnp.sum(before.lines.moves(last.lines) * (1 / self.noise))
        if last.squares is not None:
            carried += last.squares
        return Cost(jnp.sum(own), jnp.array(True), carried)

    def squared_moves(self, left: _Sums, right: _Sums, fit: Any) -> Array:
        return (left.lines.moves(right.lines) / self.noise).ravel()

    def refit(self, interval: _Sums) -> _Fit:
        return _Fit(interval.lines, jnp.zeros_like(self.noise))

    def _shrunk(self, lines: Lines, z: Array) -> _Fit:
        """The lines whose `_z` this is."""
        level, slope = z * jnp.sqrt(safe_divide(self.noise, jnp.stack([lines.size, lines.spread])))
        moved = lines._replace(
            level=self.baseline.at(lines.time) + level, slope=self.baseline.slope + slope
        )
        return _Fit(moved, jnp.zeros_like(self.noise))

    def shrunk(self, interval: _Sums) -> _Fit:
        z = group_shrink(self._z(interval.lines)[None], self.lam / 2)[0]
        return self._shrunk(interval.lines, z)

    def split(self, left: _Sums, right: _Sums) -> Split:
        if self.mode.literal:  # a group lasso, which ties each level and slope to the other side's
            z, threshold = jnp.stack([self._z(left.lines), self._z(right.lines)]), self.zeta / 2
            paid = jnp.minimum(jnp.hypot(*z), threshold)
            objective = jnp.sum(paid * (2 * jnp.hypot(*z) - paid) - left.lines.moves(right.lines))
            first, second = map(self._shrunk, (left.lines, right.lines), group_shrink(z, threshold))
            return Split(first, second, objective, jnp.array(True))
        gains = jnp.maximum(self.squared_moves(left, right, None) - (self.zeta / 2) ** 2, 0)
        sides = self.sharpen(self.refit(left), self.refit(right), left.lines.size)
        return Split(*sides, -jnp.sum(gains), jnp.array(True))

    def _kept(self, left: Lines, right: Lines) -> Array:
        """The share of each column's difference that the garrote of the mean model leaves."""
        if not self.has_adaptive_test:
            return jnp.ones_like(self.noise)
        squares = left.moves(right) / self.noise
        cut = best_threshold(self.null, squares.ravel())
        return jnp.maximum(1 - safe_divide(cut, jnp.max(squares, axis=0)), 0)

    def sharpen(self, left: _Fit, right: _Fit, size: Array) -> tuple[_Fit, _Fit]:
        """The two are also told to meet, if they nearly do."""
        sides = left.lines, right.lines
        both, kept, pull = Lines.join(*sides), self._kept(*sides), self._pull(*sides)

        def toward(lines: Lines) -> _Fit:
            level = lines.level + (1 - kept) * (both.at(lines.time) - lines.level)
            slope = lines.slope + (1 - kept) * (both.slope - lines.slope)
            return _Fit(lines._replace(level=level, slope=slope), pull * (kept > 0))

        return toward(left.lines), toward(right.lines)

    def _pull(self, left: Lines, right: Lines) -> Array:
        """The end of a line through m even rows has four times the variance of its middle."""
        return left.size * safe_divide(right.size, left.size + right.size) / (4 * self.noise)

    def _unmet(self, left: _Fit, right: _Fit, times: Array, most: float) -> Array:
        gap = right.lines.at(times) - left.lines.at(times)
        return jnp.sum(jnp.minimum(gap * gap * left.pull, most), axis=-1)

    def contrast(self, left: _Fit, right: _Fit, rows: Array, weights: Array, share: Array) -> Array:
        now = rows[:, -2:-1]
        before, after = left.lines.at(now), right.lines.at(now)
        direction = (after - before) * (2 / self.noise)
        away = self._damp(rows[:, :-2]) - (before + after) / 2
        own = jnp.sum(weights * away * direction, axis=1)
        first, second = (
            safe_divide(1.0, lines.size) + safe_divide((now - lines.time) ** 2, lines.spread)
            for lines in (left.lines, right.lines)
        )
        leverage = jnp.where(share[:, None] > 0, first, second) * (left.pull > 0)
        usual = self.null.freedom / self.null.columns
        own += 2 * jnp.sign(share) * jnp.sum(jnp.minimum(leverage, 0.5) * weights, axis=1) * usual
        later, sooner = (self._unmet(left, right, at, _MEETING[0]) for at in (rows[:, -1:], now))
        return own + later - sooner

    def profile(self, left: _Sums, right: _Sums, raw: Array, chosen: tuple[_Sums, _Sums]) -> Array:
        kept = self._kept(chosen[0].lines, chosen[1].lines) > 0
        pull = self._pull(left.lines, right.lines) * kept
        fits = _Fit(left.lines, pull), _Fit(right.lines, pull)
        gain = jnp.sum(left.lines.moves(right.lines) * kept / self.noise)
        return (gain - self._unmet(*fits, self._times(raw), _MEETING[1])) / self.null.top

    def estimate(self, interval: _Sums) -> Line:
        lines = interval.lines
        intercept = self.center + self.scale * lines.at(jnp.zeros_like(self.pace))
        slope = (self.scale * lines.slope + self.drift) * self.pace
        return Line(slope, intercept)

    def z_scores(self, left: _Sums, right: _Sums) -> Array:
        """For each column, the larger move of its level and its slope."""
        plain = [
            side.lines._replace(
                level=self._undo(side.lines.level), slope=self._undo(side.lines.slope)
            )
            for side in (left, right)
        ]
        return largest_of((plain[0].moves(plain[1]) / self._marginal).T, 2.0)
