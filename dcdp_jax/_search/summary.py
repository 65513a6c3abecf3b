"""One pass over the rows, after which any interval can be had at little cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import indices, pick, running_sum
from .._solvers.loops import each, either
from ..models._engine import Engine, Rows
from .plan import Plan
from .series import Series

RowFilter = Callable[[Array], Array]
Reader = Callable[[Array | int, int, Array], tuple[Array, Array]]


class Summary(NamedTuple):
    """A series as one engine sees it. A mark stands for all rows before some index."""

    series: Series
    plan: Plan
    keep: RowFilter | None  # the rows that count, if not all
    mark: Callable[[Array], Any]
    between: Callable[[Any, Any], Any]  # two marks to the interval between them
    whole: Any  # the interval of all rows

    @property
    def finite(self) -> Array:
        """Whether every row was finite. A NaN or infinity anywhere reaches the total."""
        return jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(self.whole)))

    def marks(self, points: Array, count: Array | int) -> Any:
        """The marks of the first `count` points."""
        if not self.plan.shape.sums or self.plan.block == 1:
            return jax.vmap(self.mark)(points)
        batch = self.plan.batch(self.plan.mark_work, 8)
        return each(lambda i: self.mark(pick(points, i)), count, len(points), batch)

    def split_marks(self, *points: Array | int) -> list[Any]:
        """The marks of a few points, found together."""
        marks = jax.vmap(self.mark)(jnp.stack([jnp.int32(point) for point in points]))
        return [pick(marks, k) for k in range(len(points))]

    def interval(self, start: Array | int, stop: Array | int) -> Any:
        """The rows [start, stop)."""
        return self.between(*self.split_marks(start, stop))


def summarise(series: Series, engine: Engine, plan: Plan, keep: RowFilter | None = None) -> Summary:
    """Pass over the series and return its summary. `keep` says by index which rows count."""

    def read(start: Array | int, size: int, stop: Array) -> tuple[Array, Array]:
        raw, index = series.read(start, size)
        rows, weights = engine.clean(raw, index)
        wanted = index < stop if keep is None else (index < stop) & keep(index)
        return rows, jnp.where(wanted, weights, 0)

    if plan.shape.sums and (plan.block == 1 or not plan.holds_rows):
        return Summary(series, plan, keep, *_as_sums(read, series.n, engine, plan))
    whole = Rows(*read(0, plan.rows, series.n))

    def reread(start: Array | int, size: int, stop: Array) -> tuple[Array, Array]:
        index = start + indices(size)
        rows, weights = pick(whole, index)
        return rows, jnp.where(index < stop, weights, 0)

    if plan.shape.sums:
        return Summary(series, plan, keep, *_as_sums(reread, series.n, engine, plan))

    def masked(start: Array, stop: Array) -> Rows:
        index = indices(plan.rows)
        return Rows(whole.rows, jnp.where((start <= index) & (index < stop), whole.weights, 0))

    return Summary(series, plan, keep, lambda point: point, masked, whole)


def _as_sums(read: Reader, n: Array, engine: Engine, plan: Plan) -> tuple[Any, Any, Any]:
    """`mark`, `between` and `whole` from running sums of blocks.

    A running sum is held as a leading part and a correction, so that the difference of two is
    accurate even for a short interval late in a long series.
    """

    def run(values: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(values[:1]), running_sum(values)])

    sums = _block_sums(read, n, engine, plan)
    leading = jax.tree.map(run, lax.stop_gradient(sums))
    corrections = jax.tree.map(lambda a, b: run(a - jnp.diff(b, axis=0)), sums, leading)

    def mark(point: Array) -> Any:
        block = lax.div(point, jnp.int32(plan.block))
        correction = pick(corrections, block)
        if plan.block > 1:
            part = engine.summarise(*read(block * plan.block, plan.block, point))
            correction = jax.tree.map(jnp.add, correction, part)
        return pick(leading, block), correction

    def difference(start: Any, stop: Any) -> Any:
        return jax.tree.map(lambda a, b, c, d: (c - a) + (d - b), *start, *stop)

    return mark, difference, jax.tree.map(lambda a, b: a[-1] + b[-1], leading, corrections)


def _block_sums(read: Reader, n: Array, engine: Engine, plan: Plan) -> Any:
    """The sums of each block of rows, a chunk of blocks at a time."""
    blocks = max(min(plan.chunk // plan.block, plan.batch(plan.shape.sums)), 1)
    size = blocks * plan.block
    chunks = -(-plan.rows // size)

    @jax.jit
    def chunk(start: Array) -> Any:
        rows, weights = read(start, size, n)
        shape = blocks, plan.block
        return jax.vmap(engine.summarise)(rows.reshape(*shape, -1), weights.reshape(shape))

    if chunks == 1:
        return chunk(jnp.int32(0))

    def unless_padding(start: Array) -> Any:
        nothing = jax.tree.map(jnp.zeros_like, chunk.eval_shape(start))
        return either(start < n, lambda: chunk(start), lambda: nothing)

    stacked = lax.map(jax.checkpoint(unless_padding), indices(chunks) * size)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), stacked)
