"""The dynamic programs over a cost table: the paper's Algorithm 2, and its form by count."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import first_min, gather, indices
from .._solvers.loops import fori_loop, is_accelerated, loop
from .table import Table

_SMALL = 256  # the nodes up to which an accelerator does more work for fewer steps


class Choice(NamedTuple):
    """A segmentation chosen among a table's nodes."""

    points: Array  # (capacity,), padded with n
    count: Array  # type: ignore[assignment]  # may exceed the capacity
    gains: Array  # (capacity,): what removing each change would add to the cost; padded with 0

    @classmethod
    def none(cls, n: Array, capacity: int, dtype: Any) -> "Choice":
        """That of a single segment."""
        return cls(jnp.full(capacity, n), jnp.int32(0), jnp.zeros(capacity, dtype))


def _by_node(table: Table, gamma: Array, start: Array, first: Array | int) -> tuple[Array, Array]:
    """One node at a time: the least work."""

    def extend(right: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        best, previous = state
        totals = best + gather(table.costs, right)
        left = first_min(totals)
        return best.at[right].set(gather(totals, left) + gamma), previous.at[right].set(left)

    return fori_loop(first, table.last + 1, extend, (start, jnp.zeros_like(table.nodes)))


def _by_squaring(
    table: Table, gamma: Array, start: Array, first: Array | int
) -> tuple[Array, Array]:
    """Paths of twice as many segments at each step: the most work, but no step waits for a test."""
    place = indices(len(start))
    steps = jnp.where(place[:, None] >= first, table.costs + gamma, jnp.inf)
    steps = jnp.where(place[:, None] == place, 0, steps)

    def double(_: Array, paths: Array) -> Array:
        return jnp.min(paths[:, None] + paths.T, axis=2)

    best = jnp.min(start + fori_loop(0, (len(start) - 2).bit_length(), double, steps), axis=1)
    return best, first_min(best + table.costs)


def path_back(previous: Array, node: Array, most: int) -> tuple[Array, Array]:
    """The first `most` nodes on the way back from this one, and how many lead to a node but 0."""
    if is_accelerated():  # all at once, in jumps that double

        def jump(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            path, leaps = state
            return jnp.where(indices(most + 2) >> k & 1, gather(leaps, path), path), gather(
                leaps, leaps
            )

        start = jnp.full(most + 2, node), previous.at[0].set(0)
        path = fori_loop(0, (most + 1).bit_length(), jump, start)[0]
        return path[:most], jnp.sum(path[1:] > 0, dtype=jnp.int32)

    def retreat(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        node, count, backward = state
        return gather(previous, node), count + 1, backward.at[count].set(node)

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (gather(previous, state[0]) > 0) & (state[1] <= most)

    _, count, backward = loop(going, retreat, (node, jnp.int32(0), jnp.zeros(most, jnp.int32)))
    return backward, count


def relax(table: Table, gamma: Array, start: Array, first: Array | int) -> tuple[Array, Array]:
    """The least cost up to each node from the `first` on, and its best predecessor.

    `start` has the costs up to the nodes before those, and then inf.
    """
    method = _by_squaring if is_accelerated() and len(start) <= _SMALL else _by_node
    return method(table, gamma, start, first)


def origin(table: Table) -> Array:
    """The `start` from which only the first node has been reached."""
    return jnp.where(indices(len(table.nodes)) == 0, 0, jnp.inf).astype(table.costs.dtype)


def _choice(table: Table, backward: Array, count: Array, capacity: int) -> Choice:
    """The choice whose node indices, from the last change to the first, start `backward`."""
    place = indices(capacity + 2)
    path = jnp.where(place > count, table.last, gather(backward, jnp.maximum(count - place, 0)))
    path = jnp.where(place == 0, 0, path)
    before, at, after = path[:-2], path[1:-1], path[2:]
    gains = table.costs[after, before] - table.costs[at, before] - table.costs[after, at]
    return Choice(gather(table.nodes, at), count, jnp.where(place[:-2] < count, gains, 0))


def best_partition(table: Table, gamma: Array, capacity: int) -> Choice:
    """Minimise the total cost plus `gamma` per segment."""
    previous = relax(table, gamma, origin(table), 1)[1]
    backward, count = path_back(previous, table.last, len(previous))
    return _choice(table, gather(previous, backward), count, capacity)


class Layers(NamedTuple):
    """The best segmentations with 0, 1, 2, ... changes."""

    totals: Array  # (capacity + 1,), inf where that many changes do not fit
    previous: Array  # (capacity + 1, nodes)


def by_count(table: Table, most: Array | int, capacity: int) -> Layers:
    """Minimise the total cost for every count up to `most`."""

    def deepen(k: Array, state: tuple[Array, Layers]) -> tuple[Array, Layers]:
        totals = state[0] + table.costs
        best = jnp.min(totals, axis=1)
        return best, Layers(
            state[1].totals.at[k].set(gather(best, table.last)),
            state[1].previous.at[k].set(first_min(totals)),
        )

    empty = Layers(
        jnp.full(capacity + 1, jnp.inf, table.costs.dtype),
        jnp.zeros((capacity + 1, len(table.nodes)), jnp.int32),
    )
    return fori_loop(0, most + 1, deepen, (origin(table), empty))[1]


def with_count(table: Table, layers: Layers, count: Array) -> Choice:
    """The best segmentation with exactly `count` changes."""
    capacity = len(layers.totals) - 1

    def retreat(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        node = layers.previous[count - k, state[0]]
        return node, state[1].at[k].set(node)

    backward = fori_loop(0, count, retreat, (table.last, jnp.zeros(capacity + 1, jnp.int32)))[1]
    return _choice(table, backward, count, capacity)
