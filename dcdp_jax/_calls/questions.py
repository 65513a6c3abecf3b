"""The programs that a `Result` runs when it is asked for more than its changes."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._inference.features import change_scores
from .._inference.intervals import draws_at_once, error_draws, held_out_steps
from .._inference.outliers import wildness
from .._inference.profile import Profiled, profile_draws
from .._input.problem import Problem
from .._pipeline import penalty
from .._pipeline.chosen import at_count, without_changes
from .._pipeline.estimates import segment_params
from .._pipeline.run import Outcome
from .._pipeline.steps import Found
from .._pipeline.task import Runner, Task, weighed
from .._runtime.scope import on_host
from .._solvers.loops import tracing
from ..models._engine import Engine
from .launch import call
from .scripts import ask, play

_SWEEPS = 64  # about how often a solver visits the numbers of one fit


def _params(task: Task, engine: Engine, points: Array) -> Any:
    return segment_params(task.series, weighed(engine, task.settings), task.plan, points)


def _profile(task: Task, engine: Engine, points: Array) -> Array:
    return profile_draws(task.series, engine, task.plan, points)


def _steps(task: Task, engine: Engine, points: Array) -> tuple[Array, Array]:
    return held_out_steps(task.series, engine, task.plan, points)


def _bootstrap(
    steps: Any, points: Array, n: Array, seed: Array, accelerated: bool, **form: Any
) -> Array:
    """Models and all but short series share this program. It runs too long for quick code."""
    with tracing(accelerated=accelerated):
        return error_draws(steps, points, n, jax.random.key(seed), **form)


def _scores(task: Task, engine: Engine, points: Array) -> Array:
    return change_scores(task.series, engine, task.plan, points)


def _wildness(task: Task, engine: Engine) -> Array:
    return wildness(task.series, engine, task.plan)


def _p_values(task: Task, engine: Engine, gains: Array) -> Array:
    return penalty.p_values(engine, task.series.n, task.min_size, gains)


def _strongest(task: Task, found: Found) -> tuple[Array, Array, Array]:
    points, _, gains = found.choice
    p_value = penalty.p_values(found.engine, task.series.n, task.min_size, gains[:1])
    return points[0], gains[0], p_value[0]


def _best_split(on: Runner, engine: Engine, drifting: Array) -> tuple[Array, Array, Array]:
    return on(_strongest, at_count(on, *on(without_changes, engine, drifting)))


def _padded(points: np.ndarray, n: int) -> np.ndarray:
    """Change points at one of a few lengths, which share programs."""
    size = max(1 << len(points).bit_length(), 8) - 1
    return np.append(points, np.full(size - len(points), n)).astype(np.int32)


@dataclasses.dataclass
class FollowUp:
    """The `Questions` of one finished search."""

    problem: Problem
    outcome: Outcome

    @property
    def _count(self) -> int:
        return int(self.outcome.facts[0])

    @property
    def _points(self) -> np.ndarray:
        return np.asarray(self.outcome.points)[: self._count]

    def __getstate__(self) -> dict[str, Any]:
        """With NumPy arrays, so that unpickling neither starts JAX nor loses float64."""
        return {"problem": self.problem, "outcome": on_host(jax.device_get)(self.outcome)}

    @functools.cached_property
    def reported(self) -> Problem:
        if (controls := self.problem.controls) is None:
            return self.problem
        with self.problem.revisited("params"):
            return self.problem.under(controls.reported(self._points))

    @on_host
    def _run(self, title: str, work: Any, *more: Any, problem: Problem | None = None) -> Any:
        problem = problem or self.problem
        plan, engine = problem.config.plan, jax.device_get(self.outcome.engine)
        visits = plan.rows * plan.columns + self._count * _SWEEPS * plan.shape.work
        with problem.revisited(title):
            return jax.device_get(ask(work, problem, engine, *more, visits=visits))

    def _about_changes(self, title: str, work: Any) -> np.ndarray:
        return self._run(title, work, _padded(self._points, self.problem.n))[: self._count]

    def params(self, without: np.ndarray | None = None) -> Any:
        problem, points = self.reported, self._points
        if without is not None:
            problem, points = problem.without(without), points - np.searchsorted(without, points)
        params = self._run("params", _params, _padded(points, problem.n), problem=problem)
        params = problem.options.model._trimmed(params, problem.record.p)
        return jax.tree.map(lambda a: a[: self._count + 1], params)

    @on_host
    def errors(self, seed: int) -> np.ndarray:
        title, (plan, mode, _), n = "confidence_intervals", self.problem.config, self.problem.n
        if isinstance(self.outcome.engine, Profiled):
            return self._about_changes(title, _profile)
        points = _padded(self._points, n)
        form: dict[str, Any] = {"dependent": mode.robust, "batch": draws_at_once(plan)}
        with self.problem.revisited(title):
            given = self._run(title, _steps, points), points, np.int32(n), np.uint32(seed)
            draws = call(_bootstrap, *given, accelerated=plan.accelerated, **form)
            return np.asarray(draws)[: self._count]

    def p_values(self) -> np.ndarray:
        return self._run("p_values", _p_values, self.outcome.gains)[: self._count]

    def moves(self) -> np.ndarray:
        moves = self._about_changes("changed_features", _scores)
        if not self.problem.config.plan.padded:
            return moves
        return moves[:, *[slice(self.problem.record.p)] * (moves.ndim - 1)]

    def wildness(self) -> np.ndarray:
        n = self.problem.n
        return self._run("outliers", _wildness)[:n] if self.problem.options.robust else np.zeros(n)

    @on_host
    def best_split(self) -> tuple[int, float, float]:
        one_change = self.problem.settings.resized(n_changes=1, loose=False)
        problem = dataclasses.replace(self.problem, settings=one_change)
        given = jax.device_get((self.outcome.engine, self.outcome.drifting))
        with problem.revisited("best split"):
            row, gain, p = jax.device_get(play(_best_split, problem, *given))
        return int(row), float(gain), float(p)
