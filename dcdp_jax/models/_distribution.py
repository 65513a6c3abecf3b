"""Changes of any kind in the rows' joint law."""

import dataclasses
import functools
import math
import statistics
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._noise.adaptive_test import largest_of, tame
from .._noise.law import Terms
from .._noise.pairs import unsteady_pairs
from .._noise.scale import RARE
from .._noise.whitening import column_order
from .._solvers import logdet
from .._solvers.arrays import barrier, constant, gather, indices, on_rows, safe_divide
from .._solvers.columns import FEW
from .._solvers.series import Sample, rounding_unit
from ._engine import Calibration, Engine, Mode, Rows
from ._mean import Mean, MeanEngine
from ._protocol import Estimates, Model, Picture, Shape, flattened

_KNOTS = 48  # quantiles of each column, among which its values are ranked
_FARTHEST = 3.0  # normal scores bend toward this size
_WAVES = 96  # random directions, each with a sine and a cosine
_BANDWIDTHS = (0.5, 1.0, 2.0)  # times the root of the number of columns
_MOST_DIRECTIONS = 48
_FAINTEST = 0.01  # a direction with less than this share of the first one's variance is left out
_RIDGE = 0.05  # of the columns' correlation, as ranks are too coarse to show a closer one
_BLENDED = 24  # more columns than this would crowd out the waves, and are features of their own
_RIPPLE = 3.0  # the frequency of the waves in `_shapes`
_PAIRS = 8  # products of two columns, chosen for a correlation that seems to change
_MOST_PAIRED = 1024  # columns, beyond which their pairs are too many to look at
_USED = 3.5  # as `Terms.used`, for each share of the rows that is fitted; fits pick among features
_QUARTILES = np.array([0.25, 0.5, 0.75], np.float32)
_EXAMINED = 4096  # the most rows of a segment behind its quartiles and changed features


def _shapes(p: int) -> int:
    """The columns that get a wave of their own. Random ones would blur the shape of each."""
    return p * (p <= FEW)


def _directions(p: int) -> int:
    """A fifth one for a single column would mark its tails, where persistent noise lingers."""
    return min(p * (p + 3) + _shapes(p) * (p > 1), _MOST_DIRECTIONS)


