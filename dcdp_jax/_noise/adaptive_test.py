"""Evidence for a change in any number of columns, from one to all of them.

Three tests look at the columns' squared z scores: their maximum, the sum of their excess over a
threshold, and their sum. Each is turned into log odds against noise, and the best one counts.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import ROUNDING, barrier, first_min, gather, greater, greatest, indices
from .null import Null, excess_moments, largest_weight

_MIDDLE = 4.0  # the threshold of the second test, on z^2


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
    """The log odds of the first test alone, by Chernoff's and Bonferroni's bounds."""
    return largest / 2 - jnp.log(2 * columns)


def quick_odds(null: Null, squares: Array) -> Array:
    """The better log odds of the first and the last test, if the noise were known exactly."""
    single = largest_odds(greatest(squares), null.columns)
    excess = jnp.sum(squares, axis=-1) - null.columns
    top = largest_weight(null.overlap, null.columns)
    return jnp.maximum(single, _gamma_odds(excess, null.columns + null.overlap, top))


def _excesses(null: Null, over: Array, total: Array, charge: Array | float) -> tuple[Array, Array]:
    """How far the sums of the second and the third test lie above their means."""
    columns, mean = null.columns, excess_moments(_MIDDLE**0.5)[0]
    wider = jnp.sqrt(columns / (null.bulk + 1))  # the last sum varies this much more than a gain
    several, every = over - charge, (total - charge * wider) / null.inflation
    return several - columns * mean, every - columns


def three_odds(null: Null, squares: Array, charge: Array | float = 0.0) -> Array:
    """The log odds of each test, (..., 3), for squares (..., d) whose sums must pay `charge`."""
    tamed, columns = tame(squares, jnp.maximum(null.dof, 1)), null.columns
    over = jnp.sum(jnp.maximum(tamed / null.inflation - _MIDDLE, 0), axis=-1)
    largest, total = jnp.max(tamed, axis=-1), jnp.sum(tamed, axis=-1)
    excess = jnp.stack(_excesses(null, over, total, charge), axis=-1)
    spread = (columns + null.overlap) * np.array([excess_moments(_MIDDLE**0.5)[1], 1], total.dtype)
    sums = _gamma_odds(excess, spread, largest_weight(null.overlap, columns))
    single = largest_odds(jnp.maximum(largest - charge, 0), columns)
    return jnp.concatenate([single[..., None], sums], axis=-1)


def normal_odds(null: Null, squares: Array, charge: Array) -> Array:
    """The best of those if the noise level were known exactly, which none over 0 can exceed.

    The tests are not stacked, since a CPU would then take their logarithms one at a time.
    """
    over = jnp.sum(greater(squares - _MIDDLE * null.inflation, 0), axis=-1) / null.inflation
    largest, over, total = barrier((greatest(squares), over, jnp.sum(squares, axis=-1)))
    several, every = _excesses(null, over, total, charge)
    spread, top = null.columns + null.overlap, largest_weight(null.overlap, null.columns)
    half_variance = excess_moments(_MIDDLE**0.5)[1]
    sums = _gamma_odds(several, spread * half_variance, top), _gamma_odds(every, spread, top)
    single = largest_odds(jnp.maximum(largest - charge, 0), null.columns)
    return jnp.maximum(single, jnp.maximum(*sums))


def crowded_tails(unit: Array, count: Array, null: Null) -> Array:
    """What the tails of all columns together add to the second test on one of these rows.

    On m rows they add this over m, by Edgeworth's expansion. The rows have unit variance.
    """
    excess = jnp.sum(jnp.maximum(unit**2 - _MIDDLE, 0)) / count
    return jnp.maximum(excess - null.columns * excess_moments(_MIDDLE**0.5)[0], 0)


def best_threshold(null: Null, squares: Array) -> Array:
    """The size under which the best test of these squares (d,) ignores them."""
    single = jnp.minimum(2 * jnp.log(null.columns), jnp.max(squares) / 2)
    thresholds = jnp.stack([single, jnp.minimum(single, _MIDDLE), 0 * single])
    # Two tests that see nothing have the same odds, and rounding error must not pick one.
    return gather(thresholds, first_min(ROUNDING * indices(3) - three_odds(null, squares)))
