"""The costly routines that the default search and the other rules have in common."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._search import evidence
from .._search.program import Choice
from .._search.refinement import fit_segments
from .._search.scans import Scan, scan_windows
from ..models._engine import Engine, Segments
from .task import Task


def fit(task: Task, engine: Engine, sums: Any, points: Array) -> Segments:
    """`fit_segments`."""
    return fit_segments(task.summary(engine, sums), engine, points)


def cost_gains(task: Task, engine: Engine, sums: Any, points: Array) -> tuple[Array, Array]:
    """`evidence.cost_gains`."""
    return evidence.cost_gains(task.summary(engine, sums), engine, points)


def scan(task: Task, engine: Engine, sums: Any, request: Scan) -> Array:
    """The splits of `scan_windows`."""
    return scan_windows(task.summary(engine, sums), engine, request)[0]


class Trial(NamedTuple):
    """A request for the ladder's opinion, in the terms of `Ladder.extend`."""

    sure: Choice
    others: Array
    gamma: Array
    drifting: Array
    aim: Any


def trying(task: Task, sure: Choice, gamma: Array, drifting: Array, aim: int) -> Trial:
    """The request about these changes and no others."""
    others = jnp.full(2 * len(sure.points), task.series.n)
    return Trial(sure, others, gamma, drifting, aim)


def ladder(
    task: Task, engine: Engine, sums: Any, segments: Segments, trial: Trial
) -> tuple[Choice, Array]:
    """`Ladder.extend`."""
    tests = evidence.Ladder(task.summary(engine, sums), engine, segments, trial.drifting)
    return tests.extend(trial.sure, trial.others, trial.gamma, task.min_size, trial.aim)
