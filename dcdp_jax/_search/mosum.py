"""Nodes that an even grid lacks: the peaks of a multiscale moving sum (MOSUM) of the scores.

At each scale b, and every b rows, the sum of the 2 b rows before is compared with that of the 2 b
rows after. Peaks of that contrast become nodes. The dynamic program decides if they are changes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import (
    barrier,
    constant,
    gather,
    indices,
    on_rows,
    quotient,
    quotient_up,
    running_sum,
    safe_divide,
    select,
)
from .._solvers.loops import batched_map, choose, loop, or_all
from .._solvers.points import by_size, rank
from .._solvers.series import ALIGN
from .plan import Plan

# The squared z scores (places, d) and the rows on each side (places,), to log odds against noise.
Judge = Callable[[Array, Array], Array]

# A peak is clear from these log odds, beyond those that pay for the places at its scale.
_EVIDENCE = 2.0
# Once any is clear, the search must run again, and fainter peaks cost little more. They count from
# these odds, and from less the more clear ones there are beyond so many.
_FAINT, _MANY = -1.0, 32
_PEAKS_PER_NODE = 3  # a change shows at several scales


def _places(rows: int, scales: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the scale of each contrast in so many rows. Two blank places end a scale."""
    at = [np.arange(0, rows + 2 * b, b) for b in scales]
    own = np.repeat(scales, list(map(len, at)))
    return np.concatenate(at).astype(np.int32), own.astype(np.int32)


def _merged(sums: Array, size: int) -> Array:
    parts = sums.reshape(-1, size, sums.shape[1])
    # A CPU adds two slices faster than it reduces an axis.
    return barrier(parts[:, 0] + parts[:, 1] if size == 2 else jnp.sum(parts, axis=1))


def _peaks(
    sums: Array, start: Array | int, n: Array, scales: list[int], judge: Judge
) -> tuple[Array, Array]:
    """The strength of each place that is a peak, else -inf; and the sums at the largest scale.

    `sums` are those of blocks at the smallest scale, from row `start` on.
    """
    at, scale = map(constant, own := _places(len(sums) * scales[0], scales))
    levels, blank = [sums], jnp.zeros((2, sums.shape[1]), sums.dtype)
    for _ in scales[1:]:
        levels.append(_merged(levels[-1], 2))
    flat = barrier(jnp.concatenate([a for level in levels for a in (blank, level)] + [blank] * 2))
    a, b, c, d = (flat[k : k + len(at)] for k in range(4))
    before, after = (
        jnp.clip(k, 0, 2 * scale).astype(a.dtype) for k in (start + at, n - start - at)
    )
    unit = safe_divide(1.0, jnp.sqrt(before * after * (before + after))) * (before * after > 0)
    z = (c + d) * (before * unit)[:, None] - (a + b) * (after * unit)[:, None]
    odds = judge(z * z, (before + after) / 2)
    odds = barrier(jnp.pad(barrier(jnp.where(unit > 0, odds, -jnp.inf)), 1))
    peak = (odds[1:-1] > odds[:-2]) & (odds[1:-1] >= odds[2:])
    places = jnp.log(n.astype(a.dtype)) - constant(np.log(own[1]).astype(a.dtype))
    return jnp.where(peak, odds[1:-1] - places, -jnp.inf), levels[-1]


class _Stage(NamedTuple):
    """The peaks at some scales."""

    strengths: Array  # (chunks, places)
    rows: np.ndarray  # (places,): in the first chunk
    scales: np.ndarray
    stride: int  # rows from one chunk to the next
    live: Array | None = None  # (chunks, 1): those that hold any rows, if not all

    def over(self, bar: Array) -> Array:
        """Which places are peaks of more than this strength."""
        return self.strengths > bar if self.live is None else (self.strengths > bar) & self.live

    def locate(self, number: Array) -> tuple[Array, Array]:
        """The row and the scale of places that are numbered through all chunks."""
        chunk = quotient(number, len(self.rows))
        first = constant(np.stack([self.rows, self.scales], axis=1))
        row, scale = gather(first, number - chunk * len(self.rows)).T
        return row + self.stride * chunk, scale


def _bar(stages: list[_Stage], most: int) -> tuple[Array, Array, Array]:
    """The strength from which at most so many peaks count; how many do; and how many are clear."""

    def count(bar: Array) -> Array:
        return functools.reduce(jnp.add, (jnp.sum(s.over(bar), dtype=jnp.int32) for s in stages))

    def try_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bar = state[0]
        return bar + jnp.maximum(bar / 2, 1), bar, count(bar)

    dtype = stages[0].strengths.dtype
    clear = count(jnp.full((), _EVIDENCE, dtype))
    bar = _FAINT - jnp.log(jnp.maximum(clear / _MANY, 1)).astype(dtype)
    bar = jnp.where(clear > 0, bar, _EVIDENCE)
    _, bar, kept = loop(lambda state: state[2] > most, try_next, (bar, bar, jnp.int32(most + 1)))
    return bar, kept, clear


