"""Serial dependence, from how much the means of adjacent blocks differ at every scale.

Those differences give the Allan variance A(b): b / 2 times the mean squared difference of adjacent
means of b rows. It is flat for white noise, and tends to the long-run variance as b grows. A step
touches two differences per scale, so one that the search has missed hardly counts.

Templates, each a fast autoregression plus something slow, are weighed against A by their
likelihood. The columns share a template unless one of them shows that it has its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import barrier, constant, exceeds, gather, running_sum, safe_divide
from .._solvers.columns import Real
from .._solvers.series import RUN

_FAST = np.array([-90, -60, -35, -15, 0, 4, 9, 15, 22, 30, 40, 50, 60, 70, 78, 85, 91, 95]) / 100
# The prior chance of white noise; the odds of slow against fast noise if it is not white; and the
# chance that a column does not follow the others.
_WHITE, _SLOW, _APART = 0.5, 0.33, 0.1
_PRIOR_COLUMNS = 20  # the weight of that last chance, against what the columns show
# Segments of m rows leave slow noise only at scales under m over the first of these, and its price
# is the second times what they leave.
_FITTED, _MARGIN = 3.0, 2.0
# Slow noise is priced at blocks of a quarter of the mean segment, but within these shares of the
# series. A random walk has no long-run variance, and this leaves it a few changes.
_HORIZON = (1 / 40, 1 / 8)
_STEPS = 8  # to an octave, in the table of slow variances
_MOST_DIFFERENCES = 4096  # at one scale


class View(NamedTuple):
    """Scores at places that are rows, or blocks of rows."""

    scores: Array  # (places, d), zero where nothing was seen
    fill: Array  # (places, 1 or d): the share of the noise variance that each should have
    rows: Array  # (places,): the row in the middle of each
    length: int  # type: ignore[assignment]  # rows per place
    segments: Array  # (places,): the one that holds each, or -1 if it has a change inside


class Spectrum(NamedTuple):
    """The Allan variance of each column at some scales."""

    scales: tuple[int, ...]  # in rows
    variance: Array  # (scales, d)
    dof: Array  # (scales, d)
    inner: Array  # (scales, d): from the differences within segments, which no fit has touched
    pairs: Array  # (scales,): how many those are


class Dependence(NamedTuple):
    """What the templates say of each column."""

    variance: Array  # the long-run variance, at the horizon if it is still growing there
    short_range: Array  # the share of it that is fast
    dof: Array
    odds: Array  # the log odds that it is still growing


def _spectrum(view: View, n: Array, usual: Array, run: int, widest: int) -> Spectrum:
    """From adjacent blocks of up to `widest` places, inside runs of consecutive places."""
    places, dtype = len(view.rows), view.scores.dtype
    widths = 2 ** np.arange(max(widest, 2).bit_length())
    starts = [np.arange(0, places - 2 * b + 1, b) for b in widths]
    starts = [at[at % run <= run - 2 * b] for at, b in zip(starts, widths, strict=True)]
    starts = [at[:: -(-len(at) // _MOST_DIFFERENCES)] for at in starts]
    width = np.repeat(widths, [len(at) for at in starts])
    first, step = (constant(a.astype(np.int32)) for a in (np.concatenate(starts), width))

    sums = running_sum(view.scores * lax.rsqrt(usual))
    sums = barrier(jnp.pad(sums, ((1, 0), (0, 0))))
    before, middle, after = (gather(sums, first + k * step) for k in range(3))
    squares = (before - 2 * middle + after) ** 2 * constant((0.5 / width[:, None]).astype(dtype))
    squares = barrier(squares)
    inside = gather(view.rows, first + 2 * step - 1) < n
    groups = (constant(width == widths[:, None]) & inside).astype(dtype)
    fill = jnp.sum(view.fill, axis=0) / jnp.sum(view.rows < n, dtype=dtype)
    count = jnp.sum(groups, axis=1, keepdims=True) * fill
    first_moment, second_moment = (groups @ squares**k for k in (1, 2))
    # A few large differences tell less than many even ones. Neighbours overlap by half.
    dof = 0.6 * jnp.minimum(count, 3 * safe_divide(first_moment**2, second_moment))
    variance = usual * safe_divide(first_moment, count)

    one, other = (gather(view.segments, at) for at in (first, first + 2 * step - 1))
    groups *= (one == other) & (one >= 0)
    pairs, whole = jnp.sum(groups, axis=1), (view.rows < n) & (view.segments >= 0)
    fill = safe_divide(jnp.sum(view.fill, axis=0), jnp.sum(whole, dtype=dtype))
    inner = usual * safe_divide(groups @ squares, pairs[:, None] * fill)
    return Spectrum(tuple((widths * view.length).tolist()), variance, dof, inner, pairs)


def spectrum(views: list[View], n: Array, usual: Array, rows: int) -> Spectrum:
    """The Allan variances of a view of all the rows, or of sampled runs and then of all blocks."""
    whole = views[-1]
    parts = [_spectrum(view, n, usual, RUN, RUN // 4) for view in views[:-1]]
    parts.append(_spectrum(whole, n, usual, len(whole.rows), rows // (8 * whole.length)))
    scales, *arrays = zip(*parts, strict=True)
    return Spectrum(sum(scales, ()), *map(jnp.concatenate, arrays))


def _autoregression(rho: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """The Allan variance of an AR(1) series of variance 1."""

    def of_sum(b: np.ndarray) -> np.ndarray:
        return b * (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**b) / (1 - rho) ** 2

    return (4 * of_sum(b) - of_sum(2 * b)) / (2 * b)


class _Templates(NamedTuple):
    """Models of noise, by the Allan variances of their fast and of their slow part."""

    fast: np.ndarray  # (scales, templates)
    slow: np.ndarray
    growth: np.ndarray  # (lengths, templates): the slow part's, at the `_lengths`
    short_range: np.ndarray  # (templates,): the long-run variance of the fast part
    cross: np.ndarray  # the scale at which the two parts are equal; 0 if nothing is slow


def _parts(rows: int, b: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Each template's fast and slow Allan variance, and the scale at which the two are equal."""
    parts = [(_autoregression(rho, b), 0 * b, 0.0) for rho in _FAST] + [(1.5 / b, 0 * b, 0.0)]
    for fast in (_autoregression(0.0, b), _autoregression(0.6, b)):
        for cross in 2 ** np.arange(-0.5, np.log2(rows / 6), 0.5):
            at, rhos = np.append(b, cross), np.exp(-1 / (max(cross, 2) * np.array([1.5, 6])))
            shapes = [*(_autoregression(rho, at) for rho in rhos), 2 * at**2 + 1, at**3]
            parts += [(fast, slow[:-1] / slow[-1] * fast[-1], cross) for slow in shapes]
    return parts


