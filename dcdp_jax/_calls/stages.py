"""The paper's algorithm as printed, one stage at a time, on the data in their own units."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._input.loading import load
from .._input.options import check_integer, check_number, check_options
from .._input.problem import Problem
from .._input.reading import read
from .._pipeline.status import Status
from .._pipeline.task import Config, Settings
from .._runtime.progress import watched
from .._runtime.scope import on_host
from .._runtime.warning import warn
from .._search.dynamic_program import best_partition
from .._search.plan import on_accelerator
from .._search.refinement import local_refinement
from .._search.summary import summarise
from .._search.table import Table, full_table, grid_points
from .._solvers.loops import tracing
from .._solvers.series import Series, draw_sample
from ..models import Model
from ..models._engine import Engine, Mode
from ..models._generic import Held
from .launch import call, launch


@dataclasses.dataclass(frozen=True, eq=False)
class CostTable:
    """The cost of every interval between two grid points, from `cost_table`."""

    grid: np.ndarray  #: (Q + 2,): 0, the paper's grid points, and n
    costs: np.ndarray  #: [i, j] is the cost of rows [grid[i], grid[j]); inf if under `min_size`
    converged: bool  #: whether every solve converged


def literal_engine(series: Series, held: Held, config: Config, lam: Array, zeta: Array) -> Engine:
    """An engine with no scaling, no noise guards and no bias correction."""
    plan = config.plan
    engine = held.model._engine(plan.width, lam.dtype, Mode(literal=True))
    engine = engine.learn(series, draw_sample(series, *plan.sample), plan.layout(plan.columns))
    return engine.replace(lam=lam, zeta=zeta)


def _table(series: Series, held: Held, settings: Settings, config: Config, lam: Array) -> Table:
    engine = literal_engine(series, held, config, lam, lam)
    summary = summarise(series, engine, config.plan)
    return full_table(
        summary, engine, grid_points(series.n, config.plan.grid), settings.size("min_size")
    )


def _refined(
    series: Series, held: Held, settings: Settings, config: Config, zeta: Array, points: Array
) -> tuple[Array, Array]:
    engine = literal_engine(series, held, config, 0 * zeta, zeta)
    summary = summarise(series, engine, config.plan)
    return local_refinement(summary, engine, points, settings.size("min_size"), zoom=True)[::2]


def load_literal(X: Any, y: Any, **options: Any) -> Problem:
    """The problem for a stage, with every value checked."""
    checked = check_options(y is not None, **options)
    problem = load(read(X, y, checked.model), checked, literal=True)
    problem.record.gaps(allowed=False)
    plan = problem.config.plan
    plan = dataclasses.replace(plan, grid=plan.bare_grid).holding(plan.bare_grid // 2)
    problem.config = problem.config._replace(plan=plan)
    return problem


def scalar(name: str, value: Any, dtype: Any = np.float64) -> np.ndarray:
    """A finite number of 0 or more."""
    return np.asarray(check_number(name, float(check_number(name, value))), dtype)


def table_of(problem: Problem, lam: Any) -> CostTable:
    """`cost_table` of a loaded problem."""
    table = jax.device_get(
        launch(_table, problem, scalar("lam", lam, problem.settings.levels.dtype))
    )
    size = int(table.last) + 1
    if not table.converged:
        warn(Status.NOT_CONVERGED.message)
    costs = table.costs[:size, :size].T.astype(np.float64)
    return CostTable(table.nodes[:size].astype(np.int64), costs, bool(table.converged))


@on_host
def cost_table(
    X: Any,
    y: Any = None,
    *,
    model: str | Model | None = None,
    lam: float = 0.0,
    grid_size: int | None = None,
    min_size: int | None = None,
    memory_budget: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
) -> CostTable:
    """The loss of every grid interval at its own estimate, without the l1 term.

    `lam` is the paper's lambda and `grid_size` its Q. The data are not scaled, centred or guarded
    against outliers. The other arguments are those of `detect`.

    >>> import dcdp_jax as dcdp
    >>> X = dcdp.datasets.mean_shift(n=200, p=20, seed=0).X
    >>> table = dcdp.cost_table(X, lam=3.0, grid_size=9)
    >>> coarse = dcdp.divide(table, gamma=2000.0)
    >>> coarse.tolist(), dcdp.refine(X, change_points=coarse, zeta=3.0).tolist()
    ([60, 100, 140], [54, 93, 136])
    """
    options = {"grid_size": grid_size, "min_size": min_size, "memory_budget": memory_budget}
    with watched("cost_table", progress):
        return table_of(load_literal(X, y, model=model, mesh=mesh, **options), lam)


def device_table(table: CostTable) -> Table:
    """A `CostTable` in the layout of the dynamic programs."""
    if not isinstance(table, CostTable):
        raise TypeError(f"table must be the CostTable from cost_table; got {type(table).__name__}.")
    costs = np.asarray(table.costs).T
    if np.isnan(costs).any():
        raise ValueError("The table holds NaN. Mark a forbidden interval with inf instead.")
    costs = np.where(np.tri(len(costs), k=-1, dtype=bool), costs, np.inf)
    arrays = np.asarray(table.grid, np.int32), np.int32(len(costs) - 1), costs, np.True_
    return Table(*jax.device_put(arrays))


def _divided(table: Table, gamma: Array, accelerated: bool) -> Array:
    with tracing(accelerated=accelerated):
        return best_partition(table, gamma, len(table.nodes) - 2).points


@on_host
def divide(table: CostTable, gamma: float) -> np.ndarray:
    """The grid points that minimise the total cost plus `gamma` per segment (Algorithm 2)."""
    costs, penalty = device_table(table), jax.device_put(scalar("gamma", gamma))
    points = jax.device_get(call(_divided, costs, penalty, accelerated=on_accelerator()))
    return points[points < table.grid[-1]].astype(np.int64)


def refined(problem: Problem, change_points: ArrayLike, zeta: Any) -> np.ndarray:
    """`refine` of a loaded problem."""
    given = np.asarray(change_points)
    points = [check_integer("Each change point", point, 1) for point in given.ravel().tolist()]
    if given.ndim != 1 or np.any(np.diff([*points, problem.n]) <= 0):
        raise ValueError(f"change_points must be a list that ascends from 1 to {problem.n - 1}.")
    padded = np.full(max(1 << len(points).bit_length(), 8), problem.n, np.int32)
    padded[: len(points)] = points
    zeta = scalar("zeta", zeta, problem.settings.levels.dtype)
    moved, converged = jax.device_get(launch(_refined, problem, zeta, padded))
    if not converged:
        warn(Status.NOT_CONVERGED.message)
    return moved[: len(points)].astype(np.int64)


@on_host
def refine(
    X: Any,
    y: Any = None,
    *,
    change_points: ArrayLike,
    model: str | Model | None = None,
    zeta: float = 0.0,
    min_size: int | None = None,
    memory_budget: int | None = None,
    progress: bool = True,
) -> np.ndarray:
    """Move each change point by the paper's penalised local refinement (Algorithm 3).

    Entry k of the result is the refinement of `change_points[k]`. As in the paper, nothing is
    merged, so two entries may meet; `detect` cleans that up. Step 1 fits each side on at least
    `min_size` rows where the window allows, and searches long windows from coarse to fine.
    """
    with watched("refine", progress):
        problem = load_literal(X, y, model=model, min_size=min_size, memory_budget=memory_budget)
        return refined(problem, change_points, zeta)
