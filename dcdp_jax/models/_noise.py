"""Noise estimates that the engines share. Arrays are (runs, length, ...), as in a `Sample`."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from .._solvers.arrays import neighbour_range, ratio
from ._engine import HALO, Null, Sample

# The geometric mean of |N(0, 1)|.
_GEOMETRIC_MEAN = 0.5298
# Fitting a segment's mean lowers the residuals' autocorrelation by (1 + 3 rho) / n (Kendall,
# 1954). Choosing where a segment ends costs this many more means, shared among the columns.
_SELECTION = 1.5
# A column keeps its own autocorrelation if it lies this many standard errors above the others'.
_STANDS_OUT = 2.5
# A block of this many rows is quiet if it has less than this share of its column's variance.
_BLOCK, _QUIET = 16, 0.1


def total(values: Array) -> Array:
    """The sum over runs and rows."""
    flat = values.reshape(values.shape[0] * values.shape[1], -1)
    return (jnp.ones(len(flat), flat.dtype) @ flat).reshape(values.shape[2:])


def rough_center(sample: Sample) -> Array:
    """The median of five rows: enough to keep float32 accurate under a large offset."""
    rows = sample.rows.reshape(-1, sample.raw.shape[-1])
    five = rows[(jnp.minimum(sample.n, len(rows)) - 1) * jnp.arange(5) // 4]
    low, high = neighbour_range(five)
    return jnp.nan_to_num(jnp.clip(five[2], low[0], high[0]))


def typical_size(values: Array, valid: Array, reach: float) -> Array:
    """Each column's root mean square, with wild values cut to `reach` times the usual size.

    The usual size is the geometric mean of the nonzero values. It resists outliers, as a median
    would, without a sort and without collapsing on columns that are mostly zero.
    """
    size = jnp.where(valid, jnp.abs(values), 0)
    moving = size > 0
    logs = total(jnp.log(jnp.where(moving, size, 1)))
    usual = jnp.exp(ratio(logs, total(moving.astype(size.dtype)))) / _GEOMETRIC_MEAN
    count = total(jnp.broadcast_to(valid, size.shape).astype(size.dtype))
    return usual * jnp.sqrt(ratio(total(jnp.minimum(size / usual, reach) ** 2), count))


def locate(sample: Sample, reach: float, centered: bool = True) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with wild values cut as in `typical_size`."""
    valid = sample.valid[..., None]
    center = jnp.zeros_like(sample.raw[0, 0])
    if centered:
        center = rough_center(sample)
        limit = reach * typical_size(sample.rows - center, valid, reach)
        moved = jnp.where(valid, jnp.clip(sample.rows - center, -limit, limit), 0)
        center += total(moved) / jnp.sum(valid, dtype=center.dtype)
    scale = typical_size(sample.rows - center, valid, reach)
    return center, jnp.where(scale > 0, scale, 1)


def quiet_shift(rows: Array, valid: Array, floor: float) -> Array:
    """How far the mean of standardised rows moves if quiet blocks weigh by their precision.

    The plain mean has the sampling error of the loudest segment, which would pass for variance in
    a quiet one. The shift is 0 without quiet blocks, and never exceeds four standard errors.
    Variances below `floor` count as `floor`.
    """
    mask = valid.reshape(-1, _BLOCK, 1).astype(rows.dtype)
    blocks, sizes = rows.reshape(len(mask), _BLOCK, -1) * mask, jnp.sum(mask, axis=1)
    sums, count = jnp.sum(blocks, axis=1), jnp.sum(sizes)
    variance = jnp.sum(blocks**2, axis=1) / _BLOCK - (sums / _BLOCK) ** 2
    weights = jnp.where(sizes == _BLOCK, _QUIET / jnp.clip(variance, floor, _QUIET), 1)
    shift = jnp.sum(weights * sums, 0) / jnp.sum(weights * sizes, 0) - jnp.sum(sums, 0) / count
    return jnp.clip(shift, -4 / jnp.sqrt(count), 4 / jnp.sqrt(count))