def _pairs(p: int) -> int:
    """Among a few columns, the leading directions already hold all products."""
    return _PAIRS * (p * (p + 3) // 2 > _MOST_DIRECTIONS // 2 and p <= _MOST_PAIRED)


def _features(p: int) -> int:
    return _directions(p) + _pairs(p) + 2 * p * (p > _BLENDED)


@functools.cache
def _frequencies(p: int) -> np.ndarray:
    """(p, waves), the same in every call (Rahimi and Recht, 2007)."""
    draws = np.random.RandomState(0).standard_normal((p, _WAVES))
    return draws / (np.resize(_BANDWIDTHS, _WAVES) * p**0.5)


def _decorrelation(steps: Array) -> Array:
    """The symmetric matrix that takes most correlation out of the columns with these steps."""
    unit = steps * safe_divide(1.0, jnp.sqrt(jnp.sum(steps**2, axis=0)))
    variances, vectors = logdet.leading(unit.T @ unit, steps.shape[1])
    return vectors * jnp.sqrt((1 + _RIDGE) / (variances + _RIDGE)) @ vectors.T


def _worth_keeping(variances: Array) -> Array:
    """Which of the directions with these variances to search.

    Late ones mostly mark rare values, which persistent noise visits in runs.
    """
    breadth = safe_divide(jnp.sum(variances) ** 2, variances @ variances)
    early = indices(len(variances)).astype(breadth.dtype) + 0.5 < breadth**1.5
    return early & (variances > _FAINTEST * variances[0])


def _quartiles(X: Array, weights: Array) -> Array:
    """(3, p): the least values of each column that have those shares of the weight up to them."""
    order = jnp.argsort(lax.stop_gradient(X), axis=0)
    reached = jnp.cumsum(weights[order], axis=0)
    wanted = constant(_QUARTILES)[:, None, None] * reached[-1][None, None]
    places = jnp.sum(reached[None] < wanted, axis=1)
    return jnp.take_along_axis(X, jnp.take_along_axis(order, places, axis=0), axis=0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distribution(Model):
    """Changes of any kind in the rows' joint law: level, spread, shape or dependence.

    It sees only each column's ranks, so an increasing map of a column leaves the changes as they
    are. The ranks become normal scores, those become random Fourier features, and the search is
    that of `Mean` on the features' leading directions.

    `params` describe the segments by each column's quartiles, (K + 1, 3, p), and `loss` is the
    pinball loss that those minimise. The search uses neither.

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(240, 3))
    >>> X[120:] = np.exp(X[120:]) + 2
    >>> dcdp.detect(X, model="distribution").change_points.tolist()
    [120]
    """

    _by_column: ClassVar[bool] = True
    _ordinal: ClassVar[bool] = True
    _unwatched: ClassVar[str] = 'For the mean and the spread together, pass model="gaussian".'
    _weighs: ClassVar[str] = ""

    def fit(self, X: Array, y: Array | None, weights: Array) -> Array:
        """The weighted quartiles of each column, (3, p)."""
        return _quartiles(X, weights)

    def loss(self, params: Array, X: Array, y: Array | None) -> Array:
        """Each row's pinball loss, summed over the quartiles and the columns."""
        above = X[:, None] - params[None]
        shares = constant(_QUARTILES)[None, :, None]
        return jnp.sum(jnp.maximum(shares * above, (shares - 1) * above), axis=(1, 2))

    def min_size(self, n: int, p: int) -> int:
        """Five rows, or fewer in a very short series."""
        return min(5, max(n // 4, 1))

    def _shape(self, rows: int, width: int) -> Shape:
        columns = _features(width)
        shape = Mean()._shape(rows, columns)
        return shape._replace(columns=columns, examined=min(rows, _EXAMINED))

    def _engine(self, width: int, dtype: Any, mode: Mode) -> Engine:
        zero, made = (
            jnp.zeros(_features(width), dtype),
            _WAVES if width > _BLENDED else 2 * (_WAVES + width) + _shapes(width),
        )
        fields: dict[str, Any] = Engine.neutral(len(zero), dtype, mode) | {"noise": zero + 1}
        return DistributionEngine(
            **fields,
            baseline=zero,
            knots=jnp.zeros((_KNOTS, width), dtype),
            order=indices(width),
            pairs=jnp.zeros((2, width, _pairs(width)), dtype),
            mixing=jnp.eye(width, dtype=dtype) if 1 < width <= _BLENDED else None,
            projection=jnp.zeros((made, _directions(width)), dtype),
        )

    def _free(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(width, bool), np.ones(width, bool)

    def _restore(self, params: Any, offset: Any, unit: np.ndarray) -> Any:
        return params * unit + offset

    def _named(self, fits: Estimates, names: list[str]) -> dict[str, np.ndarray]:
        titles = "q25", "median", "q75"
        parts = (flattened({title: fits.params[:, k]}, names) for k, title in enumerate(titles))
        return {name: values for part in parts for name, values in part.items()}

    def _pictured(self, fits: Estimates, names: list[str] | None) -> Picture:
        return Picture(fits.params[:, 1], names, label="median")

    def _expected(self, fit: Estimates, rows: np.ndarray, clock: np.ndarray) -> tuple[Any, Any]:
        low, middle, high = fit.params
        return middle, (high - low) / (2 * statistics.NormalDist().inv_cdf(3 / 4))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class DistributionEngine(MeanEngine):
    """The mean model on features of the ranks. `center`, `scale` and `noise` are the features'."""

    # About 1 above the fitted plane, which persistent noise in short series needs.
    calibration: ClassVar[Calibration] = Calibration(1.36, 0.15, -0.82)

    knots: Array  # (knots, p): values of the series, ascending
    order: Array  # (p,): the `column_order`, in which all that follows takes the columns
    pairs: Array  # (2, p, pairs): picks each product's two columns, or none
    mixing: Array | None  # (p, p): decorrelates the scores of a few columns
    projection: Array  # from all that `_expanded` makes to its leading directions

    def _normal_scores(self, raw: Array) -> Array:
        """Ties share the middle of their ranks. What is not finite becomes NaN."""
        cells = raw[..., None]
        twice = jnp.sum((cells > self.knots.T) * 1 + (cells >= self.knots.T), axis=-1)
        shares = (np.arange(2 * _KNOTS + 1) + 1) / (2 * _KNOTS + 2)
        table = np.array([*map(statistics.NormalDist().inv_cdf, shares)], raw.dtype)
        table = _FARTHEST * np.tanh(table / _FARTHEST)
        return barrier(gather(constant(table), twice) + 0 * raw)

    def _expanded(self, raw: Array) -> tuple[Array, Array]:
        """The features to be projected, and those that stay as they are."""
        scores, p = jnp.take(self._normal_scores(raw), self.order, -1, mode="clip"), raw.shape[-1]
        products = (scores @ self.pairs[0]) * (scores @ self.pairs[1])
        shapes = jnp.cos(_RIPPLE * scores[..., : _shapes(p)])
        scores = scores if self.mixing is None else scores @ self.mixing
        angles = scores @ constant(_frequencies(p).astype(raw.dtype))
        own = jnp.concatenate([scores, jnp.abs(scores)], axis=-1)
        if p > _BLENDED:  # the sines would mostly repeat the scores
            return jnp.cos(angles), jnp.concatenate([products, own], axis=-1)
        waves = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)
        own = jnp.concatenate([own, shapes], axis=-1)
        return jnp.concatenate([waves, own * (_WAVES / (4 * p)) ** 0.5], axis=-1), products

    def columns(self, raw: Array) -> Array:
        blended, own = self._expanded(raw)
        return jnp.concatenate([blended @ self.projection, own], axis=-1)

    def _learned(self, sample: Sample) -> tuple[Self, Sample]:
        """A copy with knots and directions, and the sample's features under them."""
        whole, sample = sample, sample._replace(n=sample.n & -rounding_unit(sample.n))
        count = jnp.sum(sample.valid, dtype=jnp.int32)
        ordered = jnp.sort(jnp.where(sample.valid[:, None], sample.rows, jnp.inf), axis=0)
        ranked = self.replace(knots=gather(ordered, (indices(_KNOTS) + 1) * count // (_KNOTS + 1)))

        def steps_of(values: Array) -> Array:
            steps, valid = sample.steps(values)
            return jnp.where(valid, steps, 0)

        scores = ranked._normal_scores(sample.rows)
        ranked = ranked.replace(order=column_order(sample, scores))
        scores = gather(scores.T, ranked.order).T
        if self.mixing is not None:
            ranked = ranked.replace(mixing=_decorrelation(steps_of(scores)))
        steps = steps_of(ranked._expanded(sample.rows)[0])
        most = self.projection.shape[1]
        variances, vectors = logdet.leading(steps.T @ steps / (2 * count.astype(steps.dtype)), most)
        kept = _worth_keeping(variances)
        learned = ranked.replace(projection=vectors * jnp.where(kept, lax.rsqrt(variances), 0))
        if chosen := self.pairs.shape[-1]:
            p = len(self.knots.T)
            odds = jnp.triu(unsteady_pairs(sample, scores))
            odds, places = lax.top_k(odds.ravel(), chosen)
            picks = jnp.stack(jnp.divmod(places, p))[:, None] == indices(p)[:, None]
            clear = odds > math.log(p * (p - 1) / 2 / RARE)
            learned = learned.replace(pairs=(picks & clear).astype(odds.dtype))
        return learned, whole._replace(rows=learned.columns(sample.rows))

    def anchor(self, sample: Sample) -> Self:
        learned, seen = self._learned(sample)
        mean = jnp.sum(on_rows(seen.valid, seen.rows), axis=0) / jnp.sum(seen.valid)
        return learned.replace(center=mean)

    def prepare(self, sample: Sample) -> Self:
        return MeanEngine.prepare(*self._learned(sample))

    def _terms(self, floor: Array, fitted: Array, n: Array) -> Terms:
        # Among few columns, every feature is taken to be as persistent as the most persistent one.
        terms, kinship = super()._terms(floor, fitted, n), min(FEW / len(self.knots.T), 1)
        return terms._replace(kinship=kinship, used=_USED * (1 - terms.kept))

    def estimate(self, interval: Any) -> Array:
        return _quartiles(*interval)

    def z_scores(self, left: Any, right: Any) -> Array:
        """For each column, the largest move among four of its moments and its correlations."""

        def side(interval: Rows) -> tuple[Array, Array, Array]:
            scores, size = self._normal_scores(interval.rows), jnp.sum(interval.weights)
            shares = interval.weights / size
            own = jnp.stack([scores, jnp.abs(scores), jnp.sin(2 * scores), jnp.cos(2 * scores)], -1)
            means = jnp.tensordot(shares, own, 1)
            variances = jnp.tensordot(shares, (own - means) ** 2, 1)
            unit = safe_divide(scores - means[:, 0], jnp.sqrt(variances[:, 0]))
            first, second = ((unit.T**k * shares) @ unit**k for k in (1, 2))
            first *= 1 - jnp.eye(len(first), dtype=first.dtype)
            return jnp.hstack([means, first]), jnp.hstack([variances, second - first**2]), size

        (before, first, early), (after, second, late) = side(left), side(right)
        # A few rows may all be alike by chance, so no side's variance is far below the other's.
        pooled = (early * first + late * second) / (early + late) + 1 / (early + late)
        errors = jnp.maximum(first / early + second / late, pooled * (1 / early + 1 / late))
        squares = (after - before) ** 2 * self.null.freedom / (errors * self.null.columns)
        return largest_of(tame(squares, early + late), squares.shape[1] - 1)
