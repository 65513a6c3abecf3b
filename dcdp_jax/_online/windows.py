"""Sums of the latest scores at every scale, and the test of each against the rows before it.

A row whose clock is an odd multiple of 2^j starts a window, which lasts 4 * 2^j rows. So about two
windows of each octave are open, and one starts within a quarter of a change's age of it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._noise.adaptive_test import normal_odds, three_odds
from .._noise.null import Null
from .._solvers.arrays import barrier, constant, gather, indices, running_sum

_TOP = 11  # the last j, which also serves for all higher ones
_PHASES, _PERIODS = np.array(
    [(k << j, 4 << j) for j in range(_TOP + 1) for k in (range(4) if j == _TOP else (1, 3))],
    np.int32,
).T
FEWEST = 3  # rows on either side of a change
_MEMORY = 2**20  # rows, past which the oldest fade from the mean
# What the bar adds to log(patience), for one score and for very many. On white noise, the table of
# benchmarks/accuracy/monitor.py then comes out a little above the patience.
_OFFSET, _WIDTH = -0.1, 1.8
_USUAL_PATIENCE = 10_000  # up to which `Null.tails` suffice


def lengths_at(clock: Any) -> Array:
    """The rows in each window once so many have come."""
    return ((clock - 1 - constant(_PHASES)) & constant(_PERIODS - 1)) + 1


class Windows(NamedTuple):
    """What the clean scores of one regime add up to."""

    sums: Array  # (windows, d)
    mean: Array  # (d,)
    count: Array  # type: ignore[assignment]  # the rows behind that mean, windows included

    @classmethod
    def of(cls, scores: Array, start: Array, stop: Array, clock: Array) -> "Windows":
        """Those of rows [start, stop) of the scores, of which the last has set the `clock`."""
        index = indices(len(scores))[:, None]
        scores = jnp.where((start <= index) & (index < stop), scores, 0)
        inside = (index >= stop - lengths_at(clock)).astype(scores.dtype)
        count = jnp.maximum(stop - start, 1)
        return cls(inside.T @ scores, jnp.sum(scores, axis=0) / count, count)

    def after_each(self, scores: Array, clock: Array) -> "Windows":
        """These windows after each of some more rows, stacked. The `clock` is that before them."""
        taken, totals = 1 + indices(len(scores)), running_sum(scores)
        # A window is the total so far, less that before its start, or plus what it already held.
        # On a CPU, `where` is slower under vmap, and a gather from a concatenation of the two is at
        # times 20 times slower.
        start = taken[:, None] - lengths_at(clock + taken[:, None])
        old, new = (a[..., None].astype(totals.dtype) for a in (start < 0, start > 0))
        before = gather(totals, jnp.maximum(start - 1, 0))
        sums = totals[:, None] + (old * self.sums - new * before)
        count = jnp.minimum(self.count + taken, _MEMORY)
        means = self.mean + (totals - taken[:, None] * self.mean) / count[:, None]
        return Windows(sums, means, count)

    def z_scores(self, sums: Array, lengths: Array) -> Array:
        """How far sums (windows, d) of the last rows lie from the rows before them."""
        m, n = (a.astype(sums.dtype) for a in (lengths, self.count))
        m, unit = barrier((m, jnp.sqrt(n / (m * jnp.maximum(n - m, 1)))))
        return (sums - self.mean * m[:, None]) * unit[:, None]

    def evidence(self, clock: Array, null: Null, patience: Array, exact: bool) -> Array:
        """`weigh` each window."""
        lengths = lengths_at(clock)
        return self.weigh(self.z_scores(self.sums, lengths), lengths, null, patience, exact)

    def weigh(self, z: Array, lengths: Array, null: Null, patience: Array, exact: bool) -> Array:
        """For windows with these z scores, the log odds of a change at their start, less the bar.

        Unless they are `exact`, they may be too high.
        """
        # Skew moves a quantile by the cube of its z score, whose square grows like the bar.
        further = jnp.maximum(jnp.log(patience) / math.log(_USUAL_PATIENCE), 1) ** 1.5
        charge = further * null.tail_charge(lengths, 2 * self.count)
        odds = barrier((three_odds if exact else normal_odds)(null, z**2, charge))
        odds = jnp.max(odds, -1) if exact else odds
        # There are fewer chances for a long window to stand out than for a short one.
        credit = null.shortness * jnp.log(jnp.minimum(lengths.astype(odds.dtype), patience))
        bar = jnp.log(patience) + _OFFSET + _WIDTH * null.breadth**2 - credit
        usable = jnp.minimum(lengths, self.count - lengths) >= FEWEST
        return jnp.where(usable, odds - bar, -jnp.inf)
