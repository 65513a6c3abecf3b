"""The default penalty and its inverse, the p-value.

Where nothing changes, a split's gain is about a weighted sum of chi-squared variables (`Null`).
Its quantile at log odds x is close to mean + 2 sqrt(bulk x) + 2 top x, the form of Laurent and
Massart's bound (2000). The search over splits adds a fitted term to x (`Calibration`).
"""

import jax.numpy as jnp
from jax import Array

from .._solvers.arrays import indices
from ..models._engine import Engine

# The `false_alarm` at which the noise is estimated, and to which `Calibration` is fitted.
REFERENCE_LEVEL = 0.05
# A gain of this many penalties is safe from any further change in the noise level.
CLEAR = 3.0
# A change is doubtful if its gain exceeds the null mean by under this many times what gamma does.
_DOUBT = 2.0
_STRICTEST = 16
# One spare change matters most beside a few real ones, or beside hundreds that are all clear. The
# strictness is least at half this count, where the right count is more often missed from below.
_MIDDLING = 24
_ENOUGH_ROWS = 100  # to tell several weak changes from dependent noise


def _search_odds(engine: Engine, n: Array, min_size: Array) -> Array:
    fitted, dtype = engine.calibration, engine.lam.dtype
    length = jnp.log(n.astype(dtype) / min_size.astype(dtype))
    return fitted.offset + fitted.length * length + fitted.width * engine.null.breadth


def strictness(engine: Engine, count: Array, gains: Array, gamma: Array, drifting: Array) -> Array:
    """The factor by which the level is divided, once `gamma` has let so many changes pass.

    A lone doubtful change among clear ones is likely to be a spare, since each of their segments
    has been searched for one. Several doubtful ones vouch for each other, unless a drift may have
    made them.
    """
    mean, count = engine.null.mean, jnp.maximum(count, 1)
    doubtful = jnp.sum((indices(len(gains)) < count) & (gains - mean < _DOUBT * (gamma - mean)))
    most = jnp.minimum(count**2, _STRICTEST)
    lenient = jnp.minimum(most, jnp.maximum(_MIDDLING / count, count / _MIDDLING * 4))
    vouching = 1.5 * jnp.minimum(engine.null.dof / _ENOUGH_ROWS, 1) ** 2
    lenient = jnp.maximum(lenient / jnp.maximum(doubtful, 1).astype(vouching.dtype) ** vouching, 1)
    return jnp.where(drifting, most, lenient).astype(gamma.dtype)


def default_penalty(engine: Engine, n: Array, min_size: Array, stricter: Array | int = 1) -> Array:
    """The gain that a change must exceed, at `REFERENCE_LEVEL` / `stricter`."""
    odds = _search_odds(engine, n, min_size) - jnp.log(REFERENCE_LEVEL / stricter)
    return engine.null.quantile(jnp.maximum(odds, 0).astype(engine.lam.dtype))


def at_level(engine: Engine, gamma: Array, false_alarm: Array) -> Array:
    """The penalty that is to `false_alarm` what `gamma` is to `REFERENCE_LEVEL`."""
    odds = engine.null.odds(gamma) + jnp.log(REFERENCE_LEVEL / false_alarm)
    return engine.null.quantile(jnp.maximum(odds, 0))


def proposal_penalty(engine: Engine, gamma: Array) -> Array:
    """Half way down to the null mean, since a grid point loses some of the exact split's gain."""
    return jnp.minimum(gamma, (gamma + engine.null.mean) / 2)


def p_values(engine: Engine, n: Array, min_size: Array, gains: Array) -> Array:
    """The `false_alarm` at which the penalty for one change equals each gain."""
    odds = engine.null.odds(gains)
    return jnp.where(odds > 0, jnp.minimum(jnp.exp(_search_odds(engine, n, min_size) - odds), 1), 1)
