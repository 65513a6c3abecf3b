"""From a model's scores to the noise variance and the null law of a gain."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import barrier, clipped, constant, quotient, safe_divide, total
from .._solvers.columns import Real
from . import null
from .common_error import common_error
from .dependence import Spectrum, View, dependence, spectrum
from .null import Gain, Null
from .scale import REACH

# Fits that use up a share u of the rows hide this times sqrt(u) of the log of the noise's
# inflation. It holds the false alarms of AR(1) noise down in wide and in short series.
_EVENING = 2.2
_FEWEST_ROWS = 20.0  # that the slowest noise is taken to be worth
# The noise variance of a column without noise, in its own units.
SILENCE = 1e-20
# The log odds, beyond those that pay for the number of columns, at which a sign is believed.
_EVIDENCE = 2.0
_ERRORS = 3.5  # standard errors by which white noise's variance may exceed that of its differences


class Terms(NamedTuple):
    """What a model knows of its d scores under one segmentation."""

    shares: Array | float = 1.0  # (d,): how many of the z each score stands for
    variances: Array | float = 1.0  # (d,): each score's variance per unit of noise
    floor: Array | float = 0.0  # the least noise variance; 1 for a likelihood
    kept: Array | float = 1.0  # the share of the noise that the fit left in the scores
    efficiency: float = 1.0  # what a row tells of the noise variance, against a Gaussian score
    used: Array | float = 0.0  # the share of the rows that fits to each score have used up
    doubt: Array | float = 0.0  # the variance that the fit explained, but perhaps only by chance
    shy: Array | float = 0.0  # the share by which a variance errs low, for each unit above 1
    rounding: Array | float = 0.0  # what rounding error may add to a gain
    innovations: bool = False  # whether anything slow in them is for the search to explain
    kinship: float = 0.0  # how far each score inherits the serial dependence of the slowest
    spreads: bool = False  # whether they are spreads, whose slow part is priced at a short horizon
    witnesses: int = 0  # this many last scores are no part of the gain, but may show a drift
    linear: slice = slice(0)  # the scores whose tails reach the gain undamped
    skew: Array | float = 0.0  # the skew of those that the gain already allows for
    multiplied: bool = False  # whether the other scores are those times a predictor
    expected: Array | float = 1.0  # an inflation of the variance that the fits could have hidden
    hidden: Array | float = 0.0  # the largest variance of a z for which no score stands

    def factor(self, scores: int) -> np.ndarray:
        """Which of so many scores the others are `multiplied` from."""
        marked = np.zeros(scores, bool)
        marked[self.linear] = self.multiplied
        return marked


def unspent(fitted: Array, n: Array | int, dtype: jnp.dtype) -> Array:
    """`Terms.kept` once so many numbers are fitted to n rows."""
    return jnp.maximum(1 - fitted / n, 0.1).astype(dtype)


class Law(NamedTuple):
    """The noise of a series."""

    variance: Array  # the long-run variance by which costs are divided: one, or one per score
    floor: Array | float  # the least that it could be
    null: Null
    drifting: Array  # (d,): the scores that are slower than the variance allows for
    short_range: Array  # (d,): the long-run variance of each score, without its slow part
    fast: Array  # `variance` without its slow part
    slow: Array  # whether the long-run variance is over twice what differences show
    brief: Array  # (d,): `short_range`, or what blocks of 16 rows show if that is more


def _pooled(values: Array, shares: Array) -> Array:
    return safe_divide(jnp.sum(shares * values), jnp.sum(shares))


def _share(part: Array, whole: Array, terms: Terms, per_column: bool) -> Array:
    """The share of each score's variance, or of all together."""
    shares = jnp.where(whole > 0, safe_divide(part, whole), 1)
    return shares if per_column else _pooled(shares, terms.shares + 0 * shares)


def _null(gain: Gain, terms: Terms, live: Array, dof: Array, per_column: bool) -> Null:
    if per_column:
        gain = gain._replace(terms=gain.each * jnp.maximum(jnp.sum(live, dtype=dof.dtype), 1))
    base = null.gaussian_null(gain, dof)
    return base._replace(mean=base.mean + terms.rounding)


