"""Signs that columns do not move in steps, beyond what their Allan variance shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import (
    exceeds,
    gather,
    indices,
    on_rows,
    quotient,
    safe_divide,
    total,
)
from .._solvers.columns import Real
from .._solvers.loops import batched_map
from .._solvers.series import RUN, Sample
from .dependence import View
from .law import Law

_MOST_CHANGES = 127  # the first so many stand for all
_AT_ONCE = 8  # segments
_DEVIATIONS = 2.0  # standard errors by which a slope must exceed chance
_SURE = 3.5  # the same for all columns together, and the most for which a single change counts


def _half_segments(view: View, bounds: Array, count: Array) -> tuple[Array, Array]:
    """The sums of t^2 and of t times the scores in each half of each segment, (K + 1, 2, 2, ...).

    t runs from -1/2 to 1/2: first along the segment, and then along each half.
    """
    dtype, late = view.scores.dtype, indices(2)[:, None]

    def sums(k: Array) -> tuple[Array, Array]:
        start, stop = gather(bounds, k + indices(2))
        along = (view.rows - start + 0.5).astype(dtype) / (stop - start).astype(dtype)
        half = (view.rows >= start) & (view.rows < stop)
        half &= (view.rows >= (start + stop) >> 1) == (late > 0)
        ramps = jnp.stack(jnp.broadcast_arrays(along, 2 * along - late)) - 0.5
        ramps = jnp.where(half, ramps, 0)
        return ramps**2 @ view.fill, ramps @ view.scores

    found = batched_map(sums, count + 1, len(bounds) - 1, _AT_ONCE, few=True)
    live = (indices(len(bounds) - 1) <= count).astype(dtype).reshape(-1, 1, 1, 1)
    return live * found[0], live * found[1]


class _Stairs(NamedTuple):
    """How far each column's residuals rise toward each step up and start low after it.

    They do so on a hill. Columns also count together, since each may slope faintly.
    """

    score: Array
    spread: Array  # its variance, and its mean if the steps only follow a hill
    chance: Array  # its variance under the fast noise alone, since slow noise is what is looked for
    picked: Array  # about the standard errors that chance adds to the worst column
    together: Array  # the sum of the scores
    error: Array  # and its standard error

    @classmethod
    def of(cls, size: Array, z: Array, jumps: Array, count: Array, law: Law) -> "_Stairs":
        """By the slopes from the middle of each segment to that of the next, given as z scores."""
        hill = on_rows(indices(len(jumps)) < count, jumps) * jnp.sqrt(size / law.variance)  # its z
        damped = hill / (1 + (hill / (2 * _SURE)) ** 2)
        score, spread = total(damped * z), total(damped * hill)
        chance = spread * law.brief / law.variance
        tested = jnp.maximum(jnp.sum(spread > 0, dtype=score.dtype), 1)
        picked = jnp.sqrt(jnp.log(tested))
        return cls(score, spread, chance, picked, jnp.sum(score), jnp.sqrt(jnp.sum(chance)))

    def sloping(self) -> Array:
        """The columns that surely lie on a hill."""
        alone = self.score > (_DEVIATIONS + self.picked) * jnp.sqrt(self.chance)
        return alone | (self.together > _SURE * self.error) & (
            self.score >= jnp.max(self.score) / 2
        )

    def gain(self, count: Array) -> Array:
        """The gradual share of so many steps, less its error, times their mean gain of 6 hill^2."""
        # Among many columns that step, some slope by chance, and a faint dense change needs them.
        believed = self.score > self.picked * jnp.sqrt(self.chance)
        believed |= self.together > _DEVIATIONS * self.error
        gain = 6 * (self.score - jnp.sqrt(self.spread)) / jnp.maximum(count, 1)
        return jnp.where(believed, gain, 0)


def _slopes(size: Array, z: Array, real: Real) -> Array:
    """By the slope that both halves of a segment have, in either direction.

    A missed step lies in only one of them. The whole has eight times the squared z of a half.
    """
    z = jnp.where(z[:, 0] * z[:, 1] > 0, jnp.min(jnp.abs(z), axis=1), 0)
    segments = jnp.maximum(total((size[:, 0] > 0).astype(z.dtype)), 1)
    chance = jnp.sqrt((_DEVIATIONS**2 + jnp.log(real.number)) / segments) + 0.5
    return 8 * ((total(z) / segments) ** 2 - chance**2)


def gradual(
    view: View, bounds: Array, count: Array, jumps: Array, law: Law, real: Real, per_column: bool
) -> Law:
    """The law with the columns that slope between their steps marked as drifting.

    `bounds` are the edges of `count` + 1 segments, and `jumps` (K, d) each column's move at each
    change. Variances that are `per_column` also rise, so that a step that only follows a slope
    gains too little to be kept. A missed step can raise them, but not their floor.
    """
    # Where segments are hardly longer than places, only those that hide a change hold any.
    resolved = count < quotient(bounds[-1], 2 * view.length)
    count, jumps = jnp.minimum(count, _MOST_CHANGES), jumps[:_MOST_CHANGES]
    sizes, pulls = _half_segments(view, bounds[: _MOST_CHANGES + 2], count)

    def z_scores(size: Array, pull: Array) -> Array:
        return jnp.where(size > 0, pull * lax.rsqrt(size * law.variance), 0)

    size, pull = (a[:-1, 0, 1] + a[1:, 0, 0] for a in (sizes, pulls))
    stairs = _Stairs.of(size * view.length, z_scores(size, pull), jumps, count, law)
    slopes = _slopes(sizes[:, 1], z_scores(sizes[:, 1], pulls[:, 1]), real)
    law = law._replace(drifting=law.drifting | (stairs.sloping() | (slopes > 1)) & resolved)
    if not per_column:
        return law
    floor = jnp.maximum(law.floor, slopes * law.variance)
    variance = jnp.maximum(law.variance * jnp.maximum(stairs.gain(count), 1), floor)
    return law._replace(floor=floor, variance=variance)


def held_readings(sample: Sample) -> Array:
    """The columns that repeat their last value far more often than their values recur."""
    rows = sample.rows.reshape(-1, RUN, sample.rows.shape[1])
    valid = sample.valid.reshape(-1, RUN, 1)

    def ties(lag: int) -> tuple[Array, Array]:
        count = jnp.sum(valid[:, lag:], dtype=rows.dtype)
        same = valid[:, lag:] & (rows[:, lag:] == rows[:, :-lag])
        return safe_divide(total(same.reshape(-1, rows.shape[2]).astype(rows.dtype)), count), count

    (near, count), (far, pairs) = ties(1), ties(RUN // 2)
    # A staircase without noise repeats too, but it moves seldom.
    moves = exceeds((1 - near) * count, jnp.maximum(count / 25, 20))
    return exceeds(near - far, 1 / 3) & moves & (pairs > 0)
