"""`cross_validate`: the paper's choice of gamma, zeta and lambda, for the stages."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._input.problem import Problem
from .._pipeline.run import default_search
from .._pipeline.status import Status
from .._pipeline.steps import Found
from .._pipeline.task import Config, Runner, Settings, Task
from .._pipeline.validation import (
    Candidates,
    best_candidate,
    candidates_from,
    half_size,
    held_out_scores,
)
from .._runtime.progress import watched
from .._runtime.scope import on_host
from .._runtime.warning import warn
from .._solvers.series import Series
from ..models import Model
from ..models._generic import Held
from .launch import launch
from .scripts import play
from .stages import divide, literal_engine, load_literal, refined, scalar, table_of


@dataclasses.dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`, in the units of `cost_table`, `divide` and `refine`."""

    gamma: float
    zeta: float
    lam: float
    change_points: np.ndarray  #: from all rows, with the three values above
    gammas: np.ndarray  #: the candidates
    zetas: np.ndarray
    lams: np.ndarray
    scores: np.ndarray  #: (gammas, zetas, lams): the held-out loss, less that of one segment


def _in_raw_units(_: Task, found: Found) -> Candidates:
    (cost, shrinkage), tried = found.engine.raw_units(), candidates_from(found)
    return Candidates(tried.lams * shrinkage, tried.zetas * shrinkage, tried.gammas * cost)


def _suggest(on: Runner) -> Candidates:
    return on(_in_raw_units, default_search(on)[0])


def _validate(
    series: Series, held: Held, settings: Settings, config: Config, tried: Candidates
) -> tuple[Array, Array, Candidates]:
    engine = literal_engine(series, held, config, tried.lams[0], tried.zetas[0])
    min_size = half_size(held, settings)
    scores, converged = held_out_scores(series, engine, config.plan, min_size, tried)
    return scores, converged, best_candidate(scores, tried, 0 * engine.lam)


@on_host
def cross_validate(
    X: Any,
    y: Any = None,
    *,
    model: str | Model | None = None,
    gammas: ArrayLike | None = None,
    zetas: ArrayLike | None = None,
    lams: ArrayLike | None = None,
    grid_size: int | None = None,
    min_size: int | None = None,
    memory_budget: int | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Fit on the even rows and score on the odd ones, for every gamma, zeta and lambda.

    Candidates that are left out are made from the data's noise level. Among equal scores the
    largest gamma wins. Like the other stages, it works on the data as they are; for
    cross-validation with scaling, noise guards and clean-up, use `detect(X, penalty="cv")`.

    >>> import dcdp_jax as dcdp
    >>> X = dcdp.datasets.mean_shift(n=200, p=20, seed=0).X
    >>> chosen = dcdp.cross_validate(X, gammas=[1, 1000, 1e6], zetas=[3], lams=[3])
    >>> chosen.gamma, chosen.change_points.tolist()
    (1000.0, [54, 93, 136])
    """
    options = {"grid_size": grid_size, "min_size": min_size, "memory_budget": memory_budget}
    with watched("cross_validate", progress):
        problem = load_literal(X, y, model=model, **options)
        return _validated(problem, {"lams": lams, "zetas": zetas, "gammas": gammas})


def _validated(problem: Problem, given: dict[str, Any]) -> CrossValidation:
    if any(values is None for values in given.values()):
        made = jax.device_get(play(_suggest, problem))._asdict()
        given = {k: np.unique(made[k]) if values is None else values for k, values in given.items()}
    dtype = problem.settings.levels.dtype
    lists: dict[str, Any] = {}
    for name, values in given.items():
        lists[name] = np.array([scalar(f"Each of {name}", value) for value in np.ravel(values)])
        if not lists[name].size:
            raise ValueError(f"{name} is empty. Pass at least one value, or leave it out.")
    tried = Candidates(**{name: values.astype(dtype) for name, values in lists.items()})
    scores, converged, best = jax.device_get(launch(_validate, problem, tried))
    if not converged:
        warn(Status.NOT_CONVERGED.message)
    lam, zeta, gamma = (
        float(exact[np.argmax(rounded == winner)])
        for exact, rounded, winner in zip(lists.values(), tried, best, strict=True)
    )
    points = np.unique(refined(problem, divide(table_of(problem, lam), gamma), zeta))
    return CrossValidation(gamma, zeta, lam, points, scores=scores.T.astype(np.float64), **lists)
