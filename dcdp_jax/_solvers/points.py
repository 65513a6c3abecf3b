"""Lists of rows that are padded with n, the length of the series."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .arrays import gather, indices
from .loops import cond, fori_loop, is_accelerated

# Most lists hold no more points than this, however many they have room for.
_FEW = 256
# Up to this many pairs, comparing every row with every point beats a search by halves.
_PAIRS = 2**16


def edges(points: Array, n: Array) -> Array:
    """0, the points and n: segment k is [edges[k], edges[k + 1])."""
    return jnp.concatenate([jnp.zeros(1, jnp.int32), points, n[None]])


def _joined(first: Array, second: Array, n: Array) -> Array:
    """The second list right after the last point of the first."""
    room = jnp.concatenate([first, jnp.full_like(second, n)])
    return lax.dynamic_update_slice_in_dim(room, second, _used(first, n), 0)


def filled(points: Array, more: Array, n: Array) -> Array:
    """The points, with as many of the others after them as there is room for."""
    return _joined(points, more, n)[: len(points)]


def _used(points: Array, n: Array) -> Array:
    return jnp.max(jnp.where(points < n, indices(len(points)) + 1, 0))


def _is_short(room: int) -> bool:
    return room <= 8 * _FEW or is_accelerated()


def by_size(count: Array, room: int, work: Callable[[int], Array]) -> Array:
    """`work(size)` for a static size from `count` up to `room`, which is small if the count is."""
    if _is_short(room):
        return work(room)
    return cond(count <= _FEW, lambda: work(_FEW), lambda: work(room))


def merged(n: Array, *lists: Array) -> Array:
    """The points of all the lists, sorted. It takes little time if they lie near their starts."""
    if _is_short(sum(map(len, lists))):
        return lax.sort(jnp.concatenate(lists), is_stable=False)
    points = lists[0]
    for more in lists[1:]:
        points = _joined(points, more, n)

    def head(size: int) -> Array:
        return jnp.append(lax.sort(points[:size], is_stable=False), points[size:])

    return by_size(_used(points, n), len(points), head)


def rank(points: Array, rows: Array, count: Array) -> Array:
    """How many of the first `count` sorted points lie at or before each row."""
    if len(points) <= _FEW // 4 or len(points) * rows.size <= _PAIRS << 6 * is_accelerated():
        return jnp.minimum(jnp.sum(rows[..., None] >= points, -1, dtype=jnp.int32), count)
    least: Array | int = 0
    most = among = jnp.minimum(count, len(points))
    if rows.size >= max(_PAIRS // 2, len(points)) and not is_accelerated():
        # The rows of a chunk have few points among them, and often none.
        ends = jnp.min(rows), jnp.max(rows)
        least, most = (jnp.minimum(jnp.sum(points <= end, dtype=jnp.int32), most) for end in ends)
        among = most - least
    bits = len(points).bit_length() if is_accelerated() else 32 - lax.clz(among)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        known, stride = state
        tried = jnp.minimum(known + stride, most)
        return jnp.where(gather(points, tried - 1) <= rows, tried, known), stride >> 1

    start = jnp.full_like(rows, least, jnp.int32), jnp.int32(1) << bits >> 1
    return fori_loop(0, bits, halve, start)[0]


def counted(points: Array, n: Array) -> Array:
    """How many points there are."""
    return jnp.sum(points < n, dtype=jnp.int32)


def value_at(points: Array, values: Array, n: Array) -> Callable[[Array], Array]:
    """The function of rows that has these values at the sorted points, and is 0 elsewhere."""

    def look_up(rows: Array) -> Array:
        place, value = gather((points, values), rank(points, rows - 1, counted(points, n)))
        return jnp.where((place == rows) & (rows < n), value, 0)

    return look_up
