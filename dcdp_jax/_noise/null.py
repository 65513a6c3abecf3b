"""The distribution of a gain where nothing changes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from .._solvers.arrays import safe_divide, total
from .._solvers.columns import Real
from .._solvers.loops import fori_loop

POWER_STEPS = 4  # enough for any direction that stands out of the noise by a useful margin
# A series has more places for a short segment than for a long one, so a segment of m rows pays this
# times log(n / m) in log odds (Verzelen, Fromont, Lerasle and Reynaud-Bouret, 2020).
_SHORTNESS = 0.5
USUAL_ODDS = 6.0  # about those of the default penalty


class Gain(NamedTuple):
    """The form of a model's gain where nothing changes and the noise is white and Gaussian."""

    scores: int  # how many scores a row has
    threshold: Array  # the gain is the sum of (z^2 - threshold^2)+
    terms: Array | float  # over this many standard normal z,
    free: Array | float = 0.0  # and of this many z^2
    each: int = 1  # the parameters that a segment fits to each score, if the scores are apart
    padding: Real | None = None  # which scores are real, if not all

    @property
    def real(self) -> Real:
        """Which scores are no padding."""
        return self.padding or Real(self.scores)


class Null(NamedTuple):
    """The gain of a split as a weighted sum of chi-squared variables, and what short ones add."""

    mean: Array  # the sum of the weights
    bulk: Array  # the sum of their squares, without the largest
    top: Array  # the largest
    dof: Array  # the rows' worth of evidence behind the noise level
    tails: Array  # (2,): a segment of m rows may gain this, over sqrt(m) and m, from heavy tails
    freedom: Array  # the sum over the scores of their variance over their long-run variance
    shuffled: Array  # like `tails[1]`, from `shuffled_excess`
    shortness: Array  # the log odds that a segment pays for each unit of log(n / m)
    columns: Array  # how many z scores there are
    overlap: Array  # their `correlation`
    inflation: Array  # the most that their variance may be on average

    @classmethod
    def of_one_term(cls, dtype: Any) -> "Null":
        """That of one squared z score, under which no segment pays for being short."""
        zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
        ones = dict.fromkeys(["mean", "top", "dof", "freedom", "columns", "inflation"], one)
        zeros = dict.fromkeys(["bulk", "shuffled", "shortness", "overlap"], zero)
        return cls(tails=jnp.zeros(2, dtype), **ones, **zeros)

    @property
    def breadth(self) -> Array:
        """0 for a single chi-squared term, rising toward 1 as the sum becomes Gaussian."""
        return self.bulk / (self.bulk + 8)

    def quantile(self, odds: Array) -> Array:
        """The gain with these log odds against it, in the form of Laurent and Massart (2000)."""
        # An estimated noise level has heavier tails, as Student's t has against the normal.
        share = odds / jnp.maximum(self.dof, 1)
        odds *= jnp.sqrt(1 + share**2) + share
        return self.mean + 2 * jnp.sqrt(self.bulk * jnp.maximum(odds, 0)) + 2 * self.top * odds

    def odds(self, gain: Array) -> Array:
        """The inverse of `quantile`, and 0 up to the mean."""
        excess = jnp.maximum(gain - self.mean, 0)
        root = (jnp.sqrt(self.bulk + 2 * self.top * excess) - jnp.sqrt(self.bulk)) / (2 * self.top)
        return root**2 * lax.rsqrt(1 + 2 * root**2 / jnp.maximum(self.dof, 1))

    def length_odds(self, rows: Array, n: Array) -> Array:
        """What a segment pays for being short, in log odds. A split in the middle pays nothing."""
        return self.shortness * jnp.log((n / 4 / jnp.maximum(rows, 1)).astype(self.mean.dtype))

    def tail_charge(self, rows: Array, n: Array) -> Array:
        """What a segment pays for its tails, beyond those of half the series."""
        rows, half = (a.astype(self.mean.dtype) for a in (jnp.maximum(rows, 1), n / 2))
        root, inverse = lax.rsqrt(rows) - lax.rsqrt(half), 1 / rows - 1 / half
        return jnp.maximum(self.tails[0] * root + (self.tails[1] + self.shuffled) * inverse, 0)

    def charge(self, rows: Array, n: Array) -> Array:
        """All that is added to the cost of a segment."""
        slope = 2 * self.top + jnp.sqrt(self.bulk / USUAL_ODDS)
        return self.tail_charge(rows, n) + slope * self.length_odds(rows, n)


