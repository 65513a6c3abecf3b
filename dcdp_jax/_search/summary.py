"""One pass over the rows, after which any interval can be had at little cost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import gather, indices, quotient, running_sum
from .._solvers.loops import batched_map, choose, staged, traced_once
from .._solvers.ranges import range_join, range_table
from .._solvers.series import ALIGN, Series, spread
from ..models._engine import Engine, Rows
from .plan import Plan

RowFilter = Callable[[Array], Array]


class Summary(NamedTuple):
    """A series as one engine sees it. A mark stands for all rows before some index."""

    series: Series
    plan: Plan
    keep: RowFilter | None  # the rows that count, if not all
    stored: Any  # the arrays behind all that follows, from which `restore` makes it again
    read: Callable[[Any, int], tuple[Array, Array, Array]]  # clean rows, weights and indices
    mark: Callable[[Array], Any]
    border: Callable[[Array], Any]  # `mark` at the start of a block, which reads no rows
    between: Callable[[Any, Any], Any]  # two marks to the interval between them
    whole: Callable[[], Any]  # gives the interval of all rows
    join: Callable[[Any, Any], Any] | None = None  # if sums do not add up; a mark is then its row

    @property
    def finite(self) -> Array:
        """Whether every row was finite. A NaN or infinity anywhere reaches the total."""
        return jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(self.whole())))

    def marks(self, points: Array, count: Array | int) -> Any:
        """The marks of the first `count` points."""
        if not self.plan.shape.sums or self.plan.block == 1 or self.join:
            return jax.vmap(self.mark)(points)
        batch = self.plan.batch(self.plan.mark_work, 8)
        return batched_map(lambda i: self.mark(gather(points, i)), count, len(points), batch)

    def spans(self, nodes: Array, last: Array) -> tuple[Callable[[Array, Array], Any], Any]:
        """The function of two indices that gives the interval between those sorted nodes.

        For costs in closed form, the second result holds the intervals between neighbours.
        """
        marks, join = self.marks(nodes, last + 1), self.join

        def between(left: Array, right: Array) -> Any:
            return self.between(gather(marks, left), gather(marks, right))

        if join is None:
            ends = gather(marks, slice(-1)), gather(marks, slice(1, None))
            return between, jax.vmap(self.between)(*ends) if self.plan.shape.closed_form else None
        batch = self.plan.batch(2 * self.plan.mark_work, 8)
        cells = batched_map(lambda k: between(k, k + 1), last, len(nodes) - 1, batch)
        return functools.partial(range_join, range_table(cells, join), join=join), cells

    def split_marks(self, *points: Array | int) -> list[Any]:
        """The marks of a few points, found together."""
        marks = jax.vmap(self.mark)(jnp.stack([jnp.int32(point) for point in points]))
        return [gather(marks, k) for k in range(len(points))]

    def contrasts(
        self, engine: Engine, sides: tuple[Any, Any], start: Array, size: int, share: Any = 0
    ) -> Array:
        """`Engine.contrast` on `size` rows from an aligned start, whether they are kept or not."""
        rows, weights, index = self.read(start, size)
        shares = jnp.zeros_like(weights) + share
        return engine.contrast(*sides, rows, engine.cell_weights(weights, index), shares)

    def interval(self, start: Array | int, stop: Array | int) -> Any:
        """The rows [start, stop)."""
        return self.between(*self.split_marks(start, stop))

    def examined(self, start: Array, stop: Array) -> Any:
        """The rows [start, stop) as `Engine.estimate` and `z_scores` take them."""
        if not (most := self.plan.shape.examined):
            return self.interval(start, stop)
        size = jnp.clip(stop - start, 1, most)
        rows = self.series.at(spread(start, stop, jnp.minimum(indices(most), size - 1), size))
        return Rows(rows, (indices(most) < size).astype(rows.dtype))


class _Stored(NamedTuple):
    """Clean rows, running sums of blocks, or both.

    A running sum is held as a leading part and a correction, so that the difference of two is
    accurate even for a short interval late in a long series.
    """

    rows: Rows | None
    leading: Any  # where `Shape.joins`, the `range_table` of the blocks
    corrections: Any


class _Border(NamedTuple):
    """A mark where `Shape.joins`, known to lie at the start of a block."""

    row: Array


def _read(
    series: Series, engine: Engine, cached: Rows | None, start: Array | int, size: int
) -> tuple[Array, Array, Array]:
    """Clean rows from an aligned start, their weights and their indices."""
    index = jnp.maximum(start + indices(size), 0)
    rows, weights = (
        engine.clean(series.at(index), index) if cached is None else gather(cached, index)
    )
    return rows, weights, index


def _counted(weights: Array, index: Array, stop: Array, keep: RowFilter | None) -> Array:
    return jnp.where(index < stop if keep is None else (index < stop) & keep(index), weights, 0)


def _sums(engine: Engine, rows: Array, weights: Array, start: Array) -> Any:
    """The sums of rows that lie in one block, under the columns' own weights if they have any."""
    sums, guard = engine.summarise(rows, weights), engine.guard
    if guard is None or not engine.per_column:
        return sums
    return engine.weighted(sums, gather(guard.weights, quotient(start, guard.stretch)))