def _finest(rows: Array, scales: Array, n: Array) -> Array:
    """The rows, sorted, without those that a peak at a smaller scale places more exactly."""
    # One key sorts many times faster than two. Rows of peaks are even, and under 2^29.
    level = jnp.minimum(30 - lax.clz(scales), 15).astype(jnp.uint32)
    keys = jnp.sort(jnp.where(rows < n, rows.astype(jnp.uint32) << 3 | level, ~jnp.uint32(0)))
    rows, scales = (
        jnp.minimum((keys >> 3).astype(jnp.int32) & -2, n),
        2 << (keys & 15).astype(jnp.int32),
    )
    near = jnp.diff(rows) * 4 <= 3 * jnp.maximum(scales[:-1], scales[1:])
    near &= rows[1:] < n
    finer = jnp.sign(jnp.diff(scales)) * near
    coarser = (jnp.pad(finer, (1, 0)) > 0) | (jnp.pad(finer, (0, 1)) < 0)
    return lax.sort(jnp.where(coarser, n, rows), is_stable=False)


def _nodes(stages: list[_Stage], n: Array, size: int) -> tuple[Array, Array]:
    room = _PEAKS_PER_NODE * size
    bar, count, clear = _bar(stages, room)

    def collect(seen: Array, most: int) -> Array:
        chosen = rank(seen, indices(most).astype(seen.dtype), jnp.int32(len(seen)))
        rows, scales = stages[0].locate(chosen)
        if stages[1:]:
            later = chosen - stages[0].strengths.size
            rows, scales = select(later < 0, (rows, scales), stages[1].locate(later))
        at = jnp.where(indices(most) < count, rows, n)
        return jnp.append(_finest(at, scales, n), jnp.full(room - most, n))

    def listed() -> Array:
        peaks = jnp.concatenate([stage.over(bar).ravel() for stage in stages])
        seen = running_sum(peaks.astype(jnp.float32))
        return by_size(count, room, functools.partial(collect, seen))

    nodes = choose(count > 0, listed, lambda: jnp.full(room, n))
    return nodes[:size], (clear > room) | (nodes[size] < n)


def mosum_candidates(
    scores: Callable[[Array | int, int], Array], width: int, n: Array, plan: Plan, judge: Judge
) -> tuple[Array, Array]:
    """Sorted nodes, (plan.candidates,) padded with n; and whether there were too many.

    `scores(start, size)` gives `width` scores of unit variance for rows from an aligned start.
    Rows are read a chunk at a time. Small scales are scanned there, and large ones on their sums.
    """
    small, large, size = plan.scan_stages(width)
    finest = (small + large)[0]

    def read(start: Array | int, rows: int) -> Array:
        index = start + indices(rows)
        seen = on_rows((index >= 0) & (index < n), scores(start, rows))
        return _merged(seen if finest == 2 and width >= ALIGN else barrier(seen), finest)

    stages, chunks, seen = [], -(-plan.rows // size), quotient_up(n, size)
    if small:
        halo = max(4 * small[-1], 8)
        at, scale = _places(size + 2 * halo, small)
        owned = (at >= halo) & (at < halo + size)

        def chunk(k: Array) -> tuple[Array, Array]:
            start = k * size - halo
            found, sums = _peaks(read(start, size + 2 * halo), start, n, small, judge)
            inner = sums[halo // small[-1] : -halo // small[-1]]
            return jnp.where(constant(owned), found, -jnp.inf), _merged(inner, 2)

        (found, sums), live = (
            batched_map(chunk, or_all(seen, chunks), chunks, 1),
            indices(chunks) < seen,
        )
        stages.append(_Stage(found, at - halo, scale, size, live[:, None]))
        sums = on_rows(live, sums).reshape(-1, width)[: plan.rows // (2 * small[-1])]
    elif chunks > 1:
        sums = batched_map(lambda k: read(k * size, size), or_all(seen, chunks), chunks, 1)
        sums = on_rows(indices(chunks) < seen, sums).reshape(-1, width)[: plan.rows // finest]
    else:
        sums = read(0, plan.rows)
    if large:
        found = _peaks(sums, 0, n, large, judge)[0]
        stages.append(_Stage(found[None], *_places(plan.rows, large), 0))
    return _nodes(stages, n, plan.candidates)
