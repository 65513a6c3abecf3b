"""The default penalty and its inverse, the p-value.

Where nothing changes, a split's gain is about a weighted sum of chi-squared variables (`Null`).
Its quantile at log odds x is close to mean + 2 sqrt(bulk x) + 2 top x, the form of Laurent and
Massart's bound (2000). The search over splits adds a fitted term to x (`Calibration`).
"""

import jax.numpy as jnp
from jax import Array

from ..models._engine import Engine

# The grid search proposes changes that reach this share of the penalty's excess over the null
# mean, because a grid point loses some of the gain of the exact split.
_PROPOSAL = 0.7


def _search_odds(engine: Engine, n: Array, min_size: Array) -> Array:
    fitted, dtype = engine.calibration, engine.lam.dtype
    length = jnp.log(n.astype(dtype) / min_size.astype(dtype))
    return fitted.offset + fitted.length * length + fitted.width * engine.null.breadth


def strictness(engine: Engine, changes: Array | int) -> Array:
    """The factor by which the level is divided when there are K changes.

    A factor K pays for searching K segments. It is K^2 for the first few changes and 2 K later,
    which makes a spare change beside real ones rarer than a false alarm in a quiet series.
    """
    count = jnp.maximum(changes, 1)
    few = jnp.minimum(count, engine.stricter_up_to)
    return jnp.maximum(few**2, count * jnp.minimum(few, 2))


def default_penalty(
    engine: Engine, n: Array, min_size: Array, false_alarm: Array, changes: Array | int = 1
) -> Array:
    """The gain that each of `changes` changes must exceed."""
    null = engine.null
    odds = _search_odds(engine, n, min_size) - jnp.log(false_alarm)
    odds += jnp.log(strictness(engine, changes).astype(odds.dtype))
    # An estimated noise level has heavier tails, as Student's t has against the normal.
    dof = jnp.maximum(null.dof, 1)
    odds = dof / 2 * jnp.expm1(jnp.clip(2 * odds / dof, 0, 20))
    return null.mean + 2 * jnp.sqrt(null.bulk * odds) + 2 * null.top * odds


def proposal_penalty(engine: Engine, gamma: Array) -> Array:
    """The lower penalty for the search on the grid."""
    return gamma - (1 - _PROPOSAL) * jnp.maximum(gamma - engine.null.mean, 0)


def p_values(engine: Engine, n: Array, min_size: Array, gains: Array) -> Array:
    """The `false_alarm` at which `default_penalty` for one change equals each gain."""
    null = engine.null
    excess = jnp.maximum(gains - null.mean, 0)
    root = (jnp.sqrt(null.bulk + 2 * null.top * excess) - jnp.sqrt(null.bulk)) / (2 * null.top)
    dof = jnp.maximum(null.dof, 1)
    odds = dof / 2 * jnp.log1p(2 * root**2 / dof)
    return jnp.where(
        excess > 0, jnp.minimum(jnp.exp(_search_odds(engine, n, min_size) - odds), 1), 1
    )
