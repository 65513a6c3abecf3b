"""Nodes that an even grid lacks: rows where the scores jump, at any scale.

At each scale b, and every b rows, the sum of the 2 b rows before is compared with that of the 2 b
rows after. Peaks of that contrast become nodes. The dynamic program decides if they are changes.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solvers.arrays import constant, indices, on_rows, once, pick, ratio
from .._solvers.loops import each, loop
from .._solvers.points import where_true
from .plan import Plan

# The squared z scores (places, d) and the rows on each side (places,), to log odds against noise.
Judge = Callable[[Array, Array], Array]

# A peak counts from these log odds, beyond those that pay for the places at its scale.
_EVIDENCE = 2.0
# With more peaks than this the bar is lowered, so that a small share of them are there by chance.
_MANY = 8


def _places(rows: int, scales: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the scale of each contrast in so many rows. Two blank places end a scale."""
    at = [np.arange(0, rows + 2 * b, b) for b in scales]
    return np.concatenate(at).astype(np.int32), np.repeat(np.int32(scales), list(map(len, at)))


def _merged(sums: Array, size: int) -> Array:
    parts = sums.reshape(-1, size, sums.shape[1])
    return sums if size == 1 else once(sum(parts[:, k] for k in range(size)))


def _peaks(
    sums: Array, start: Array | int, n: Array, scales: list[int], judge: Judge
) -> tuple[Array, Array]:
    """The strength of each place that is a peak, else -inf; and the sums at the largest scale.

    `sums` are those of blocks at the smallest scale, from row `start` on.
    """
    at, scale = map(constant, _places(len(sums) * scales[0], scales))
    levels, blank = [sums], jnp.zeros((2, sums.shape[1]), sums.dtype)
    for _ in scales[1:]:
        levels.append(_merged(levels[-1], 2))
    flat = once(jnp.concatenate([a for level in levels for a in (blank, level)] + [blank] * 2))
    a, b, c, d = (flat[k : k + len(at)] for k in range(4))
    before, after = (
        jnp.clip(k, 0, 2 * scale).astype(a.dtype) for k in (start + at, n - start - at)
    )
    unit = ratio(1.0, jnp.sqrt(before * after * (before + after))) * (before * after > 0)
    z = (c + d) * (before * unit)[:, None] - (a + b) * (after * unit)[:, None]
    odds = judge(z * z, (before + after) / 2)
    odds = once(jnp.pad(jnp.where(unit > 0, odds, -jnp.inf), 1))
    peak = (odds[1:-1] > odds[:-2]) & (odds[1:-1] >= odds[2:])
    bars = constant(np.log(_places(len(sums) * scales[0], scales)[1]).astype(a.dtype))
    return jnp.where(peak, odds[1:-1] + bars - jnp.log(n.astype(a.dtype)), -jnp.inf), levels[-1]


def _bar(strengths: Array, most: int) -> tuple[Array, Array]:
    """The strength from which a peak is a node, and whether it was raised to leave only `most`."""

    def count(bar: Array) -> Array:
        return jnp.sum(strengths > bar, dtype=jnp.int32)

    def raise_it(state: tuple[Array, Array]) -> tuple[Array, Array]:
        bar = state[0] + jnp.maximum(state[0] / 2, 1)
        return bar, count(bar)

    usual = jnp.full((), _EVIDENCE, strengths.dtype)
    clear = count(usual)
    bar = usual - jnp.log(jnp.maximum(clear / _MANY, 1)).astype(usual.dtype)
    return loop(lambda state: state[1] > most, raise_it, (bar, count(bar)))[0], clear > most


def scout(
    scores: Callable[[Array | int, int], Array], width: int, n: Array, plan: Plan, judge: Judge
) -> tuple[Array, Array]:
    """Unsorted nodes, (plan.scouted,) padded with n; and whether there were too many to hold.

    `scores(start, size)` gives `width` scores of unit variance for rows from an aligned start. Small
    scales are scanned a chunk of rows at a time, which leaves the sums for the large ones.
    """
    small, large, size = plan.scout_stages(width)
    finest = (small + large)[0]

    def read(start: Array | int, rows: int) -> Array:
        index = start + indices(rows)
        return _merged(on_rows((index >= 0) & (index < n), scores(start, rows)), finest)

    strengths, fine = [], 0
    if small:
        halo = max(4 * small[-1], 8)
        own = _places(size + 2 * halo, small)[0] - halo

        def chunk(k: Array) -> tuple[Array, Array]:
            start = k * size - halo
            found, sums = _peaks(read(start, size + 2 * halo), start, n, small, judge)
            inner = sums[halo // small[-1] : -halo // small[-1]]
            return jnp.where(constant((own >= 0) & (own < size)), found, -jnp.inf), _merged(
                inner, 2
            )

        chunks, seen = -(-plan.rows // size), -(-n // size)
        found, sums = each(chunk, seen, chunks, 1)
        live = indices(chunks) < seen
        strengths, fine = [jnp.where(live[:, None], found, -jnp.inf).ravel()], found.size
        sums = on_rows(live, sums).reshape(-1, width)[: plan.rows // (2 * small[-1])]
    else:
        sums = read(0, plan.rows)
    if large:
        strengths.append(_peaks(sums, 0, n, large, judge)[0])

    strength = jnp.concatenate(strengths)
    bar, overflowed = _bar(strength, plan.scouted)
    chosen, nodes = where_true(strength > bar, plan.scouted), n
    if large:
        nodes = pick(constant(_places(plan.rows, large)[0]), jnp.maximum(chosen - fine, 0))
    if small:
        within = chosen // len(own) * size + pick(constant(own), chosen % len(own))
        nodes = jnp.where(chosen < fine, within, nodes)
    return jnp.where(chosen < len(strength), nodes, n), overflowed