def _tail(t: Any) -> tuple[Any, Any]:
    """The standard normal's upper tail and density, at an array or a number."""
    if isinstance(t, float):
        return math.erfc(t / 2**0.5) / 2, math.exp(-t * t / 2) / (2 * math.pi) ** 0.5
    return erfc(t / 2**0.5) / 2, jnp.exp(-t * t / 2) / (2 * jnp.pi) ** 0.5


def excess_moments(t: Any) -> tuple[Any, Any]:
    """The mean of (z^2 - t^2)+ for a standard normal z, and half its variance."""
    tail, density = _tail(t)
    first = 2 * ((1 - t**2) * tail + t * density)
    second = 2 * ((3 - 2 * t**2 + t**4) * tail + (3 * t - t**3) * density)
    return first, (second - first**2) / 2


def gaussian_null(gain: Gain, dof: Array) -> Null:
    """The null of such a gain."""
    _, t, terms, free, *_ = gain
    (mean, half_variance), zero = excess_moments(t), jnp.zeros_like(t)
    return Null(
        mean=terms * mean + free,
        bulk=jnp.maximum(terms * half_variance - 1, 0) + free,
        top=zero + 1,
        dof=dof,
        tails=jnp.zeros(2, t.dtype),
        freedom=zero + terms + free,
        shuffled=zero,
        shortness=zero + _SHORTNESS,
        columns=zero + terms + free,
        overlap=zero,
        inflation=zero + 1,
    )