def isolation_weights(energy: Array, floor: Array | float, factor: float) -> Array:
    """Weights that cap each row's energy at `factor` times its neighbours', or at `floor`.

    `energy` has `HALO` rows of context at each end. A lone wild row is tamed; a run of three or
    more is left alone, since it may be a segment.
    """
    cap = jnp.maximum(factor * neighbour_range(energy)[1], floor)
    return cap / jnp.maximum(energy[HALO:-HALO], cap)


def autocorrelation(
    residuals: Array, rows: Array, changes: Array, others: Array | float = 0.0
) -> Array:
    """Each column's lag-one autocorrelation, corrected for the fit, in [0, 1).

    `rows` counts the sampled rows, `changes` the changes fitted among them, and `others` any
    further fitted means. Columns borrow strength from each other, so that independent noise loses
    little power to the guard.
    """
    length = jnp.minimum(residuals.shape[1], rows)
    energy = total(residuals**2)
    live = energy > 0
    rho = ratio(total(residuals[:, 1:] * residuals[:, :-1]), energy) * ratio(length, length - 1)
    columns = jnp.sum(live, dtype=rho.dtype)
    means = 1 + others + changes * (1 + _SELECTION / jnp.sqrt(jnp.maximum(columns, 1)))
    rho += means * (1 + 3 * jnp.maximum(rho, 0)) / rows
    most = 1 - 2 / (rows + 2)
    if len(rho) == 1:
        return jnp.where(live, jnp.clip(rho, 0, most), 0)
    pooled = ratio(jnp.sum(jnp.where(live, rho, 0)), columns)
    apart = jnp.where(live, rho - pooled, 0)
    error = jnp.maximum(1 - pooled**2, 0.1) / rows
    shared = 1 - ratio(error * columns, jnp.sum(apart**2))
    own = 1 - ratio(_STANDS_OUT**2 * error, apart**2)
    rho = pooled + apart * jnp.clip(jnp.maximum(shared, own), 0, 1)
    return jnp.where(live, jnp.clip(rho, 0, most), 0)


def long_run(rho: Array) -> Array:
    """The long-run variance of an AR(1) series over its variance."""
    return (1 + rho) / (1 - rho)


def thresholded_null(threshold: Array, columns: Array | float, dof: Array) -> Null:
    """The null of the sum of (z^2 - threshold^2)+ over independent standard normal z."""
    t = threshold
    tail, density = erfc(t / 2**0.5) / 2, jnp.exp(-t * t / 2) / (2 * jnp.pi) ** 0.5
    first = 2 * ((1 - t**2) * tail + t * density)
    second = 2 * ((3 - 2 * t**2 + t**4) * tail + (3 * t - t**3) * density)
    bulk = jnp.maximum(columns * (second - first**2) / 2 - 1, 0)
    return Null(columns * first, bulk, jnp.ones_like(t), jnp.zeros_like(t), dof)


def tails(unit: Array, rows: Array, threshold: Array, length: int) -> Array:
    """What heavy tails add to that null's mean on `length` rows, by an Edgeworth expansion.

    The term is doubled, because such tails widen the null too.
    """
    kurtosis = jnp.maximum(jnp.sum(unit**2 * (unit**2 - 3)) / rows, 0)  # summed over columns
    return (
        kurtosis * threshold**3 * jnp.exp(-(threshold**2) / 2) / (3 * length * (2 * jnp.pi) ** 0.5)
    )


def burst(energy: Array, mean: Array | float, length: int) -> Array:
    """How far the noisiest `length` rows in a row exceed what Gaussian noise would reach.

    `energy` is each row's squared residual in noise units, chi-squared with `mean` degrees of
    freedom if the noise is Gaussian.
    """
    padded = jnp.pad(energy, ((0, 0), (0, length)))
    stretch = sum(padded[:, k : k + energy.shape[1]] for k in range(length))
    tail = jnp.log(float(energy.size))
    usual = length * mean + 2 * jnp.sqrt(length * mean * tail) + 2 * tail
    return jnp.maximum(jnp.max(stretch) - usual, 0) / length