@functools.cache
def _templates(rows: int, scales: tuple[int, ...]) -> _Templates:
    lengths = 2 ** np.arange(0, np.log2(rows) + 1, 1 / _STEPS)
    b = np.concatenate([scales, lengths.round(), [4, 2**30]])
    fast, slow, cross = (np.array(a).T for a in zip(*_parts(rows, b), strict=True))
    # Noise that alternates cancels in long segments. Its price is that of short ones.
    own, short_range = len(scales), fast[-2:].max(axis=0)
    return _Templates(fast[:own], slow[:own], slow[own:-2], short_range, cross)


class _Rivals(NamedTuple):
    """What each template implies for one series and one number of segments."""

    curves: Array  # (scales, templates): the Allan variance of the residuals
    price: Array  # the variance that it stands for
    short_range: Array  # the fast part of that
    prior: Array
    possible: Array  # in so many rows
    is_fast: Array  # whether it has nothing slow
    growing: Array  # whether it is clearly slow at the shortest horizon, and grows further


def _rivals(scales: tuple[int, ...], rows: int, n: Array, m: Array) -> _Rivals:
    """For n of at most so many `rows`, in segments of m."""
    tables = _templates(rows, scales)
    fast, slow, growth, short_range, cross = (constant(a.astype(m.dtype)) for a in tables)
    is_fast, white = tables.cross == 0, np.arange(len(cross)) == np.flatnonzero(_FAST == 0)

    # Segments chosen to fit slow noise take out more of it than their length suggests.
    fitted = _FITTED * jnp.maximum(1 - 1.5 * m / n, 0) / m
    left = 1 / (1 + (fitted * constant(np.array(scales, m.dtype)[:, None])) ** 2)
    curves = fast - jnp.maximum(fast - fast[:1], 0) * (1 - left) + slow * left
    reach = jnp.clip(m / 4, n * _HORIZON[0], n * _HORIZON[1])
    lengths = jnp.stack([m / 2, jnp.maximum(reach, 8), jnp.maximum(n * _HORIZON[0], 8), n])
    places = (_STEPS * jnp.log2(lengths) + 0.25).astype(jnp.int32)
    own, horizon, early, whole = gather(growth, places)
    added = jnp.minimum(own * jnp.minimum(_MARGIN / (1 + (fitted * m / 2) ** 2), 1), horizon)

    # The more changes there are, the likelier it is that noise which is not white is slow.
    visible = (cross > 0) & ~exceeds(cross, jnp.maximum(m / 5, 1))
    odds = visible * (_SLOW * jnp.maximum(n / m / 1.5, 1) ** 2 / jnp.sum(visible, dtype=m.dtype))
    odds += constant(((is_fast & ~white) / (is_fast.sum() - 1)).astype(m.dtype))
    prior = jnp.where(constant(white), _WHITE, odds * ((1 - _WHITE) / jnp.sum(odds)) + 1e-12)
    growing = (whole > 1.5 * early) & (jnp.minimum(added, early) > short_range / 2)
    return _Rivals(
        curves, short_range + added, short_range, prior, exceeds(n, 6 * cross), cross == 0, growing
    )


