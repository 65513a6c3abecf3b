"""What a move of a regression's predictors does to its scores, although no coefficient moves.

It changes their variances and correlations. It also shifts their means, because the fit's errors
now weigh differently. So after such a move, an alert must pass Chow's test as well.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import diagonal_of, gather, indices, on_rows, total
from .._solvers.logdet import whitener
from ..models import Model
from .state import State
from .windows import lengths_at

_RIDGE = 1e-3  # in the squared units of the fit
_FEWEST = 32  # rows that can show a move


def _have_moved(usual: Array, latest: Array, rows: Array, more: Array) -> Array:
    """Whether Gram matrices of so many rows differ clearly, in one whitened entry or in all."""
    size, eye = len(usual), jnp.eye(len(usual), dtype=usual.dtype)
    root = whitener(usual + eye * (size / rows * usual + _RIDGE))
    squares = (root @ (latest - usual) @ root.T) ** 2 / ((1 / rows + 1 / more) * (1 + eye))
    level = 4 * math.log(size) + 6
    return (jnp.max(squares) > level) | (jnp.mean(squares) > 1 + level / size)


def _about_joint_fit(sums: Array, earlier: Array, own: Array, other: Array) -> tuple[Array, Array]:
    """A window's `sums` after one Newton step on it and the `earlier` ones, and their covariance.

    `own` and `other` are the Hessians of the two parts.
    """
    root = whitener(own + other)
    mine, theirs = root @ own, root @ other
    return theirs.T @ (root @ sums) - mine.T @ (root @ earlier), mine.T @ theirs


def second_look(model: Model, patience: Array, state: State, best: Array) -> Array:
    """The evidence of the `best` window given its predictors; infinite unless those have moved."""
    (fit, noise, windows, *_), kept = state.regime, len(state.recent)
    length, rows = lengths_at(state.clock)[best], gather(state.recent, state.latest(kept))
    m, n = length.astype(rows.dtype), windows.count.astype(rows.dtype)
    fresh, enough = jnp.clip(n - fit.rows, 1, kept), jnp.clip(m, _FEWEST, kept)
    last = kept - indices(kept) <= jnp.stack([m, fresh, enough])[:, None]
    now, since, latest = jax.vmap(lambda valid: fit.gram_of(model, rows, valid))(last)
    usual, spread = fit.gram, diagonal_of(fit.gram) + _RIDGE

    def raw(sums: Array, count: Array) -> Array:
        return noise.factors.undo(sums * noise.deviation) * noise.scale + count * noise.center

    # Predictors that lie further out give larger scores, which are not wild.
    scores, wider = fit.scores(model, rows), jnp.sqrt(jnp.max(diagonal_of(now) / spread, initial=1))
    lost = total(on_rows(last[0], noise.clean(scores, wider) - noise.clean(scores)))
    parts = raw(windows.sums[best] + lost, m), raw(n * windows.mean - windows.sums[best], n - m)
    other = jnp.where(m > kept, (n - m) * usual, (n - fresh) * usual + fresh * since - m * now)
    sums, covariance = _about_joint_fit(*parts, m * now, other + jnp.diag(spread))

    unit = lax.rsqrt(jnp.maximum(diagonal_of(covariance), _RIDGE))
    residual = noise.scale * noise.deviation * jnp.sqrt(noise.factors.lift / spread)
    squares = (covariance * unit[:, None] * unit) ** 2
    null = noise.null._replace(overlap=jnp.maximum(jnp.sum(squares) - jnp.trace(squares), 0))
    z = (sums * unit / residual)[None]
    evidence = windows.weigh(z, length[None], null, patience, exact=True)[0]
    return jnp.where(_have_moved(usual, latest, fit.rows, enough), evidence, jnp.inf)