def plain_law(fine: View, gain: Gain, terms: Terms, per_column: bool, known: bool) -> Law:
    """The law of independent Gaussian noise, whose variance is the floor if it is `known`.

    With `per_column`, each score has its own variance.
    """
    count = total(fine.fill)
    variance = safe_divide(total(fine.scores**2), count * terms.variances)
    live = variance > terms.floor * per_column
    # Differences of neighbours show what would be left if no change were missed.
    steps = safe_divide(total(jnp.diff(fine.scores, axis=0) ** 2), 2 * count)
    short_range = jnp.minimum(variance * terms.variances, steps)
    if per_column:  # or each missed change would raise the variance, and so hide the next
        variance = jnp.minimum(variance, steps * (1 + safe_divide(_ERRORS, jnp.sqrt(count))))
    fast = _share(short_range, variance * terms.variances, terms, per_column)
    if not per_column:
        variance = (
            _pooled(variance, terms.shares * live.astype(count.dtype)) * (not known) + terms.doubt
        )
    base = _null(gain, terms, live, gain.real.mean(count) * terms.kept, per_column)
    variance = jnp.maximum(variance / terms.kept, terms.floor)
    short_range = jnp.maximum(short_range, terms.floor)
    return Law(
        variance,
        terms.floor,
        base,
        jnp.zeros_like(live),
        short_range,
        jnp.maximum(fast * variance, terms.floor),
        jnp.array(False),
        short_range,
    )


def _cycles(seen: Spectrum, real: Real) -> Array:
    """Whether the Allan variance rises to a peak and falls again, as only that of a cycle does."""
    odds, known = _EVIDENCE + 2 * jnp.log(real.number), seen.dof > 0
    error = jnp.exp(2 * jnp.sqrt(safe_divide(odds, seen.dof)))
    low = jnp.where(known, seen.variance / error, 0)
    high = jnp.where(known, seen.variance * error, jnp.inf)
    later = constant(np.tri(len(low), k=-1, dtype=bool))[..., None]
    trough = jnp.min(jnp.where(later, high[:, None], jnp.inf), axis=0)
    return jnp.any((low > 2 * trough) & (low > 2 * high[0]), axis=0)


class _Scores(NamedTuple):
    """Each score's variances."""

    marginal: Array
    long_run: Array
    live: Array  # whether it has any noise
    dof: Array  # behind the long-run variance


def _lasting(allan: Spectrum, seen: _Scores) -> Array:
    """How many rows count as one. Missed changes also look slow, so only neighbours tell."""
    near = safe_divide(allan.variance[1], allan.variance[0]) ** 2
    return jnp.clip(jnp.minimum(near, safe_divide(seen.long_run, seen.marginal)), 1, 4)


def _own_levels(base: Null, seen: _Scores, terms: Terms, excess: Array) -> tuple[Array, Null]:
    """One variance for each score. What correlation is left widens the null."""
    variance = seen.long_run + terms.floor
    columns = jnp.maximum(jnp.sum(seen.live, dtype=excess.dtype), 1)
    base = null.correlated(base, excess, columns)
    # Columns that move together share their tails too.
    return variance, base._replace(
        freedom=jnp.sum(seen.marginal / variance) * (base.columns / columns),
        tails=base.tails * base.top,
    )


def _one_level(base: Null, seen: _Scores, terms: Terms, real: Real) -> tuple[Array, Null]:
    """One variance for all scores. Those that are noisier by more than chance widen the null."""
    shares = terms.shares * seen.live.astype(seen.dof.dtype)
    level, own = (safe_divide(a, terms.variances + 0 * a) for a in (seen.long_run, seen.marginal))
    pooled, own = _pooled(level, shares), _pooled(own, shares)
    inflation = safe_divide(pooled, own)
    unseen = own * jnp.clip(terms.shy * (own - 1), 0, 0.5)
    variance = (own + unseen + terms.doubt) / terms.kept
    variance = jnp.maximum(jnp.maximum(variance, terms.floor) * inflation, terms.floor)
    chance = jnp.exp(-2 * jnp.sqrt(jnp.log(real.number) / jnp.maximum(seen.dof, 1)))
    chance = jnp.where(constant(terms.factor(len(level))), 1, chance)  # it is no pick among many
    lead = jnp.maximum(level * chance, own * safe_divide(seen.long_run, seen.marginal)) / variance
    top = jnp.maximum(jnp.max(jnp.where(seen.live, lead, 0)[: len(lead) - terms.witnesses]), 1)
    top = jnp.maximum(top, terms.hidden * inflation / variance)
    freedom = base.freedom / (top * jnp.maximum(inflation, 1))
    return variance, base._replace(mean=base.mean + top - 1, top=top, freedom=freedom)


