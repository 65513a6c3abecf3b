"""Coordinates in which the rows of a whole series are uncorrelated, whatever a few of them do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._solvers import logdet
from .._solvers.arrays import on_rows, ratio, total
from .._solvers.loops import count_up
from .._solvers.series import RUN, Sample
from .scale import REACH, locate, rough_center


class Whitening(NamedTuple):
    """The map of a row x to matrix @ ((x - center) / scale)."""

    center: Array
    scale: Array
    matrix: Array
    grain: Array  # (d,): the variance of each standardised column's rounding


def _common_mean(rows: Array, valid: Array, start: Array, floor: float) -> Array:
    """The most likely mean of standardised rows, if each block of them has its own variance.

    A loud stretch then lends its sampling error to no other. Skew would bias that estimate, so it
    stays within four standard errors of the plain mean, unless the mean does shift. Then it is the
    level nearest to `start`, about which the other levels stand out.
    """
    block = RUN // 4
    mask = valid.reshape(-1, block, 1).astype(rows.dtype)
    blocks, sizes = rows.reshape(len(mask), block, -1), jnp.sum(mask, axis=1)
    means = ratio(jnp.sum(blocks, axis=1), sizes)
    within = ratio(jnp.sum((blocks - means[:, None]) ** 2 * mask, axis=1), sizes)
    variances = jnp.where(sizes == block, within + floor, 1)

    def reweigh(_: Array, center: Array) -> Array:
        weights = sizes / (variances + (means - center) ** 2)
        return total(weights * means) / total(weights)

    center, mean = count_up(0, 6, reweigh, start), total(sizes * means) / jnp.sum(sizes)
    shifts = total(sizes * (means - mean) ** 2) > total(sizes * within) / 2
    error = 4 * lax.rsqrt(jnp.sum(sizes))
    return jnp.where(shifts, center, jnp.clip(center, mean - error, mean + error))


def whitening(sample: Sample, ridge: float) -> Whitening:
    """Whiten by the sample's covariance, with `ridge` added to the standardised diagonal."""
    center, scale = locate(sample)
    limit = jnp.finfo(scale.dtype).max ** 0.35
    rows = on_rows(sample.valid, jnp.clip((sample.rows - center) / scale, -limit, limit))
    start = (rough_center(sample) - center) / scale
    shift = _common_mean(jnp.clip(rows, -2 * REACH, 2 * REACH), sample.valid, start, ridge)
    rows = on_rows(sample.valid, rows - shift)

    steps, valid = sample.steps(rows)
    steps = jnp.where(valid, jnp.abs(steps), jnp.inf)
    resolution = jnp.min(jnp.where(steps > 0, steps, jnp.inf), axis=0)
    rounded = jnp.any(steps == 0, axis=0) & jnp.isfinite(resolution)
    grain = jnp.where(rounded, jnp.minimum(resolution, 2) ** 2 / 12, 0)

    width, energy = len(center), jnp.sum(rows**2, axis=1, keepdims=True)
    rows *= lax.rsqrt(jnp.maximum(energy / (5 * width + (2 * REACH) ** 2), 1))
    covariance = rows.T @ rows / jnp.sum(sample.valid, dtype=rows.dtype)
    lower = logdet.factor(covariance + ridge * jnp.eye(width, dtype=rows.dtype))
    return Whitening(center + scale * shift, scale, logdet.invert(lower), grain)
