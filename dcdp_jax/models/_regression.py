"""Changes in sparse regression coefficients."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._noise.law import Terms, unspent
from .._noise.local_scale import Layout
from .._noise.null import Gain
from .._noise.scale import locate, rough_center
from .._solvers.arrays import (
    anew,
    barrier,
    bounded,
    diagonal_of,
    exceeds,
    gather,
    indices,
    safe_divide,
    stacked,
)
from .._solvers.columns import FEW, Real, narrowed
from .._solvers.lasso import Quadratic, group_lasso, lasso
from .._solvers.least_squares import on_support, with_errors
from .._solvers.loops import fori_loop
from .._solvers.series import RUN, Sample, Series
from ._baseline import about_whole_fit
from ._engine import TOLERANCE, Calibration, Cost, Engine, Mode, Rows, Segments, Split, static
from ._protocol import Estimates, Model, Shape, flattened

# Up to this many rows per column, masking the shared rows beats one Gram matrix per interval.
_ROWS_PER_COLUMN = 8
# A refit takes so many steps that the matrix repays its making, up to this many predictors.
_FORMED = 128
# The first search takes this share of y's variance as noise; later rounds correct it.
_FIRST_NOISE = 0.3
# With under this many rows per predictor a lasso can fit most of any y, and to no purpose. Such an
# interval is shrunk as if the noise variance were at least the second times p / n of y's.
_INTERPOLATING = (2.0, 0.02)
# A coefficient within this factor of the bar for keeping it may be noise. A smaller factor raised
# false alarms where no predictor matters; a larger one lost weak changes.
_DOUBT = 1.5
# A refit keeps coefficients whose squared z score exceeds this times log p, and reselects so often.
_KEEP = 1.5
_REFITS = 3
_LEAST_WEIGHT = 2.0**-16  # of a side whose rows are all set aside, which would divide by zero
# The group lasso shrinks a little less than the lasso. This and the two constants above gave the
# smallest location errors on weak changes with p near the length of a segment.
_ZETA = 0.8


class Linear(Model):
    """What models with a coefficient per column share. Parameters end with the intercept."""

    needs_y: ClassVar[bool] = True
    _by_column: ClassVar[bool] = True
    intercept: bool

    def min_size(self, n: int, p: int) -> int:
        """Enough rows to pick a few coefficients out of p."""
        return max(min(5 + round(2 * math.log(p)), n // 3), 2)

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        return unscale(params, offset, unit)

    def _report(self, params: Any) -> Estimates:
        return Estimates(params[..., :-1], params[..., -1], {})

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        return {"intercept": fits.intercepts} | flattened({"coef": fits.params}, names)

    def _moments(self, eta: Any) -> tuple[Any, Any]:
        """The mean of y, and its variance but for a factor."""
        return eta, 1

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        expected = np.full(rows.shape, np.nan)
        expected[:, -1] = self._moments(rows[:, :-1] @ fit.params + fit.intercepts)[0]
        return expected, np.nan


def unscale(params: Any, center: Any, scale: Any) -> Any:
    """Coefficients and intercept fitted to (rows - center) / scale, in the units of the rows."""
    slopes = params[..., :-1] * (scale[-1] / scale[:-1])
    level = center[-1] + scale[-1] * params[..., -1] - slopes @ center[:-1]
    return params.__array_namespace__().concatenate([slopes, level[..., None]], axis=-1)


def largest_predictor(rows: Array) -> Array:
    """`Engine.leverage` for standardised rows that end with y."""
    return jnp.max(jnp.abs(rows[:, :-1]), axis=1, keepdims=True)


def has_few_predictors(p: Any, rows: Any) -> Any:
    """Whether a segment is long enough for an estimate that selects nothing."""
    least = _ROWS_PER_COLUMN * p  # a count that is traced is over `FEW`
    return rows >= (min(least, p * p + 2) if isinstance(p, int) else least)


def default_lambda(p: Array | int) -> Array:
    """Twice the threshold sqrt(log p), which lets few of p idle predictors in."""
    return 2 * jnp.sqrt(jnp.log(p))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regression(Linear):
    """Changes in the linear regression of y on X. p may exceed the length of a segment.

    On m rows the estimate minimises sum (y - x'beta - b)^2 + lambda sqrt(m) |beta|_1, a lasso
    (Li, Wang and Rinaldo, 2023, section 3.2). `intercept=False` drops b, as the paper does.
    `fit` and `loss` hold the parameters as one vector (p + 1,) that ends with b.
    """

    intercept: bool = static(True)

    _step: ClassVar[int] = 8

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
            return Shape(grid, 160, sums=0, work=2 * rows + 8 * width, candidates=8, run=16)
        return Shape(
            grid, 640, sums=(width + 1) ** 2, work=2 * (width + 4) ** 2, candidates=8, run=16
        )

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        fields = Engine.neutral(width, dtype, mode)
        zeros = {"guess": fields["lam"], "base": fields["center"][:-1]}
        return RegressionEngine(**fields, **zeros, intercept=self.intercept)

    def _trimmed(self, params: Any, p: int) -> Any:
        return narrowed(params, p, has_y=True)

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.full(width, self.intercept), np.ones(width, bool)


class _Masked(NamedTuple):
    """The Gram matrix of weighted rows about their means, which is never formed."""

    design: Array  # X, and a column of ones
    turned: Array  # the transpose of X, by which a CPU multiplies a few vectors faster
    weights: Array  # (..., n)
    means: Array  # (..., p)


def _product(gram: _Masked | Array, slopes: Array) -> Array:
    """G b for the matrices and vectors of one interval, or of several along a first axis."""
    if not isinstance(gram, _Masked):
        return jnp.einsum("...ij,...j->...i", gram, slopes)
    fitted = slopes @ gram.turned
    sums = anew(gram.weights * fitted, fitted) @ gram.design
    return sums[..., :-1] - gram.means * sums[..., -1:]


class _Problem(NamedTuple):
    """Least squares on one interval, with the intercept profiled out."""

    linear: Array
    diagonal: Array
    size: Array
    means: Array  # of X and y
    squares: Array  # of y about its mean
    raw: Array  # the squares of X and y about zero
    gram: _Masked | Array

    @property
    def quadratic(self) -> Quadratic:
        """The problem in the slopes."""
        return Quadratic(functools.partial(_product, self.gram), self.linear, self.diagonal)

    @property
    def rounding(self) -> Array:
        """The optimality residual that rounding error alone can cause."""
        lost = jnp.sum(
            self.raw[..., :-1] / jnp.where(self.diagonal > 0, self.diagonal, jnp.inf), -1
        )
        return (8 * jnp.finfo(lost.dtype).eps) ** 2 * self.raw[..., -1] * (1 + lost)

    def complete(self, slopes: Array) -> Array:
        """Append the intercept that goes with these slopes."""
        return jnp.append(slopes, self.means[-1] - self.means[:-1] @ slopes)


def _on_both(work: Callable[[Any], Any], left: Any, right: Any, out_axes: Any = 0) -> Any:
    """`work` on two intervals at once. `Rows` share their rows."""
    if not isinstance(left, Rows):
        return jax.vmap(work)(stacked(*barrier((left, right))))
    weights = stacked(left.weights, right.weights)
    return jax.vmap(lambda own: work(Rows(left.rows, own)), out_axes=out_axes)(weights)


def _residuals(params: Array, rows: Array) -> Array:
    return rows[..., -1] - jnp.sum(rows[..., :-1] * params[..., :-1], axis=-1) - params[..., -1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class RegressionEngine(Engine):
    """Regression on one series. An interval is `Rows`, or the Gram matrix of (x, y, 1)."""

    calibration: ClassVar[Calibration] = Calibration(-1.35, 0.26, 2.51)
    adaptive_toll: ClassVar[int] = 1
    starts_blank: ClassVar[bool] = True

    intercept: bool = static()
    guess: Array  # the least noise variance by which an interval that could interpolate is shrunk
    base: Array  # (p,): the standardised slopes that `standardise` takes out of y

    @property
    def reweighs(self) -> bool:
        return True

    @property
    def has_adaptive_test(self) -> bool:
        return len(self.base) >= FEW

    @property
    def real(self) -> Real:
        return Real(len(self.base), self.variables)

    def standardise(self, raw: Array) -> Array:
        rows = super().standardise(raw)
        if self.mode.literal:
            return rows
        rest = bounded(rows[..., -1] - rows[..., :-1] @ self.base)
        return jnp.where(indices(rows.shape[-1]) < len(self.base), rows, rest[..., None])

    @property
    def _rounding(self) -> Array:
        """The variance that rounding error may have left in a standardised y."""
        sizes = 1 + (self.center / self.scale) ** 2
        return (2 * jnp.finfo(sizes.dtype).eps) ** 2 * (sizes[:-1] @ self.base**2 + sizes[-1])

    def anchor(self, sample: Sample) -> Self:
        return self.replace(center=rough_center(sample) * self.intercept)

    def prepare(self, sample: Sample) -> Self:
        center, scale = locate(sample, self.intercept)
        lam = jnp.full_like(self.lam, default_lambda(self.real.number))
        guess = (_INTERPOLATING[1] * self.real.number / sample.n).astype(lam.dtype)
        return self.replace(center=center, scale=scale, lam=lam, zeta=_ZETA * lam, guess=guess)

    def learn(self, series: Series, sample: Sample, layout: Layout) -> Self:
        engine = super().learn(series, sample, layout)
        if self.mode.literal:
            return engine
        summed = layout.rows > _ROWS_PER_COLUMN * len(self.center)
        engine = about_whole_fit(series, sample, engine, layout, summed)
        noise = _FIRST_NOISE * engine.noise
        if self.prior is not None:  # light rows make up most of y's variance
            noise /= jnp.mean(1 / gather(self.prior, sample.index), where=sample.valid)
        return engine.replace(noise=noise)

    def rebased(self, sample: Sample, whole: Rows | Array, dense: Array) -> Self:
        """A copy whose rows have lost their fit on this interval; a sparse one unless `dense`."""
        slopes = self._refit(whole, 1 - dense.astype(self.noise.dtype))[:-1]
        moved = self.replace(base=self.base + slopes)
        rest = sample._replace(rows=moved.standardise(sample.rows)[:, -1:])
        (shift,), (unit,) = locate(rest, self.intercept)
        unit = jnp.maximum(unit, jnp.sqrt(moved._rounding))
        return self.replace(
            center=self.center.at[-1].add(shift * self.scale[-1]),
            scale=self.scale.at[-1].multiply(unit),
            base=moved.base / unit,
        )

    def span(self, rows: Array) -> Array:
        """The costs hold squares of y, which may be as large as the predictors make it."""
        span = jnp.maximum(largest_predictor(rows), 1) * jnp.finfo(rows.dtype).eps ** -0.5 / 32
        return jnp.where(indices(rows.shape[1]) < rows.shape[1] - 1, jnp.inf, span)

    def gain(self, rows: Array) -> Gain:
        real = Real(rows.shape[1], self.variables, np.append(np.arange(len(self.base)), 0))
        return Gain(real.size, self.lam / 2, self.real.number, float(self.intercept), padding=real)

    def gauge(self, segments: Segments, whole: Any) -> tuple[Array, Array]:
        """The fits, and how much larger their residuals would be on rows that they had not seen.

        A fit with a coefficient for every second row would explain any rows, so the fit of the
        longest segment stands in for it. Wild rows leave fewer to fit, and are fitted by chance.
        """
        slopes = jnp.sum(segments.fits[:, :-1] != 0, axis=1, dtype=self.lam.dtype)
        lengths = segments.lengths.astype(slopes.dtype)
        size = jnp.sum(whole.weights) if isinstance(whole, Rows) else whole[-1, -1]
        n = jnp.sum(lengths)
        # In a very short series two wild rows are a large share, but no sign of more.
        counted = jnp.minimum(jnp.where(n <= RUN / 2, size + 2, size) / n, 1)
        plausible = exceeds(0.5 * counted**2 * lengths, slopes + 1)
        used = safe_divide(slopes, lengths)
        own = jnp.where(plausible, indices(len(used)), jnp.argmax(segments.lengths))
        fits, used = gather((segments.fits, used), own)
        return fits, 1 / (1 - jnp.minimum(used, 0.5))

    def residuals(self, fits: tuple[Array, Array], holder: Array, rows: Array) -> Array:
        params, factor = gather(fits, holder)
        return (factor * _residuals(params, rows))[:, None]

    def _guessed(self, rows: Array) -> Array:
        return jnp.where(exceeds(_INTERPOLATING[0] * self.real.number, rows), self.guess, 0)

    def residual_floor(self, segments: Segments, n: Array) -> Array:
        """What rounding could pass for. And a segment that could interpolate shows no noise."""
        shortest = jnp.min(jnp.where(segments.live, segments.lengths, n))
        summed = 2 * jnp.finfo(self.lam.dtype).eps * n.astype(self.lam.dtype)
        return self._rounding + summed + self._guessed(shortest)

    def leverage(self, rows: Array) -> Array:
        return largest_predictor(rows)

    def scores(self, fits: tuple[Array, Array], holder: Array, rows: Array) -> Array:
        return self.row_scores(gather(fits[0], holder), rows)

    def row_scores(self, params: Array, rows: Array) -> Array:
        return self.row_design(params, rows) * _residuals(params, rows)[:, None]

    def row_design(self, params: Array, rows: Array) -> Array:
        """Each predictor, and then 1."""
        return rows.at[:, -1].set(1)

    def parameter_moves(self, z: Array) -> Array:
        return z[:-1]

    def jumps(self, fits: tuple[Array, Array]) -> Array:
        return jnp.diff(fits[0], axis=0)

    def score_sums(self, gauged: tuple[Array, Array], interval: Array) -> tuple[Array, Array]:
        fit = gauged[0]
        sums = interval @ jnp.concatenate([-fit[:-1], jnp.ones_like(fit[:1]), -fit[-1:]])
        return jnp.append(sums[:-2], sums[-1]), interval[-1, -1]

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        p, design = self.real.number, rows.at[:, -1].set(1)
        # Coefficients that barely passed may be noise, so what they explain counts as noise.
        explained = segments.fits[:, :-1] ** 2 * segments.lengths[:, None]
        # A slow predictor can take up slow noise, as much as this many white ones.
        X = rows[:, :-1] * weights[:, None]
        energy = jnp.maximum(jnp.tensordot(X, X), jnp.finfo(X.dtype).eps)
        slow = jnp.minimum((jnp.tensordot(X[1:], X[:-1]) / energy) ** 2, 0.5)
        slow = (1 + slow) / (1 - slow)
        choice = jnp.minimum(p / 64, 1)  # the more there are to choose from, the more they take up
        # So can one whose kurtosis is above a normal's 3, by fitting a few rows.
        share, squares = safe_divide(weights, jnp.sum(weights)), design**2
        variances, fourth = share @ squares, jnp.tensordot(share[:, None] * squares, squares)
        peaked = fourth / jnp.maximum(jnp.sum(variances), 1) ** 2 * (p / 3)
        taken = (slow * jnp.clip(peaked, 1, 3)) ** choice
        doubtful = explained < _DOUBT * _KEEP * jnp.log(p) * self.noise * taken
        slopes, levels = slow * jnp.sum(~doubtful & (explained > 0)), segments.count + 1
        return Terms(
            shares=self.gain(rows).real.only(jnp.ones_like(rows[0])),
            variances=variances,
            floor=self.residual_floor(segments, n),
            kept=unspent(slopes + levels, n, rows.dtype),
            used=((levels / 6 + slopes * choice) / n).astype(rows.dtype),
            doubt=jnp.sum(jnp.where(doubtful, explained, 0)) / n,
            linear=slice(-1, None),
            multiplied=True,
            expected=slow,
        )

    def contrast(
        self, left: Array, right: Array, rows: Array, weights: Array, share: Array
    ) -> Array:
        def loss(params: Array, own: Array) -> Array:
            # A coefficient that was selected bends toward a row twice as far as a fixed one.
            leverage = jnp.clip(own * 2 * jnp.sum(params != 0), 0, 0.5)
            return (_residuals(params, rows) / (1 - leverage)) ** 2

        return weights[:, 0] * (loss(left, share) - loss(right, -share)) / self.noise

    def _means(self, sums: Array, size: Array) -> Array:
        return safe_divide(sums, size) if self.intercept else jnp.zeros_like(sums)

    def _problem(self, interval: Rows | Array) -> _Problem:
        if isinstance(interval, Rows):
            rows, weights = interval
            X, size, sums = rows[:, :-1], jnp.sum(weights), weights @ rows
            means, squares = self._means(sums, size), weights @ rows**2
            cross = (weights * rows[:, -1]) @ rows - sums * means[-1]
            gram: _Masked | Array = _Masked(
                *barrier((rows.at[:, -1].set(1), X.T)), weights, means[:-1]
            )
        else:
            size, sums, products = interval[-1, -1], interval[-1, :-1], interval[:-1, :-1]
            means, squares = self._means(sums, size), diagonal_of(products)
            scatter = products - sums[:, None] * means
            cross, gram = scatter[:, -1], scatter[:-1, :-1]

        eps, spread = jnp.finfo(sums.dtype).eps, squares - sums * means
        # A column that is constant here has only rounding error left, and is kept out.
        spread = jnp.where(spread > 64 * eps * squares, spread, 0)
        return _Problem(cross[:-1], spread[:-1], size, means, cross[-1], squares, gram)

    def _level(self, rows: Array) -> Array:
        """The noise variance by which a fit to so many rows is shrunk."""
        return jnp.maximum(self.noise, self._guessed(rows))

    def _limits(self, problem: _Problem) -> tuple[Array, Array, Array]:
        """The `_level` of a problem, and the weight and the tolerance of its lasso."""
        level = self._level(problem.size)
        tolerance = problem.rounding + (0 if self.mode.literal else TOLERANCE * level)
        return level, self.lam * jnp.sqrt(level * problem.size), tolerance

    def cost(self, interval: Rows | Array, parts: None) -> Cost:
        problem = self._problem(interval if isinstance(interval, Rows) else barrier(interval))
        _, weight, tolerance = self._limits(problem)
        slopes, image, converged = lasso(problem.quadratic, weight, tolerance)
        loss = problem.squares + slopes @ (image - 2 * problem.quadratic.linear)
        return Cost(loss / self.noise, converged)

    def squared_moves(self, left: Rows | Array, right: Rows | Array, fit: Array) -> Array:
        """Of the residuals' slope on each predictor alone, and of their mean.

        Each side is judged by its own residuals, so a loud one is no change.
        """

        def side(interval: Rows | Array) -> tuple[Array, Array]:
            problem, slopes = self._problem(interval), fit[:-1]
            (product, linear, diagonal), size = problem.quadratic, problem.size
            image = product(slopes)
            squares = problem.squares + slopes @ (image - 2 * linear)
            variance = safe_divide(squares, size - 1) * self.null.columns / self.null.freedom
            level = problem.complete(slopes)[-1]
            sizes = jnp.append(diagonal, size * exceeds(size, 2))
            least = self.noise / 2 if self.prior is None else self.noise  # `size` is then no count
            errors = jnp.where(sizes > 0, jnp.maximum(variance, least) / sizes, jnp.inf)
            return jnp.append(safe_divide(linear - image, diagonal), level), errors

        (before, after), (first, second) = _on_both(side, left, right)
        return (after - before) ** 2 / (first + second)

    def split(self, left: Rows | Array, right: Rows | Array) -> Split:
        """A group lasso in sqrt(m) * beta, which ties each coefficient's two sides together."""
        axes = _Problem._make([0] * 6 + [_Masked._make([None, None, 0, 0])])  # one design for both
        sides = _on_both(self._problem, left, right, axes)
        shrink = lax.rsqrt(jnp.maximum(sides.size, _LEAST_WEIGHT))[:, None]

        def product(pair: Array) -> Array:
            return shrink * _product(sides.gram, pair * shrink)

        both = Quadratic(product, shrink * sides.linear, shrink**2 * sides.diagonal)
        levels, _, tolerances = self._limits(sides)
        weight = self.zeta * jnp.sqrt(jnp.max(levels))
        pair, image, converged = group_lasso(both, weight, jnp.sum(tolerances))
        objective = jnp.sum(sides.squares) + jnp.sum(pair * (image - 2 * both.linear))
        objective += weight * jnp.sum(jnp.sqrt(jnp.sum(pair**2, axis=0)))
        fits = jax.vmap(_Problem.complete)(sides._replace(gram=None), pair * shrink)
        return Split(fits[0], fits[1], objective, converged)

    def refit(self, interval: Rows | Array) -> Array:
        return self._refit(interval, 1.0)

    def _refit(self, interval: Rows | Array, bar: Array | float) -> Array:
        """Least squares on what the lasso selects, then again on what stands out in that fit.

        With a `bar` of 0 in place of 1, all predictors are selected.
        """
        problem = self._problem(interval)
        if isinstance(gram := problem.gram, _Masked) and len(gram.means) <= _FORMED:
            centered = gram.design[:, :-1] - gram.means
            problem = problem._replace(gram=(gram.weights * centered.T) @ centered)
        quadratic, limits = problem.quadratic, jnp.finfo(problem.size.dtype)
        level, first, tolerance = self._limits(problem)
        cut = bar * _KEEP * jnp.log(self.real.number) * level * quadratic.diagonal

        def solve(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, image = last
            pull = quadratic.linear - image + quadratic.diagonal * slopes
            barred = jnp.where(k == 1, slopes == 0, pull**2 <= cut)
            weight = bar * jnp.where(k == 0, first, barred * limits.max**0.5)
            return lasso(quadratic, weight, tolerance)[:2]

        zero = jnp.zeros_like(quadratic.linear)
        return problem.complete(fori_loop(0, 1 + _REFITS, solve, (zero, zero))[0])

    def estimate(self, interval: Rows | Array) -> Array:
        slopes = self.refit(lax.stop_gradient(interval))[:-1]
        problem = self._problem(interval)
        # A segment that is too short to fit the whole series' predictors keeps their slopes.
        shared, chosen = self.base != 0, slopes != 0
        shared &= problem.size > 2 * jnp.sum(shared | chosen)
        plain = has_few_predictors(self.real.number, problem.size)
        support = shared | chosen | plain & (problem.diagonal > 0)
        slopes = on_support(problem.quadratic, support, slopes)
        return unscale(problem.complete(slopes).at[:-1].add(self.base), self.center, self.scale)

    def z_scores(self, left: Rows | Array, right: Rows | Array) -> Array:
        """Least squares on both sides, over the predictors that either side selects."""
        sides = self._problem(left), self._problem(right)
        support = ((self.refit(left) != 0) | (self.refit(right) != 0))[:-1]
        (before, first), (after, second) = (with_errors(s.quadratic, support) for s in sides)
        return jnp.where(support, (after - before) * lax.rsqrt(self.noise * (first + second)), 0)

    def raw_units(self) -> tuple[Array, Array]:
        variance = self.noise * self.scale[-1] ** 2
        return variance, jnp.sqrt(variance * jnp.mean(self.scale[:-1] ** 2))