def guarded_law(
    views: list[View],
    rows: int,
    gain: Gain,
    terms: Terms,
    usual: Array,
    n: Array,
    changes: Array,
    per_column: bool,
) -> Law:
    """The law of any stationary noise, from the views that `spectrum` takes.

    `rows` is the padded length, and `usual` is about the variance of a score.
    """
    # Rows that fit badly, such as those half way up a step, are no measure of the noise.
    reach = 2 * REACH ** (1 + terms.multiplied)  # a good row's predictor may lie far out too
    fine = views[0]._replace(scores=clipped(barrier(views[0].scores), reach * jnp.sqrt(usual)))
    allan = spectrum([fine, *views[1:]], n, usual, rows)
    # A segment's own fit takes out the scales near its length.
    fits = gain.each * (changes + 1)
    longest = jnp.maximum(quotient(n, jnp.maximum(2 * fits, 8)), 2)
    scales = constant(np.array(allan.scales, np.int32))[:, None]
    allan = allan._replace(dof=jnp.where(scales <= longest, allan.dof, 0))
    unlike, real = terms.factor(gain.scores), gain.real
    slow = dependence(allan, rows, n, fits, unlike, terms.expected, terms.spreads, real)

    count = jnp.broadcast_to(total(fine.fill), slow.variance.shape)
    marginal = safe_divide(total(fine.scores**2), count)
    # A shared floor is for all scores together, so one alone may lie well under it.
    live = marginal > terms.floor * (1 if per_column else 0.01)
    long_run = slow.variance
    long_run *= jnp.clip(safe_divide(long_run, marginal), 1, 4) ** (_EVENING * jnp.sqrt(terms.used))
    if terms.kinship:
        slowest = jnp.max(jnp.where(live, safe_divide(slow.short_range * long_run, marginal), 1))
        long_run = jnp.maximum(long_run, marginal * slowest**terms.kinship)
    if terms.innovations:
        long_run = jnp.minimum(long_run, marginal)
    seen, shares = (
        _Scores(marginal, long_run, live, slow.dof),
        terms.shares * live.astype(count.dtype),
    )

    # Slow noise holds fewer rows' worth of evidence.
    worth = real.mean(count) * _pooled(jnp.minimum(safe_divide(marginal, long_run), 1), shares)
    dof = jnp.maximum(worth, jnp.minimum(real.mean(count), _FEWEST_ROWS))
    dof *= terms.kept * terms.efficiency
    base, excess = _null(gain, terms, live, dof, per_column), jnp.zeros_like(dof)
    unit = fine.scores * barrier(jnp.where(live, lax.rsqrt(jnp.maximum(marginal, long_run)), 0))
    if per_column or terms.multiplied:
        excess = null.correlation(unit, jnp.maximum(jnp.sum(live, dtype=dof.dtype), 1), terms.kept)
    if (linear := unit[:, terms.linear]).size:
        part, t = real.part(terms.linear), gain.threshold
        moments = null.Moments.of(linear, count[terms.linear])
        form = terms.skew, terms.multiplied, part
        lasting = _lasting(allan, seen) if per_column else None
        base = base._replace(tails=null.heavy_tails(moments, lasting, t, excess, n, *form))
        if per_column and linear.shape[1] > 1:
            base = null.summed_tails(base, moments, t, part)
    base = base._replace(overlap=gain.each * excess)
    if not per_column:  # fits may have hidden half of the `expected` inflation, on the log scale
        base = base._replace(inflation=base.inflation * jnp.sqrt(terms.expected))
    elif len(live) > 1:
        crowding = (jnp.maximum(changes - 1, 0) / n).astype(dof.dtype)
        noisy = jnp.where(live, long_run + terms.floor, 0)
        lift, inflation = common_error(
            allan, longest, crowding, noisy, slow.short_range > 0.5, base
        )
        long_run *= lift
        seen, base = seen._replace(long_run=long_run), base._replace(inflation=inflation)
    variance, base = (
        _own_levels(base, seen, terms, excess)
        if per_column
        else _one_level(base, seen, terms, real)
    )

    # On m rows of a walk, the variance is about m / 3 times that which its differences show.
    walks = marginal > allan.variance[0] * jnp.maximum(quotient(n, 12 * fits), 8)
    drifting = live & (
        (slow.odds > _EVIDENCE + jnp.log(real.number)) | walks | _cycles(allan, real)
    )
    inflated = _pooled(safe_divide(long_run, allan.variance[0]), shares) > 2
    short_range = jnp.maximum(slow.short_range * long_run, terms.floor)
    fast = jnp.maximum(
        _share(slow.short_range * long_run, long_run, terms, per_column) * variance, terms.floor
    )
    brief = short_range
    if per_column and len(live) > 1:  # a template's slow part may itself last only a few rows
        blocks = allan.variance[min(4, len(scales) - 1)]
        brief = jnp.maximum(brief, long_run * safe_divide(blocks @ shares, long_run @ shares))
    return Law(variance, terms.floor, base, drifting, short_range, fast, inflated, brief)
