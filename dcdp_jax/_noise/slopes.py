"""A rough track of local slopes, without which a guard would take a steep line for noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import exceeds, gather, indices, median_of_five, running_sum, safe_divide
from .local_scale import Layout, Stream, around

_CLEAR = 1.5  # a stretch has a slope of its own from this many errors of one reading off the usual


class Track(NamedTuple):
    """A continuous path with one bend in each stretch of rows. Each field is (stretches, p)."""

    times: Array  # of the bends
    heights: Array
    before: Array  # the slopes at earlier and at later times
    after: Array

    def at(self, stretch: Array, times: Array) -> Array:
        """The path (..., p) at these times, which lie in these stretches."""
        bend, height, before, after = gather(self, stretch)
        later = times[..., None] - bend
        return height + jnp.where(later < 0, before, after) * later


def _joined(slopes: Array, starts: Array, lengths: Array, rises: Array) -> Track:
    """In each stretch, bend from one neighbour's slope to the other's where the `rises` say."""
    before, _, after = around(slopes, 1)
    turn = before - after
    early = lengths * jnp.clip(jnp.nan_to_num((rises / lengths - after) / turn), 0, 1)
    totals = jnp.nan_to_num(after * lengths + turn * early)
    heights = jnp.pad(running_sum(totals), ((1, 0), (0, 0)))[:-1] + before * early
    sides = jnp.where(lengths < 0, jnp.stack([after, before]), jnp.stack([before, after]))
    return Track(starts + early, heights, *sides)


def slope_track(values: Stream, times: Stream, n: Array, layout: Layout) -> tuple[Array, Track]:
    """Each column's usual slope, and the path of what its local slopes add to that."""
    size, reach = layout.stretch, jnp.clip(n // 4, 1, layout.stretch // 2)
    starts = indices(layout.rows // size) * size
    index = (
        jnp.maximum(jnp.minimum(starts, n - 2 * reach - 1), 0) + indices(5)[:, None] * reach // 4
    )
    apart = (times(index + reach) - times(index))[..., None]
    rises = (values(index + reach) - values(index)) * jnp.sign(apart)
    readings = median_of_five(list(safe_divide(rises, jnp.abs(apart))))
    # Past the end the stretches are mirrored, so that the last does not vouch for itself.
    last = (n - 1) // size
    mirrored = jnp.maximum(last - jnp.abs(last - jnp.abs(indices(len(starts) + 4) - 2)), 0)
    smooth = median_of_five(around(gather(readings, mirrored), 2))[2:-2]

    def middle(column: Array) -> Array:
        return gather(
            jnp.sort(jnp.where((starts < n)[:, None], column, jnp.inf), axis=0), last // 2
        )

    earlier, own, _ = around(readings, 1)
    usual, error = middle(smooth), middle(jnp.abs(own - earlier))
    slopes = jnp.where(exceeds(jnp.abs(smooth - usual), _CLEAR * error), smooth - usual, 0)
    slopes = gather(slopes, jnp.minimum(indices(len(starts)), last))
    first, lengths = times(starts)[:, None], (times(starts + size) - times(starts))[:, None]
    rises = values(starts + size) - values(starts) - usual * lengths
    return usual, _joined(slopes, first, lengths, rises)
