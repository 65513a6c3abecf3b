"""Two looks at a stream of columns: a probe of every stretch, and a cheap pass over every row."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import (
    barrier,
    constant,
    difference,
    gather,
    greater,
    indices,
    lesser,
    median_of_five,
    middle_two,
    quotient,
    quotient_up,
    rough_log,
    safe_divide,
    total,
)
from .._solvers.columns import Real
from .._solvers.loops import batched_map, fori_loop, or_all
from .._solvers.series import ALIGN
from .scale import REACH

T = TypeVar("T")
Stream = Callable[[Array], Array]  # row indices (...) to values (..., c); NaN marks a gap

# Rows with at least this many columns reveal their own noise level.
WIDE = 4
_PROBED = 32  # the most rows of a stretch from which its level is taken
_BESIDE = np.array([[-2], [-1], [1], [2]], np.int32)


class Layout(NamedTuple):
    """The static sizes of a survey."""

    rows: int  # the padded length
    stretch: int  # rows that share a noise level; a power of two
    chunk: int  # rows read at once
    run: int  # the most rows in a row that a level may need in order to count as sustained
    gaps: bool = False  # whether values may be missing


class Probe(NamedTuple):
    """Per stretch and column, in units of the column's usual noise."""

    center: Array
    cut: Array  # the size past which a difference counted as wild
    energy: Array  # the mean of half the squared differences of neighbours, with wild ones cut
    mass: Array  # the share of those differences that were seen, (stretches, 1 or c)


def by_group(values: T, index: Array, stretch: int) -> T:
    """Values (stretches, c) at these aligned rows, shaped to broadcast on `grouped` rows."""
    return gather(values, quotient(index[::ALIGN, None], stretch))


def grouped(rows: Array) -> Array:
    """Aligned rows as (m / ALIGN, ALIGN, c)."""
    return rows.reshape(-1, ALIGN, rows.shape[1])


def around(values: Array, reach: int) -> list[Array]:
    """Copies shifted along the first axis, from `reach` places earlier to as many later.

    Past either end, that end repeats.
    """
    size = len(values)
    padded = gather(barrier(values), jnp.clip(indices(size + 2 * reach) - reach, 0, size - 1))
    return [padded[k : k + size] for k in range(2 * reach + 1)]


def in_chunks(work: Callable[[Array], T], n: Array, layout: Layout) -> T:
    """`work(index)` for the rows of each chunk, joined."""
    size, chunks = layout.chunk, -(-layout.rows // layout.chunk)
    parts = batched_map(
        lambda k: work(k * size + indices(size)), or_all(quotient_up(n, size), chunks), chunks, 1
    )
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: layout.rows], parts)