def _learned(follows: Array, others: Array, prior: Array, real: Real) -> Array:
    """Each column's weights, if a template that other columns have as their own is likelier."""
    seen = (jnp.sum(real.only(others.T), axis=1) - others) / (real.number + _PRIOR_COLUMNS)
    weights = follows + others * jnp.maximum(seen / (_APART * prior), 1)
    return weights / jnp.sum(weights, axis=1, keepdims=True)


def dependence(
    seen: Spectrum,
    rows: int,
    n: Array,
    fits: Array,
    unlike: np.ndarray,
    expected: Array | float,
    per_column: bool,
    real: Real,
) -> Dependence:
    """Weigh the templates for n of at most `rows` rows, to which so many numbers are fitted.

    A scale without dof is ignored. Columns that are `unlike` the others share no template.
    A fast template's prior grows with the cube of its inflation, up to the `expected` one.
    With `per_column`, each column will be judged against its own variance.
    """
    dtype = seen.variance.dtype
    n = n.astype(dtype)
    curves, price, short_range, prior, possible, fast, growing = _rivals(
        seen.scales, rows, n, jnp.maximum(n / fits.astype(dtype), 2)
    )
    price, share = jnp.log(price), jnp.log(short_range / price)
    prior *= jnp.exp(jnp.where(fast, 3 * jnp.clip(price, 0, jnp.log(expected)), 0))
    prior /= jnp.sum(prior)
    logs = jnp.where(possible, jnp.log(prior), -jnp.inf)
    dof = jnp.sum(seen.dof, axis=0)[:, None]
    unit = jnp.max(jnp.where(seen.dof > 0, seen.variance, 0), axis=0)
    level = safe_divide((seen.dof * safe_divide(seen.variance, unit)).T @ (1 / curves), dof)
    level = barrier(jnp.log(jnp.where(level > 0, level, 1)))
    weights = jax.nn.softmax(logs - (dof * level + seen.dof.T @ jnp.log(curves)) / 2)
    if len(weights) > 1:
        alike = real.only(constant(np.where(unlike, 0, 1 - _APART).astype(dtype)))
        support = alike[:, None] * weights / prior
        shared = jax.nn.softmax(logs + jnp.sum(jnp.log(support + _APART), axis=0))
        follows = shared * support / (support + _APART)
        others = weights * (1 - jnp.sum(follows, axis=1, keepdims=True))
        weights = _learned(follows, others, prior, real) if per_column else follows + others
    logs = jnp.sum(weights * (level + price), axis=1)
    share, slow, quick = jnp.stack([share, growing.astype(dtype), fast.astype(dtype)]) @ weights.T
    odds = jnp.where(slow > 0.5, jnp.log(slow / quick), 0)
    return Dependence(unit * jnp.exp(logs), jnp.exp(share), dof[:, 0], odds)
