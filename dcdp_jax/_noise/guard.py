"""Weights and bounds under which wild rows and loud stretches count no more than others."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import (
    ROUNDING,
    barrier,
    clipped,
    exceeds,
    gather,
    greater,
    indices,
    lesser,
    octaves_over,
    quotient,
    safe_divide,
    total,
)
from .._solvers.columns import Real
from .._solvers.series import ALIGN
from .levels import pool, shared_level
from .local_scale import (
    WIDE,
    Layout,
    Probe,
    Stream,
    by_group,
    each_row,
    grouped,
    in_chunks,
    level_range,
    probe_stretches,
)
from .scale import RARE, REACH, Size

# A row this many deviations out may be part of a level. One in a hundred is so by chance, and would
# turn two wild rows beside it into a segment.
_SUSTAINED = 2.3
# Among p columns with a share w of wild values, some sustain more: by this times w log p of that.
_WILDER = 2.5


class Bounds(NamedTuple):
    """Where values may lie: within `reach` and `slack` of the range from `low` to `high`."""

    low: Array  # (stretches, c)
    high: Array
    reach: Array
    slack: Array  # (rows,): how far out a row may lie because its neighbours do too

    def wildness(self, values: Array, index: Array, stretch: int) -> Array:
        """How many reaches out each row's wildest value lies."""
        low, high, reach = by_group(self[:3], index, stretch)
        beyond = greater(low - grouped(values), grouped(values) - high)
        slack = grouped(gather(self.slack, index)[:, None])
        # A column without noise has no reach, and its levels lie on the very bounds that they set.
        rounding = 8 * jnp.finfo(values.dtype).eps * (jnp.abs(grouped(values)) + slack)
        beyond -= slack
        return jnp.max(jnp.where(beyond > rounding, beyond / reach, 0), axis=2).ravel()

    def clip(self, values: Array, index: Array, stretch: int) -> Array:
        """The values, with any that lie outside mirrored back in by up to a reach.

        So a far wild value ends at the levels around it, where it says nothing.
        """
        low, high, reach = by_group(self[:3], index, stretch)
        room = reach + grouped(gather(self.slack, index)[:, None])
        inside = lesser(greater(grouped(values), low - room), high + room)
        back = clipped(grouped(values) - inside, reach)
        return (inside - back).reshape(values.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Guard:
    """How much each row or cell counts."""

    weights: Array  # (stretches, 1 or d): one over the noise level, about 1 on average
    fill: Array  # the measured level over the assumed one, (stretches, 1 or d)
    level: Array  # (1 or d,): the variance of a weighted value, as far as differences show it
    usual: Array  # the same for the values that are not zero
    rows: Array | None  # (rows,): a further weight for each row; any above 1 count as 1
    bounds: Bounds | None  # if cells are clipped, in place of their rows being set aside
    span: Array | None  # (d,), with `bounds`: past it, a column's sums cannot resolve its noise
    stretch: int = dataclasses.field(metadata={"static": True})

    def at(self, values: Array, index: Array) -> Array:
        """Values kept per stretch, at these aligned rows."""
        if values.shape[1] >= ALIGN:
            return gather(values, quotient(index, self.stretch))
        repeated = jnp.repeat(by_group(values, index, self.stretch), ALIGN, 1)
        return barrier(repeated).reshape(len(index), -1)


def squeeze(values: Array, span: Array) -> Array:
    """The values, with sizes past `span` growing only like their logarithm.

    A far level, such as a run of fill values, then stays a level, but its rounding error does not
    drown the rest of the series.
    """
    limit = span * (1 + octaves_over(jnp.abs(values), span) * (math.log(2) / 4))
    return clipped(values, limit)


def no_guard(layout: Layout, dtype: jnp.dtype) -> Guard:
    """A guard of the form that `set_rows_aside` gives, under which all rows count alike."""
    flat = jnp.ones((layout.rows // layout.stretch, 1), dtype)
    rows = jnp.ones(layout.rows, dtype)
    return Guard(flat, flat, flat[0], flat[0], rows, None, None, layout.stretch)


class LocalNoise(NamedTuple):
    """What a survey shows of a stream, in units of each column's usual noise."""

    bounds: Bounds
    measured: Array  # (stretches, c): each column's variance
    assumed: Array
    mass: Array  # (stretches, 1 or c): the share of each stretch that was seen
    moving: Array  # (c,): as in `Size`
    lone: Array | None  # (rows,): weights for one or two rows that are loud in many columns
    real: Real


def loudest_row(columns: Any) -> Any:
    """The mean square of a row's standardised values that is four standard errors too high."""
    return 1 + 4 * (2 / columns) ** 0.5


def _lone_weights(energy: Array, n: Array, levels: Array, stretch: int, real: Real) -> Array:
    """Weights that hold each row's variance within four standard errors of its stretch's.

    A row is judged by its smaller difference from a neighbour. Two that are alike but part of no
    calm three add up in any sum, so they fade faster.
    """
    expected = jnp.repeat(real.mean(lesser(levels, REACH**2)), stretch)
    usual, index = loudest_row(real.number), indices(len(energy))
    steps = jnp.where((index > 0) & (index < n), energy, REACH**2)
    steps = jnp.pad(steps, (1, 2), constant_values=REACH**2)
    a, b, c, d = (steps[k : k + len(energy)] for k in range(4))

    def weight(energy: Array) -> Array:
        own = 2 * energy / expected - 1  # half of a row's energy is its neighbour's
        return jnp.where(exceeds(own, usual), usual / own, 1)

    single = weight(lesser(b, c))
    double = weight(lesser(greater(a, b), lesser(greater(b, c), greater(c, d))))
    return jnp.where(index < n, jnp.where(single < 1, single, double**2), 1)


def _reach(seen: Probe, levels: Array, moving: Array, keeps_bursts: bool) -> Array:
    """How far out a value may lie. Events are no wilder for being rare, so zeros do not count.

    A reach that wandered by chance would move the mean of skewed noise. So it follows the pooled
    `levels`, and heeds the probe's own cut only on average, and where those levels are high.
    """
    pooled = barrier(jnp.log(REACH**2 * safe_divide(levels, moving)) / 2)
    logs = pooled, lesser(pooled, jnp.log(seen.cut))
    mean, base = (safe_divide(total(a * seen.mass), total(seen.mass)) for a in logs)
    reach = barrier(jnp.exp(pooled - mean + base))
    return reach if keeps_bursts else lesser(reach, greater(seen.cut, jnp.exp(base)))


def local_noise(
    stream: Stream,
    n: Array,
    min_size: Array,
    layout: Layout,
    size: Size,
    real: Real,
    floor: Array | float = 0.0,
    keeps_bursts: bool = False,
) -> LocalNoise:
    """Survey a stream that is in units of its `size`. Its variance is at least `floor`.

    With `keeps_bursts`, a short loud stretch may be what is looked for, and is not wild.
    """
    # A level is a run of rows that could be a segment, and that wild rows seldom form by chance.
    tries = jnp.stack([n / RARE, n / RARE * real.number])  # the wildest column, and them all
    moving = size.moving
    wild = size.wild * moving
    wild = jnp.clip(jnp.stack([jnp.max(wild), real.mean(wild)]), 0, 0.5)
    chance = jnp.max(jnp.log(tries) / -jnp.log(wild))
    run = jnp.minimum(jnp.maximum(min_size, jnp.round(chance).astype(jnp.int32)), layout.run)
    seen, noisy = probe_stretches(stream, n, layout, keeps_bursts), moving > 0
    wide = seen.energy.shape[1] >= WIDE
    shared = shared_level(seen.energy, seen.mass, real) if wide else jnp.ones_like(seen.mass[:, :1])
    measured, assumed = pool(seen.energy, seen.mass, shared, real)
    # A column without noise has only steps and glitches to show.
    reach = greater(_reach(seen, assumed, moving, keeps_bursts) * noisy, REACH * jnp.sqrt(floor))
    deviation = barrier(lesser(reach / REACH, 1))  # a quiet stretch is judged by its own noise
    levels = level_range(seen, deviation)
    # Where loud stretches are sought, slack comes more easily, for persistent noise lives on it.
    if keeps_bursts:
        least = REACH / 2 * deviation
    else:
        least = _SUSTAINED * (1 + _WILDER * wild[1] * jnp.log(real.number)) * deviation
    slack, energy = each_row(stream, n, run, layout, levels, least, real)
    lone = None if energy is None else _lone_weights(energy, n, assumed, layout.stretch, real)
    measured, assumed = (greater(jnp.where(noisy, a, 1), floor) for a in (measured, assumed))
    bounds = Bounds(*levels, reach, slack)
    return LocalNoise(bounds, measured, assumed, seen.mass, moving, lone, real)


def _harmonic_mean(levels: Array, mass: Array) -> Array:
    return total(mass + ROUNDING) / total((mass + ROUNDING) / levels)


def clip_cells(seen: LocalNoise, layout: Layout) -> Guard:
    """The guard for columns that are series of their own: each has its weights and its bounds."""
    span = layout.rows**-0.5 / (4 * jnp.finfo(seen.assumed.dtype).eps)
    # A far level is no quieter than its rounding error.
    assumed = greater(seen.assumed, lesser((seen.bounds.high / span) ** 2, 1))
    typical, noisy = _harmonic_mean(assumed, seen.mass), seen.moving > 0
    return Guard(
        typical / assumed,
        seen.measured / assumed,
        typical * noisy,
        safe_divide(typical, seen.moving),
        seen.lone,
        seen.bounds,
        span * jnp.sqrt(greater(jnp.max(assumed, axis=0), 1)),
        layout.stretch,
    )


def _widened(seen: LocalNoise) -> Bounds:
    """Bounds within which the largest of a row's many ordinary values stays."""
    wider = jnp.sqrt(1 + 2 * jnp.log(seen.real.number) / REACH**2)
    return seen.bounds._replace(reach=seen.bounds.reach * wider)


def clip_only(seen: LocalNoise, units: Array, layout: Layout) -> Guard:
    """The guard that clips wild cells and leaves noise levels alone. The stream had these units."""
    *limits, slack = _widened(seen)
    low, high, reach = (limit * units for limit in limits)
    bounds = Bounds(low, high, reach, slack * jnp.mean(units))
    flat = no_guard(layout, units.dtype)
    rows = flat.rows if seen.lone is None else seen.lone
    return dataclasses.replace(flat, rows=rows, bounds=bounds)


def set_rows_aside(seen: LocalNoise, stream: Stream, n: Array, layout: Layout) -> Guard:
    """The guard for rows that stand or fall whole. It takes another pass over the stream.

    A wild row fades with the fourth power of its size, so that its squares and products fade too.
    """
    bounds = _widened(seen)
    rows = in_chunks(
        lambda at: greater(bounds.wildness(stream(at), at, layout.stretch), 0.5) ** -4, n, layout
    )
    rows = rows if seen.lone is None else jnp.where(seen.lone < 1, lesser(rows, seen.lone), rows)
    return dataclasses.replace(no_guard(layout, rows.dtype), rows=rows)


def follow_level(
    guard: Guard, seen: LocalNoise, units: Array, limits: tuple[Array, Array]
) -> Guard:
    """Add weights for the mean noise level of the stream's first columns, which have these units.

    The weights stay between the two `limits`.
    """
    real = seen.real.part(slice(len(units)))
    measured, assumed = (
        real.mean(levels[:, : len(units)] * units**2)[:, None]
        for levels in (seen.measured, seen.assumed)
    )
    level = _harmonic_mean(assumed, seen.mass[:, :1])
    weights, moving = jnp.clip(level / assumed, *limits), real.mean(seen.moving[: len(units)])
    return dataclasses.replace(
        guard,
        weights=weights,
        fill=measured * weights / level,
        level=level,
        usual=safe_divide(level, moving),
    )
