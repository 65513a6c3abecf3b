"""The noise of a stream's scores: each is a column of its own for the noise layer.

The search judges a row by those on both sides of it. A monitor has no later rows, so it cuts every
score at a fixed reach, and the law is that of the scores so cut.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._noise.adaptive_test import crowded_tails
from .._noise.dependence import View
from .._noise.factors import Factors, common_factors
from .._noise.guard import loudest_row
from .._noise.law import Terms, guarded_law, unspent
from .._noise.null import Gain, Moments, Null, correlation, heavy_tails
from .._noise.scale import REACH, locate
from .._solvers.arrays import bounded, clipped, gather, indices, on_rows, safe_divide, total
from .._solvers.columns import FEW, Real
from .._solvers.loops import fori_loop, like, loop
from .._solvers.series import RUN, Sample, Series, draw_sample
from ..models._mean import default_lambda

# Scores that are cut have about this share of the far tails that their moments suggest.
_BOUNDED = 0.7
_SLOW = 2.0  # a long-run variance of so many marginal ones


class Noise(NamedTuple):
    """What gives d scores a long-run variance of one. Most fields are (d,)."""

    center: Array
    scale: Array
    factors: Factors  # of the standardised scores
    reach: Array  # in those units, at which they are cut once the factors are damped
    deviation: Array  # the long-run one, after that
    null: Null

    def standardise(self, scores: Array) -> Array:
        """Scores (m, d) in units of their `scale`."""
        return bounded((scores - self.center) / self.scale)

    def cut(self, values: Array, wider: Array | float = 1.0) -> Array:
        """Standardised scores without their factors, their wild cells and their loud rows."""
        reach, size = self.reach * wider, len(self.reach)
        if len(self.factors.damping):  # a far wild cell would leak into the other columns
            values = self.factors.damp(clipped(values, 2 * reach * jnp.sqrt(self.factors.lift)))
        values = clipped(values / reach, 1.0)
        if size > 1:
            most = max(size * loudest_row(size) / REACH**2, 1.0)
            values *= lax.rsqrt(jnp.maximum(jnp.sum(values**2, axis=-1, keepdims=True) / most, 1))
        return values * reach

    def clean(self, scores: Array, wider: Array | float = 1.0) -> Array:
        """Scores as the windows sum them. With `wider`, so many times less is cut."""
        return self.cut(self.standardise(scores), wider) / self.deviation


def _raised(scale: Array, before: Array, rows: Array) -> Array:
    """Scales from so few rows, raised toward those `before` as far as their error allows.

    Among many columns some come out far too low by chance. What all have in common is no chance.
    """
    common = jnp.sqrt(jnp.mean(jnp.minimum(scale / before, 2) ** 2))
    most = jnp.exp(REACH * lax.rsqrt(rows.astype(scale.dtype)))
    return jnp.clip(common * before, scale, most * scale)


def _by_segment(scores: Array, bounds: Array, first: Array) -> tuple[Array, ...]:
    """The scores, each segment's in its own units; and the last one's center and scale."""
    index, limits = indices(len(scores))[:, None], jnp.finfo(scores.dtype)

    def one(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, stop = gather(bounds, k + indices(2))
        own = Series(lambda at: gather(scores, start + at), stop - start)
        sample = draw_sample(own, len(scores) // RUN, True)
        center, scale = locate(sample)
        # A score that never moves has no scale, and any move of it is as far out as can be.
        moves = jnp.any(sample.rows != sample.rows[0], axis=0)
        scale = jnp.maximum(scale * moves, 8 * limits.eps * jnp.abs(center) + limits.tiny**0.5)
        scale = jnp.where(own.n <= start, _raised(scale, state[2], own.n), scale)
        values = bounded((scores - center) / scale) * moves
        return jnp.where((start <= index) & (index < stop), values, state[0]), center, scale

    blank: tuple[Array, ...] = jnp.zeros_like(scores), *jnp.zeros_like(scores[:2])
    return fori_loop(first, len(bounds) - 1, one, blank)


def _tails(scores: Array, long_run: Array, n: Array, gain: Gain, null: Null) -> Array:
    """`Null.tails` of n cut scores. As many rows count as one as their dependence makes alike."""
    marginal = total(scores**2) / n
    unit, count = safe_divide(scores, jnp.sqrt(marginal)), n + 0 * marginal
    form = gain.threshold, null.overlap, n, 0.0, False, gain.real
    moments = Moments.of(unit, count)
    root, inverse = _BOUNDED * heavy_tails(moments, None, *form)
    heavy = jnp.maximum(moments.fourth - 3, 0)
    alike = jnp.maximum(safe_divide(heavy @ safe_divide(long_run, marginal), jnp.sum(heavy)), 1)
    return jnp.stack([root * jnp.sqrt(alike), (inverse + crowded_tails(unit, n, null)) * alike])


def _unlike_before(scores: Array, own: Array, n: Array) -> tuple[Array, Array]:
    """How much louder the `own` ones of n damped scores are than all, and their `correlation`.

    The factors are those of all regimes, and a young one may have others.
    """
    count, index = jnp.sum(own), jnp.maximum(n - RUN + indices(RUN), 0)
    variance = own @ scores**2 / count
    latest = on_rows(n - RUN + indices(RUN) >= n - count, gather(scores, index))
    overlap = correlation(latest, jnp.maximum(jnp.sum(variance > 0, dtype=own.dtype), 1), 1.0)
    louder = jnp.maximum(safe_divide(variance * n, total(scores**2)), 1)
    return louder, overlap * (4 * count < 3 * n)


def learn_noise(scores: Array, bounds: Array) -> Noise:
    """From the scores (rows, d) of segments with these edges. Any empty ones come first.

    The last segment gives the units. All tell how the scores depend on each other and on their
    past, which a young regime alone would hide.
    """
    (rows, size), dtype, n, lengths = scores.shape, scores.dtype, bounds[-1], jnp.diff(bounds)
    index, real, count = indices(rows), Real(size), jnp.sum(lengths > 0, dtype=jnp.int32)
    values, center, scale = _by_segment(scores, bounds, len(lengths) - count)
    inside = ((bounds[:-1, None] <= index) & (index < bounds[1:, None])).astype(dtype)
    holder, fill = jnp.sum(bounds[1:-1, None] <= index, 0, jnp.int32), total(inside)[:, None]

    one = jnp.ones(size, dtype)
    factors = Factors(jnp.zeros((0, size), dtype), one[:0], one)
    if size >= FEW:
        factors = common_factors(Sample(values, index, n), clipped(values, 2 * REACH), fill, real)
    usual = lax.rsqrt(factors.lift)  # the deviation of a damped score
    gain = Gain(size, (default_lambda(size) / 2).astype(dtype), size)
    kept, floor = unspent(count, n, dtype), float(jnp.finfo(dtype).eps)
    terms = Terms(floor=floor, kept=kept, used=(1 - kept) / 2)

    def estimate(state: tuple[Any, Array, Noise]) -> tuple[Any, Array, Noise]:
        _, reach, last = state
        noise = last._replace(reach=reach)
        cut = on_rows(index < n, noise.cut(values))
        cut -= inside.T @ safe_divide(inside @ cut, lengths[:, None].astype(dtype))
        view, typical = View(cut, fill, index, 1, holder), (reach / REACH) ** 2
        law = guarded_law([view], rows, gain, terms, typical, n, count - 1, per_column=True)
        # The units are only as sure as the last segment is long.
        noisy = law.variance > 2 * floor
        null = law.null._replace(dof=jnp.where(jnp.any(noisy), law.null.dof / n, 1) * lengths[-1])
        null = null._replace(tails=_tails(cut, law.variance, n, gain, null))
        louder, overlap = _unlike_before(cut, inside[-1], n)
        # An `inflation` under 1 holds only for the rows from which it was estimated.
        inflation = jnp.maximum(null.inflation, 1)
        null = null._replace(overlap=jnp.maximum(null.overlap, overlap), inflation=inflation)
        variance = jnp.where(noisy, law.variance * louder, 1)
        deviation = jnp.sqrt(variance * lengths[-1] / jnp.maximum(lengths[-1] - 1, 1))
        # Slow scores stray further than quick ones, and get a second pass with a longer reach.
        again = jnp.any(variance > _SLOW * usual**2) & (last.reach[0] == 0)
        noise = like(noise._replace(deviation=deviation, null=null), last)
        return again, REACH * jnp.maximum(deviation, usual), noise

    blank = Noise(center, scale, factors, 0 * one, one, Null.of_one_term(dtype))
    start: tuple[Any, Array, Noise] = True, REACH * usual, blank
    return loop(lambda state: state[0], estimate, start)[2]
