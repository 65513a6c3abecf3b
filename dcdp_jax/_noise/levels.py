"""Noise levels that follow the rows: flat unless the data insist, and sharp where they do."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._solvers.arrays import anew, barrier, rough_log, safe_divide
from .._solvers.columns import Real
from .._solvers.loops import fori_loop
from .._solvers.series import ALIGN
from .local_scale import around

# Two groups of stretches are pooled in full while twice the log likelihood ratio of their levels
# stays under this, plus a term for the number of comparisons; and not at all from twice that.
_ALIKE = 3.0
# No level is taken to lie below this, in units of the column's usual variance.
QUIETEST = 1e-6


def shared_level(level: Array, mass: Array, columns: Real) -> Array:
    """The factor by which the columns of a wide stream are louder than usual, (stretches, 1).

    Many columns show it far more precisely than one does. What lies within about three standard
    errors of the usual counts as usual.
    """
    seen = columns.only(jnp.broadcast_to(mass, level.shape))
    logs, real = (
        safe_divide(jnp.sum(seen * rough_log(level + 0.05), 1), jnp.sum(seen, 1)),
        jnp.max(seen, 1),
    )
    earlier, logs, _ = around(logs, 1)
    terms = jnp.stack([logs, jnp.abs(logs - earlier)])
    usual, error = safe_divide(jnp.sum(real * terms, axis=1), jnp.sum(real))
    away = (logs - usual) * (real > 0)
    return jnp.exp(away * jnp.maximum(1 - safe_divide((2 * error) ** 4, away**4), 0))[:, None]


def pool(level: Array, mass: Array, shared: Array, columns: Real) -> tuple[Array, Array]:
    """Each column's variance in each stretch: as measured, and as it is safe to assume.

    Each stretch is averaged with ever wider groups of others, as long as their levels are alike.
    `mass` is the share of a stretch that was seen. Levels count as gamma variables whose shape
    comes from how much neighbours differ, so that heavy tails and rare events leave a level flat.

    A stretch beside a louder one is assumed to be as loud, because the border may lie inside it.
    Rows that were all constant are assumed to have just missed the smallest move seen elsewhere.
    """
    level /= shared
    size, mass = len(level), jnp.broadcast_to(mass, level.shape)
    earlier, later = level[:-1], level[1:]
    pairs = jnp.where(earlier + later > 0, mass[:-1] * mass[1:], 0)
    unlike = safe_divide(
        jnp.sum(pairs * safe_divide(earlier - later, earlier + later) ** 2, 0), jnp.sum(pairs, 0)
    )
    twice_shape = 1 / jnp.maximum(unlike, 1e-3) - 1
    grain = jnp.min(jnp.where(level * mass > 0, level * mass, 1), axis=0)
    # Tiny values in between are no moves.
    grain = jnp.maximum(grain, (1 + 2 * twice_shape) ** -4 / ALIGN)

    def safe(energy: Array, mass: Array) -> Array:
        return jnp.maximum(safe_divide(jnp.maximum(energy, grain), mass), QUIETEST)

    def widen(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        own, stride = state
        # The stretches form a ring, so that every group ends up covering them all.
        ring = barrier(jnp.concatenate([own, own], axis=1))
        later, earlier = (
            lax.dynamic_slice_in_dim(ring, start, size, 1) for start in (stride, size - stride)
        )
        other = barrier(jnp.stack([later, earlier], axis=1))

        def fit(group: Array) -> Array:
            return group[1] * jnp.log(safe(*group))

        groups = jnp.log(size * columns.number / stride.astype(level.dtype))
        unit, alone = barrier((twice_shape / (_ALIKE + groups), fit(own)))
        evidence = unit * (fit(own[:, None] + other) - alone - fit(other))
        share = barrier(jnp.minimum(jnp.maximum(2 - evidence, 0), 1))
        return anew(own + (share[0] * other[:, 0] + share[1] * other[:, 1]), own), 3 * stride

    start = jnp.stack([level * mass, mass]), jnp.int32(1)
    pooled = fori_loop(0, math.ceil(math.log(size, 3)), widen, start)[0]
    assumed = safe(*pooled) * shared
    beside = around(jnp.where(mass > 0, assumed, 0), 1)[::2]
    return safe_divide(*pooled) * shared, jnp.maximum(assumed, jnp.maximum(*beside))
