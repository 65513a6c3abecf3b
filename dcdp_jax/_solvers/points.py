"""Lists of rows that are padded with n, the length of the series."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .arrays import indices, pick, running_sum
from .loops import count_up, either

# Most lists hold no more points than this, however many they have room for.
_FEW = 256


def edges(points: Array, n: Array) -> Array:
    """0, the points and n: segment k is [edges[k], edges[k + 1])."""
    return jnp.concatenate([jnp.zeros(1, jnp.int32), points, n[None]])


def joined(first: Array, second: Array, n: Array) -> Array:
    """The points of both lists, with the padding last."""
    room = jnp.concatenate([first, jnp.full_like(second, n)])
    return lax.dynamic_update_slice_in_dim(room, second, counted(first, n), 0)


def where_true(flags: Array, size: int) -> Array:
    """The indices of the first `size` true flags, padded with the number of flags."""
    seen = running_sum(flags.astype(jnp.float32)).astype(jnp.int32)
    if len(flags) <= 4 * size:
        slots = jnp.where(flags, seen - 1, size)
        return jnp.full(size, len(flags), jnp.int32).at[slots].set(indices(len(flags)), mode="drop")
    return rank(seen, indices(size), jnp.int32(len(flags)))


def by_size(count: Array, room: int, work: Callable[[int], Array]) -> Array:
    """`work(size)` for a static size from `count` up to `room`, which is small if the count is."""
    if room <= 4 * _FEW:
        return work(room)
    return either(count <= _FEW, lambda: work(_FEW), lambda: work(room))


def _on_head(points: Array, n: Array, work: Callable[[Array], Array]) -> Array:
    """`work` on the list, in little time if all but its first few entries are padding."""
    used = jnp.max(jnp.where(points < n, indices(len(points)) + 1, 0))
    return by_size(used, len(points), lambda size: jnp.append(work(points[:size]), points[size:]))


def packed(points: Array, n: Array) -> Array:
    """The points in their order, with the padding last."""
    return _on_head(points, n, lambda a: pick(jnp.append(a, n), where_true(a < n, len(a))))


def ordered(points: Array, n: Array) -> Array:
    """The points, sorted."""
    return _on_head(points, n, jnp.sort)


def rank(points: Array, rows: Array, count: Array) -> Array:
    """How many of the first `count` sorted points lie at or before each row."""
    if len(points) <= _FEW // 4:
        return jnp.minimum(jnp.sum(rows[..., None] >= points, -1, dtype=jnp.int32), count)
    bits = 32 - lax.clz(jnp.minimum(count, len(points)))

    def halve(k: Array, known: Array) -> Array:
        tried = known + (1 << bits - 1 - k)
        return jnp.where((tried <= count) & (pick(points, tried - 1) <= rows), tried, known)

    return count_up(0, bits, halve, jnp.zeros_like(rows))


def counted(points: Array, n: Array) -> Array:
    """How many points there are."""
    return jnp.sum(points < n, dtype=jnp.int32)


def value_at(points: Array, values: Array, n: Array) -> Callable[[Array], Array]:
    """The function of rows that has these values at the sorted points, and is 0 elsewhere."""

    def look_up(rows: Array) -> Array:
        place, value = pick((points, values), rank(points, rows - 1, counted(points, n)))
        return jnp.where((place == rows) & (rows < n), value, 0)

    return look_up
