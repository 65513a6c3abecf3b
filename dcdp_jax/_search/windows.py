"""The dynamic program over any number of nodes, on one table of bounded size after another.

Each table holds the next nodes and a few earlier ones: the latest, and those from which the newest
node is reached most cheaply, however far back they lie. So time is linear in the number of nodes,
and the answer is exact if they all fit in one table.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import first_min, indices, pick
from .._solvers.loops import choose, either, loop
from ..models._engine import Engine
from .program import Choice, origin, path_back, relax
from .summary import Summary
from .table import CPU_PAIRS, Table, pair_costs

# Of each kind of earlier node, a table keeps one for every so many places.
_PLACES_PER_KEPT = 12


class _Carried(NamedTuple):
    """What one table hands to the next."""

    nodes: Array  # (size,): the indices of the nodes that it keeps come first
    best: Array  # the least cost up to each, or inf if no new segment may start there
    count: Array  # type: ignore[assignment]
    done: Array  # how many nodes have been seen


class _Links(NamedTuple):
    """For each node, the best way to reach it."""

    previous: Array  # the index of the last change before it
    gains: Array  # what that change gains


def _carry(table: Table, at: Array, best: Array, before: Array) -> _Carried:
    """Keep the nodes that may yet start a segment, and the changes before those for their gains."""
    place, most = indices(len(at)), max(len(at) // _PLACES_PER_KEPT, 1)
    done = pick(at, table.last) + 1
    alive = jnp.isfinite(best) & (place <= table.last)
    reach = jnp.minimum(best + pick(table.costs, table.last), jnp.finfo(best.dtype).max)
    ahead = (reach < reach[:, None]) | (reach == reach[:, None]) & (place < place[:, None])
    open_ = alive & ((jnp.sum(ahead & alive, axis=1) < most) | (place > table.last - most))
    kept = open_ | jnp.any(open_ & (before == place[:, None]), axis=1)
    source = jnp.sum(jnp.sum(kept & (place <= place[:, None]), axis=1) <= place[:, None], axis=1)
    best = jnp.where(open_, best, jnp.inf)
    return _Carried(*pick((at, best - jnp.min(best)), source), jnp.sum(kept, dtype=jnp.int32), done)


def _trace(nodes: Array, last: Array, links: _Links, capacity: int) -> Choice:
    backward, count = path_back(links.previous, last, capacity)
    live = indices(capacity) < count
    after = pick(backward, jnp.maximum(count - 1 - indices(capacity), 0))
    points = jnp.where(live, pick(nodes, pick(links.previous, after)), nodes[-1])
    return Choice(points, count, jnp.where(live, pick(links.gains, after), 0))


class Windows(NamedTuple):
    """A search among sorted `points`, in tables of `size` nodes."""

    summary: Summary
    engine: Engine
    points: Array
    min_size: Array
    size: int
    credit: Array | None = None  # what a change at each point gains on top
    pairs: int = CPU_PAIRS  # as `pair_costs` takes it

    def blank(self) -> Table:
        """A table of the shape that `partition` returns."""
        size = min(self.size, len(self.points) + 2)
        costs = jnp.zeros((size, size), self.engine.lam.dtype)
        return Table(jnp.zeros(size, jnp.int32), jnp.int32(0), costs, jnp.array(True))

    def partition(self, gamma: Array, known: Table) -> tuple[Choice, Table]:
        """Minimise the total cost plus `gamma` per segment.

        `known` is a `blank`, or the table that an earlier call returned. That is used again if it
        holds all the nodes. Its `converged` covers all the tables.
        """
        n, plan, place = self.summary.series.n, self.summary.plan, indices(len(known.nodes))
        nodes = jnp.concatenate([jnp.zeros(1, jnp.int32), self.points, n[None]])
        last, size = jnp.sum(nodes < n, dtype=jnp.int32), len(known.nodes)

        def advance(state: tuple[_Carried, _Links, Table]) -> tuple[_Carried, _Links, Table]:
            old, links, earlier = state
            new, fresh = place >= old.count, old.done + place - old.count
            at = jnp.where(new, jnp.minimum(fresh, last), old.nodes)
            end = jnp.minimum(old.count + last - old.done, size - 1)
            credit = None if self.credit is None else pick(jnp.pad(self.credit, 1), at)
            given = self.summary, self.engine, pick(nodes, at), end, self.min_size, credit
            table = (choose if plan.shape.closed_form else either)(
                known.last == last, lambda: known, lambda: pair_costs(*given, self.pairs)
            )
            start = jnp.where(new, jnp.inf, old.best)
            best, before = relax(table, gamma, start, old.count, plan.wide)
            recalled = first_min((at != pick(links.previous, at)[:, None]).astype(jnp.int32))
            before = jnp.where(new, before, recalled)
            costs, first = table.costs, pick(before, before)
            gains = costs[place, first] - costs[before, first] - costs[place, before]
            slots = jnp.where(new & (place <= end), fresh, len(nodes))
            links = _Links(
                links.previous.at[slots].set(pick(at, before), mode="drop"),
                links.gains.at[slots].set(gains, mode="drop"),
            )
            table = table._replace(converged=table.converged & earlier.converged)
            return _carry(table, at, best, before), links, table

        one = jnp.int32(1)
        links = _Links(jnp.zeros_like(nodes), jnp.zeros(len(nodes), gamma.dtype))
        start = _Carried(0 * place, origin(known), one, one), links, known
        _, links, table = loop(lambda state: state[0].done <= last, advance, start)
        return _trace(nodes, last, links, plan.capacity), table
