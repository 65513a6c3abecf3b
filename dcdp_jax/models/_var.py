"""Changes in a sparse vector autoregression, and in the covariance of its innovations."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from .._noise.adaptive_test import largest_of, tame
from .._noise.lags import chosen_lags, triangular_whitener, walking
from .._noise.law import Terms
from .._noise.null import Gain
from .._noise.pairs import fisher
from .._noise.scale import REACH, locate
from .._noise.whitening import column_order, grain, tamed
from .._solvers import logdet
from .._solvers.arrays import (
    constant,
    diagonal_of,
    gather,
    greater,
    indices,
    lesser,
    on_rows,
    safe_divide,
    stacked,
)
from .._solvers.columns import FEW
from .._solvers.lasso import Quadratic, lasso
from .._solvers.least_squares import on_support
from .._solvers.loops import fori_loop
from .._solvers.moments import Moments
from .._solvers.series import Sample, Series
from ._engine import TOLERANCE, Cost, Engine, Mode, Segments, Split, static
from ._protocol import Estimates, Model, Picture, Shape, flattened

_MOST_LAGS = 16
_MOST_PREDICTORS = 64  # that the choice of lags tries, unless that leaves under two
_CHANCE_COEFFICIENTS = 30  # that the threshold lets into a fit that has none
_SILENT = 1e-10  # the variance of a column that does not move, in its own units


class Dynamics(NamedTuple):
    """The parameters of `VAR`: x[t] = intercept + sum of coefficients[k] @ x[t - k - 1] + noise."""

    coefficients: Array  # (most lags, p, p)
    intercept: Array  # (p,)
    covariance: Array  # (p, p): of the noise
    lags: Array  # how many are in use


def _past(X: Any, lags: int, xp: Any = jnp) -> Any:
    """(n, lags, p): the rows before each. The first stands in for those before it."""
    return X[xp.maximum(xp.arange(len(X))[:, None] - xp.arange(1, lags + 1)[None], 0)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VAR(Model):
    """Changes in how the rows follow from those before them, or in the size of what is left.

    In each segment x[t] = b + A_1 x[t - 1] + ... + A_lags x[t - lags] + e[t], where e is Gaussian.
    Changes in the A, in b and in e's covariance all count. p may be 1.

    Args:
        lags: how many past rows to use. By default the series decides, up to 16 lags or about 64
            predictors.

    `params` are the sparse A, (K + 1, lags, p, p), in which [k, l, i, j] is the effect of column j,
    l + 1 rows ago, on column i. `intercepts` are b. `extras` has e's "covariance" and the "lags".
    Under `segment`, `params` are padded with zeros up to the most lags that it could choose.

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(240, 3))
    >>> for t in range(1, 240):
    ...     X[t] += (0.9 if t < 120 else -0.9) * X[t - 1]
    >>> dcdp.detect(X, model="var").change_points.tolist()
    [120]
    """

    lags: int | None = static(None)

    _by_column: ClassVar[bool] = True
    _in_order: ClassVar[bool] = True
    _unwatched: ClassVar[str] = 'Watch a column under "regression", with lagged rows as X.'
    _weighs: ClassVar[str] = ""

    def __post_init__(self) -> None:
        lags = self.lags
        whole = isinstance(lags, numbers.Integral) and not isinstance(lags, bool)
        if lags is not None and not (whole and lags >= 1):
            raise ValueError(f"lags must be an integer of at least 1, or None; got {lags!r}.")

    def _most(self, p: int) -> int:
        return int(self.lags or min(max(_MOST_PREDICTORS // p, 1 + (p <= 64)), _MOST_LAGS))

    def fit(self, X: Array, y: Array | None, weights: Array) -> Dynamics:
        """Weighted least squares with no shrinkage, on one lag unless `lags` is given."""
        lags, (n, p) = self.lags or 1, X.shape
        weights = jnp.where(indices(n) >= lags, weights, 0)
        design = jnp.pad(_past(X, lags).reshape(n, -1), ((0, 0), (0, 1)), constant_values=1)
        root = jnp.sqrt(weights)[:, None]
        solution = jnp.linalg.lstsq(root * design, root * X)[0]
        left = root * (X - design @ solution)
        coefficients = solution[:-1].reshape(lags, p, p).transpose(0, 2, 1)
        covariance = left.T @ left / jnp.sum(weights)
        return Dynamics(coefficients, solution[-1], covariance, jnp.asarray(lags, X.dtype))

    def loss(self, params: Dynamics, X: Array, y: Array | None) -> Array:
        """Each row's e' inverse(covariance) e + log det covariance; 0 if its past is too short."""
        coefficients, intercept, covariance, lags = params
        expected = jnp.einsum("tlj,lij->ti", _past(X, len(coefficients)), coefficients)
        lower = logdet.factor(covariance)
        energy = jnp.sum(((X - expected - intercept[None]) @ logdet.invert(lower).T) ** 2, axis=1)
        return jnp.where(indices(len(X)).astype(X.dtype) >= lags, energy + logdet.log_det(lower), 0)

    def min_size(self, n: int, p: int) -> int:
        """Twelve rows, or twice the `lags` if those are given and that is more."""
        return max(12, 2 * int(self.lags or 0))

    def _fewest_rows(self, p: int) -> int:
        return int(self.lags or 1) + 3

    def _shape(self, rows: int, width: int) -> Shape:
        d = (self._most(width) + 1) * width
        return Shape(
            int(np.clip(rows // 8, 8, 48 if width <= 16 else 24)),
            768,
            sums=(d + 1) ** 2,
            work=3 * d**2 + 12 * d * width,
            candidates=8,
            run=8,
            params=width * (d + 4),
            growth=4,
            capacity=48,
            joins=True,
            columns=d,
        )

    def _view(self, series: Series) -> Series:
        def take(index: Array) -> Array:
            p = jax.eval_shape(series.take, index).shape[-1]
            rows = series.at(index[..., None] - indices(self._most(p) + 1))
            return rows.reshape(*index.shape, -1)

        return series._replace(take=take)

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        d = (self._most(width) + 1) * width
        fields = Engine.neutral(d, dtype, mode)
        return VAREngine(
            **fields,
            p=width,
            chooses=self.lags is None,
            lags=jnp.int32(self._most(width)),
            order=indices(width),
            whitener=jnp.eye(d, dtype=dtype),
            floor=jnp.zeros((d, d), dtype),
            live=jnp.ones(d, bool),
            walks=fields["lam"],
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        if isinstance(params.lags, np.ndarray):  # only the host can drop the lags not in use
            lags = params.lags.astype(np.int64)
            params = params._replace(coefficients=params.coefficients[:, : lags[0]], lags=lags)
        return _in_units(params, offset, unit)

    def _report(self, params: Any) -> Estimates:
        extras = {"covariance": params.covariance, "lags": params.lags}
        return Estimates(params.coefficients, params.intercept, extras)

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        variances = np.diagonal(fits.extras["covariance"], axis1=1, axis2=2)
        parts = [{"intercept": fits.intercepts}, {"variance": variances}]
        parts += [{f"lag{k + 1}": fits.params[:, k]} for k in range(fits.params.shape[1])]
        return {name: values for part in parts for name, values in flattened(part, names).items()}

    def _pictured(self, fits: Estimates, names: list[str] | None) -> Picture:
        """One column's lags in a row; else the matrices of all lags side by side."""
        segments, lags, p, _ = fits.params.shape
        if p == 1:
            return Picture(fits.params, [f"lag {k + 1}" for k in range(lags)])
        wide = fits.params.transpose(0, 2, 1, 3).reshape(segments, p, -1)
        return Picture(wide, names, "effect on a row's column, lag by lag")

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        lags = len(fit.params)
        expected = np.einsum("tlj,lij->ti", _past(rows, lags, np), fit.params) + fit.intercepts
        expected[:lags] = np.nan
        return expected, np.nan


