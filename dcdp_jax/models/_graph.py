"""Changes in a sparse precision matrix."""

import dataclasses
import math
import statistics
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._noise.adaptive_test import best_threshold, three_odds
from .._noise.law import Terms
from .._noise.null import USUAL_ODDS, Gain
from .._noise.pairs import correlations, fisher, unsteady_pairs
from .._noise.whitening import RIDGE, column_order, grain, standardised, tamed
from .._solvers import logdet
from .._solvers.arrays import bounded, constant, diagonal_of, gather, safe_divide, stacked
from .._solvers.graphical import Graphical, graphical_lasso, sparse_precision
from .._solvers.moments import Moments
from .._solvers.series import Sample
from ._engine import TOLERANCE, Cost, Engine, Mode, Segments, Split
from ._precision import Fit, Normal, NormalModel, PrecisionEngine
from ._protocol import Shape

_WORKING = 32  # the most columns whose graph the default search solves for every interval
_CHANCE_EDGES = 8  # that its threshold lets into a graph that has none
# m rows understate a kurtosis by about this over m, which matters in a sum over many columns.
_SHY = 12.0


def _threshold(p: int) -> float:
    """The z score from which a pair of columns is an edge in the search."""
    return -statistics.NormalDist().inv_cdf(min(_CHANCE_EDGES / max(p * (p - 1), 1), 0.5))


def _correlation(covariance: Array) -> tuple[Array, Array]:
    """The correlation matrix, and the factors that turn the covariance into it."""
    unit = lax.rsqrt(diagonal_of(covariance))
    return covariance * jnp.outer(unit, unit), jnp.outer(unit, unit)


