"""Coordinates in which the rows of a whole series are uncorrelated, whatever a few of them do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._solvers import logdet
from .._solvers.arrays import bounded, gather, on_rows, safe_divide, total
from .._solvers.loops import fori_loop
from .._solvers.series import RUN, Sample
from .scale import REACH, locate, rough_center, step_size

# The share of each column's variance that is added to its diagonal entry. It gives constant and
# duplicated columns a finite cost, and is about the least that float32 sums can resolve.
RIDGE = 1e-5


class Whitening(NamedTuple):
    """The map of a row x to matrix @ ((x - center) / scale)."""

    center: Array
    scale: Array
    matrix: Array
    inverse: Array
    grain: Array  # (d,): the variance of each standardised column's rounding


def _common_mean(rows: Array, valid: Array, start: Array) -> Array:
    """The most likely mean of standardised rows, if each block of them has its own variance.

    A loud stretch then lends its sampling error to no other. Skew would bias that estimate, so it
    stays within four standard errors of the plain mean, unless the mean does shift. Then it is the
    level nearest to `start`, about which the other levels stand out.
    """
    block = RUN // 4
    mask = valid.reshape(-1, block, 1).astype(rows.dtype)
    blocks, sizes = rows.reshape(len(mask), block, -1), jnp.sum(mask, axis=1)
    means = safe_divide(jnp.sum(blocks, axis=1), sizes)
    within = safe_divide(jnp.sum((blocks - means[:, None]) ** 2 * mask, axis=1), sizes)
    variances = jnp.where(sizes == block, within + RIDGE, 1)

    def reweigh(_: Array, center: Array) -> Array:
        weights = sizes / (variances + (means - center) ** 2)
        return total(weights * means) / total(weights)

    center, mean = fori_loop(0, 6, reweigh, start), total(sizes * means) / jnp.sum(sizes)
    shifts = total(sizes * (means - mean) ** 2) > total(sizes * within) / 2
    error = 4 * lax.rsqrt(jnp.sum(sizes))
    return jnp.where(shifts, center, jnp.clip(center, mean - error, mean + error))


def standardised(sample: Sample) -> tuple[Array, Array, Array]:
    """The columns' common means and their scales, and the sampled rows in those units."""
    center, scale = locate(sample, near=(near := rough_center(sample)))
    rows = on_rows(sample.valid, bounded((sample.rows - center) / scale))
    start = (near - center) / scale
    shift = _common_mean(jnp.clip(rows, -2 * REACH, 2 * REACH), sample.valid, start)
    rows = on_rows(sample.valid, rows - shift)
    return center + scale * shift, scale, rows


def grain(sample: Sample, rows: Array) -> Array:
    """The variance of the rounding in each column of the standardised sample."""
    steps, valid = sample.steps(rows)
    steps = jnp.where(valid, jnp.abs(steps), jnp.inf)
    resolution = jnp.min(jnp.where(steps > 0, steps, jnp.inf), axis=0)
    rounded = jnp.any(steps == 0, axis=0) & jnp.isfinite(resolution)
    return jnp.where(rounded, jnp.minimum(resolution, 2) ** 2 / 12, 0)


def tamed(rows: Array, power: float = 0.5, columns: Any = None) -> Array:
    """Standardised rows, with the far wild ones scaled down; from a `power` of 1, toward zero."""
    columns = rows.shape[1] if columns is None else columns
    energy = jnp.sum(rows**2, axis=1, keepdims=True)
    return rows * jnp.maximum(energy / (5 * columns + (2 * REACH) ** 2), 1) ** -power


def column_order(sample: Sample, rows: Array) -> Array:
    """The columns of a standardised sample from the smoothest to the roughest, and constants last.

    Whatever depends on the order of the columns takes them in this one, which the data decide.
    """
    rows = jnp.clip(rows, -2 * REACH, 2 * REACH)
    steps, valid = sample.steps(rows)
    sizes = total(on_rows(sample.valid, jnp.abs(rows)))
    moves = total(jnp.where(valid, jnp.abs(steps), 0))
    return jnp.argsort(jnp.where(moves > 0, moves / sizes, jnp.inf)).astype(jnp.int32)


def _whitener(rows: Array, valid: Array, order: Array, columns: Any = None) -> tuple[Array, Array]:
    """The Cholesky whitener of the columns in this order, and its inverse."""
    identity, rows = jnp.eye(len(order), dtype=rows.dtype), tamed(rows, columns=columns)
    shuffle = gather(identity, order)
    rows @= shuffle.T
    lower = logdet.factor(rows.T @ rows / jnp.sum(valid, dtype=rows.dtype) + RIDGE * identity)
    return logdet.invert(lower) @ shuffle, shuffle.T @ lower


def whitening(sample: Sample, columns: Any) -> Whitening:
    """Whiten by the sample's covariance, with `RIDGE` added to the standardised diagonal."""
    center, scale, rows = standardised(sample)
    maps = _whitener(rows, sample.valid, column_order(sample, rows), columns)
    return Whitening(center, scale, *maps, grain(sample, rows))


def step_whitening(sample: Sample) -> Whitening:
    """The same by the covariance of the steps from row to row, for a mean that may change."""
    center, size = rough_center(sample), step_size(sample, sample.rows)
    rows = bounded((sample.rows - center) / size.usual)
    steps, valid = sample.steps(rows * 0.5**0.5)
    order = column_order(sample, rows - total(on_rows(sample.valid, rows)) / jnp.sum(sample.valid))
    maps = _whitener(jnp.where(valid, steps, 0), valid[:, 0], order)
    return Whitening(center, size.usual, *maps, grain(sample, rows))
