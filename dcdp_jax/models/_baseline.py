"""The fit to the whole series, about which a regression's changes are measured.

A change is sparse about that fit even if the coefficients are dense. It is taken out of the rows
themselves, so that the sums resolve the noise however close the fit is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._noise.local_scale import Layout
from .._noise.scale import REACH
from .._solvers.arrays import exceeds, greater, indices, quotient_up, select
from .._solvers.loops import fori_loop, loop, or_all, traced_once
from .._solvers.series import Sample, Series
from ._engine import Engine, Rows

_STEPS = 12
_PROGRESS = 0.8  # a step counts if it leaves at most this share of the variance
_WIDEST = 0.8  # predictors for each row, up to which all of them may be fitted
# The fit is used if it leaves at most this share. One that leaves more is mostly an average of
# segments that differ, about which each of them would be less sparse than it is about zero.
_WORTH = 1 / 3


def _whole(series: Series, engine: Engine, layout: Layout, summed: bool) -> Any:
    """All rows as one interval, in which wild ones have little say."""

    def read(start: Array | int, size: int) -> Rows:
        index = start + indices(size)
        rows, weights = engine.standardise(series.at(index)), index < series.n
        if not engine.mode.robust:
            return Rows(rows, engine.by_prior(weights.astype(rows.dtype), index))
        far = greater(jnp.abs(rows[:, -1]) / REACH, 1) ** 2
        far *= greater(engine.leverage(rows)[:, 0] / (2 * REACH), 1)
        return Rows(rows, engine.by_prior(weights * (1 / far) ** 2, index))

    if not summed:
        return read(0, layout.rows)
    sums, shapes = traced_once(lambda k: engine.summarise(*read(k * layout.chunk, layout.chunk)))
    nothing = jax.tree.map(jnp.zeros_like, shapes(jnp.int32(0)))
    chunks = or_all(quotient_up(series.n, layout.chunk), -(-layout.rows // layout.chunk))
    return fori_loop(0, chunks, lambda k, so_far: jax.tree.map(jnp.add, so_far, sums(k)), nothing)


class _Fit(NamedTuple):
    engine: Any
    steps: Array  # left to take
    dense: Array  # whether the next step fits all the predictors
    spent: Array  # the share of the rows' freedom that the steps so far have used up


def about_whole_fit(
    series: Series, sample: Sample, engine: Any, layout: Layout, summed: bool
) -> Any:
    """Fit what is left of y again and again: sparsely while that helps, then in full if it must.

    The engine has `rebased`, and its intervals are `summed` or else `Rows`.
    """
    share = (engine.real.number / series.n).astype(engine.lam.dtype)

    def left(after: Engine, before: Engine) -> Array:
        return (after.scale[-1] / before.scale[-1]) ** 2

    def advance(fit: _Fit) -> _Fit:
        tried = fit.engine.rebased(sample, _whole(series, fit.engine, layout, summed), fit.dense)
        first = fit.dense & (fit.spent == 0)
        helped = left(tried, fit.engine) < _PROGRESS * jnp.where(first, 1 - share, 1)
        going = helped | ~fit.dense & exceeds(_WIDEST, share)
        return _Fit(
            select(first & ~helped, fit.engine, tried),
            jnp.where(going, fit.steps - 1, 0),
            fit.dense | ~helped,
            jnp.where(first & helped, share, fit.spent),
        )

    start = _Fit(engine, jnp.int32(_STEPS), jnp.array(False), 0 * share)
    fit = loop(lambda fit: fit.steps > 0, advance, start)
    return select(left(fit.engine, engine) < _WORTH * (1 - fit.spent), fit.engine, engine)
