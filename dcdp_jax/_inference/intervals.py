"""The distribution of each change point's error, by a bootstrap of the last scan.

Near a change, the scan's objective is a two-sided random walk whose steps are the rows' loss
differences, and the error is where that walk is lowest. The steps are measured on rows that the
parameters were not fitted to: in many dimensions, fitted rows overstate the drift.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._search.plan import Plan
from .._search.refinement import contrast_sums, fit_segments
from .._search.summary import summarise
from .._solvers.arrays import first_min, gather, indices, running_sum, safe_divide
from .._solvers.loops import batched_map, fori_loop
from .._solvers.points import counted, edges
from .._solvers.series import ALIGN, Series, aligned
from ..models._engine import Engine

DRAWS = 2000
_FOLDS = 5
_LONGEST_RUN = 16  # rows go to folds in runs, so that serial dependence leaks little between them
_STEPS = 128  # on each side of a simulated walk
_POOL = 512  # the most rows on each side from which steps are drawn
# A walk is simulated for this many times variance / drift^2 rows, by when its drift has
# carried it four standard deviations up.
_HORIZON = 16.0
_MOST_RHO = 0.95
_DECISIVE = 16.0  # the gain of a row that lies four deviations out


def held_out_steps(
    series: Series, engine: Engine, plan: Plan, points: Array
) -> tuple[Array, Array]:
    """Per change and side: the sum and squares of all steps, and the steps nearest the change."""
    n, capacity, size = series.n, len(points), min(_POOL, plan.rows)
    bounds, count = edges(points, n), counted(points, n)
    shortest = jnp.min(jnp.where(indices(capacity + 1) <= count, jnp.diff(bounds), n))
    run = jnp.clip(shortest // (2 * _FOLDS), 1, _LONGEST_RUN)

    def add_fold(fold: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        def keep(index: Array) -> Array:
            return index // run % _FOLDS != fold

        summary = summarise(series, engine, plan, keep)
        fits = fit_segments(summary, engine, points).fits

        def side(task: Array) -> tuple[Array, Array]:
            k, after = task // 2, task % 2
            start, stop = gather(bounds, k + after + indices(2))
            wrong, right = gather(fits, k + 1 - after), gather(fits, k + after)
            first = jnp.where(after, start, jnp.maximum(stop - size, start))
            index = aligned(first) + indices(size + ALIGN)
            steps = summary.contrasts(engine, (wrong, right), aligned(first), len(index))
            pool = gather(jnp.where(keep(index), 0, steps), first % ALIGN + indices(size))
            return contrast_sums(summary, engine, wrong, right, start, stop), pool

        found = batched_map(
            side, 2 * count, 2 * capacity, min(plan.batch(plan.scan * plan.columns, 1), 16)
        )
        return totals[0] + found[0], totals[1] + found[1]

    dtype = engine.lam.dtype
    zeros = jnp.zeros((2 * capacity, 2), dtype), jnp.zeros((2 * capacity, size), dtype)
    sums, pools = fori_loop(0, _FOLDS, add_fold, zeros)
    return sums.reshape(capacity, 2, 2), pools.reshape(capacity, 2, size)


def _integers(key: Array, shape: tuple[int, ...], stop: Array) -> Array:
    return (jax.random.uniform(key, shape, jnp.float32) * stop).astype(jnp.int32)


def _lowest(
    key: Array, sums: Array, pool: Array, rows: Array, dependent: bool
) -> tuple[Array, Array]:
    """Simulate one side's walks; return how many rows away each is lowest, and how low."""
    size, length = jnp.minimum(rows, len(pool)), rows.astype(pool.dtype)
    drift = sums[0] / length
    variance = jnp.maximum(sums[1] / length - drift**2, 0)
    real = indices(len(pool)) < size
    pool = jnp.where(real, pool - jnp.sum(jnp.where(real, pool, 0)) / size, 0)
    pool = safe_divide(pool, jnp.sqrt(pool @ pool / size))
    if dependent:  # even on independent innovations: large lags, and so large steps, come in runs
        rho = jnp.clip(pool[1:] @ pool[:-1] / size - 1 / jnp.sqrt(size), 0, _MOST_RHO)
        variance *= (1 + rho) / (1 - rho)
    reach = jnp.fmin(length, _HORIZON * variance / jnp.maximum(drift, 0) ** 2)
    stride = jnp.maximum(jnp.ceil(reach / _STEPS), 1)  # rows per step

    # The drift is itself uncertain. Each walk therefore draws from its own resample of the side's
    # rows, which keeps the steps' skew; a step of many rows needs a Gaussian share on top.
    drift_key, resample_key, step_key = jax.random.split(key, 3)
    resamples = _integers(resample_key, (len(pool), DRAWS), size)
    slots = _integers(step_key, (_STEPS, DRAWS), size)
    draws = gather(pool, jnp.take_along_axis(resamples, slots, axis=0))
    doubt = jnp.sqrt(jnp.maximum(stride**2 / length - stride / size, 0))
    doubt *= jax.random.normal(drift_key, (DRAWS,), pool.dtype)
    steps = stride * drift + jnp.sqrt(variance) * (jnp.sqrt(stride) * draws + doubt)
    away = (indices(_STEPS) + 1) * stride
    walks = jnp.where(away < length, running_sum(steps).T, jnp.inf)
    return gather(away, first_min(walks)).astype(jnp.int32), jnp.min(walks, axis=1)


def unplaced(lengths: np.ndarray, gains: np.ndarray, shortest: int) -> np.ndarray:
    """How many rows earlier and later, (2, K), each change may lie for want of rows to fit.

    A bootstrap cannot judge a side with under twice the default `min_size`, unless each of its rows
    is decisive. Any row of that side may then be the change, and so may those that it lacks.
    """
    sides = np.stack([lengths[:-1], lengths[1:]])
    scant = (sides < 2 * shortest) & (gains < _DECISIVE * np.maximum(sides, shortest))
    return np.maximum(scant * (sides - 1), (scant * (shortest - sides))[::-1])


def draws_at_once(plan: Plan) -> int:
    """The changes that `error_draws` takes in one batch."""
    return min(plan.batch(4 * _POOL * DRAWS), 16)


def error_draws(
    steps: tuple[Array, Array], points: Array, n: Array, key: Array, dependent: bool, batch: int
) -> Array:
    """Draws of each change's estimate minus its true place, (capacity, `DRAWS`)."""
    (sums, pools), lengths = steps, jnp.diff(edges(points, n))

    def simulate(k: Array) -> Array:
        away, depth = jax.vmap(functools.partial(_lowest, dependent=dependent))(
            jax.random.split(jax.random.fold_in(key, k)),
            gather(sums, k),
            gather(pools, k),
            gather(lengths, k + indices(2)),
        )
        error = jnp.where(depth[0] < depth[1], -away[0], away[1])
        return jnp.where(jnp.min(depth, axis=0) < 0, error, 0)

    return batched_map(simulate, counted(points, n), len(points), batch)
