"""Signs that columns do not move in steps, beyond what their Allan variance shows."""

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import (
    exceeds,
    indices,
    on_rows,
    once,
    pick,
    quotient,
    quotient_up,
    ratio,
    running_sum,
    total,
)
from .._solvers.loops import count_up, is_wide
from .._solvers.points import rank
from .._solvers.series import RUN, Sample
from .dependence import View
from .law import Law

# The z score from which steps count as gradual. Choosing their places biases it downward.
_SLOPING = 1.8
_GROUP = 32  # changes that a CPU takes at once


def gradual(view: View, bounds: Array, count: Array, jumps: Array, law: Law) -> tuple[Array, Array]:
    """The columns whose steps are stairs on a hill, and the variance that those steps amount to.

    On a hill, the residuals rise toward each step up and start low after it. `bounds` are the
    edges of `count` + 1 segments, and `jumps` (K, d) each column's move at each change. Columns
    also count together, since each may slope faintly.
    """
    variance = law.variance
    # Each place counts for the nearest change.
    holder = rank(bounds[1:-1], view.rows, count)
    start, stop = (pick(bounds, holder + k).astype(variance.dtype) for k in (0, 1))
    along = (view.rows + 0.5 - start) / (stop - start)
    change = jnp.where(along < 0.5, holder - 1, holder)
    ramps = jnp.where((change >= 0) & (change < count) & (along < 1), along - 0.5, 0)[:, None]
    # A change's places run from the middle of one segment to that of the next.
    middles = quotient_up(((bounds[:-1] + bounds[1:]) >> 1) - view.rows[0], view.length)
    terms = jnp.hstack([ramps**2 * view.fill, ramps * view.scores])
    sums, group = once(jnp.pad(running_sum(terms), ((1, 0), (0, 0)))), min(len(jumps), _GROUP)
    group = len(jumps) if is_wide() else group

    def add(k: Array, totals: Array) -> Array:
        changes = k * group + indices(group + 1)
        parts = jnp.diff(once(pick(sums, jnp.maximum(pick(middles, changes), 0))), axis=0)
        size, pull = jnp.split(parts, [view.fill.shape[1]], axis=1)
        rounding = 8 * jnp.finfo(size.dtype).eps * sums[-1, : size.shape[1]]
        size = jnp.where(size > rounding, size, 0)
        z = pull * lax.rsqrt(jnp.where(size > 0, size, 1) * variance)
        # What z would be on a hill. No single change may decide.
        hill = on_rows(changes[:-1] < count, pick(jumps, changes[:-1]))
        hill *= jnp.sqrt(size * view.length / variance)
        damped = hill / (1 + (hill / 6) ** 2)
        return totals + total(jnp.stack([damped * z, damped * hill], axis=1))

    nothing = jnp.zeros((2, jumps.shape[1]), sums.dtype)
    score, spread = count_up(
        0, 1 if group == len(jumps) else quotient_up(count, group), add, nothing
    )

    # Slow noise is what this looks for, so only the fast noise can explain it away.
    chance = spread * law.brief / variance
    tested = jnp.maximum(jnp.sum(spread > 0, dtype=score.dtype), 1)
    sloping = score > (_SLOPING + 1.15 * jnp.sqrt(jnp.log(tested))) * jnp.sqrt(chance)
    sloping |= (jnp.sum(score) > 2 * _SLOPING * jnp.sqrt(jnp.sum(chance))) & (
        score >= jnp.max(score) / 2
    )
    # Where segments are hardly longer than places, only those that hide a change hold any.
    sloping &= count < quotient(bounds[-1], 2 * view.length)
    # The share of the steps that is surely gradual, times their mean gain, which is 6 hill^2.
    gain = 6 * (score - 2 * jnp.sqrt(spread)) * (count > 2) / jnp.maximum(count, 1)
    return sloping, gain * variance


def held(sample: Sample) -> Array:
    """The columns that repeat their last value far more often than their values recur."""
    rows = sample.rows.reshape(-1, RUN, sample.rows.shape[1])
    valid = sample.valid.reshape(-1, RUN, 1)

    def ties(lag: int) -> tuple[Array, Array]:
        count = jnp.sum(valid[:, lag:], dtype=rows.dtype)
        same = valid[:, lag:] & (rows[:, lag:] == rows[:, :-lag])
        return ratio(total(same.reshape(-1, rows.shape[2]).astype(rows.dtype)), count), count

    (near, count), (far, pairs) = ties(1), ties(RUN // 2)
    # A staircase without noise repeats too, but it moves seldom.
    moves = exceeds((1 - near) * count, jnp.maximum(count / 25, 20))
    return exceeds(near - far, 1 / 3) & moves & (pairs > 0)
