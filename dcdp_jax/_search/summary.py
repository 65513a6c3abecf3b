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


class Summary(NamedTuple):
    """A series as one engine sees it. A mark stands for all rows before some index."""

    series: Series
    plan: Plan
    mark: Callable[[Array], Any]
    between: Callable[[Any, Any], Any]  # two marks to the interval between them
    keep: RowFilter | None  # the rows that count, if not all

    def marks(self, points: Array, count: Array | int) -> Any:
        """The marks of the first `count` points."""
        cheap = self.plan.block == 1 or not self.plan.shape.sums
        batch = len(points) if cheap else self.plan.batch(self.plan.mark_work, 8)
        return each(lambda i: self.mark(pick(points, i)), count, len(points), batch)

    def split_marks(self, *points: Array | int) -> list[Any]:
        """The marks of a few points, found together."""
        marks = jax.vmap(self.mark)(jnp.stack([jnp.int32(point) for point in points]))
        return [pick(marks, k) for k in range(len(points))]

    def interval(self, start: Array | int, stop: Array | int) -> Any:
        """The rows [start, stop)."""
        return self.between(*self.split_marks(start, stop))


def gather(series: Series, engine: Engine, plan: Plan, keep: RowFilter | None = None) -> Any:
    """The pass itself: clean rows, or the running sums of their blocks. `keep` drops rows.

    Running sums are held as a leading part and a correction, so that the difference of two is
    accurate even for a short interval late in a long series.
    """

    def read(start: Array | int, size: int) -> tuple[Array, Array]:
        return _read(series, engine, start, size, series.n, keep)

    if not plan.shape.sums:
        return Rows(*read(0, plan.rows))
    per_chunk = max(min(plan.chunk // plan.block, plan.batch(plan.shape.sums)), 1)
    size = per_chunk * plan.block

    def blocks(start: Array | int) -> Any:
        rows, weights = read(start, size)
        return jax.vmap(engine.summarise)(
            rows.reshape(per_chunk, plan.block, -1), weights.reshape(per_chunk, plan.block)
        )

    chunks = -(-plan.rows // size)
    if chunks == 1:
        sums = blocks(0)
    else:
        stacked = _by_chunk(blocks, series.n, chunks, size)
        sums = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), stacked)

    def run(values: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(values[:1]), running_sum(values)])

    leading = jax.tree.map(run, lax.stop_gradient(sums))
    return leading, jax.tree.map(lambda a, b: run(a - jnp.diff(b, axis=0)), sums, leading)


def _by_chunk(blocks: Callable[[Array], Any], n: Array, chunks: int, size: int) -> Any:
    """`blocks` of each chunk; zeros for those that hold only padding."""

    @jax.jit
    def work(start: Array) -> Any:
        return blocks(start)

    def guarded(start: Array) -> Any:
        nothing = jax.tree.map(jnp.zeros_like, work.eval_shape(start))
        return either(start < n, lambda: work(start), lambda: nothing)

    return lax.map(jax.checkpoint(guarded), indices(chunks) * size)


def _read(
    series: Series,
    engine: Engine,
    start: Array | int,
    size: int,
    stop: Array,
    keep: RowFilter | None,
) -> tuple[Array, Array]:
    raw, index = series.read(start, size)
    rows, weights = engine.clean(raw, index)
    wanted = index < stop if keep is None else (index < stop) & keep(index)
    return rows, jnp.where(wanted, weights, 0)


def open_summary(
    gathered: Any, series: Series, engine: Engine, plan: Plan, keep: RowFilter | None = None
) -> Summary:
    """The summary for what `gather` returned with the same arguments."""
    if isinstance(gathered, Rows):

        def masked(start: Array, stop: Array) -> Rows:
            index = indices(plan.rows)
            inside = (start <= index) & (index < stop)
            return Rows(gathered.rows, jnp.where(inside, gathered.weights, 0))

        return Summary(series, plan, lambda point: point, masked, keep)

    def mark(point: Array) -> Any:
        block = lax.div(point, jnp.int32(plan.block))
        leading, correction = pick(gathered, block)
        if plan.block > 1:
            part = _read(series, engine, block * plan.block, plan.block, point, keep)
            correction = jax.tree.map(jnp.add, correction, engine.summarise(*part))
        return leading, correction

    def difference(start: Any, stop: Any) -> Any:
        return jax.tree.map(lambda a, b, c, d: (c - a) + (d - b), *start, *stop)

    return Summary(series, plan, mark, difference, keep)


def summarise(series: Series, engine: Engine, plan: Plan, keep: RowFilter | None = None) -> Summary:
    """Pass over the series and return its summary."""
    return open_summary(gather(series, engine, plan, keep), series, engine, plan, keep)


def is_finite(gathered: Any) -> Array:
    """Whether every row was finite. A NaN or infinity anywhere reaches the last running sum."""
    last = gathered if isinstance(gathered, Rows) else pick(gathered[0], -1)
    return jnp.all(jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(last)]))
