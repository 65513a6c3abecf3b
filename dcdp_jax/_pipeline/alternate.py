"""Searching and fitting the effects in turn, inside one program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._covariates.fit import MOST_SEARCHES, Fit, adjusted, agree, has_moved
from .._covariates.fitting import pilot, refit
from .._covariates.known import Form, Known
from .._solvers.arrays import indices, select
from .._solvers.loops import loop, traced_once
from .run import Outcome


class _Turn(NamedTuple):
    fit: Fit
    values: Array  # `adjusted` by it
    outcome: Outcome
    number: Array
    going: Array


def alternate(
    form: Form, rows: Array, known: Known, search: Callable[[Array, Fit], Outcome], most: int
) -> tuple[Outcome, Fit]:
    """The last `search` of the values, and a fit that heeds the first `most` of its changes."""
    index, nothing = indices(len(rows)), Fit.none(form, known, len(form.targets(rows)))
    first = pilot(form, rows, known, nothing)
    values = adjusted(form, rows, known, first, index)
    levels = jnp.zeros((most + 1, len(values)), values.dtype)
    first = first._replace(points=jnp.full(most, len(rows), jnp.int32), levels=levels)
    search, shapes = traced_once(search)

    def turn(last: _Turn) -> _Turn:
        outcome = search(last.values, last.fit)
        given = last.outcome.points[:most], last.fit.points
        alike = [agree(outcome.points[:most], a, last.fit, len(rows)) for a in given]
        same = (last.number > 0) & (alike[0] | alike[1])
        fit = refit(form, rows, known, last.fit._replace(points=outcome.points[:most]))
        values, number = adjusted(form, rows, known, fit, index), last.number + 1
        going = ~same & has_moved(last.values, values, fit) & (number < MOST_SEARCHES)
        return _Turn(select(same, last.fit, fit), values, outcome, number, going)

    blank = jax.tree.map(jnp.zeros_like, shapes(values, first))
    end = loop(
        lambda last: last.going, turn, _Turn(first, values, blank, jnp.int32(0), jnp.array(True))
    )
    return end.outcome, end.fit