def probe_stretches(stream: Stream, n: Array, layout: Layout, keeps_bursts: bool) -> Probe:
    """Look at the first rows of each stretch. A lone loud one is wild, unless `keeps_bursts`."""
    size = min(layout.stretch, _PROBED)
    starts = indices(layout.rows // layout.stretch) * layout.stretch
    index = jnp.maximum(jnp.minimum(starts, n - size), 0) + indices(size + 4)[:, None] - 2
    values = barrier(stream(index))  # (size + 4, stretches, c)
    center = median_of_five([values[2 + k * size // 8] for k in (0, 2, 3, 5, 7)], layout.gaps)
    center = median_of_five(around(center, 2), layout.gaps)

    before = values[1:-1]
    if layout.gaps:
        before = jnp.where(before == before, before, values[:-2])
    steps = jnp.abs(difference(values[2:], before)) * 0.5**0.5
    own, seen = steps[:size], (index[2:-2] > 0) & (index[2:-2] < n) & (starts < n)
    seen = seen[..., None] & (own == own) if layout.gaps else seen[..., None]
    # A lone wild row or a step leaves one of two differences that lie two rows apart alone; a loud
    # stretch does not. The geometric mean of the smaller one is a third of a noise deviation.
    calm = greater(jnp.full_like(own, 0.1), lesser(own, steps[2:]))
    loudness = jnp.exp(total(rough_log(calm)) / size) * 3
    # Neighbours are mirrored at the ends, where a stretch would otherwise vouch for itself.
    last, beside = quotient(n - 1, layout.stretch), indices(len(starts)) + constant(_BESIDE)
    beside = jnp.maximum(last - jnp.abs(last - jnp.abs(beside)), 0)
    nearby = middle_two(list(gather(barrier(loudness), beside)))[1]
    cut = barrier(REACH * greater(greater(nearby, loudness) if keeps_bursts else nearby, 1))
    squares, count = lesser(jnp.where(seen, own, 0), cut) ** 2, total(seen.astype(cut.dtype))
    return Probe(center, cut, safe_divide(total(squares), count), count / size)


def level_range(seen: Probe, deviation: Array) -> tuple[Array, Array]:
    """The lowest and highest level in and beside each stretch, whose noise has this deviation.

    Centres within a deviation of their mean are put at that mean. Bounds that followed the noise
    would add to its slow part, through the values that they cut.
    """
    centers = seen.center
    known = (seen.mass > 0) & (centers == centers)
    mean = safe_divide(total(jnp.where(known, centers, 0)), total(known.astype(centers.dtype)))
    beside = around(jnp.where(jnp.abs(centers - mean) < deviation, mean, centers), 1)
    return functools.reduce(jnp.fmin, beside), functools.reduce(jnp.fmax, beside)


def _opening(excess: Array, run: Array, longest: int) -> Array:
    """For each row, the greatest excess that a `run` of rows through it keeps.

    `excess` is what each row keeps together with its two neighbours.
    """

    run, size = jnp.maximum(run, 3), len(excess)

    def least(values: Array, length: Array, direction: int) -> Array:
        """Over so many places from each one on, in spans that double."""

        def double(k: Array, so_far: Array) -> Array:
            shift = direction * jnp.clip(length - (1 << k), 0, 1 << k)
            padded = jnp.pad(so_far, longest)
            return jnp.minimum(so_far, lax.dynamic_slice_in_dim(padded, longest + shift, size))

        return fori_loop(0, or_all(32 - lax.clz(length - 1), longest.bit_length()), double, values)

    kept = least(jnp.append(excess[1:], 0), run - 2, 1)  # by the run that starts at each row
    return -least(-kept, run, -1)


def each_row(
    stream: Stream,
    n: Array,
    run: Array,
    layout: Layout,
    levels: tuple[Array, Array],
    least: Array,
    real: Real,
) -> tuple[Array, Array | None]:
    """How far beyond a `level_range` each row lies as part of a `run` of rows, over all columns.

    Distances up to `least`, which noise could sustain, count as 0. For a wide stream it also
    gives each row's energy: that of its difference from the row before.
    """

    def chunk(index: Array) -> tuple[Array, Array | None]:
        padded = barrier(stream(index[0] - 1 + indices(len(index) + 2)))
        three = [grouped(padded[k : k + len(index)]) for k in range(3)]
        low, high, free = by_group((*levels, least), index, layout.stretch)
        least_of, most_of = (jnp.fmin, jnp.fmax) if layout.gaps else (lesser, greater)
        above, below = (
            functools.reduce(least_of, three) - high,
            low - functools.reduce(most_of, three),
        )
        beyond = greater(above, below)
        beyond = jnp.where(beyond > free, beyond, 0)
        beyond = barrier(jnp.sum(beyond**2, axis=2)).ravel()
        excess = jnp.where((index > 0) & (index < n - 1), jnp.sqrt(beyond), 0)
        if padded.shape[1] < WIDE:
            return excess, None
        squares = lesser((padded[1:] - padded[:-1]) ** 2 / 2, REACH**2)
        if layout.gaps:
            return excess, jnp.nan_to_num(jnp.nanmean(real.only(squares, jnp.nan), axis=1))[:-1]
        return excess, jnp.sum(squares, axis=1)[:-1] / real.number

    excess, energy = in_chunks(chunk, n, layout)
    return _opening(excess, run, layout.run), energy
