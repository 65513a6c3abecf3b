"""Changes in a sparse mean."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._noise.adaptive_test import best_threshold
from .._noise.law import SILENCE, Terms, unspent
from .._noise.levels import QUIETEST
from .._noise.null import Gain
from .._noise.scale import rough_center
from .._solvers.arrays import gather, quotient, safe_divide
from .._solvers.columns import Real
from .._solvers.lasso import group_shrink
from .._solvers.loops import choose
from .._solvers.series import Sample
from ._engine import Cost, Engine, Mode, Segments, Split
from ._protocol import Estimates, Model, Shape, flattened

# The soft threshold is sqrt(log(1 + (p - 1) / this)): near zero for a few columns, where it would
# only cost power, and growing like the largest of p noise terms.
_DENSE_COLUMNS = 60
_MIN_SIZE = 3


def default_lambda(p: Array | int) -> Array:
    """Twice the soft threshold for p means."""
    return 2 * jnp.sqrt(jnp.log1p((p - 1) / _DENSE_COLUMNS))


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
    _by_column: ClassVar[bool] = True
    _levels: ClassVar[bool] = True
    _step: ClassVar[int] = 8

    def fit(self, X: Array, y: Array | None, weights: Array) -> Array:
        """The weighted mean of the rows."""
        return weights @ X / jnp.sum(weights)

    def loss(self, params: Array, X: Array, y: Array | None) -> Array:
        """Each row's squared distance to the mean."""
        return jnp.sum((X - params[None]) ** 2, axis=1)

    def min_size(self, n: int, p: int) -> int:
        """Three rows, or fewer in a very short series."""
        return min(_MIN_SIZE, max(n // 4, 1))

    def _shape(self, rows: int, width: int) -> Shape:
        bare = min(max(int(1.75 * math.sqrt(rows)), 40), 128)
        grid = min(bare, 64)
        if rows <= 4096:  # a table over few columns costs little beside the rest
            grid = max(grid, int(160 / math.sqrt(width)))
        return Shape(
            grid,
            2048,
            sums=width,
            work=4 * width,
            candidates=16,
            run=8,
            growth=4,
            bare=bare if rows > 64 else 0,
            closed_form=True,
        )

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        zero = jnp.zeros(width, dtype)
        fields: dict[str, Any] = Engine.neutral(width, dtype, mode) | {"noise": zero + 1}
        return MeanEngine(**fields, baseline=zero)

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _trimmed(self, params: Any, p: int) -> Any:
        return params[..., :p]

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        return params * unit + offset

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        return flattened({"mean": fits.params}, names)

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        return fit.params, np.nan


class Sums(NamedTuple):
    """An interval of the mean model."""

    size: Array  # the sum of the weights: one, or one per column
    total: Array  # (p,)
    squares: Array | None  # only where the absolute cost matters

    @property
    def mean(self) -> Array:
        """The columns' means, zero where there is no cell."""
        return self.total * safe_divide(1.0, self.size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColumnEngine(Engine):
    """What engines share whose columns are series of their own. `noise` has an entry for each."""

    per_column: ClassVar[bool] = True

    @property
    def reweighs(self) -> bool:
        """Rows of unequal weight can be compared only as residuals."""
        return self.prior is not None

    def residual_floor(self, segments: Segments, n: Array) -> Array:
        return jnp.full_like(self.lam, QUIETEST)

    @property
    def has_adaptive_test(self) -> bool:
        return len(self.center) > 1

    def _damp(self, values: Array) -> Array:
        return values if self.factors is None else self.factors.damp(values)

    def _undo(self, values: Array) -> Array:
        return values if self.factors is None else self.factors.undo(values)

    @property
    def _marginal(self) -> Array:
        """`noise` with the common factors left in."""
        return self.noise if self.factors is None else self.noise * self.factors.lift

    def _damped(self, rows: Array) -> Array:
        """`_damp` for many rows. Most series have no factors, and are spared two products."""
        if self.factors is None:
            return rows
        return choose(jnp.any(self.factors.damping > 0), lambda: self._damp(rows), lambda: rows)

    def _terms(self, floor: Array, fitted: Array, n: Array) -> Terms:
        """For columns with this least variance, to each of which so many numbers are fitted."""
        kept = unspent(fitted, n, floor.dtype)
        columns = Real(len(floor), self.variables).number
        used = (1 - kept) * (1 - 0.6 * columns**-0.2) ** 2
        return Terms(floor=floor, kept=kept, used=used, linear=slice(None))

    def raw_units(self) -> tuple[Array, Array]:
        variance = jnp.mean(self._marginal * self.scale**2)
        return variance, jnp.sqrt(variance)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MeanEngine(ColumnEngine):
    """The mean model on one series."""

    baseline: Array  # (p,): the mean of the whole series, about which means are sparse

    def _observed(self, values: Array) -> Array:
        return jnp.where(values == values, values, 0) if self.mode.missing else values

    def anchor(self, sample: Sample) -> Self:
        center = rough_center(sample)
        return self.replace(center=center, baseline=-center)

    def prepare(self, sample: Sample) -> Self:
        lam = default_lambda(self.real.number) + 0 * self.lam
        return self.replace(center=rough_center(sample), lam=lam, zeta=lam)

    def begin(self, whole: Sums) -> Self:
        return self.replace(baseline=whole.mean)

    def gain(self, rows: Array) -> Gain:
        real = self.real
        return Gain(real.size, self.lam / 2, real.number, padding=real)

    def scores(self, fits: Array, holder: Array, rows: Array) -> Array:
        return self._damped(rows) - gather(fits, holder)

    def residuals(self, fits: Array, holder: Array, rows: Array) -> Array:
        return self._observed(self.scores(fits, holder, rows))

    def jumps(self, fits: Array) -> Array:
        return jnp.diff(fits, axis=0)

    def score_sums(self, fit: Array, interval: Sums) -> tuple[Array, Array]:
        return interval.total - interval.size * fit, interval.size

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        sizes = segments.lengths[:, None].astype(rows.dtype)
        if self.guard is not None:
            middles = jnp.append(segments.points, n) - ((segments.lengths + 1) >> 1)
            sizes *= jnp.minimum(
                gather(self.guard.weights, quotient(middles, self.guard.stretch)), 1
            )
        squares = jnp.max(jnp.where(segments.live[:, None], sizes * segments.fits**2, 0), axis=0)
        # Below this variance, rounding error in means of this size would be a change.
        floor = (4 * jnp.finfo(rows.dtype).eps) ** 2 * squares + SILENCE
        return self._terms(floor, segments.count + 1, n)

    def summarise(self, rows: Array, weights: Array) -> Sums:
        size = weights @ (rows == rows) if self.mode.missing else jnp.sum(weights)
        rows = self._observed(rows)
        squares = weights @ jnp.sum(rows**2, axis=1) if self.mode.literal else None
        return Sums(size, self._damp(weights @ rows), squares)

    def contrast(
        self, left: Array, right: Array, rows: Array, weights: Array, share: Array
    ) -> Array:
        direction = self._damp(2 * (right - left) / self.noise)
        own = jnp.sum(
            weights * self._observed(rows - self._undo((left + right) / 2)) * direction, 1
        )
        # A column that `sharpen` picked out of the noise has up to two degrees of freedom.
        fitted = jnp.minimum(2 * self.real.mean((left != right).astype(rows.dtype)), 1)
        return own + 2 * share * fitted * self.null.freedom

    def _z(self, interval: Sums) -> Array:
        return jnp.sqrt(jnp.maximum(interval.size, 0)) * (
            (interval.mean - self.baseline) * lax.rsqrt(self.noise)
        )

    def cost(self, interval: Sums, parts: tuple[Sums, Sums]) -> Cost:
        """The scatter about the interval's mean, plus what the soft threshold gives away.

        The scatter is built up a cell at a time (Welford's update). The shorter formula, squares
        minus the squared sum, loses small changes beside large ones in float32.
        """
        z = self._z(interval)
        own = jnp.sum(jnp.minimum(z * z, (self.lam / 2) ** 2))
        before, last = parts
        apart = before.total * last.size - last.total * before.size
        sizes = before.size * last.size * interval.size
        carried = jnp.sum(
            jnp.where(sizes > 0, safe_divide(apart, sizes) * apart, 0) * (1 / self.noise)
        )
        if last.squares is not None:
            carried += last.squares - last.total @ last.mean
        return Cost(own, jnp.array(True), carried)

    def squared_moves(self, left: Sums, right: Sums, fit: Array) -> Array:
        """The columns' own, and those of the common factors that stand out alone."""
        z = self._apart(left, right) * lax.rsqrt(self.noise)
        if self.factors is None:
            return z**2
        shared = (self.factors.directions @ z) ** 2 * (self.factors.damping > 0) / self.null.top
        return jnp.append(z**2, jnp.where(shared > 4 * jnp.log(self.null.columns), shared, 0))

    def split(self, left: Sums, right: Sums) -> Split:
        """In closed form: shrink each column's pair of z scores toward zero."""
        z = jnp.stack([self._z(left), self._z(right)])
        both = Sums(left.size + right.size, left.total + right.total, None)
        apart = self._apart(left, right) ** 2 / self.noise
        joint, single = jnp.sqrt(jnp.sum(z * z, axis=0)), jnp.abs(self._z(both))
        threshold = self.zeta / 2
        # The gain over no split, arranged so that a far-off baseline does not cancel it away.
        gain = jnp.where(
            single > threshold,
            apart * (1 - safe_divide(self.zeta, joint + single)),
            jnp.maximum(joint - threshold, 0) ** 2,
        )
        shrunk = group_shrink(z, threshold)
        sides = [
            self.baseline + side * jnp.sqrt(safe_divide(self.noise, interval.size))
            for side, interval in zip(shrunk, (left, right), strict=True)
        ]
        return Split(sides[0], sides[1], -jnp.sum(gain), jnp.array(True))

    def refit(self, interval: Sums) -> Array:
        return jnp.where(interval.size > 0, interval.mean, self.baseline)

    def shrunk(self, interval: Sums) -> Array:
        z = group_shrink(self._z(interval)[None], self.lam / 2)[0]
        return self.baseline + z * jnp.sqrt(safe_divide(self.noise, interval.size))

    def sharpen(self, left: Array, right: Array, size: Array) -> tuple[Array, Array]:
        """Breiman's garrote: it drops small differences and leaves large ones almost whole.

        Its threshold is that of the test that sees the change best.
        """
        if not self.has_adaptive_test:
            return left, right
        middle, half = (left + right) / 2, (right - left) / 2
        squares = 4 * size * half**2 / self.noise
        kept = jnp.maximum(1 - safe_divide(best_threshold(self.null, squares), squares), 0)
        return middle - kept * half, middle + kept * half

    def _apart(self, first: Sums, second: Sums) -> Array:
        size = safe_divide(first.size * second.size, first.size + second.size)
        return jnp.sqrt(jnp.maximum(size, 0)) * (second.mean - first.mean)

    def estimate(self, interval: Sums) -> Array:
        return jnp.where(interval.size > 0, self.center + self.scale * interval.mean, jnp.nan)

    def z_scores(self, left: Sums, right: Sums) -> Array:
        z = self._apart(left, right)
        return self._undo(z) * lax.rsqrt(self._marginal)
