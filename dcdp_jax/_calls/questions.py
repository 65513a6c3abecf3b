"""The programs that a `Result` runs when it is asked for more than its changes."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .._inference.features import change_scores
from .._inference.intervals import error_draws
from .._inference.outliers import wildness
from .._input.problem import Problem
from .._input.scope import on_host
from .._pipeline import penalty
from .._pipeline.estimates import segment_params
from .._pipeline.run import Outcome, Program, Settings
from .._solvers.series import Series
from ..models._engine import Engine
from ..models._generic import Held
from .launch import launch


def _params(
    series: Series, _: Held, __: Settings, program: Program, engine: Engine, points: Array
) -> Any:
    return segment_params(series, engine, program.plan, points)


def _errors(
    series: Series,
    _: Held,
    __: Settings,
    program: Program,
    engine: Engine,
    points: Array,
    seed: Array,
) -> Array:
    return error_draws(series, engine, program.plan, points, jax.random.key(seed))


def _scores(
    series: Series, _: Held, __: Settings, program: Program, engine: Engine, points: Array
) -> Array:
    return change_scores(series, engine, program.plan, points)


def _wildness(series: Series, _: Held, __: Settings, program: Program, engine: Engine) -> Array:
    return wildness(series, engine, program.plan)


def _p_values(
    series: Series, _: Held, settings: Settings, __: Program, engine: Engine, gains: Array
) -> Array:
    return penalty.p_values(engine, series.n, settings.sizes[1], gains)


@dataclasses.dataclass
class FollowUp:
    """The `Questions` of one finished search."""

    problem: Problem
    outcome: Outcome

    @property
    def _count(self) -> int:
        return int(self.outcome.facts[0])

    @property
    def _points(self) -> Array:
        """The search's change points, padded to one of a few lengths that share programs."""
        return self.outcome.points[: max(1 << self._count.bit_length(), 8) - 1]

    @on_host
    def _run(self, work: Any, *more: Any) -> Any:
        """Run `work` on this series, on one device."""
        program = self.problem.program
        alone = program._replace(plan=dataclasses.replace(program.plan, mesh=None), rule="auto")
        problem = dataclasses.replace(self.problem, program=alone)
        return jax.device_get(launch(work, problem, jax.device_get(self.outcome.engine), *more))

    def params(self) -> Any:
        return jax.tree.map(lambda a: a[: self._count + 1], self._run(_params, self._points))

    def errors(self, seed: int) -> np.ndarray:
        return self._run(_errors, self._points, np.uint32(seed))[: self._count]

    def p_values(self) -> np.ndarray:
        return self._run(_p_values, self.outcome.gains)[: self._count]

    def moves(self) -> np.ndarray:
        return self._run(_scores, self._points)[: self._count]

    def wildness(self) -> np.ndarray:
        robust = self.problem.options.robust
        return self._run(_wildness)[: self.problem.n] if robust else np.zeros(self.problem.n)