def _sparse(covariance: Array, size: Array) -> Array:
    correlation, factors = _correlation(covariance)
    return sparse_precision(correlation, jnp.sqrt(2 * math.log(len(covariance)) / size)) * factors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Graph(NormalModel):
    """Changes in a sparse precision matrix. There may be more columns than rows in a segment.

    The loss is that of `Precision`. On m rows the estimate adds lambda sqrt(m) times the sizes of
    the entries off the diagonal: a graphical lasso with alpha = lambda / sqrt(m).

    `params` (K + 1, p, p) are the graphical lasso of each segment's correlation matrix at
    alpha = sqrt(2 ln p / m), in the data's units, and `intercepts` are the means. `fit` gives the
    same as the pair (precision, mean).

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(240, 3))
    >>> X[120:, 2] = X[120:, 0] + 0.05 * X[120:, 2]
    >>> dcdp.detect(X, model="graph").change_points.tolist()
    [120]
    """

    _unwatched: ClassVar[str] = 'Pass model="precision".'

    def fit(self, X: Array, y: Array | None, weights: Array) -> Normal:
        """The sparse precision matrix of the weighted rows, and their mean."""
        size, mean, scatter = Moments.of(X, weights)
        return Normal(_sparse(scatter / size, size), mean)

    def min_size(self, n: int, p: int) -> int:
        """Ten rows, however many columns there are."""
        return 10

    def _fewest_rows(self, p: int) -> int:
        return 4

    def _shape(self, rows: int, width: int) -> Shape:
        shape = super()._shape(rows, width)
        return shape._replace(
            grid=min(shape.grid, 32 if width <= 256 else 24),
            sums=(width + 2) ** 2,
            work=shape.work + 12 * min(width, _WORKING) ** 2,  # the graphical lasso's state
            capacity=48,
        )

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        if mode.literal:
            return LiteralGraphEngine.unscaled(width, dtype, mode)
        return GraphEngine.unscaled(width, dtype, mode)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class LiteralGraphEngine(PrecisionEngine):
    """The stages: one graphical lasso over all columns for each interval."""

    def _solve(self, interval: Array, lam: Array) -> tuple[Fit, Array, Array]:
        """The fit, its loss, and whether it converged."""
        size, mean, covariance = self._moments(interval)
        tiny = jnp.finfo(size.dtype).tiny ** 0.5 * jnp.eye(len(mean), dtype=size.dtype)
        (correlation, factors), eps = _correlation(covariance + tiny), jnp.finfo(size.dtype).eps
        solved = graphical_lasso(correlation, lam * lax.rsqrt(size) * factors, eps**1.5)
        lower = logdet.factor(solved.covariance / factors)
        fit = Fit(logdet.invert(lower), logdet.log_det(lower), size, covariance, mean)
        return fit, size * (solved.loss - jnp.sum(jnp.log(diagonal_of(factors)))), solved.converged

    def cost(self, interval: Array, parts: None) -> Cost:
        return Cost(*self._solve(interval, self.lam)[1:])

    def split(self, left: Array, right: Array) -> Split:
        fits, losses, converged = jax.vmap(self._solve, (0, None))(stacked(left, right), self.zeta)
        return Split(gather(fits, 0), gather(fits, 1), jnp.sum(losses), jnp.all(converged))

    def refit(self, interval: Array) -> Fit:
        return self._solve(interval, self.lam)[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GraphEngine(PrecisionEngine):
    """The default search. An interval is the Gram matrix of (x, the row's mean square, 1).

    Rows are whitened by the graph of the whole series, so that a change is sparse about it. The
    symmetric root keeps each column close to itself. Then the columns whose correlations move most
    are put first. A cost has every column's variance and the graph of those, and the adaptive test
    watches all other pairs.
    """

    clips: ClassVar[bool] = True

    @property
    def has_adaptive_test(self) -> bool:
        return len(self.center) > 1

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        """Among many columns, the threshold keeps most products out of a gain."""
        return len(self.center) <= _WORKING

    def gauge(self, segments: Segments, whole: Array) -> Any:
        gauged = super().gauge(segments, whole)
        if not self.quadratic:
            return gauged
        roots = jax.vmap(logdet.whitener)(segments.fits.covariance)
        return gauged._replace(root=roots)

    def prepare(self, sample: Sample) -> Self:
        center, scale, rows = standardised(sample)
        p, count, calm = len(center), jnp.sum(sample.valid, dtype=center.dtype), tamed(rows)
        covariance = calm.T @ calm / count + RIDGE * jnp.eye(p, dtype=count.dtype)
        (correlation, factors), t = _correlation(covariance), _threshold(p)
        baseline = graphical_lasso(correlation, t * lax.rsqrt(count), TOLERANCE)
        variances, vectors = logdet.leading(baseline.covariance, p)
        roots, unit = jnp.sqrt(jnp.maximum(variances, RIDGE)), jnp.sqrt(diagonal_of(factors))
        whitener = (vectors / roots) @ vectors.T * unit
        colouring = (vectors * roots) @ vectors.T / unit[:, None]
        order = column_order(sample, rows)
        if p > _WORKING:
            odds = jnp.max(unsteady_pairs(sample, calm @ whitener.T), axis=1)
            order = gather(order, jnp.argsort(-gather(odds, order)))
        whitener, colouring = gather(whitener, order), gather(colouring.T, order).T
        return self.replace(
            center=center,
            scale=scale,
            whitener=whitener,
            colouring=colouring,
            ridge=RIDGE * whitener @ whitener.T,
            grain=(whitener * grain(sample, rows)) @ whitener.T,
            rank=jnp.maximum(jnp.sum(diagonal_of(covariance) > 2 * RIDGE, dtype=count.dtype), 1),
            lam=t + 0 * self.lam,
            zeta=t + 0 * self.lam,
        )

    @property
    def _pairs(self) -> Array:
        return self.rank * (self.rank - 1) / 2

    def gain(self, rows: Array) -> Gain:
        return super().gain(rows)._replace(threshold=self.lam, terms=self._pairs, free=self.rank)

    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        """Few pairs pass the threshold, so the squares make up most of a gain."""
        p = rows.shape[1]
        shares = np.repeat(
            [1, min((p - 1) / 2, _CHANCE_EDGES / p), 0], [p, p * (p > 1), p + (p > 1)]
        )
        known = super().terms(segments, rows, weights, n)
        shy = _SHY * min(p / 64, 1) * ((segments.count + 1) / n).astype(rows.dtype)
        # At the short horizon of `spreads`, one more row would often change the answer.
        return known._replace(
            shares=constant(shares.astype(rows.dtype)), used=0.0, shy=shy, spreads=False
        )

    def summarise(self, rows: Array, weights: Array) -> Array:
        energy = bounded(jnp.mean(rows**2, axis=1))
        return super().summarise(jnp.column_stack([rows, energy]), weights)

    def _moments(self, interval: Array) -> tuple[Array, Array, Array]:
        size, mean, second = super()._moments(interval)
        return size, mean[:-1], second[:-1, :-1]

    def _gram(self, interval: Array, center: Array) -> Array:
        return jnp.delete(jnp.delete(interval, -2, axis=0), -2, axis=1)

    def _solve(self, interval: Array, lam: Array) -> tuple[Array, Array]:
        """The cost, and whether it converged."""
        size, covariance = jnp.maximum(interval[-1, -1], 2), self._ridged(interval)[2]
        solved: Graphical = graphical_lasso(
            _correlation(covariance[:_WORKING, :_WORKING])[0],
            lam * jnp.sqrt(self.noise / size),
            (0.5 / size) ** 2,  # leaves the cost about half a unit off
        )
        logs = jnp.sum(jnp.log(diagonal_of(covariance))) + (solved.loss - len(solved.precision))
        bias = self.rank * (logdet.wishart_bias(size, jnp.ones_like(size), 1) + 1)
        return (size * logs - bias) / self.noise, solved.converged

    def cost(self, interval: Array, parts: None) -> Cost:
        return Cost(*self._solve(interval, self.lam))

    def refit(self, interval: Array) -> Fit:
        """The moments alone. Where a few rows are far louder than the rest, they count as fewer."""
        (size, mean, covariance), p = self._ridged(interval), len(self.center)
        worth = safe_divide(interval[-1, -2] ** 2, interval[-2, -2]) * (p + 2) / p
        return Fit(0 * size, 0 * size, jnp.minimum(size, worth), covariance, mean)

    def split(self, left: Array, right: Array) -> Split:
        """The best split is the one that the adaptive test would believe most."""
        fits = self.refit(left), self.refit(right)
        odds = jnp.maximum(*(self._odds(*group) for group in self._groups(*fits)))
        return Split(*fits, -odds, jnp.array(True))

    def _groups(self, left: Fit, right: Fit) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The squared z scores of the variances (p,) and of the pairs (p, p), and their counts."""
        sizes = [jnp.maximum(fit.size - 2, 1) for fit in (left, right)]
        unit = 1 / (self.noise * (1 / sizes[0] + 1 / sizes[1]))
        before, after = (jnp.log(diagonal_of(fit.covariance)) for fit in (left, right))
        shift = 1 / (sizes[1] + 2) - 1 / (sizes[0] + 2)  # the mean of a log variance's error
        zs, pairs = jnp.stack([fisher(fit.covariance) for fit in (left, right)]), self._pairs
        moves = jnp.triu(zs[1] - zs[0]) ** 2 * unit
        return ((after - before + shift) ** 2 * unit / 2, self.rank), (moves, jnp.maximum(pairs, 1))

    def _odds(self, squares: Array, count: Array) -> Array:
        return jnp.max(three_odds(self.null._replace(columns=count), squares.ravel()))

    def squared_moves(self, left: Array, right: Array, fit: Fit) -> Array:
        """The largest of them may well belong to the column with the heaviest tails."""
        (variances, _), (pairs, _) = self._groups(self.refit(left), self.refit(right))
        return (pairs + jnp.diag(variances)).ravel() / self.null.top

    def contrast(self, left: Fit, right: Fit, rows: Array, weights: Array, share: Array) -> Array:
        """By a composite likelihood of the variances and the pairs that stand out."""
        groups = self._groups(left, right)
        odds = [self._odds(*group) for group in groups]

        def kept(k: int) -> Array:
            squares, count = groups[k]
            cut = best_threshold(self.null._replace(columns=count), squares.ravel())
            heard = odds[k] >= jnp.minimum(odds[1 - k], USUAL_ODDS)
            return heard & (squares > cut)

        moved, linked = kept(0), kept(1)
        degrees = jnp.sum(linked | linked.T, axis=1, dtype=rows.dtype)
        links = safe_divide(
            (linked | linked.T).astype(rows.dtype), jnp.maximum(degrees, degrees[:, None])
        )
        variances = [diagonal_of(fit.covariance) for fit in (left, right)]
        common = jnp.sqrt(variances[0]) * jnp.sqrt(variances[1])

        def form(fit: Fit, variance: Array) -> tuple[Array, Array]:
            """A row's loss is x' matrix x + level."""
            variance = jnp.where(moved | (degrees > 0), variance, common)
            r = correlations(fit.covariance)
            tied = links * r / (1 - r**2)
            matrix = jnp.diag(1 + jnp.sum(tied * r, axis=1)) - tied
            matrix *= jnp.outer(lax.rsqrt(variance), lax.rsqrt(variance))
            level = jnp.sum(jnp.log(variance / common)) + jnp.sum(links * jnp.log(1 - r**2)) / 2
            return matrix, level + jnp.sum(matrix * self.grain)

        (first, low), (second, high) = map(form, (left, right), variances)
        steps = jnp.sum(rows @ (first - second) * rows, axis=1) + low - high
        fitted = jnp.minimum(2 * jnp.sum(moved | (degrees > 0)), self.rank)
        return weights[:, 0] * steps / self.noise + 2 * share * (fitted + jnp.sum(links) / 2)

    def estimate(self, interval: Array) -> Normal:
        size, mean, second = self._moments(interval)
        covariance = self.colouring @ (second - jnp.outer(mean, mean)) @ self.colouring.T
        squares = self.colouring**2 @ diagonal_of(second)
        rounding = 4 * jnp.finfo(size.dtype).eps * squares
        ridge = jnp.where(diagonal_of(covariance) > rounding, 0, RIDGE * jnp.maximum(squares, 1))
        precision = _sparse(covariance + jnp.diag(ridge), size) / jnp.outer(self.scale, self.scale)
        return Normal(precision, self.center + self.scale * (self.colouring @ mean))

    def z_scores(self, left: Array, right: Array) -> Array:
        """The upper triangle, (p, p): the precision's move, to first order about the baseline."""

        def side(interval: Array) -> tuple[Array, Array]:
            fit = self.refit(interval)
            moved = self.whitener.T @ fit.covariance @ self.whitener
            return moved, (diagonal_of(moved) * diagonal_of(moved)[:, None] + moved**2) / fit.size

        (before, first), (after, second) = side(left), side(right)
        return jnp.triu((before - after) * lax.rsqrt(self.noise * (first + second)))
