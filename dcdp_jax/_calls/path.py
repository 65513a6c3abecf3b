"""`penalty_path`: the best segmentation for every count, and the penalties that select it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._input.loading import load
from .._input.options import MOST_GRID_POINTS, check_integer, check_options
from .._input.problem import Problem
from .._input.reading import read
from .._pipeline.chosen import every_count
from .._pipeline.run import default_search
from .._pipeline.task import Runner
from .._report.path import PenaltyPath
from .._runtime.progress import watched
from .._runtime.scope import on_host
from .._runtime.warning import warn
from .._search.dynamic_program import by_count, with_count
from .._search.table import Table
from .._solvers.loops import mapped, tracing
from ..models import Model
from .detect import search, settle_grid
from .launch import call
from .scripts import play
from .stages import CostTable, device_table


def _of_series(on: Runner) -> tuple[Array, list[Array]]:
    return every_count(on, *default_search(on))


def _of_table(table: Table, most: int) -> tuple[Array, Array]:
    with tracing():
        layers = by_count(table, len(table.nodes) - 2, len(table.nodes) - 2)
        return layers.totals, mapped(
            lambda k: with_count(table, layers, k).points, most + 1, most + 1
        )


def _ranges(costs: np.ndarray) -> np.ndarray:
    """For each count, the gammas at which cost + gamma * count is least."""
    counts = np.arange(len(costs))
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = (costs[:, None] - costs) / (counts - counts[:, None])
    low = np.max(slopes, axis=1, where=counts > counts[:, None], initial=0)
    high = np.min(slopes, axis=1, where=counts < counts[:, None], initial=np.inf)
    return np.where((low < high)[:, None], np.column_stack([low, high]), np.nan)


def _make_room(problem: Problem, changes: int) -> None:
    """Refine a default grid until it can hold this many changes."""
    n, shortest, plan = problem.n, int(problem.settings.size("min_size")), problem.config.plan
    roomy = problem.options._replace(n_changes=min(changes, n // shortest - 1))
    itemsize = problem.settings.levels.itemsize
    config = roomy.config(n, plan.width, itemsize, plan.accelerated, problem.allowance)
    problem.config = problem.config._replace(plan=config.plan)


@on_host
def penalty_path(
    X: Any,
    y: Any = None,
    *,
    model: str | Model | None = None,
    max_changes: int | None = None,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    missing: str = "raise",
    memory_budget: int | None = None,
    progress: bool = True,
) -> PenaltyPath:
    """The best segmentation for each count of changes, and the range of gamma that selects it.

    Given data, the ranges are in the units of `detect`'s `penalty`. Given a `CostTable` for X,
    they are in those of `divide`'s `gamma`, and the points stay on the grid. The path stops at
    `max_changes`, by default a quarter of the grid, or where no more segments fit.

    >>> import dcdp_jax as dcdp
    >>> path = dcdp.penalty_path(dcdp.datasets.mean_shift(n=200, p=20, seed=0).X)
    >>> path.change_points[3].tolist()
    [54, 93, 136]
    >>> bool(path.gamma_ranges[3, 0] < path.penalty < path.gamma_ranges[3, 1])
    True
    """
    most = None if max_changes is None else check_integer("max_changes", max_changes, 0)
    with watched("penalty_path", progress):
        if not isinstance(X, CostTable):
            sizes = {"min_size": min_size, "grid_size": grid_size, "memory_budget": memory_budget}
            options = check_options(y is not None, model=model, robust=robust, **sizes)
            return _path_of(load(read(X, y, options.model), options, missing), most)
        if any(given is not None for given in (y, model, min_size, grid_size)):
            raise ValueError(
                "A CostTable has fixed y, model, min_size and grid_size. Leave them out."
            )
        most = min(len(X.grid) - 2, max(len(X.grid) // 4, 1) if most is None else most)
        found = call(_of_table, device_table(X), most=most)
        return _path(found, most, None, lambda points: points.astype(np.int64))


def _path_of(problem: Problem, most: int | None) -> PenaltyPath:
    if most is not None:
        _make_room(problem, most)
    problem, outcome, concerns = settle_grid(problem, search(problem))
    for concern in concerns:
        warn(concern)
    if most is None:
        plan = problem.config.plan
        most = max(max(plan.grid, plan.bare_grid) // 4, int(outcome.facts[0]) + 1)
        if most > plan.room:
            _make_room(problem, min(most, MOST_GRID_POINTS // 8))
    problem.settings = problem.settings.resized(n_changes=min(most, problem.config.plan.room))
    return _path(play(_of_series, problem), most, float(outcome.gamma), problem.original)


def _path(
    found: Any, most: int, penalty: float | None, original: Callable[[np.ndarray], np.ndarray]
) -> PenaltyPath:
    totals, points = jax.device_get(found)
    costs = totals[np.isfinite(totals)].astype(np.float64) - totals[0]
    counts = np.arange(min(len(costs), most + 1))
    changes = [original(points[k][:k]) for k in counts]
    return PenaltyPath(counts, changes, costs[counts], _ranges(costs)[counts], penalty)