def _store(series: Series, engine: Engine, plan: Plan, keep: RowFilter | None) -> _Stored:
    rows = None
    if not plan.shape.sums or plan.holds_rows:
        rows = Rows(*_read(series, engine, None, 0, plan.rows)[:2])
    if not plan.shape.sums:
        return _Stored(rows, None, None)

    def run(values: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(values[:1]), running_sum(values)])

    sums = _block_sums(series, engine, plan, rows, keep)
    if plan.shape.joins:
        return _Stored(rows, range_table(sums, engine.join), None)
    leading = jax.tree.map(run, lax.stop_gradient(sums))
    corrections = jax.tree.map(lambda a, b: run(a - jnp.diff(b, axis=0)), sums, leading)
    return _Stored(rows, leading, corrections)


def summarise(
    series: Series, engine: Engine, plan: Plan, keep: RowFilter | None = None, blank: bool = False
) -> Summary:
    """Pass over the series and return its summary. `keep` says by index which rows count.

    A `blank` summary has the same shapes, but reads nothing and holds no rows.
    """
    if not blank:
        return restore(series, engine, plan, _store(series, engine, plan, keep), keep)
    shapes = jax.eval_shape(lambda: _store(series, engine, plan, keep))
    return restore(series, engine, plan, jax.tree.map(jnp.zeros_like, shapes))


def restore(
    series: Series, engine: Engine, plan: Plan, stored: Any, keep: RowFilter | None = None
) -> Summary:
    """The summary whose arrays these are."""
    cached, leading, corrections = stored
    read = functools.partial(_read, series, engine, cached)
    if not plan.shape.sums:

        def masked(start: Array | int, stop: Array) -> Rows:
            index = indices(plan.rows)
            return Rows(cached.rows, _counted(cached.weights * (start <= index), index, stop, keep))

        whole = functools.partial(masked, 0, series.n)
        return Summary(
            series, plan, keep, stored, read, lambda at: at, lambda at: at, masked, whole
        )

    if plan.shape.joins:
        between = functools.partial(_joined, read, engine, plan.block, leading, keep)
        whole = functools.partial(between, _Border(jnp.int32(0)), _Border(jnp.int32(plan.rows)))
        return Summary(
            series, plan, keep, stored, read, lambda at: at, _Border, between, whole, engine.join
        )

    def border(point: Array) -> Any:
        return gather((leading, corrections), quotient(point, plan.block))

    def mark(point: Array) -> Any:
        ahead, correction = border(point)
        if plan.block > 1:
            rows, weights, index = read(point & -plan.block, plan.block)
            part = _sums(engine, rows, _counted(weights, index, point, keep), index[0])
            correction = jax.tree.map(jnp.add, correction, part)
        return ahead, correction

    def difference(start: Any, stop: Any) -> Any:
        return jax.tree.map(lambda a, b, c, d: (c - a) + (d - b), *start, *stop)

    whole = functools.partial(jax.tree.map, lambda a, b: a[-1] + b[-1], leading, corrections)
    return Summary(series, plan, keep, stored, read, mark, border, difference, whole)


def _joined(
    read: Any, engine: Engine, block: int, table: Any, keep: RowFilter | None, start: Any, stop: Any
) -> Any:
    """The rows [start, stop): the whole blocks among them, and the rows on either side of those."""
    exact = block == 1 or isinstance(start, _Border) and isinstance(stop, _Border)
    start, stop = jax.tree.leaves((start, stop))
    low, high = -(-start & -block), stop & -block
    inner = range_join(table, quotient(low, block), quotient(high, block), engine.join)
    if exact:
        return inner

    def part(first: Array, end: Array) -> Any:
        rows, weights, index = read(first & -block, block)
        return _sums(engine, rows, _counted(weights * (index >= first), index, end, keep), index[0])

    ends = jnp.stack([start, jnp.maximum(low, high)]), jnp.stack([jnp.minimum(low, stop), stop])
    parts = jax.vmap(part)(*ends)
    return engine.join(engine.join(gather(parts, 0), inner), gather(parts, 1))


def _block_sums(
    series: Series, engine: Engine, plan: Plan, cached: Rows | None, keep: RowFilter | None
) -> Any:
    """The sums of each block of rows, a chunk of blocks at a time."""
    blocks = max(min(plan.chunk // plan.block, plan.batch(plan.shape.sums)), 1)
    blocks += -blocks % max(ALIGN // plan.block, 1)
    size = blocks * plan.block
    chunks = -(-plan.rows // size)

    def sums_from(start: Array) -> Any:
        rows, weights, index = _read(series, engine, cached, start, size)
        weights = _counted(weights, index, series.n, keep).reshape(blocks, plan.block)
        rows = rows.reshape(blocks, plan.block, -1)
        return jax.vmap(functools.partial(_sums, engine))(rows, weights, index[:: plan.block])

    chunk, shapes = traced_once(sums_from)
    if chunks == 1:
        return chunk(jnp.int32(0))

    def unless_padding(start: Array) -> Any:
        nothing = jax.tree.map(jnp.zeros_like, shapes(start))
        return choose(start < series.n, lambda: chunk(start), lambda: nothing)

    stacked = staged(lax.map)(jax.checkpoint(unless_padding), indices(chunks) * size)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), stacked)
