"""The dynamic program over any number of nodes, on one table of bounded size after another.

Each table holds the next nodes and a few earlier ones: the latest, and those from which the newest
node is reached most cheaply, however far back they lie. So time is linear in the number of nodes,
and the answer is exact if they all fit in one table.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import first_min, gather, indices, quotient, select
from .._solvers.loops import choose, cond, like, loop
from ..models._engine import Engine
from .dynamic_program import Choice, origin, path_back, relax
from .summary import Summary
from .table import Table, pair_costs

# Of each kind of earlier node, a table keeps one for every so many places.
_PLACES_PER_KEPT = 12

# A choice and some notes, to whether to search again, with what gamma, and new notes.
Review = Callable[[Choice, Any], tuple[Array, Array, Any]]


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


class _Walk(NamedTuple):
    """A search between two tables."""

    carried: _Carried
    links: _Links
    table: Table  # the latest. Its `converged` covers them all.


def _carry(table: Table, at: Array, best: Array, before: Array, most: Array) -> _Carried:
    """Keep the nodes that may yet start a segment, and the changes before those for their gains."""
    place, done = indices(len(at)), gather(at, table.last) + 1
    alive = jnp.isfinite(best) & (place <= table.last)
    reach = jnp.minimum(best + gather(table.costs, table.last), jnp.finfo(best.dtype).max)
    ahead = (reach < reach[:, None]) | (reach == reach[:, None]) & (place < place[:, None])
    open_ = alive & ((jnp.sum(ahead & alive, axis=1) < most) | (place > table.last - most))
    kept = open_ | jnp.any(open_ & (before == place[:, None]), axis=1)
    source = jnp.sum(jnp.sum(kept & (place <= place[:, None]), axis=1) <= place[:, None], axis=1)
    best = jnp.where(open_, best, jnp.inf)
    return _Carried(
        *gather((at, best - jnp.min(best)), source), jnp.sum(kept, dtype=jnp.int32), done
    )


def _trace(nodes: Array, last: Array, links: _Links, capacity: int) -> Choice:
    backward, count = path_back(links.previous, last, capacity)
    live = indices(capacity) < count
    after = gather(backward, jnp.maximum(count - 1 - indices(capacity), 0))
    points = jnp.where(live, gather(nodes, gather(links.previous, after)), nodes[-1])
    return Choice(points, count, jnp.where(live, gather(links.gains, after), 0))


class Windows(NamedTuple):
    """A search among sorted `points`, in tables of `size` nodes."""

    summary: Summary
    engine: Engine
    points: Array
    min_size: Array
    size: int
    credit: Array | None = None  # what a change at each point gains on top
    used: Array | None = None  # how many of its places a table uses, if not all

    def _advance(self, nodes: Array, last: Array, gamma: Array, walk: _Walk) -> _Walk:
        """Take in the next table. One that holds all the nodes is used again."""
        (old, links, earlier), plan = walk, self.summary.plan
        place = indices(len(old.nodes))
        new, fresh = place >= old.count, old.done + place - old.count
        at = jnp.where(new, jnp.minimum(fresh, last), old.nodes)
        used = jnp.minimum(len(place), self.size if self.used is None else self.used)
        end = jnp.minimum(old.count + last - old.done, used - 1)
        credit = None if self.credit is None else gather(jnp.pad(self.credit, 1), at)
        given = self.summary, self.engine, gather(nodes, at), end, self.min_size, credit
        table = (choose if plan.shape.closed_form else cond)(
            earlier.last == last, lambda: earlier, lambda: pair_costs(*given)
        )
        best, before = relax(table, gamma, jnp.where(new, jnp.inf, old.best), old.count)
        recalled = first_min((at != gather(links.previous, at)[:, None]).astype(jnp.int32))
        before = jnp.where(new, before, recalled)
        costs, first = table.costs.ravel(), gather(before, before)
        spans = (place, first), (before, first), (place, before)
        both, left, right = (gather(costs, stop * len(place) + start) for stop, start in spans)
        gains = both - left - right
        # What is written past the table's end is never read, or the next table writes over it.
        found = gather(_Links(gather(at, before), gains), place + old.count)
        links = jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, old.done, 0), links, found
        )
        table = table._replace(converged=table.converged & earlier.converged)
        most = jnp.maximum(quotient(used, _PLACES_PER_KEPT), 1)
        return _Walk(_carry(table, at, best, before, most), links, table)

    def partition(
        self, gamma: Array, review: Review | None = None, notes: Any = ()
    ) -> tuple[Choice, Array, Any]:
        """Minimise the total cost plus `gamma` per segment, as often as the `review` asks.

        Returns the choice, whether all costs converged, and the review's last notes.
        """
        n, plan, dtype = self.summary.series.n, self.summary.plan, self.engine.lam.dtype
        nodes = jnp.concatenate([jnp.zeros(1, jnp.int32), self.points, n[None]])
        last, size = jnp.sum(nodes < n, dtype=jnp.int32), min(self.size, len(nodes))
        places, one, yes = jnp.zeros(size, jnp.int32), jnp.int32(1), jnp.array(True)
        blank = Table(places, 0 * one, jnp.zeros((size, size), dtype), yes)
        start = _Carried(places, origin(blank), one, one)

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            _, gamma, notes, choice, walk = state
            walk = self._advance(nodes, last, gamma, walk)

            def conclude() -> tuple[Any, ...]:
                choice = _trace(nodes, last, walk.links, plan.capacity)
                verdict = (~yes, gamma, notes) if review is None else review(choice, notes)
                return *like(verdict, state[:3]), choice

            ended = walk.carried.done > last
            going = choose(ended, conclude, lambda: (yes, gamma, notes, choice))
            return *going, walk._replace(carried=select(ended, start, walk.carried))

        links = _Links(*(jnp.zeros(len(nodes) + size, kind) for kind in (jnp.int32, dtype)))
        walk = _Walk(start, links, blank)
        state: tuple[Any, ...] = yes, gamma, notes, Choice.none(n, plan.capacity, dtype), walk
        _, _, notes, choice, walk = loop(lambda state: state[0], step, state)
        return choice, walk.table.converged, notes
