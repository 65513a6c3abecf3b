"""The costly routines that the default search and the other rules have in common."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._search import evidence, refinement
from .._search.dynamic_program import Choice
from ..models._engine import Engine, Segments
from .steps import Found, scan_limits
from .task import Task


def fit(task: Task, engine: Engine, sums: Any, points: Array) -> Segments:
    """`fit_segments`."""
    return refinement.fit_segments(task.summary(engine, sums), engine, points)


def cost_gains(task: Task, engine: Engine, sums: Any, points: Array) -> tuple[Array, Array]:
    """`evidence.cost_gains`."""
    return evidence.cost_gains(task.summary(engine, sums), engine, points)


def rescan(
    task: Task, engine: Engine, sums: Any, segments: Segments, release: Array, local: Array
) -> tuple[Array, Array]:
    """`refinement.rescan`, within the `scan_limits` if it is `local`."""
    reach, close = scan_limits(task)
    limits = jnp.where(local, reach, task.series.n), jnp.where(local, close, 0)
    summary = task.summary(engine, sums)
    return refinement.rescan(summary, engine, segments, task.min_size, release, limits)


def adaptive_test(
    task: Task,
    found: Found,
    sums: Any,
    segments: Segments,
    others: Array,
    revises: Array,
    grows: Array,
) -> tuple[Choice, Array]:
    """`AdaptiveTest.extend`, where the changes that were found are sure."""
    engine = found.engine
    tests = evidence.AdaptiveTest(task.summary(engine, sums), engine, segments, found.drifting)
    return tests.extend(found.choice, others, found.gamma, task.min_size, revises, grows)
