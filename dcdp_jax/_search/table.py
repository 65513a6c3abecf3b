"""The grid, and the costs of all its intervals in batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import gather, indices, running_sum
from .._solvers.loops import batched_map
from .._solvers.points import counted, edges
from .._solvers.series import rounding_unit, spread
from ..models._engine import Cost, Engine
from .plan import Plan
from .summary import Summary

# On a CPU, batches of iterative solves stay this small because each waits for its slowest member.
_CPU_PAIRS = 32


class Table(NamedTuple):
    """Costs between sorted nodes. Those of a whole series run from 0 to n, padded with n."""

    nodes: Array  # (size,)
    last: Array  # the index of the last node that is no padding
    costs: Array  # (size, size): costs[r, l] is that of [nodes[l], nodes[r]), inf if forbidden
    converged: Array


def grid_points(n: Array, size: int) -> Array:
    """The paper's points floor(i n / (Q + 1)) for i = 1..Q, with Q cut to n - 1; padded with n."""
    steps = jnp.minimum(size + 1, n)
    return spread(0, n, jnp.minimum(indices(size) + 1, steps), steps)


def search_grid(n: Array, plan: Plan) -> Array:
    """The paper's grid if the user chose its size. Else one that a further row seldom moves."""
    if plan.fixed:
        return grid_points(n, plan.grid)
    return jnp.minimum(grid_points(-(-n & -rounding_unit(n)), plan.grid), n)


def _triangle(k: Array) -> Array:
    return (k * (k + 1)) >> 1


def _pair(number: Array, last: Array) -> tuple[Array, Array]:
    """The node indices (l, r) of a pair. Pairs are numbered from the longest to the shortest."""
    row = ((jnp.sqrt(8 * number.astype(jnp.float32) + 1) - 1) / 2).astype(jnp.int32)
    row += (_triangle(row + 1) <= number).astype(jnp.int32) - (_triangle(row) > number)
    left = number - _triangle(row)
    return left, left + last - row


def _solve_all(solve: Any, count: Array, capacity: int, batch: int, mesh: Any) -> Cost:
    """`batched_map`, with the pairs dealt in turn to the devices of an enclosing shard_map."""
    if mesh is None:
        return batched_map(solve, count, capacity, batch)
    axes, devices = mesh.axis_names, mesh.size
    own = lax.axis_index(axes)
    mine = batched_map(
        lambda i: solve(jnp.minimum(i * devices + own, count - 1)),
        -(-count // devices),
        -(-capacity // devices),
        batch,
    )
    return jax.tree.map(lambda a: lax.all_gather(a, axes, axis=1).ravel()[:capacity], mine)


def full_table(
    summary: Summary, engine: Engine, points: Array, min_size: Array, credit: Array | None = None
) -> Table:
    """The table over 0, the sorted `points` and n."""
    n, credit = summary.series.n, None if credit is None else jnp.pad(credit, 1)
    return pair_costs(summary, engine, edges(points, n), counted(points, n) + 1, min_size, credit)


def pair_costs(
    summary: Summary,
    engine: Engine,
    nodes: Array,
    last: Array,
    min_size: Array,
    credit: Array | None = None,
) -> Table:
    """The table over sorted nodes up to the `last`. Intervals under `min_size` are forbidden.

    Each node's `credit` is taken off the costs of the intervals that it ends.
    """
    plan, n, size = summary.plan, summary.series.n, len(nodes)
    (between, cells), closed_form = summary.spans(nodes, last), plan.shape.closed_form

    def solve(number: Array) -> Cost:
        left, right = _pair(number, last)
        if not closed_form:  # short intervals converge slowest, and their costs are not used
            used = gather(nodes, right) - gather(nodes, left) >= min_size
            left, right = jnp.where(used, left, 0), jnp.where(used, right, last)
            return engine.cost(between(left, right), None)
        parts = between(left, right - 1), gather(cells, right - 1)
        return engine.cost(engine.join(*parts), parts)

    right, left = indices(size)[:, None], indices(size)
    real, lengths = (left < right) & (right <= last), nodes[:, None] - nodes
    number = jnp.where(real, _triangle(last - right + left) + left, 0)
    allowed = real & (lengths >= min_size)

    # The last pairs are the shortest. Only a cost that is `carried` needs those that are forbidden.
    count = _triangle(last) if closed_form else jnp.max(number * allowed) + 1
    capacity = size * (size - 1) // 2
    batch = plan.batch(
        plan.shape.work, max(2 * size // 16 * 16, 128) if closed_form else _CPU_PAIRS
    )
    solved = _solve_all(solve, count, capacity, batch, plan.mesh)

    costs = gather(solved.own, number)
    if solved.carried is not None:
        costs += running_sum(jnp.where(real, gather(solved.carried, number), 0))
    costs += engine.null.charge(lengths, n)
    costs -= 0 if credit is None else credit[:, None]
    sound = jnp.all(solved.converged & jnp.isfinite(solved.own) | (indices(capacity) >= count))
    return Table(nodes, last, jnp.where(allowed & jnp.isfinite(costs), costs, jnp.inf), sound)
