"""Which parameters moved at each change."""

from jax import Array

from .._search.plan import Plan
from .._search.summary import summarise
from .._solvers.arrays import gather, indices
from .._solvers.loops import batched_map
from .._solvers.points import counted, edges
from .._solvers.series import Series
from ..models._engine import Engine


def change_scores(series: Series, engine: Engine, plan: Plan, points: Array) -> Array:
    """Each parameter's move at each change in standard errors, (capacity, ...)."""
    summary = summarise(series, engine, plan)
    bounds = edges(points, series.n)

    def scores(k: Array) -> Array:
        before, at, after = gather(bounds, k + indices(3))
        return engine.z_scores(summary.examined(before, at), summary.examined(at, after))

    batch = min(plan.batch(4 * plan.shape.work + 3 * plan.mark_work, 1), 16)
    return batched_map(scores, counted(points, series.n), len(points), batch)
