"""Serial dependence, from how much the means of adjacent blocks differ at every scale.

Those differences give the Allan variance A(b): b / 2 times the mean squared difference of adjacent
means of b rows. It is flat for white noise, and tends to the long-run variance as b grows. A step
touches two differences per scale, so one that the search has missed hardly counts.

Templates, each a fast autoregression plus something slow, are weighed against A by their
likelihood. The columns share a template unless one of them shows that it has its own.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers.arrays import (
    ROUNDING,
    anew,
    barrier,
    constant,
    exceeds,
    gather,
    running_sum,
    safe_divide,
    total,
)
from .._solvers.columns import Real
from .._solvers.series import RUN

_FAST = np.array([-90, -60, -35, -15, 0, 4, 9, 15, 22, 30, 40, 50, 60, 70, 78, 85, 91, 95]) / 100
_APART = 0.1  # the prior chance that a column does not follow the others
_FITTED = 3.0  # segments of m rows leave slow noise only at scales under m over this
# Slow noise is priced at blocks of a quarter of the mean segment, but within these shares of the
# series. A random walk has no long-run variance, and this leaves it a few changes. Spreads
# wander in most real series, which would hide every change, so theirs is always the least share.
_HORIZON = (1 / 40, 1 / 8)
# Neighbouring differences share a block, so each is worth only this much of a degree of freedom:
# a little under the 2 / 3 of white Gaussian noise.
OVERLAP = 0.6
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
    # Gives it from the differences within segments, which no fit has touched; and their counts.
    inner: Callable[[], tuple[Array, Array]]


class Dependence(NamedTuple):
    """What the templates say of each column."""

    variance: Array  # the long-run variance, at the horizon if it is still growing there
    short_range: Array  # the share of it that is fast
    dof: Array
    odds: Array  # the log odds that it is still growing


def _pairs(view: View, run: int, widest: int) -> list[tuple[int, np.ndarray]]:
    """For blocks of 1, 2, 4, ... places: where two adjacent ones start within a run of places."""
    found = []
    for width in 2 ** np.arange(max(widest, 2).bit_length()):
        starts = np.arange(0, len(view.rows) - 2 * width + 1, width)
        starts = starts[starts % run <= run - 2 * width]
        found.append((int(width), starts[:: -(-len(starts) // _MOST_DIFFERENCES)]))
    return found


def spectrum(views: list[View], n: Array, usual: Array, rows: int) -> Spectrum:
    """The Allan variances of a view of all the rows, or of sampled runs and then of all blocks."""
    whole, dtype = views[-1], usual.dtype
    pairs = [_pairs(view, RUN, RUN // 4) for view in views[:-1]]
    pairs.append(_pairs(whole, len(whole.rows), rows // (8 * whole.length)))
    # The views are laid end to end. Each scale has its view, and each difference its scale.
    sizes = [len(view.rows) for view in views]
    source = np.repeat(np.arange(len(views)), list(map(len, pairs)))
    widths, starts = zip(*itertools.chain(*pairs), strict=True)
    scale = np.repeat(np.arange(len(widths)), list(map(len, starts)))
    first = np.concatenate(starts) + np.cumsum([0, *sizes])[source[scale]]
    width = np.array(widths)[scale]
    marks = constant(np.array([first, first + width, first + 2 * width], np.int32))
    scores = jnp.concatenate([view.scores for view in views])
    seen = jnp.concatenate([view.rows for view in views]) < n

    sums = barrier(jnp.pad(running_sum(scores * lax.rsqrt(usual)), ((1, 0), (0, 0))))
    before, middle, after = gather(sums, marks)
    squares = (before - 2 * middle + after) ** 2 * constant((0.5 / width[:, None]).astype(dtype))
    squares, last = barrier(squares), marks[2] - 1
    own = constant(np.repeat(np.eye(len(views), dtype=dtype), sizes, axis=1))
    fill = jnp.stack(jnp.broadcast_arrays(*(total(view.fill) for view in views)))

    def mean_fill(counted: Array) -> Array:
        return gather(safe_divide(fill, own @ counted[:, None].astype(dtype)), jnp.int32(source))

    groups = (constant(scale == np.arange(len(widths))[:, None]) & gather(seen, last)).astype(dtype)
    count = jnp.sum(groups, axis=1, keepdims=True) * mean_fill(seen)
    first_moment, second_moment = (groups @ squares**k for k in (1, 2))
    # A few large differences tell less than many even ones.
    dof = OVERLAP * jnp.minimum(count, 3 * safe_divide(first_moment**2, second_moment))

    def inner() -> tuple[Array, Array]:
        segments = jnp.concatenate([view.segments for view in views])
        one, other = gather(segments, marks[0]), gather(segments, last)
        within = groups * ((one == other) & (one >= 0))
        count = jnp.sum(within, axis=1)
        filled = count[:, None] * mean_fill(seen & (segments >= 0))
        return usual * safe_divide(within @ squares, filled), count

    scales = tuple(b * views[k].length for b, k in zip(widths, source, strict=True))
    return Spectrum(scales, usual * safe_divide(first_moment, count), dof, inner)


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
    parts = [(_autoregression(rho, b), 0 * b, 0.0) for rho in _FAST] + [(1 / b, 0 * b, 0.0)]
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


def _rivals(scales: tuple[int, ...], rows: int, n: Array, m: Array, spreads: bool) -> _Rivals:
    """For n of at most so many `rows`, in segments of m; `spreads` is as in `Terms`."""
    tables = _templates(rows, scales)
    fast, slow, growth, short_range, cross = (constant(a.astype(m.dtype)) for a in tables)
    is_fast, white = tables.cross == 0, np.arange(len(cross)) == np.flatnonzero(_FAST == 0)

    # Segments chosen to fit slow noise take out more of it than their length suggests.
    fitted = _FITTED * jnp.maximum(1 - 1.5 * m / n, 0) / m
    left = 1 / (1 + (fitted * constant(np.array(scales, m.dtype)[:, None])) ** 2)
    curves = fast + slow * left
    least, most = _HORIZON
    reach = jnp.clip(m / 4, n * least, n * (least if spreads else most))
    lengths = jnp.stack([m / 2, jnp.maximum(reach, 8), jnp.maximum(n * least, 8), n])
    places = (_STEPS * jnp.log2(lengths) + 0.5).astype(jnp.int32)
    own, horizon, early, whole = gather(growth, places)
    # Its price is twice what the segments leave of it.
    added = jnp.minimum(own * jnp.minimum(2 / (1 + (fitted * m / 2) ** 2), 1), horizon)

    # Noise is as likely white as not. If not, the more changes there are, the likelier it is slow.
    visible = (cross > 0) & ~exceeds(cross, jnp.maximum(m / 5, 1))
    odds = visible * ((n / m / 2) ** 2 / jnp.sum(visible, dtype=m.dtype))
    odds += constant(((is_fast & ~white) / (is_fast.sum() - 1)).astype(m.dtype))
    prior = jnp.where(constant(white), 1, odds / jnp.sum(odds) + ROUNDING**2) / 2
    growing = (whole > 2 * early) & (jnp.minimum(added, early) > short_range / 2)
    return _Rivals(
        curves, short_range + added, short_range, prior, exceeds(n, 6 * cross), cross == 0, growing
    )


def dependence(
    seen: Spectrum,
    rows: int,
    n: Array,
    fits: Array,
    unlike: np.ndarray,
    expected: Array | float,
    spreads: bool,
    real: Real,
) -> Dependence:
    """Weigh the templates for n of at most `rows` rows, to which so many numbers are fitted.

    A scale without dof is ignored. Columns that are `unlike` the others share no template.
    A fast template's prior grows with the cube of its inflation, up to the `expected` one.
    `spreads` is as in `Terms`.
    """
    dtype = seen.variance.dtype
    n = n.astype(dtype)
    curves, price, short_range, prior, possible, fast, growing = _rivals(
        seen.scales, rows, n, jnp.maximum(n / fits.astype(dtype), 2), spreads
    )
    price, share = jnp.log(price), jnp.log(short_range / price)
    prior *= jnp.exp(jnp.where(fast, 3 * jnp.clip(price, 0, jnp.log(expected)), 0))
    prior /= jnp.sum(prior)
    logs = jnp.where(possible, jnp.log(prior), -jnp.inf)
    dof = jnp.sum(seen.dof, axis=0)[:, None]
    unit = jnp.max(jnp.where(seen.dof > 0, seen.variance, 0), axis=0)
    level = safe_divide((seen.dof * safe_divide(seen.variance, unit)).T @ (1 / curves), dof)
    level = anew(jnp.log(jnp.where(level > 0, level, 1)), level)
    weights = jax.nn.softmax(logs - (dof * level + seen.dof.T @ jnp.log(curves)) / 2)
    if len(weights) > 1:
        alike = real.only(constant(np.where(unlike, 0, 1 - _APART).astype(dtype)))
        support = alike[:, None] * weights / prior
        shared = jax.nn.softmax(logs + jnp.sum(jnp.log(support + _APART), axis=0))
        follows = shared * support / (support + _APART)
        weights = follows + weights * (1 - jnp.sum(follows, axis=1, keepdims=True))
    logs = jnp.sum(weights * (level + price), axis=1)
    share, slow, quick = jnp.stack([share, growing.astype(dtype), fast.astype(dtype)]) @ weights.T
    odds = jnp.where(slow > 0.5, jnp.log(slow / quick), 0)
    return Dependence(unit * jnp.exp(logs), jnp.exp(share), dof[:, 0], odds)
