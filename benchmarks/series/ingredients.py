"""What the noise of a composed series is made from. The first entry of each table is the plain one.

`USUAL` is what the method is developed on. `ASIDE` is for a last check of a finished change: a
mechanism that is tuned on it has nothing left to be checked on.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

BURN = 300  # rows that a filter runs before the series starts


class Ingredients(NamedTuple):
    dependence: dict  # a generator to the numerator and denominator of a linear filter
    marginal: dict  # a generator and a shape to draws of mean 0 and variance 1
    spread: dict  # a generator and n to each row's deviation
    across: dict  # a generator and independent columns to correlated ones


def _long_memory(rng):
    lags = np.arange(1, 60)
    return np.cumprod(np.r_[1, (lags - 1 + rng.uniform(0.08, 0.2)) / lags]), [1]


def _slow_under_white(rng):
    pole = rng.uniform(0.8, 0.9)
    return [1, -(1 - (1 - pole) * rng.uniform(1.5, 2.5))], [1, -pole]


def _swing(rng):
    return [1], [1, -1.5 * np.cos(2 * np.pi / rng.uniform(5, 14)), 0.5625]


def _echo(rng):
    return [1], np.r_[1, np.zeros(rng.choice([3, 6, 11])), -rng.uniform(0.3, 0.5)]


def _stretch(rng, n):
    start, t = rng.integers(n * 4 // 5), np.arange(n)
    return 1 + rng.uniform(1, 4) * ((t >= start) & (t < start + rng.uniform(0.1, 0.3) * n))


def _clusters(rng, n):
    return np.exp(lfilter([0.12], [1, -0.95], rng.standard_normal(n + BURN))[BURN:])


def _factors(rng, E):
    loadings = rng.standard_normal((rng.integers(1, 4), E.shape[1]))
    common = rng.standard_normal((len(E), len(loadings))) @ loadings
    return (E + common) / np.sqrt(1 + (loadings**2).sum(axis=0))


USUAL = Ingredients(
    {
        "white": lambda rng: ([1], [1]),
        "ar": lambda rng: ([1], [1, -rng.uniform(0.2, 0.8)]),
        "negative": lambda rng: ([1], [1, rng.uniform(0.2, 0.6)]),
        "smoothed": lambda rng: (np.ones(rng.integers(2, 7)), [1]),
        "slow": _slow_under_white,
        "swing": _swing,
        "echo": _echo,
        "long": _long_memory,
    },
    {
        "normal": lambda rng, shape: rng.standard_normal(shape),
        "t4": lambda rng, shape: rng.standard_t(4, shape) / 2**0.5,
        "exponential": lambda rng, shape: rng.exponential(size=shape) - 1,
        "lognormal": lambda rng, shape: (rng.lognormal(0, 0.8, shape) - 1.377) / 1.304,
        "uniform": lambda rng, shape: rng.uniform(-1, 1, shape) * 3**0.5,
        "counts": lambda rng, shape: (rng.poisson(1.5, shape) - 1.5) / 1.5**0.5,
    },
    {
        "even": lambda rng, n: np.ones(n),
        "stretch": _stretch,
        "ramp": lambda rng, n: np.geomspace(1, rng.uniform(2, 5), n)[:: rng.choice([1, -1])],
        "clusters": _clusters,
    },
    {
        "independent": lambda rng, E: E,
        "factors": _factors,
        "neighbours": lambda rng, E: lfilter([0.8], [1, -0.6], E, axis=1),
    },
)


def _blocks(rng, E):
    group = rng.integers(max(E.shape[1] // 5, 1), size=E.shape[1])
    return 0.6 * E + 0.8 * rng.standard_normal(E.shape)[:, group]


def _shifts(rng, n):
    return 1 + rng.uniform(0.5, 2) * (np.arange(n) // rng.integers(5, 30) % 2)


ASIDE = Ingredients(
    {
        "white": USUAL.dependence["white"],
        "two poles": lambda rng: ([1], np.poly(rng.uniform(0.2, 0.6, 2))),
        "overdifferenced": lambda rng: ([1, -rng.uniform(0.5, 0.9)], [1]),
        "random taps": lambda rng: (np.r_[1, rng.uniform(0, 0.5, rng.integers(2, 9))], [1]),
        "ar with an echo": lambda rng: (np.r_[1, np.zeros(rng.integers(4, 20)), 0.5], [1, -0.4]),
    },
    {
        "normal": USUAL.marginal["normal"],
        "laplace": lambda rng, shape: rng.laplace(size=shape) / 2**0.5,
        "binary": lambda rng, shape: ((rng.random(shape) < 0.2) - 0.2) / 0.4,
        "two modes": lambda rng, shape: rng.normal(rng.choice([-0.96, 0.96], shape), 0.28),
        "censored": lambda rng, shape: (np.maximum(rng.standard_normal(shape), 0) - 0.399) / 0.584,
    },
    {
        "even": USUAL.spread["even"],
        "shifts": _shifts,
        "wave": lambda rng, n: np.exp(0.6 * np.sin(np.arange(n) / n * rng.uniform(6, 30))),
    },
    {"independent": USUAL.across["independent"], "blocks": _blocks},
)
