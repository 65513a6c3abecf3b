"""Changes in sparse regression coefficients."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import pick, ratio
from .._solvers.lasso import Quadratic, group_lasso, lasso
from .._solvers.least_squares import on_support, with_errors
from .._solvers.loops import count_up
from . import _noise
from ._engine import (
    HALO,
    Calibration,
    Cost,
    Engine,
    Mode,
    Rows,
    Sample,
    Segments,
    Split,
    static,
)
from ._protocol import Model, Shape

# Up to this many rows per column, masking the shared rows beats one Gram matrix per interval.
_ROWS_PER_COLUMN = 8
# A lone residual keeps at most this many noise variances, or this many times its neighbours'.
_RESIDUAL_CAP = 9.0
_NEIGHBOUR_FACTOR = 4.0
# A row this many noise deviations from both sides' fits says nothing about the split.
_ABSURD = 1e4
# Predictors are wild past this many standard deviations.
LEVERAGE = 6.0
# The first search takes this share of y's variance as noise; later rounds correct it.
_FIRST_NOISE = 0.3
# The noise level never falls below this times p / n times y's variance. Below it the lasso
# interpolates short intervals, converges slowly and tells nothing apart.
_NOISE_FLOOR = 0.02
# A coefficient within this factor of the bar for keeping it may be noise. A smaller factor raised
# false alarms where no predictor matters; a larger one lost weak changes.
_DOUBT = 1.5
# A selected predictor biases the residuals' autocorrelation as much as this many fitted means,
# times its own autocorrelation. Without it, AR(1) noise at p = n / 2 raised 35% false alarms.
_SLOW_SELECTION = 1.5
# A refit keeps coefficients whose squared z score exceeds this times log p, and reselects so often.
_KEEP = 1.5
_REFITS = 3
# A selected coefficient bends toward a row this many times as far as a fixed one would.
_SELECTION_LEVERAGE = 2.5
# The group lasso shrinks a little less than the lasso. This and the three constants above gave the
# smallest location errors on weak changes with p near the length of a segment.
_ZETA = 0.8
# The lasso stops at this squared optimality residual, in noise variances.
_TOLERANCE = 3e-2


class Linear(Model):
    """What models with a coefficient per column share. Parameters end with the intercept."""

    needs_y: ClassVar[bool] = True
    intercept: bool

    def min_size(self, n: int, p: int) -> int:
        """Enough rows to pick a few coefficients out of p."""
        return max(min(5 + round(2 * math.log(p)), n // 3), 2)

    def _restore(self, params: Any, offset: np.ndarray, unit: np.ndarray) -> Any:
        return unscale(params, offset, unit, np)

    def _report(self, params: Any) -> tuple[Any, Any]:
        return params[..., :-1], params[..., -1]


def unscale(params: Any, center: Any, scale: Any, xp: Any = jnp) -> Any:
    """Coefficients and intercept fitted to (rows - center) / scale, in the units of the rows."""
    slopes = params[..., :-1] * (scale[-1] / scale[:-1])
    level = center[-1] + scale[-1] * params[..., -1] - slopes @ center[:-1]
    return xp.concatenate([slopes, level[..., None]], axis=-1)


def leverage_weights(padded: Array) -> Array:
    """Weights that tame a lone wild predictor, for standardised rows with their context."""
    wildest = jnp.max(padded[:, :-1] ** 2, axis=1)
    return _noise.isolation_weights(wildest, LEVERAGE**2, _NEIGHBOUR_FACTOR)


def default_lambda(p: int) -> float:
    """Twice the threshold sqrt(log p), which lets few of p idle predictors in."""
    return 2 * math.sqrt(math.log(p))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regression(Linear):
    """Changes in the linear regression of y on X. p may exceed the length of a segment.

    On m rows the estimate minimises sum (y - x'beta - b)^2 + lambda sqrt(m) |beta|_1, a lasso
    (Li, Wang and Rinaldo, 2023, section 3.2). `intercept=False` drops b, as the paper does.
    `fit` and `loss` hold the parameters as one vector (p + 1,) that ends with b.
    """

    intercept: bool = static(True)

    def fit(self, X: Array, y: Array | None, weights: Array) -> Array:
        """Weighted least squares, with no shrinkage."""
        assert y is not None
        design = jnp.column_stack([X, jnp.full_like(y, self.intercept)])
        root = jnp.sqrt(weights)
        return jnp.linalg.lstsq(root[:, None] * design, root * y)[0]

    def loss(self, params: Array, X: Array, y: Array | None) -> Array:
        """Each row's squared residual."""
        assert y is not None
        return (y - X @ params[:-1] - params[-1]) ** 2

    def _shape(self, rows: int, width: int) -> Shape:
        grid = 20 if rows <= 512 else 40
        if rows <= _ROWS_PER_COLUMN * width:
            return Shape(grid, 160, sums=0, work=2 * rows + 8 * width, candidates=8)
        return Shape(grid, 640, sums=(width + 1) ** 2, work=2 * (width + 4) ** 2, candidates=8)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        return RegressionEngine(
            **Engine.neutral(width, dtype, mode),
            intercept=self.intercept,
            variance=jnp.ones((), dtype),
            persistence=jnp.zeros(width - 1, dtype),
            segments=None,
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.full(width, self.intercept), np.ones(width, bool)


class _Problem(NamedTuple):
    """Least squares on one interval, with the intercept profiled out."""

    quadratic: Quadratic
    size: Array
    means: Array  # of X and y
    squares: Array  # of y about its mean
    rounding: Array  # the optimality residual that rounding error alone can cause

    def complete(self, slopes: Array) -> Array:
        """Append the intercept that goes with these slopes."""
        return jnp.append(slopes, self.means[-1] - self.means[:-1] @ slopes)


def _residuals(params: Array, rows: Array) -> Array:
    return rows[..., -1] - jnp.sum(rows[..., :-1] * params[..., :-1], axis=-1) - params[..., -1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class RegressionEngine(Engine):
    """Regression on one series. An interval is `Rows`, or the Gram matrix of (x, y, 1)."""

    calibration: ClassVar[Calibration] = Calibration(-0.33, 0.16, 2.01)
    reweighs: ClassVar[bool] = True
    stricter_up_to: ClassVar[int] = 1  # a split already pays the threshold on each real coefficient

    intercept: bool = static()
    variance: Array  # of one residual
    persistence: Array  # (p,): each predictor's autocorrelation
    segments: Segments | None  # the fit against which outliers are judged

    def anchor(self, sample: Sample) -> Self:
        return self.replace(center=_noise.rough_center(sample) * self.intercept)

    def prepare(self, sample: Sample, capacity: int) -> Self:
        center, scale = _noise.locate(sample, LEVERAGE, self.intercept)
        p = len(center) - 1
        lam = jnp.full_like(self.lam, default_lambda(p))
        points = jnp.full(capacity, sample.n, jnp.int32)
        engine = self.replace(
            center=center,
            scale=scale,
            lam=lam,
            zeta=_ZETA * lam,
            noise=jnp.full_like(lam, _FIRST_NOISE),
            segments=Segments(
                points, jnp.zeros((capacity + 1, p + 1), lam.dtype), None, jnp.int32(0)
            ),
        )
        count = jnp.sum(sample.valid, dtype=lam.dtype)
        if self.mode.robust:
            X = jnp.clip(engine.standardise(sample.rows)[..., :-1], -LEVERAGE, LEVERAGE)
            X = jnp.where(sample.valid[..., None], X, 0)
            engine = engine.replace(persistence=_noise.autocorrelation(X, count, 0 * count))
        return engine.replace(null=engine._null(count))

    def _null(self, dof: Array) -> Any:
        null = _noise.thresholded_null(self.lam / 2, len(self.center) - 1, dof)
        return null._replace(mean=null.mean + self.intercept, bulk=null.bulk + self.intercept)

    def calibrate(self, sample: Sample, segments: Segments) -> Self:
        engine = self.replace(segments=segments)
        rows, weights = engine.clean_sample(sample)
        residuals = _residuals(pick(segments.fits, segments.holding(sample.index)), rows)
        residuals *= jnp.sqrt(weights)
        count, p = jnp.sum(sample.valid, dtype=rows.dtype), rows.shape[-1] - 1
        selected = jnp.sum(segments.live[:, None] & (segments.fits[:, :-1] != 0))
        changes, rho = segments.count * count / sample.n, jnp.zeros_like(count)
        if self.mode.robust:
            # A slow predictor, once selected, soaks up slow noise much as a fitted mean does.
            soaked = _SLOW_SELECTION * jnp.mean(self.persistence) * selected * count / sample.n
            rho = _noise.autocorrelation(residuals[..., None], count, changes, soaked)[0]
        # A coefficient's noise is that of predictor times residual.
        inflation = jnp.mean(_noise.long_run(rho * self.persistence))
        # Coefficients that barely passed may be noise, so what they explain counts as noise.
        lengths = jnp.diff(segments.points, prepend=0, append=sample.n)
        explained = segments.fits[:, :-1] ** 2 * lengths[:, None]
        doubtful = explained < _DOUBT * _KEEP * math.log(p) * self.noise
        doubt = jnp.sum(jnp.where(doubtful, explained, 0)) / sample.n
        spent = jnp.sum(~doubtful & (explained > 0)) * inflation
        kept = jnp.maximum(1 - (spent + segments.count + 1) / sample.n, 0.2).astype(rows.dtype)
        floor = _NOISE_FLOOR * p / sample.n + 2 * jnp.finfo(rows.dtype).eps * sample.n
        variance = jnp.maximum((jnp.sum(residuals**2) / count + doubt) / kept, floor).astype(
            rows.dtype
        )
        null = self._null(count * kept)
        if not self.mode.robust:
            return engine.replace(noise=variance, variance=variance, null=null)

        leverage = weights * jnp.sum(rows[..., :-1] ** 2, axis=-1)
        energy = residuals**2
        uneven = ratio(jnp.sum(leverage * energy) * count, jnp.sum(leverage) * jnp.sum(energy))
        noise = variance * inflation * jnp.maximum(uneven, 1)
        if self.intercept:
            top = jnp.maximum(variance * _noise.long_run(rho) / noise, 1)
            null = null._replace(mean=null.mean + top - 1, top=top)
        # The lasso can fit any one row, so a burst counts in full.
        spike = _noise.burst(energy / noise, 1.0, 3) * 3
        return engine.replace(noise=noise, variance=variance, null=null._replace(spike=spike))

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        if not self.mode.robust:
            return super().clean(raw, index)
        assert self.segments is not None
        padded = self.standardise(raw)
        holder = self.segments.holding(index[0] + jnp.arange(-HALO, len(index) + HALO))
        energy = _residuals(pick(self.segments.fits, holder), padded) ** 2
        fit = _noise.isolation_weights(energy, _RESIDUAL_CAP * self.variance, _NEIGHBOUR_FACTOR)
        # Squared, so that the wilder a row is, the less it counts.
        return padded[HALO:-HALO], jnp.minimum(fit, leverage_weights(padded)) ** 2

    def contrast(self, left: Array, right: Array, raw: Array, share: Array) -> Array:
        padded = self.standardise(raw)
        sides = []
        for params, own in ((left, share), (right, -share)):
            leverage = jnp.clip(own * _SELECTION_LEVERAGE * jnp.sum(params != 0), 0, 0.5)
            sides.append(jnp.abs(_residuals(params, padded[HALO:-HALO])) / (1 - leverage))
        if not self.mode.robust:
            return (sides[0] ** 2 - sides[1] ** 2) / self.noise
        # Huber's loss, which grows linearly past the cap.
        inner = [jnp.minimum(side, jnp.sqrt(_RESIDUAL_CAP * self.variance)) for side in sides]
        first, second = (near * (2 * side - near) for near, side in zip(inner, sides, strict=True))
        # Far past the cap on both sides, the difference is only rounding error.
        sane = jnp.minimum(*sides) < _ABSURD * jnp.sqrt(self.variance)
        return jnp.where(sane, first - second, 0) * leverage_weights(padded) / self.noise

    def _problem(self, interval: Rows | Array) -> _Problem:
        if isinstance(interval, Rows):
            rows, weights = interval
            X, size, sums = rows[:, :-1], jnp.sum(weights), weights @ rows
            cross, squares = (weights * rows[:, -1]) @ rows, weights @ rows**2
            means = ratio(sums, size) * self.intercept

            def product(slopes: Array) -> Array:
                return (weights * (X @ slopes - means[:-1] @ slopes)) @ X

        else:
            size, sums = interval[-1, -1], interval[-1, :-1]
            cross, squares = interval[-2, :-1], jnp.diagonal(interval)[:-1]
            means = ratio(sums, size) * self.intercept
            gram = interval[:-2, :-2] - jnp.outer(sums[:-1], means[:-1])

            def product(slopes: Array) -> Array:
                return gram @ slopes

        eps = jnp.finfo(sums.dtype).eps
        cross, spread = cross - sums * means[-1], squares - sums * means
        # A column that is constant here has only rounding error left, and is kept out.
        spread = jnp.where(spread > 64 * eps * squares, spread, 0)
        lost = jnp.sum(jnp.where(spread > 0, ratio(squares, spread), 0)[:-1])
        rounding = (8 * eps) ** 2 * squares[-1] * (1 + lost)
        return _Problem(
            Quadratic(product, cross[:-1], spread[:-1]), size, means, cross[-1], rounding
        )

    def _tolerance(self, problem: _Problem) -> Array:
        return problem.rounding + (0 if self.mode.literal else _TOLERANCE * self.noise)

    def _weight(self, problem: _Problem) -> Array:
        return self.lam * jnp.sqrt(self.noise * problem.size)

    def cost(self, interval: Rows | Array, last: Any) -> Cost:
        problem = self._problem(interval)
        weight, tolerance = self._weight(problem), self._tolerance(problem)
        slopes, image, converged = lasso(problem.quadratic, weight, tolerance)
        loss = problem.squares + slopes @ (image - 2 * problem.quadratic.linear)
        return Cost(loss / self.noise, converged)

    def split(self, left: Rows | Array, right: Rows | Array) -> Split:
        """A group lasso in sqrt(m) * beta, which ties each coefficient's two sides together."""
        sides = self._problem(left), self._problem(right)
        shrink = lax.rsqrt(jnp.maximum(jnp.stack([side.size for side in sides]), 1e-6))[:, None]

        def product(pair: Array) -> Array:
            slopes = pair * shrink
            return shrink * jnp.stack([s.quadratic.product(slopes[k]) for k, s in enumerate(sides)])

        linear = shrink * jnp.stack([side.quadratic.linear for side in sides])
        diagonal = shrink**2 * jnp.stack([side.quadratic.diagonal for side in sides])
        weight = self.zeta * jnp.sqrt(self.noise)
        tolerance = self._tolerance(sides[0]) + self._tolerance(sides[1])
        pair, image, converged = group_lasso(
            Quadratic(product, linear, diagonal), weight, tolerance
        )
        objective = sides[0].squares + sides[1].squares + jnp.sum(pair * (image - 2 * linear))
        objective += weight * jnp.sum(jnp.hypot(*pair))
        slopes = pair * shrink
        return Split(
            sides[0].complete(slopes[0]), sides[1].complete(slopes[1]), objective, converged
        )

    def refit(self, interval: Rows | Array) -> Array:
        """Least squares on what the lasso selects, then again on what stands out in that fit."""
        problem = self._problem(interval)
        quadratic, limits = problem.quadratic, jnp.finfo(problem.size.dtype)
        cut = _KEEP * math.log(len(quadratic.linear)) * self.noise * quadratic.diagonal

        def solve(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, image = last
            pull = quadratic.linear - image + quadratic.diagonal * slopes
            barred = jnp.where(k == 1, slopes == 0, pull**2 <= cut)
            weight = jnp.where(k == 0, self._weight(problem), barred * limits.max**0.5)
            return lasso(quadratic, weight, self._tolerance(problem))[:2]

        zero = jnp.zeros_like(quadratic.linear)
        return problem.complete(count_up(0, 1 + _REFITS, solve, (zero, zero))[0])

    def estimate(self, interval: Rows | Array) -> Array:
        slopes = self.refit(lax.stop_gradient(interval))[:-1]
        problem = self._problem(interval)
        slopes = on_support(problem.quadratic, slopes != 0, slopes)
        return unscale(problem.complete(slopes), self.center, self.scale)

    def z_scores(self, left: Rows | Array, right: Rows | Array) -> Array:
        """Least squares on both sides, over the predictors that either side selects."""
        sides = self._problem(left), self._problem(right)
        support = ((self.refit(left) != 0) | (self.refit(right) != 0))[:-1]
        (before, first), (after, second) = (with_errors(s.quadratic, support) for s in sides)
        return jnp.where(support, (after - before) * lax.rsqrt(self.noise * (first + second)), 0)

    def raw_units(self) -> tuple[Array, Array]:
        variance = self.noise * self.scale[-1] ** 2
        return variance, jnp.sqrt(variance * jnp.mean(self.scale[:-1] ** 2))
