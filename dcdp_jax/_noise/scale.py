"""Centres and sizes of columns that resist wild values. None of them sorts the sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import (
    exceeds,
    gather,
    greater,
    indices,
    rough_log,
    safe_divide,
    total,
)
from .._solvers.loops import fori_loop
from .._solvers.series import RUN, Sample

# A value this many noise deviations from what its neighbours sustain is wild. Gaussian noise passes
# it once in 2,000 cells.
REACH = 3.5
RARE = 0.01  # the share of series in which chance may mislead a choice made before the search
# A column's core is what lies within this many times the geometric mean of its sizes. That is 97%
# of Gaussian values, whose mean size there is 0.74 deviations and 1.5 geometric means.
_CORE = 4.0
# The share of values outside the core from which they are noise too. One wild row in four leaves
# about this share of the differences there.
_MOST_WILD = 0.38
_MARGIN = 1.5  # on the variance that turning points imply


class Size(NamedTuple):
    """How large the values of each column are."""

    usual: Array  # the deviation of those that are not zero
    outside: Array  # their share outside the core
    count: Array  # type: ignore[assignment]  # their number
    valid: Array  # the cells that were looked at

    @property
    def moving(self) -> Array:
        """The share of the values that are not zero, or 0 if too few are to be called noise."""
        cells = total(self.valid.astype(self.count.dtype))
        # A few values among zeros are steps or glitches in a series without noise.
        return jnp.where(self.count >= jnp.minimum(cells / 2, 6), safe_divide(self.count, cells), 0)

    @property
    def wild(self) -> Array:
        """The share of wild rows among those that move, if the values are differences."""
        # Gaussian noise leaves 4% outside, and each wild row nearly two differences.
        return (self.outside - 0.04) / 1.7


def typical_size(values: Array, valid: Array) -> Size:
    """The size of sampled values (rows, d), of which many may be wild.

    It is that of the core, or, if much lies outside that, what the largest values of the runs
    suggest. It then takes in any tail that no gap sets apart, because cutting much of one would
    make neighbouring rows depend on each other.
    """
    size = jnp.where(valid, jnp.abs(values), 0)

    def mean(sizes: Array, values: Array) -> tuple[Array, Array]:
        """Of the values whose sizes are not zero; and their count."""
        count = total((sizes > 0).astype(size.dtype))
        return safe_divide(total(jnp.where(sizes > 0, values, 0)), count), count

    middle, count = mean(size, rough_log(size))
    calm = jnp.where(size <= _CORE * jnp.exp(middle), size, 0)
    core, inside = mean(calm, calm)
    peaks = jnp.max(size.reshape(-1, RUN, size.shape[1]), axis=1)
    peaks = jnp.exp(mean(peaks, rough_log(peaks))[0])
    # The largest of a run of Gaussian values is about 2.5 deviations.
    outside = 1 - safe_divide(inside, count)
    usual = jnp.maximum(jnp.where(exceeds(_MOST_WILD, outside), 0, peaks / 2.5), core / 0.74)
    usual = jnp.where(usual > 0, greater(usual, 100 * jnp.finfo(size.dtype).tiny), 1)

    def take_in_tail(_: Array, usual: Array) -> Array:
        squares = jnp.where(size < _CORE * usual, (size / usual) ** 2, 0)
        taken = total((squares > 0).astype(size.dtype))
        return usual * jnp.sqrt(greater(safe_divide(total(squares), taken), 1))

    return Size(fori_loop(0, 4, take_in_tail, usual), outside, count, valid)


def step_size(sample: Sample, values: Array, weights: Array | None = None) -> Size:
    """The size of the noise, from differences of neighbours, which steps barely touch.

    With `weights` for all rows, it is that of a row of weight one.
    """
    steps, valid = sample.steps(values)
    if weights is not None:
        variances = 1 / gather(weights, sample.index)[:, None]
        steps *= lax.rsqrt((variances + jnp.roll(variances, 1)) / 2)
    return typical_size(steps * 0.5**0.5, valid)


def rough_center(sample: Sample) -> Array:
    """The median of five rows: enough to keep float32 accurate under a large offset."""
    five = gather(sample.rows, (jnp.minimum(sample.n, len(sample.rows)) - 1) * indices(5) >> 2)
    below = jnp.sum(five <= five[:, None], axis=1)
    upper = 2 * below >= jnp.sum(five == five, axis=0)
    middle = jnp.min(jnp.where(upper & (below > 0), five, jnp.inf), axis=0)
    return jnp.where(jnp.isfinite(middle), middle, 0)


def locate(sample: Sample, centered: bool = True, near: Array | None = None) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with far wild values cut. The mean is `near`."""
    valid, center = sample.valid[:, None], rough_center(sample) * centered if near is None else near
    usual = typical_size(sample.rows - center, valid).usual
    count = jnp.sum(valid, dtype=center.dtype)
    unit = jnp.where(valid, jnp.clip((sample.rows - center) / usual, -2 * REACH, 2 * REACH), 0)
    shift = total(unit) / count * centered
    scale = usual * jnp.sqrt(total(jnp.where(valid, unit - shift, 0) ** 2) / count)
    return center + usual * shift, jnp.where(scale > 0, scale, 1)


def _peakedness(sample: Sample, values: Array) -> Array:
    """The mean square of each column's moves over what their mean size implies: 1 if Gaussian.

    Steps are a few large moves among many small ones. Frequent steps show so from row to row, and
    small ones between sums of four rows; the larger of the two ratios counts.
    """
    pairs = values + jnp.roll(values, 1, axis=0)
    moves = sample.steps(values)[0], sample.steps(pairs + jnp.roll(pairs, 2, axis=0), 4)[0]
    seen = sample.steps(values, 7)[1][:, :1]
    sizes = jnp.where(seen, jnp.abs(jnp.hstack(moves)), 0)
    sizes *= safe_divide(jnp.sum(seen, dtype=sizes.dtype), total(sizes))
    squares = safe_divide(total(sizes**2), jnp.sum(seen, dtype=sizes.dtype))
    return jnp.maximum(*jnp.split(squares, 2)) * (2 / jnp.pi)


def variance_between_steps(sample: Sample, variance: Array, dependent: bool) -> Array:
    """The most long-run variance that each column has between frequent steps; inf if it has none.

    `variance` is what differences of neighbours show. If rows may be `dependent`, they are those
    of an AR(1) with as many turning points, which steps hardly change.
    """
    steps, seen = sample.steps(sample.rows)
    turns = jnp.where(seen[1:] & seen[:-1], jnp.sign(steps[1:]) * jnp.sign(steps[:-1]), 0)
    rho = 1 + 2 * jnp.sin(jnp.pi / 2 * safe_divide(total(turns), total(jnp.abs(turns))))
    error = 3 * lax.rsqrt(jnp.sum(sample.valid, dtype=rho.dtype))
    leaps = (_peakedness(sample, sample.rows) > 1 + error) & ((rho + error < 0.5) | (not dependent))
    rho = jnp.clip(rho + error, 0, 0.5 * dependent)
    return jnp.where(leaps, _MARGIN * variance * (1 + rho) / (1 - rho) ** 2, jnp.inf)