def _in_units(fit: Dynamics, center: Any, scale: Any) -> Dynamics:
    """Parameters fitted to (rows - center) / scale, in the units of the rows."""
    coefficients = fit.coefficients * (scale[:, None] / scale)
    intercept = center + scale * fit.intercept - coefficients.sum(axis=-3) @ center
    return Dynamics(coefficients, intercept, fit.covariance * scale * scale[:, None], fit.lags)


class _Fit(NamedTuple):
    mean: Array  # (d,)
    root: Array  # (p, d): from a row about that mean to its innovations, each of variance 1
    logs: Array  # (p,): the log of their variances before that
    used: Array  # (p,): the coefficients of each, and its intercept
    own: Array  # (p,): one over the deviation of each column's first lag
    size: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VAREngine(Engine):
    """The autoregression on one series. An interval is the `Moments` of (lags, present).

    Rows are whitened by a triangular matrix, which takes out the fit to the whole series: a change
    is sparse about that. Each of the last p coordinates has a lasso on all that come before it.
    Those include earlier innovations, so the sum of the log variances is a log determinant.
    """

    likelihood: ClassVar[bool] = True
    shuffles: ClassVar[bool] = True

    p: int = static()
    chooses: bool = static()
    lags: Array
    order: Array  # (p,): the `column_order`, in which all below takes the columns
    whitener: Array  # (d, d)
    floor: Array  # (d, d): the variance of the data's rounding, whitened
    live: Array  # (d,): the columns that move, less the lags that are not in use
    walks: Array  # about how many directions wander like random walks

    @property
    def has_adaptive_test(self) -> bool:
        return self.p >= FEW

    @property
    def _allowed(self) -> Array:
        """(p, d): the predictors of each equation."""
        place = indices(len(self.live))
        return self.live & self.live[-self.p :, None] & (place < place[-self.p :, None])

    def columns(self, raw: Array) -> Array:
        blocks = jnp.roll(indices(raw.shape[-1] // self.p), -1) * self.p
        return jnp.take(raw, (blocks[:, None] + self.order).ravel(), -1, mode="clip")

    def standardise(self, raw: Array) -> Array:
        return super().standardise(raw) @ (self.whitener * self.live[:, None]).T

    def stream(self, raw: Array) -> Array:
        return super().standardise(raw) @ self.whitener[-self.p :].T

    def anchor(self, sample: Sample) -> Self:
        return self.prepare(sample)

    def prepare(self, sample: Sample) -> Self:
        p, most = self.p, len(self.live) // self.p - 1
        present = sample._replace(rows=sample.rows[:, :p])
        center, scale = locate(present)
        order = self.order
        if not self.mode.literal:
            order = column_order(present, (present.rows - center) / scale)
        center, scale = (jnp.tile(gather(a, order), most + 1) for a in (center, scale))
        ordered, lags = self.replace(center=center, scale=scale, order=order), self.lags
        rows = Engine.standardise(ordered, sample.rows)
        if self.chooses and most > 1:
            lags = chosen_lags(rows, sample.valid & (sample.index >= most), p)
        valid, place = sample.valid & (sample.index >= lags), indices(len(center))
        moves = jnp.any(valid[:, None] & (rows[:, -p:] != rows[:, :p]), axis=0)
        live = jnp.tile(moves, most + 1) & ((place < lags * p) | (place >= most * p))
        mean, whitener = triangular_whitener(rows, valid, live)
        steps = tamed(on_rows(valid, rows[:, -p:] - rows[:, :p]) @ whitener[:p, :p].T)
        steps = steps.T @ steps / jnp.sum(valid, dtype=steps.dtype) + jnp.diag(~moves) * 2.0
        rounding = (2 * jnp.finfo(scale.dtype).eps) ** 2 * (1 + (center / scale) ** 2) + _SILENT
        if not self.mode.literal:
            rounding += jnp.tile(grain(sample, rows[:, -p:]), most + 1) * (place >= most * p)
        ready = ordered.replace(
            center=center + scale * mean,
            lags=lags,
            whitener=whitener,
            floor=(whitener * rounding) @ whitener.T,
            live=live,
            walks=walking(steps, sample.n),
        )
        count = jnp.sum(ready._allowed, dtype=scale.dtype)
        lam = -2 * ndtri(jnp.minimum(safe_divide(_CHANCE_COEFFICIENTS / 2, count), 0.5))
        return ready.replace(lam=lam, zeta=lam)

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        """A row also counts less if its lags lie far out because an earlier row was wild."""
        rows, weights = super().clean(raw, index)
        if self.guard is not None and self.guard.rows is not None:
            back = lesser(indices(len(self.live) // self.p - 1) + 1, self.lags)
            earlier = jnp.min(gather(self.guard.rows, greater(index[:, None] - back, 0)), axis=1)
            far = jnp.max(rows[:, : -self.p] ** 2, axis=1) / (REACH**2 + 2 * math.log(self.p))
            weights = lesser(weights, greater(earlier, greater(far, 1) ** -2))
        return rows, on_rows(index >= self.lags, weights)

    def summarise(self, rows: Array, weights: Array) -> Moments:
        return Moments.of(rows, weights)

    def join(self, first: Moments, second: Moments) -> Moments:
        return first.join(second)

    def without(self, whole: Moments, part: Moments) -> Moments:
        return whole.without(part)

    def _covariance(self, interval: Moments) -> Array:
        """A far level is no quieter than its rounding error."""
        mean = lax.stop_gradient(interval.mean)
        rounding = (4 * jnp.finfo(mean.dtype).eps) ** 2 * (mean @ mean)
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        return safe_divide(interval.scatter, interval.size) + self.floor + rounding * identity

    def _solve(self, interval: Moments, lam: Array) -> tuple[_Fit, Array, Array]:
        """The fit, its cost, and whether it converged."""
        p, size, allowed = self.p, jnp.maximum(interval.size, 2), self._allowed
        covariance, eps = self._covariance(interval), jnp.finfo(size.dtype).eps
        unit = lax.rsqrt(diagonal_of(covariance))
        correlation = covariance * jnp.outer(unit, unit)
        # A ridge worth half a row for each coefficient that chance lets in leaves short intervals
        # as little room to fit noise as long ones have (Bartlett's correction, to first order).
        chance = jnp.mean(jnp.sum(allowed, axis=1, dtype=size.dtype)) * lax.erfc(lam / 8**0.5)
        ridge = 0 if self.mode.literal else (chance / 2 + 1) / size
        tolerance = (8 * eps) ** 2 * len(unit) + (0 if self.mode.literal else TOLERANCE / size)

        def equation(free: Array, target: Array) -> tuple[Array, Array, Array]:
            problem = Quadratic(
                lambda b: free * (correlation @ b + ridge * b), free * target, free * (1 + ridge)
            )
            b, image, converged = lasso(problem, lam * jnp.sqrt(self.noise / size), tolerance)
            return b, 1 + b @ (image - 2 * target), converged

        slopes, left, converged = jax.vmap(equation)(allowed.astype(size.dtype), correlation[-p:])
        left = jnp.maximum(left, 8 * eps)
        logs = jnp.where(self.live[-p:], jnp.log(left) - 2 * jnp.log(unit[-p:]), 0)
        itself = jnp.eye(p, len(unit), len(unit) - p, dtype=size.dtype)
        root = (itself - slopes) * unit * lax.rsqrt(left)[:, None]
        used = jnp.sum(slopes != 0, axis=1, dtype=size.dtype) / (1 + ridge) + 1
        fit = _Fit(interval.mean, root, logs, used, unit[:p], size)
        columns = jnp.sum(self.live[-p:], dtype=size.dtype)
        if self.mode.literal:
            units = self.scale[-p:] / diagonal_of(self.whitener)[-p:]
            level = columns + 2 * jnp.sum(jnp.where(self.live[-p:], jnp.log(units), 0))
            return fit, interval.size * (jnp.sum(logs) + level), jnp.all(converged)
        bias = columns * (logdet.wishart_bias(size, jnp.ones_like(size), 1, 1) + 2)
        return fit, (interval.size * jnp.sum(logs) - bias) / self.noise, jnp.all(converged)

    def cost(self, interval: Moments, parts: None) -> Cost:
        return Cost(*self._solve(interval, self.lam)[1:])

    def split(self, left: Moments, right: Moments) -> Split:
        fits, costs, converged = jax.vmap(self._solve, (0, None))(stacked(left, right), self.zeta)
        return Split(gather(fits, 0), gather(fits, 1), jnp.sum(costs), jnp.all(converged))

    def refit(self, interval: Moments) -> _Fit:
        return self._solve(interval, self.lam)[0]

    def _grain(self, fit: _Fit) -> Array:
        """What rounding adds to the variance of each innovation."""
        return jnp.sum(fit.root @ self.floor * fit.root, axis=1)

    def contrast(self, left: _Fit, right: _Fit, rows: Array, weights: Array, share: Array) -> Array:
        def surprise(fit: _Fit, own: Array) -> Array:
            """Each row's loss under about the Student law that the fit's other rows predict."""
            squares = ((rows - fit.mean) @ fit.root.T) ** 2 + self._grain(fit)
            if self.mode.literal:
                return (squares + fit.logs) @ self.live[-self.p :]
            spare = jnp.maximum(fit.size - fit.used, fit.size / 4)
            wider = (2 * fit.size - spare) / spare
            squares = jnp.where(own[:, None], squares, squares / wider)
            losses = (spare + 1) * jnp.log1p(squares / spare) + fit.logs + jnp.log(wider)
            return losses @ self.live[-self.p :]

        return weights[:, 0] * (surprise(left, share > 0) - surprise(right, share < 0)) / self.noise

    def gain(self, rows: Array) -> Gain:
        """Regressions on random walks fit more by chance (Dickey and Fuller, 1979)."""
        columns, count = (
            jnp.sum(a, dtype=self.lam.dtype) for a in (self.live[-self.p :], self._allowed)
        )
        free = 2 * jnp.maximum(columns, 1) + 2 * self.walks * (self.walks + 1)
        return Gain(3 * self.p + (self.p > 1), self.lam / 2, count, free)

    def _scores(self, squares: Array, products: Array, sums: Array) -> Array:
        """The squared innovations; their products with one lag each; the trace; and themselves."""
        trace = jnp.sum(squares, axis=-1, keepdims=True)[..., : self.p - 1] * self.p**-0.5
        return jnp.concatenate([squares * 0.5**0.5, products, trace * 0.5**0.5, sums], axis=-1)

    def gauge(self, segments: Segments, whole: Moments) -> tuple[_Fit, Array]:
        """The fits, and the mean square that the innovations have under each."""
        fits = segments.fits
        return fits, jnp.maximum(1 - jax.vmap(self._grain)(fits), 0) * self.live[-self.p :]

    def scores(self, fits: tuple[_Fit, Array], holder: Array, rows: Array) -> Array:
        mean, own, usual = gather((fits[0].mean, fits[0].own, fits[1]), holder)
        rows = rows - mean

        def innovations(k: Array, done: Array) -> Array:
            return jnp.where(holder[:, None] == k, rows @ gather(fits[0].root, k).T, done)

        left = fori_loop(jnp.min(holder), jnp.max(holder) + 1, innovations, rows[:, : self.p])
        return self._scores(left**2 - usual, left * rows[:, : self.p] * own, left)

    def score_sums(self, gauged: tuple[_Fit, Array], interval: Moments) -> tuple[Array, Array]:
        (fit, usual), size = gauged, interval.size
        crossed = fit.root @ interval.about(fit.mean)[:-1]
        squares = jnp.sum(crossed[:, :-1] * fit.root, axis=1) - size * usual
        return self._scores(squares, diagonal_of(crossed) * fit.own, crossed[:, -1]), size

    def jumps(self, fits: tuple[_Fit, Array]) -> Array:
        """Only the innovations' variances count."""
        moves = jnp.diff(fits[0].logs, axis=0)
        return self._scores(moves, 0 * moves, 0 * moves)

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        p = self.p
        passing = jnp.minimum(jnp.sum(self._allowed, dtype=rows.dtype), _CHANCE_COEFFICIENTS) / p
        kinds = constant(np.repeat([0, 1, 2, 0], [p, p, p > 1, p]))
        return Terms(
            shares=jnp.where(kinds == 1, passing, kinds == 0),
            floor=1.0,
            innovations=True,
            linear=slice(p),
            skew=8**0.5,
            rounding=8 * jnp.finfo(rows.dtype).eps * n * p**0.5,
        )

    def _moves(self, left: Moments, right: Moments, residuals: Array, own: Array) -> Array:
        """(c, d + 1): squared z scores of some residuals' slope on each of `own` coordinates.

        `own` (d, d) and `residuals` (c, d) are maps from whitened rows. A residual's mean is last.
        """

        def side(interval: Moments) -> tuple[Array, Array]:
            covariance, size = self._covariance(interval), jnp.maximum(interval.size - 2, 1)
            crossed = residuals @ covariance
            spreads = jnp.sum(own @ covariance * own, axis=1)
            slopes = jnp.column_stack([crossed @ own.T / spreads, residuals @ interval.mean])
            noise = jnp.sum(crossed * residuals, axis=1) / size
            return slopes, jnp.outer(noise, jnp.append(1 / spreads, 1))

        (before, first), (after, second) = side(left), side(right)
        return safe_divide((after - before) ** 2, self.noise * (first + second))

    def squared_moves(self, left: Moments, right: Moments, fit: _Fit) -> Array:
        """Only coefficients that stand out alone: the costs see a change in many."""
        squares = self._moves(left, right, fit.root, jnp.eye(len(fit.mean), dtype=fit.mean.dtype))
        squares = tame(squares[:, :-1], jnp.minimum(left.size, right.size) + 1) * self._allowed
        return jnp.where(squares > 2 * jnp.log(self.null.columns), squares, 0).ravel()

    def z_scores(self, left: Moments, right: Moments) -> Array:
        """For each column, the largest move in its equation or in its innovations' law."""
        p, colouring, both = self.p, logdet.invert(self.whitener), left.join(right)
        to_columns = colouring[-p:, -p:]

        def innovations(interval: Moments) -> Array:
            """The map from whitened rows to what the lags leave of each column."""
            root = self.refit(interval).root
            return to_columns @ logdet.invert(root[:, -p:]) @ root

        def spread(interval: Moments) -> Array:
            own = innovations(interval)
            covariance = own @ self._covariance(interval) @ own.T
            return fisher(covariance) + jnp.diag(jnp.log(diagonal_of(covariance))) * 0.5**0.5

        moves = self._moves(
            left, right, innovations(both), jnp.eye(len(colouring), dtype=both.size.dtype)
        )
        lagged = jnp.append(self.live & (indices(len(self.live)) < len(self.live) - p), True)
        unit = (
            self.noise * self.null.top * sum(1 / jnp.maximum(a.size - 3, 1) for a in (left, right))
        )
        squares = jnp.hstack([moves * lagged, (spread(right) - spread(left)) ** 2 / unit])
        largest = largest_of(tame(squares, both.size), (jnp.sum(lagged) + p).astype(unit.dtype))
        return gather(largest, jnp.argsort(self.order))

    def estimate(self, interval: Moments) -> Dynamics:
        """Least squares on the lags that a lasso selects, in the columns as they are."""
        p, colouring = self.p, logdet.invert(self.whitener)
        size, mean = lax.stop_gradient(interval.size), colouring @ interval.mean
        covariance = colouring @ (interval.scatter / interval.size) @ colouring.T
        fixed, root = lax.stop_gradient((covariance, self.refit(lax.stop_gradient(interval)).root))
        noises = jnp.sum((colouring[-p:, -p:] @ logdet.invert(root[:, -p:])) ** 2, axis=1)
        spreads = diagonal_of(fixed)[:-p] * self.live[:-p]

        def problem(matrix: Array, k: Array) -> Quadratic:
            return Quadratic(lambda b: matrix[:-p, :-p] @ b, gather(matrix[-p:, :-p], k), spreads)

        def equation(k: Array) -> Array:
            own, unit = problem(fixed, k), gather(noises, k) / size
            bar = 4 * math.log(p) * unit
            slopes = lasso(own, jnp.sqrt(2 * bar * spreads), TOLERANCE * unit)[0]
            support = (slopes != 0) | (p == 1) & (spreads > 0)
            slopes = on_support(own, support, slopes)
            support &= slopes**2 * spreads >= bar
            return on_support(problem(covariance, k), support, slopes * support)

        slopes = jax.vmap(equation)(indices(p))
        # The whitened rows keep a small innovation accurate beside a large signal.
        residuals = colouring[-p:] - slopes @ colouring[:-p]
        noise = residuals @ (interval.scatter / interval.size) @ residuals.T
        noise += _SILENT * jnp.eye(p, dtype=noise.dtype)
        shift = (self.center - jnp.tile(self.center[-p:], len(mean) // p)) / self.scale
        intercept = mean[-p:] - slopes @ (mean + shift)[:-p]
        coefficients = slopes.reshape(p, -1, p).transpose(1, 0, 2)
        fit = Dynamics(coefficients, intercept, noise, self.lags.astype(noise.dtype))
        fit, back = _in_units(fit, self.center[-p:], self.scale[-p:]), jnp.argsort(self.order)
        return fit._replace(
            coefficients=fit.coefficients[:, back][..., back],
            intercept=fit.intercept[back],
            covariance=fit.covariance[back][:, back],
        )
