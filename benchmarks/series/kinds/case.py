"""A series with its right answer, the register of kinds, and what they are drawn from."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter


class Case(NamedTuple):
    """One series, and what a right answer is."""

    X: np.ndarray
    changes: Any = ()
    y: np.ndarray | None = None
    options: dict = {}
    within: float | None = None  # rows; by default 2% of n, and at least 5
    judge: Any = None  # (result, warnings) to a verdict, in place of the comparison

    def near(self, found, true):
        slack = max(0.02 * len(self.X), 5) if self.within is None else self.within
        return np.abs(np.subtract(found, true)) <= slack

    def right(self, result, warned):
        if self.judge:
            return bool(self.judge(result, warned))
        found = result.change_points
        return len(found) == len(self.changes) and bool(self.near(found, self.changes).all())


class Kind(NamedTuple):
    draw: Any
    part: str
    target: float  # the share that should be right
    cost: int  # a run draws this many times fewer of them


KINDS = {}
PRECISION = {"model": "precision"}


def kind(part, target=0.9, cost=1):
    def register(draw):
        KINDS[draw.__name__] = Kind(draw, part, target, cost)
        return draw

    return register


def length(rng, n):
    """Up to a fifth below n or below 2 n: two ranges, so that draws share compiled programs."""
    return int(n * rng.choice([1, 2]) * rng.uniform(0.8, 1))


def place(rng, n, low=0.3, high=0.7):
    return int(n * rng.uniform(low, high))


def after(n, row):
    return (np.arange(n) >= row).astype(float)


def autoregressive(rng, rho, *shape):
    return lfilter([1], [1, -rho], rng.standard_normal((shape[0] + 200, *shape[1:])), 0)[200:]


def loudness(rng, n, factor):
    """One for most rows, and `factor` on a stretch at the end, at the start or inside."""
    rows = place(rng, n, 0.1, 0.35)
    start = rng.choice([n - rows, n - rows, 0, rng.integers(n - rows)])
    return 1 + (factor - 1) * (after(n, start) - after(n, start + rows))


def sparse_regression(rng, n, p=100, size=1.0):
    X = rng.standard_normal((n, p))
    return X, size * X[:, :5].sum(axis=1)


def says(warned, *phrases):
    """Whether a warning holds one of these phrases."""
    return any(phrase in text for text in warned for phrase in phrases)


def none_or_warned(*phrases):
    """The judge that accepts a change only beside a warning that names this cause."""
    return lambda result, warned: not result.gains.size or says(warned, *phrases)
