"""A model's fit to some rows, and the scores of other rows under it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._noise.law import SILENCE
from .._noise.scale import REACH, typical_size
from .._solvers.arrays import bounded, clipped, on_rows
from .._solvers.loops import fori_loop, like
from .._solvers.series import Sample
from ..models import Model
from ..models._engine import Engine, Mode, Rows

_REFITS = 5  # each with the weights and the noise level that the one before has left
_FARTHEST = 1e3  # deviations, beyond which a predictor counts as no further out


class Fit(NamedTuple):
    """What turns rows into scores. A field that the model does not need is empty."""

    center: Array  # (width,): rows are standardised as whitener @ ((row - center) / scale)
    scale: Array
    whitener: Array
    params: Array  # flat, for standardised rows
    gram: Array  # (d, d): `gram_of` the rows from which the noise was learned,
    rows: Array  # and how many those were

    def _opened(self, model: Model, raw: Array) -> tuple[Engine, Any, Array]:
        """The engine, the parameters in its own form, and these rows standardised."""
        engine = model._engine(len(self.center), self.center.dtype, Mode())
        engine = engine.replace(center=self.center, scale=self.scale)
        engine = engine.replace(whitener=self.whitener) if self.whitener.size else engine
        rows, params = engine.standardise(raw), None
        if self.params.size:
            shapes = jax.eval_shape(engine.refit, Rows(rows, rows[:, 0]))
            params = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1](self.params)
        return engine, params, rows

    def scores(self, model: Model, raw: Array) -> Array:
        """(m, d): values whose mean moves if the model's parameters do."""
        engine, *given = self._opened(model, raw)
        return bounded(engine.row_scores(*given))

    def gram_of(self, model: Model, raw: Array, valid: Array) -> Array:
        """The mean outer product of the valid rows' `Engine.row_design`."""
        engine, *given = self._opened(model, raw)
        design = on_rows(valid, clipped(engine.row_design(*given), _FARTHEST))
        return design.T @ design / jnp.sum(valid, dtype=design.dtype)

    def moves(self, model: Model, z: Array) -> Array:
        """The z scores of the `scores` as those of `Engine.z_scores`."""
        return self._opened(model, self.center[None])[0].parameter_moves(z)


def is_fitted(model: Model) -> bool:
    """Whether its scores rest on a fit. If so, rows that the fit has seen would flatter it."""
    return not model._levels


def _resistant(engine: Engine, rows: Array, valid: Array) -> Any:
    """A refit in which wild rows fade as they do under the guard."""

    def faded(sizes: Array) -> Array:
        return valid * jnp.maximum(jnp.max(sizes, axis=1, initial=0) / REACH, 1) ** -4

    def refit(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, weights, noise = state
        params = engine.replace(noise=noise).refit(Rows(rows, weights))
        sizes = jnp.sqrt(jnp.mean(bounded(engine.row_scores(params, rows)) ** 2, 1, keepdims=True))
        usual = typical_size(sizes, valid[:, None]).usual[0]
        return like((params, near * faded(sizes / usual), usual**2 + SILENCE), state)

    near = faded(engine.leverage(rows) / 2)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(engine.refit, Rows(rows, near)))
    return fori_loop(0, _REFITS, refit, (blank, near, engine.noise))[0]


def fit_to(model: Model, sample: Sample) -> Fit:
    """The fit to these rows. Its errors cost power, but raise no alerts while X stays."""
    width, dtype = sample.rows.shape[1], sample.rows.dtype
    engine, none = model._engine(width, dtype, Mode()), jnp.zeros(0, dtype)
    fit = Fit(engine.center, engine.scale, none, none, none, none)
    if not is_fitted(model):
        return fit
    engine = engine.prepare(sample)
    fit = fit._replace(center=engine.center, scale=engine.scale)
    if engine.quadratic:
        return fit._replace(whitener=engine.whitener)  # type: ignore[attr-defined]
    rows = engine.standardise(sample.rows)
    if engine.likelihood:  # its rare events are not wild
        params = engine.refit(Rows(rows, sample.valid.astype(dtype)))
    else:
        params = _resistant(engine, rows, sample.valid)
    return fit._replace(params=ravel_pytree(params)[0].astype(dtype))
