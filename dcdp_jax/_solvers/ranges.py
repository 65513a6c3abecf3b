"""The join of any range of items in one step, for joins that cannot be undone.

It is a disjoint sparse table. Level k cuts the items into groups of 2^(k + 1), and holds for each
item the join from it to the middle of its group. Any range spans the middle of exactly one group.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import gather, indices, on_rows, select
from .loops import staged

T = TypeVar("T")


def blanked(keep: Array, item: T) -> T:
    """The item, or else zeros, which every join must pass over."""
    return jax.tree.map(lambda a: jnp.where(keep, a, 0), item)


def range_table(items: T, join: Callable[[T, T], T]) -> T:
    """The table of items that are stacked on the first axis, as (levels, items, ...)."""
    size = len(jax.tree.leaves(items)[0])
    place = indices(size)

    def double(ends: tuple[T, T], k: Array) -> tuple[tuple[T, T], T]:
        """`ends` are the joins from each item to the start and to the end of its half."""
        upper, sibling = (place >> k) & 1 == 1, ((place >> k) ^ 1) << k
        inward = jax.vmap(select)(upper, *ends)
        other = jax.tree.map(lambda a: on_rows(sibling < size, a), gather(ends[1], sibling))
        grown = jax.vmap(join)(inward, other)
        both = jax.vmap(select)(upper, grown, ends[0]), jax.vmap(select)(upper, ends[1], grown)
        return both, inward

    return staged(lax.scan)(double, (items, items), indices(max(size - 1, 1).bit_length()))[1]


def range_join(table: T, start: Array, stop: Array, join: Callable[[T, T], T]) -> T:
    """The join of the items [start, stop), which is blank if there are none."""
    levels, size = jax.tree.leaves(table)[0].shape[:2]
    first, last = jnp.clip(start, 0, size - 1), jnp.clip(stop - 1, 0, size - 1)
    offset = jnp.maximum(31 - lax.clz(first ^ last), 0) * size
    flat = jax.tree.map(lambda a: a.reshape(levels * size, *a.shape[2:]), table)
    return join(
        blanked((start < stop) & (start < size), gather(flat, offset + first)),
        blanked(first < last, gather(flat, offset + last)),
    )
