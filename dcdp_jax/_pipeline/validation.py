"""The paper's cross-validation: fit on the even rows, score on the odd ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._search.dynamic_program import Choice, best_partition
from .._search.plan import Plan
from .._search.refinement import contrast_sums, local_refinement, thin
from .._search.summary import summarise
from .._search.table import full_table, grid_points
from .._solvers.arrays import first_min, gather, indices
from .._solvers.loops import batched_map, fori_loop
from .._solvers.points import edges
from .._solvers.series import Series
from ..models._engine import Engine
from ..models._generic import Held
from .rounds import settle
from .schedule import State, start
from .steps import Found
from .task import Runner, Settings, Task

# Candidates, as multiples of the defaults; for gamma, of the default's excess over the null mean.
_GAMMAS = np.geomspace(0.3, 10, 8)
_ZETAS = np.array([0.7, 1.2])
_LAMBDAS = np.array([0.7, 1.0, 1.4])
# Scores this close to the best, in noise variances, count as ties; the largest gamma wins a tie.
_TIE = 2.0


class Candidates(NamedTuple):
    """The values to try."""

    lams: Array
    zetas: Array
    gammas: Array


def candidates_from(found: Found) -> Candidates:
    """Candidates around the values that the default search chose, in its units."""
    engine, dtype = found.engine, found.gamma.dtype
    gammas = engine.null.mean + (found.gamma - engine.null.mean) * _GAMMAS.astype(dtype)
    return Candidates(
        engine.lam * _LAMBDAS.astype(dtype), engine.zeta * _ZETAS.astype(dtype), gammas
    )


def held_out_scores(
    series: Series, engine: Engine, plan: Plan, min_size: Array, tried: Candidates
) -> tuple[Array, Array]:
    """The loss on the odd rows, less that of no change, (lams, zetas, gammas); and convergence.

    Each lambda needs one cost table, which serves every gamma and zeta.
    """
    n = series.n
    summary = summarise(series, engine, plan, lambda index: index % 2 == 0)
    unsplit = engine.refit(summary.whole())
    shape = len(tried.zetas), len(tried.gammas)
    size = shape[0] * shape[1]
    lanes = min(plan.batch(4 * plan.split_work, 1), size)
    each_lane = summary._replace(plan=plan.shared(lanes))

    def per_lambda(i: Array) -> tuple[Array, Array]:
        shrinking = engine.replace(lam=gather(tried.lams, i))
        table = full_table(summary, shrinking, grid_points(n, plan.grid), min_size)

        def score(j: Array) -> Array:
            tuned = shrinking.replace(zeta=gather(tried.zetas, j // shape[1]))
            coarse = best_partition(table, gather(tried.gammas, j % shape[1]), plan.room)
            points = local_refinement(each_lane, tuned, coarse.points, min_size)[0]
            points = thin(points, n, min_size)
            bounds = edges(points, n)

            def add(k: Array, total: Array) -> Array:
                first, stop = gather(bounds, k + indices(2))
                fit = tuned.shrunk(summary.interval(first, stop))
                return total + contrast_sums(each_lane, tuned, fit, unsplit, first, stop)[0]

            return fori_loop(0, jnp.sum(points < n, dtype=jnp.int32) + 1, add, 0 * engine.lam)

        return batched_map(score, size, size, lanes).reshape(shape), table.converged

    scores, converged = batched_map(per_lambda, len(tried.lams), len(tried.lams), 1)
    return scores, jnp.all(converged)


def best_candidate(scores: Array, tried: Candidates, unit: Array) -> Candidates:
    """The winning values. `unit` is one noise variance in the units of the scores."""
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    by_gamma = jnp.min(scores, axis=(0, 1))
    tied = by_gamma <= jnp.min(by_gamma) + _TIE * unit
    k = first_min(jnp.where(tied, -tried.gammas, jnp.inf))
    i, j = jnp.divmod(first_min(scores[:, :, k].ravel()), scores.shape[1])
    return Candidates(tried.lams[i], tried.zetas[j], tried.gammas[k])


def half_size(held: Held, settings: Settings) -> Array:
    """The fewest rows in a segment that is fitted on every second row."""
    width = settings.size("p") + held.model.needs_y
    return jnp.maximum(settings.size("min_size"), 2 * held.model._fewest_rows(width) + 2)


def _validate(task: Task, found: Found) -> tuple[State, Array]:
    plan, tried = task.plan, candidates_from(found)
    shortest = half_size(task.held, task.settings)
    scores, converged = held_out_scores(task.series, found.engine, plan, shortest, tried)
    lam, zeta, gamma = best_candidate(scores, tried, jnp.ones_like(found.gamma))
    none = Choice.none(task.series.n, plan.capacity, gamma.dtype)
    tuned = found._replace(engine=found.engine.replace(lam=lam, zeta=zeta), choice=none)
    return start(tuned, gamma), converged


def _with_troubles(_: Task, final: Found, first: Found, converged: Array) -> Found:
    """The final search, which rests on the first one and on the tables that scored candidates."""
    return final._replace(
        crowded=final.crowded | first.crowded,
        settled=final.settled & first.settled,
        converged=final.converged & converged,
    )


def cross_validated(on: Runner, found: Found, sums: Any) -> Found:
    """Choose gamma, zeta and lambda on alternate rows, then search all rows with them."""
    state, converged = on(_validate, found)
    return on(_with_troubles, settle(on, state, sums)[0], found, converged)
