"""`detect`: the shell for people."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._covariates.controls import Controls
from .._input.loading import load
from .._input.options import check_options, fits
from .._input.problem import Problem
from .._input.reading import read
from .._pipeline.run import Outcome, find_changes
from .._pipeline.status import Status
from .._report import advice
from .._report.result import Result
from .._runtime.progress import watched
from .._runtime.scope import on_host
from .._runtime.warning import warn
from ..models import Model
from .questions import FollowUp
from .scripts import play


@on_host
def detect(
    X: Any,
    y: Any = None,
    *,
    model: str | Model | None = None,
    covariates: Any = None,
    seasons: Any = None,
    weights: Any = None,
    n_changes: int | None = None,
    penalty: str | float = "auto",
    false_alarm: float = 0.05,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    missing: str = "raise",
    memory_budget: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
) -> Result:
    """Find the change points of a series. No argument needs tuning.

    Args:
        X: (n,) or (n, p), with rows as time: a list, an array or a tensor; a frame or series of
            pandas, polars, pyarrow or xarray; or anything that can be sliced by rows, such as an
            `np.memmap` or an HDF5 data set, which is streamed if it is large. Rows with
            dates are searched in time order, however they come. Beside y, dates alone count as
            time, in days.
        y: (n,), the response of a regression, or the name of X's column that holds it.
        model: "mean", "trend", "var", "gaussian", "precision", "graph" or "distribution"; with y,
            "regression", "logistic" or "poisson"; or a `models.Model`.
            The default is "mean", or "regression" if y is given. Under "logistic" and "poisson",
            a single column without y is taken for y, with no predictors.
        covariates: things whose effects hold for the whole series, such as the weather: (n,) or
            (n, q) values, a frame, or names of columns of X. Text and categories become indicators.
        seasons: a list of periods, each a number of rows or, for dated rows, a duration such as
            "7D", "365.25D" or "24h".
        weights: (n,) values or the name of a column of X: the observations that each row stands
            for, such as a share's trials or a rate's exposure. Rows of weight 0 are left out.
        n_changes: find exactly this many changes.
        penalty: "auto", "cv" for the paper's cross-validation, or the gain that a change must
            exceed, in the units of `Result.gains`.
        false_alarm: under "auto", the target for the chance of reporting a change where there is
            none. Noise with slow parts may exceed it.
        min_size: the fewest rows in a segment. The default depends on the model and on p, and
            gives way where it would misdate a change.
        grid_size: the paper's Q, for an even grid and no other nodes. By default the search adds
            nodes wherever the data jump, which finds short segments and thousands of changes.
        robust: guard against wild rows, loud stretches, skew, serial dependence and common
            factors. False assumes the paper's independent Gaussian noise.
        missing: "raise", or "omit" to skip NaN: cell by cell under the mean model, else by row.
        memory_budget: about how many bytes one batch of work may take.
        mesh: devices among which to share the cost table.
        progress: show a line of progress once this call, or a question to its result, has taken
            two seconds.

    Raises:
        ValueError, TypeError: the input or an argument cannot be used; the message says why.

    >>> import dcdp_jax as dcdp
    >>> data = dcdp.datasets.mean_shift(n=200, p=20, seed=0)
    >>> dcdp.detect(data.X).change_points.tolist()
    [54, 93, 136]
    """
    options = check_options(
        y is not None,
        model=model,
        n_changes=n_changes,
        penalty=penalty,
        false_alarm=false_alarm,
        min_size=min_size,
        grid_size=grid_size,
        robust=robust,
        memory_budget=memory_budget,
        mesh=mesh,
        seasons=seasons,
    )
    with watched("detect", progress):
        problem = load(read(X, y, options.model, covariates, weights), options, missing)
        result, concerns = conclude(problem, search(problem))
    for concern in concerns:
        warn(concern)
    return result


def search(problem: Problem) -> Outcome:
    """Run the pipeline. All but the engine come back to the host."""
    outcome = play(find_changes, problem, rule=problem.config.rule)
    fetch = (
        jax.device_get if problem.config.plan.accelerated else functools.partial(map, np.asarray)
    )
    return Outcome._make([*fetch(outcome[:-1]), outcome.engine])


def _roomier(problem: Problem) -> Problem | None:
    """The same problem with room for more changes, unless the user or a limit forbids that."""
    plan = problem.config.plan
    larger = plan.enlarged()
    if (
        plan.fixed
        or larger == plan
        or not fits(larger, problem.settings.levels.itemsize, problem.allowance)
    ):
        return None
    return dataclasses.replace(problem, config=problem.config._replace(plan=larger))


def _uncrowded(problem: Problem, outcome: Outcome) -> tuple[Problem, Outcome]:
    """Enlarge the search while changes crowd it. Raises on failure."""
    while True:
        status = int(outcome.facts[1])
        if status == Status.NOT_FINITE:
            problem.refuse_values()
        if status == Status.INVALID_INPUT:
            raise ValueError(Status.INVALID_INPUT.message)
        finer = _roomier(problem) if status == Status.CROWDED_GRID else None
        if finer is None:
            return problem, outcome
        problem, outcome = finer, search(finer)


def settled(problem: Problem, outcome: Outcome) -> tuple[Problem, Outcome]:
    """After a first search, fit any effects and search again, in turn, until they agree."""
    first = _uncrowded(problem, outcome)
    if problem.controls is None:
        return first

    def again(controls: Controls, last: Any) -> tuple[Any, np.ndarray]:
        own, found = first
        if last is not None:
            own = last[0].under(controls)
            own, found = _uncrowded(own, search(own))
        return (own, found), np.asarray(found.points)[: found.facts[0]]

    nothing: Any = None
    controls, (problem, outcome) = problem.controls.alternate(again, nothing)
    return dataclasses.replace(problem, controls=controls), outcome


def settle_grid(problem: Problem, outcome: Outcome) -> tuple[Problem, Outcome, list[str]]:
    """The `settled` search, and what to warn about."""
    problem, outcome = settled(problem, outcome)
    status = int(outcome.facts[1])
    # Changes that the user's own grid cannot hold would pass for a drift.
    too_coarse = status == Status.CROWDED_GRID and problem.options.grid_size is not None
    concerns = advice.left_out(problem) + ([] if too_coarse else advice.concerns(problem, outcome))
    if status == Status.CROWDED_GRID:
        concerns.append(advice.crowding(problem))
    elif status:
        concerns.append(Status(status).message)
    return problem, outcome, concerns


def conclude(problem: Problem, outcome: Outcome) -> tuple[Result, list[str]]:
    """The result that follows from a first search, and what to warn about."""
    problem, outcome, concerns = settle_grid(problem, outcome)
    return Result(FollowUp(problem.searched(), outcome)), concerns