def correlation(scores: Array, columns: Array, kept: Array | float) -> Array:
    """The sum of squared correlations between distinct columns, beyond chance.

    It is that of sums over blocks of rows, since slow noise may be shared where fast noise is not.
    The fits have `kept` this share of the rows' freedom.
    """
    if scores.shape[1] == 1:
        return jnp.zeros_like(columns)
    block = min(1 << (len(scores) // 48).bit_length() - 1, 16)  # leaves 48 sums or more
    unit = jnp.sum(scores.reshape(-1, block, scores.shape[1]), axis=1)
    unit *= safe_divide(1.0, jnp.sqrt(total(unit**2)))
    energy = jnp.sum(unit**2, axis=1)
    # Serial dependence raises what chance gives. Few rows understate it (Kendall's bias).
    lagged = jnp.sum(unit[1:] * unit[:-1]) / columns
    lagged += safe_divide(1 + 3 * lagged, jnp.sum(energy > 0, dtype=unit.dtype))
    lagged = jnp.minimum(lagged**2, 0.5)
    gram = unit.T @ unit if unit.shape[1] <= len(unit) else unit @ unit.T
    scale = safe_divide(columns, jnp.sum(energy)) ** 2
    chance = scale * (energy @ energy) * (1 - 1 / columns) * (1 + lagged) / (1 - lagged)
    chance /= jnp.maximum(1 - block * (1 - kept), 0.5)
    excess = scale * jnp.sum(gram**2) - columns - chance
    return jnp.where(excess > 5 * chance / columns, excess, 0)


def largest_weight(excess: Array, columns: Array) -> Array:
    """The most variance that any direction can have in columns with this `correlation`."""
    return 1 + jnp.sqrt(excess * (1 - 1 / columns))


def correlated(null: Null, excess: Array, columns: Array) -> Null:
    """Widen a null for independent columns by their `correlation`."""
    top = largest_weight(excess, columns)
    squares = (null.bulk + 1) * (1 + excess / columns)
    bulk = jnp.maximum(squares - top**2, null.bulk * (1 - top / columns))
    return null._replace(bulk=bulk, top=top)


class Moments(NamedTuple):
    """Columns with unit long-run variance, and the means of their powers over `count` rows."""

    unit: Array
    count: Array  # type: ignore[assignment]
    second: Array
    third: Array
    fourth: Array
    kurtosis: Array  # the fourth cumulant

    @classmethod
    def of(cls, unit: Array, count: Array) -> "Moments":
        """From the rows, of which any that do not count are zero."""
        second, third, fourth = (safe_divide(total(unit**k), count) for k in (2, 3, 4))
        return cls(unit, count, second, third, fourth, fourth - 3 * second**2)


def heavy_tails(
    moments: Moments,
    slow: Array | None,
    t: Array,
    excess: Array,
    n: Array,
    allowed: Array | float,
    multiplied: bool,
    real: Real,
) -> Array:
    """`Null.tails` of these columns, under the threshold t of a `Gain`.

    The mean of a few rows is not yet Gaussian. By Cornish and Fisher's expansion, the worst
    column's skew, beyond what is `allowed`, and its kurtosis move the quantile that a search
    reaches. So do rows that are loud in many columns at once, beyond what the `excess` of
    `correlation` explains.

    In each column, `slow` dependent rows may count as one, so skew lasts longer. That counts for
    the average column, since the worst one may only hold short segments that are still to be found.
    """
    (unit, count, second, third, fourth, kurtosis), width = moments, real.number
    # What Gaussian noise would show in some column is taken off.
    chance = jnp.sqrt(2 * jnp.log(2.0 * width) / jnp.maximum(count, 1))
    skew = jnp.maximum(jnp.abs(third) - allowed - 6**0.5 * chance, 0)
    if slow is not None:
        lasting = jnp.abs(third) * slow**1.5 - allowed - jnp.sqrt(6 * slow) * chance
        skew = jnp.maximum(skew, real.mean(jnp.maximum(lasting, 0) * jnp.sqrt(slow)))
    peaked = jnp.maximum(kurtosis - 4 / 3 * third**2 - 24**0.5 * chance, 0)
    if multiplied:  # by a Gaussian, which leaves no skew and three times the excess kurtosis
        peaked = 3 * jnp.maximum(kurtosis - 24**0.5 * chance, 0)
    z = jnp.sqrt(2 * jnp.log(4.0 * width * n.astype(unit.dtype)))
    tails = jnp.stack([jnp.max(skew) * z**3 / 3, jnp.max(skew**2 / 36 + peaked / 12) * z**4])
    if real.size == 1:
        return tails
    tail, density = _tail(t)
    energy = jnp.sum(unit**2, axis=1)
    # A `count` is weighted. One above the rows' number would turn their mean energy into a spread.
    rows = jnp.clip(jnp.sum(energy > 0, dtype=unit.dtype), 1, jnp.max(real.only(count)))
    alone = jnp.sum(fourth - second**2) + 2 * excess
    together = (energy @ energy / rows - (jnp.sum(energy) / rows) ** 2) - alone * (
        1 + 3 * chance[0]
    )
    loud = 2 * (tail + t * density) * jnp.sqrt(jnp.maximum(together, 0)) * z
    return tails + jnp.pad(loud[None], (0, 1))


def summed_tails(null: Null, moments: Moments, t: Array, real: Real) -> Null:
    """Allow for tails that do little to any one column, but add up over many.

    The arguments are those of `heavy_tails`. Kurtosis raises the mean gain of a short segment,
    which pays twice what Edgeworth's expansion gives. Skew makes a column's variance err together
    with its means, so that it rests on fewer rows' worth of evidence.
    """
    raised = jnp.maximum(jnp.sum(moments.kurtosis), 0) * t**3 * _tail(t)[1] / 3
    # The mean squared skew of Gaussian columns, and 2.4 standard errors.
    chance = safe_divide(6 + 20 / real.number**0.5, moments.count)
    skewed = jnp.maximum(real.mean(moments.third**2 - chance), 0)
    tails = null.tails + jnp.pad(raised[None], (1, 0))
    return null._replace(tails=tails, dof=null.dof / (1 + 2 * skewed))


def noisiest_product(rows: Array, weights: Array, columns: Any = None) -> Array:
    """The variance of the noisiest quadratic form in whitened rows (m, p), over a Gaussian's.

    Heavy tails that lie along no column show here. It takes a few steps of the power method, and
    leaves out what chance gives to the largest of p (p + 1) / 2 eigenvalues.
    """
    count, width = jnp.sum(weights), rows.shape[1] if columns is None else columns

    def centered(values: Array) -> Array:
        return weights * (values - safe_divide(weights @ values, count))

    def power_step(_: Array, scores: Array) -> Array:
        form = (rows * (weights * scores)[:, None]).T @ rows
        return centered(
            safe_divide(jnp.sum(rows @ form * rows, axis=1), jnp.sqrt(jnp.sum(form**2)))
        )

    scores = fori_loop(0, POWER_STEPS, power_step, centered(jnp.sum(rows**2, axis=1)))
    chance = (1 + jnp.sqrt(safe_divide(width * (width + 1) / 2, count))) ** 2
    # A split that owes its gain to such tails has taken about half of them into its two fits.
    return 1 + 2 * (safe_divide(scores @ scores / 2, count) - chance)


def shuffled_excess(null: Null, gains: Array, rows: Array) -> Array:
    """`Null.shuffled`, from the gains of segments that were drawn as `rows` scattered rows each."""
    ours, gaussian = jnp.std(gains), jnp.sqrt(2 * (null.bulk + 1))
    return rows * jnp.maximum(jnp.mean(gains) - null.mean + 5 * (ours - gaussian), 0)
