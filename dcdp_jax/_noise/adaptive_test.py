"""Evidence for a change in any number of columns, from one to all of them.

Three tests look at the columns' squared z scores: their maximum, the sum of their excess over a
threshold, and their sum. Each is turned into log odds against noise, and the best one counts.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import first_min, gather, greatest, indices
from .null import Null, excess_moments, largest_weight

_MIDDLE = 4.0  # the threshold of the second test, on z^2
# The tail of that test's sum is this much longer than a chi-squared one with its variance.
_MIDDLE_SCALE = 1.15


def tame(squares: Array, dof: Array) -> Array:
    """Squares of Student's t as about the squares of normal z scores that are as rare."""
    return squares * lax.rsqrt(1 + squares * (1 / dof))


def largest_of(squares: Array, count: Array | float) -> Array:
    """A z score that is no rarer than the largest of `count` squared ones on the last axis."""
    return jnp.sqrt(jnp.maximum(jnp.max(squares, axis=-1) - 2 * jnp.log(count), 0))


def _gamma_odds(excess: Array, squares: Array, top: Array) -> Array:
    """Log odds against a scan of a weighted chi-squared sum reaching this excess over its mean.

    `squares` is the sum of the squared weights, and `top` the largest weight.
    """
    terms, excess = jnp.maximum(squares / top**2, 1), jnp.maximum(excess, 0) / top
    share = excess / terms
    exponent = terms / 2 * (share - jnp.log1p(share))  # Chernoff's
    return exponent - jnp.log1p(excess * lax.rsqrt(22 * terms))


def largest_odds(largest: Array, columns: Array | float) -> Array:
    """The log odds of the first test alone, whatever the columns' correlation."""
    return largest / 2 - jnp.log(columns * (1 + 0.15 * largest**0.5))


def _top(null: Null) -> Array:
    return largest_weight(null.overlap, null.columns)


def _sum_odds(null: Null, total: Array) -> Array:
    return _gamma_odds(
        total / null.inflation - null.columns, null.columns + null.overlap, _top(null)
    )


def quick_odds(null: Null, squares: Array) -> Array:
    """The better log odds of the first and the last test, if the noise were known exactly."""
    single = largest_odds(greatest(squares), null.columns)
    return jnp.maximum(single, _sum_odds(null, jnp.sum(squares, axis=-1)))


def three_odds(null: Null, squares: Array, charge: Array | float = 0.0) -> Array:
    """The log odds of each test, (3, ...), for squares (..., d) whose sums must pay `charge`."""
    tamed, columns = tame(squares, jnp.maximum(null.dof, 1)), null.columns
    mean, half_variance = excess_moments(_MIDDLE**0.5)
    several = jnp.sum(jnp.maximum(tamed / null.inflation - _MIDDLE, 0), axis=-1) - columns * mean
    spread = half_variance * (columns + null.overlap), _MIDDLE_SCALE * _top(null)
    wider = jnp.sqrt(columns / (null.bulk + 1))  # the last sum varies this much more than a gain
    return jnp.stack(
        [
            largest_odds(jnp.maximum(jnp.max(tamed, axis=-1) - charge, 0), columns),
            _gamma_odds(several - charge, *spread),
            _sum_odds(null, jnp.sum(tamed, axis=-1) - charge * wider),
        ]
    )


def best_threshold(null: Null, squares: Array) -> Array:
    """The size under which the best test of these squares (d,) ignores them."""
    single = jnp.minimum(2 * jnp.log(null.columns), jnp.max(squares) / 2)
    thresholds = jnp.stack([single, jnp.minimum(single, _MIDDLE), 0 * single])
    # Two tests that see nothing have the same odds, and rounding error must not pick one.
    return gather(thresholds, first_min(1e-3 * indices(3) - three_odds(null, squares)))
