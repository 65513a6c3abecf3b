"""Kinds of series that change point libraries get wrong, each with its right answer.

A kind is a function of a random generator. Every draw has its own length, width and places.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import dcdp_jax as dcdp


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


def none_or_warned(word=""):
    return lambda result, warned: not result.gains.size or any(word in text for text in warned)


# Noise.


@kind("noise")
def louder_stretch(rng):
    n = length(rng, 500)
    return Case(rng.standard_normal(n) * loudness(rng, n, rng.uniform(3, 8)))


@kind("noise")
def step_beside_a_louder_stretch(rng):
    n = length(rng, 500)
    row, loud = place(rng, n, 0.2, 0.5), after(n, place(rng, n, 0.7, 0.85))
    return Case(rng.normal(3 * after(n, row), 1 + rng.uniform(7, 14) * loud), [row])


@kind("noise")
def noise_in_proportion_to_the_level(rng):
    n = length(rng, 500)
    row = place(rng, n, 0.15, 0.85)
    level = 10 + 40 * after(n, row)
    return Case(rng.normal(level, level / 10), [row])


@kind("noise")
def counts_at_far_apart_rates(rng):
    n = length(rng, 500)
    rows = [place(rng, n, 0.2, 0.35), place(rng, n, 0.5, 0.75)]
    return Case(rng.poisson(np.repeat([2, 6, 5000], np.diff([0, *rows, n]))), rows)


@kind("noise")
def zeros_then_noise(rng):
    n = length(rng, 500)
    row = place(rng, n, 0.3, 0.85)
    return Case(after(n, row) * rng.normal(10, 1, n), [row])


@kind("noise")
def louder_stretch_in_many_columns(rng):
    n, p = length(rng, 500), rng.choice([10, 50])
    return Case(rng.standard_normal((n, p)) * loudness(rng, n, rng.uniform(2, 5))[:, None])


@kind("noise")
def louder_stretch_in_a_few_of_many_columns(rng):
    n, p = length(rng, 500), rng.choice([10, 50])
    X = rng.standard_normal((n, p))
    for column in range(rng.integers(1, 4)):
        X[:, column] *= loudness(rng, n, rng.uniform(3, 8))
    return Case(X)


def sparse_regression(rng, n, p=100, size=1.0):
    X = rng.standard_normal((n, p))
    return X, size * X[:, :5].sum(axis=1)


@kind("noise", cost=2)
def louder_stretch_in_regression(rng):
    n = int(rng.integers(520, 760))
    X, signal = sparse_regression(rng, n, rng.choice([10, 100]))
    return Case(X, y=rng.normal(signal, loudness(rng, n, rng.uniform(3, 6))))


def with_burst(rng, values):
    """Add a step of 4 and a burst of wild rows; return a judge that asks only for the step."""
    n = len(values)
    row, first = place(rng, n, 0.55, 0.8), place(rng, n, 0.1, 0.4)
    values += 4 * after(n, row)
    values[first : first + rng.integers(3, 5)] = rng.choice([50, -999, 1e6])
    return lambda result, _: Case(values).near(result.change_points, row).any()


@kind("noise")
def burst_beside_a_step(rng):
    x = rng.standard_normal(length(rng, 250))
    return Case(x, judge=with_burst(rng, x))


@kind("noise", cost=2)
def burst_beside_a_step_in_regression(rng):
    X, signal = sparse_regression(rng, int(rng.integers(260, 380)), 10)
    y = rng.normal(signal)
    return Case(X, y=y, judge=with_burst(rng, y))


@kind("noise")
def skewed_columns(rng):
    return Case(rng.gamma(rng.uniform(0.05, 0.3), size=(length(rng, 1000), rng.choice([1, 10]))))


@kind("noise")
def shares_of_a_whole(rng):
    return Case(rng.dirichlet(rng.uniform(0, 0.2, 20), length(rng, 1000)))


@kind("noise", 0.8)
def rare_events_become_common(rng):
    n = length(rng, 1100)
    row = place(rng, n, 0.4, 0.6)
    return Case(rng.random(n) < 0.01 + 0.09 * after(n, row), [row], within=60)


@kind("noise", 0.93)
def steady_rare_events(rng):
    return Case(rng.random(length(rng, 1000)) < rng.uniform(0.01, 0.05))


@kind("noise", 0.75)
def timings_with_a_slow_mode(rng):
    n = length(rng, 125)
    row, times = place(rng, n, 0.4, 0.6), np.where(rng.random(n) < 0.15, 85, 40)
    return Case(rng.normal(times * (1 + 0.1 * after(n, row))), [row])


@kind("noise")
def several_common_factors(rng):
    n, factors = length(rng, 500), rng.integers(3, 8)
    row, common = place(rng, n), rng.standard_normal((n, factors))
    X = rng.normal(common @ rng.standard_normal((factors, 50)))
    X[row:, :3] += 1
    return Case(X, [row])


@kind("noise")
def precision_with_alternating_noise(rng):
    n, p = length(rng, 1000), rng.choice([3, 10])
    return Case(autoregressive(rng, rng.uniform(-0.7, -0.4), n, p), options=PRECISION)


@kind("noise")
def precision_with_differenced_noise(rng):
    n, p = length(rng, 1000), rng.choice([3, 10])
    return Case(np.diff(rng.standard_normal((n + 1, p)), axis=0), options=PRECISION)


@kind("noise")
def precision_with_a_shifted_mean(rng):
    n = length(rng, 250)
    row = place(rng, n, 0.25, 0.75)
    return Case(rng.normal(10 * after(n, row)), [row], options=PRECISION)


@kind("noise")
def precision_with_a_dead_stretch(rng):
    n = length(rng, 250)
    start = place(rng, n, 0.2, 0.5)
    x, stop = rng.normal(5, 1, n), start + place(rng, n, 0.15, 0.3)
    x[start:stop] = 0
    return Case(x, [start, stop], options=PRECISION)


@kind("noise", 0.75)
def slow_noise_under_white_noise(rng):
    n = length(rng, 500)
    return Case(rng.normal(0.3 * autoregressive(rng, 0.95, n)), judge=none_or_warned())


@kind("noise")
def cycle(rng):
    n = length(rng, 500)
    turns = np.arange(n) / rng.uniform(30, 140) + rng.random()
    return Case(rng.normal(3 * np.sin(2 * np.pi * turns)), judge=none_or_warned("cycle"))


@kind("noise")
def held_readings(rng):
    n = length(rng, 500)
    fresh = np.arange(n) * (rng.random(n) > rng.uniform(0.6, 0.8))
    return Case(rng.standard_normal(n)[np.maximum.accumulate(fresh)], judge=none_or_warned())


@kind("noise")
def v_shaped_trend(rng):
    n = length(rng, 500)
    line = rng.uniform(0.03, 0.15) * np.abs(np.arange(n) - place(rng, n))
    return Case(rng.normal(line), judge=lambda _, warned: warned)


@kind("noise", cost=4)
def sparse_change_without_a_warning(rng):
    n = int(rng.integers(4200, 6000))
    X, row = rng.standard_normal((n, 1000), np.float32), place(rng, n)
    X[row:, :5] += 1
    case = Case(X, [row])
    return case._replace(judge=lambda result, warned: case.right(result, []) and not warned)


# Sparsity, length and number.


def columns_rise(rng, p, moving, size):
    n = int(rng.integers(480, 513))
    X, row = rng.standard_normal((n, p), np.float32), place(rng, n, 0.4, 0.6)
    X[row:, rng.permutation(p)[:moving]] += size
    return Case(X, [row], within=25)


@kind("search", cost=2)
def one_of_a_thousand_columns(rng):
    return columns_rise(rng, 1000, 1, 0.8)


@kind("search", cost=2)
def ten_of_a_thousand_columns(rng):
    return columns_rise(rng, 1000, 10, 0.4)


@kind("search", 0.8, cost=2)
def all_of_a_thousand_columns(rng):
    return columns_rise(rng, 1000, 1000, 0.08)


@kind("search")
def one_of_a_hundred_columns(rng):
    return columns_rise(rng, 100, 1, 0.6)


@kind("search", cost=4)
def sparse_change_in_dense_coefficients(rng):
    n = int(rng.integers(560, 760))
    X, row = rng.standard_normal((n, 100)), place(rng, n, 0.4, 0.6)
    signal = X @ rng.standard_normal(100) + after(n, row) * X[:, :3].sum(axis=1)
    return Case(X, [row], rng.normal(signal), within=25)


@kind("search", cost=4)
def small_change_in_a_close_fit(rng):
    n = int(rng.integers(560, 760))
    (X, signal), row = sparse_regression(rng, n, size=100), place(rng, n, 0.4, 0.6)
    return Case(X, [row], rng.normal(signal + 2 * after(n, row) * X[:, 0]))


@kind("search")
def step_on_a_steep_line(rng):
    n = length(rng, 500)
    time, row = np.arange(n), place(rng, n)
    return Case(time, [row], rng.normal(5 * time + 8 * after(n, row)))


@kind("search")
def jump_at_either_end(rng):
    n, rows = length(rng, 60), rng.integers(3, 5)
    row = rng.choice([rows, n - rows])
    return Case(rng.normal(20 * after(n, row)), [row], within=0)


@kind("search")
def jump_in_the_last_two_rows(rng):
    n = length(rng, 60)

    def judge(result, _):
        found = result.change_points.tolist()
        return found == [n - 2] or not found and {n - 2, n - 1} <= set(result.outliers)

    return Case(rng.normal(20 * after(n, n - 2)), judge=judge)


def bump(rng, n, rows, size):
    start = place(rng, n, 0.1, 0.9)
    x = rng.normal(size * (after(n, start) - after(n, start + rows)))
    return Case(x, [start, start + rows], within=2)


@kind("search")
def dip_of_three_rows(rng):
    return bump(rng, length(rng, 1000), 3, -8)


@kind("search", cost=4)
def short_segment_in_a_long_series(rng):
    return bump(rng, int(rng.integers(100_000, 130_000)), *rng.choice([(20, 5), (10, 20)]))


def steps(rng, n, count, jitter):
    """Steps of two noise deviations, and their rows. Without jitter they go up and down in turn."""
    places = np.arange(1, count + 1) + rng.uniform(-jitter, jitter, count)
    rows = np.round(places * n / (count + 1)).astype(int)
    moves = rng.choice([-2, 2], count) if jitter else 2 * (-1) ** np.arange(count)
    return rng.normal(np.repeat(np.cumsum([0, *moves]), np.diff([0, *rows, n]))), rows


def many_steps(rng, n, count, jitter):
    x, rows = steps(rng, n, count, jitter)
    return Case(
        x, judge=lambda result, _: dcdp.metrics.f1_score(rows, result.change_points) >= 0.97
    )


@kind("search", cost=20)
def a_thousand_uneven_steps(rng):
    return many_steps(rng, int(rng.integers(100_000, 130_000)), 1000, 0.35)


@kind("search", cost=20)
def a_thousand_even_steps(rng):
    return many_steps(rng, int(rng.integers(100_000, 130_000)), 1000, 0)


@kind("search", cost=40)
def five_thousand_steps(rng):
    return many_steps(rng, int(rng.integers(900_000, 1_040_000)), 5000, 0.35)


@kind("search", 1.0)
def exact_optimum_of_a_short_series(rng):
    x = rng.standard_normal(n := rng.integers(10, 20))
    cuts = [[a, b] for a in range(2, n - 3) for b in range(a + 2, n - 1)]
    best = min(cuts, key=lambda cut: sum(len(part) * part.var() for part in np.split(x, cut)))
    return Case(x, best, options={"n_changes": 2, "min_size": 2, "robust": False}, within=0)


# The standard signals of Fryzlewicz (Annals of Statistics, 2014), judged by the count alone. Their
# targets are the shares that PELT gets right with a penalty of 2 log n.


def signal(name, target, n, changes, levels, noise):
    def draw(rng):
        x = rng.normal(np.repeat(levels, np.diff([0, *changes, n])), noise)
        return Case(x, judge=lambda result, _: len(result.change_points) == len(changes))

    KINDS[name] = Kind(draw, "signals", target, 1)


signal(
    "blocks",
    0.54,
    2048,
    [204, 266, 307, 471, 511, 819, 901, 1331, 1556, 1597, 1658],
    [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
    10,
)
signal(
    "fms",
    0.89,
    497,
    [138, 225, 242, 299, 308, 332],
    [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16],
    0.3,
)
signal(
    "mix",
    0.38,
    560,
    [10, 20, 40, 60, 90, 120, 160, 200, 250, 300, 360, 420, 490],
    np.outer(np.arange(7, 0, -1), [1, -1]).ravel(),
    4,
)
signal("teeth10", 0.65, 140, range(10, 140, 10), np.arange(14) % 2, 0.4)
signal("stairs10", 0.9, 150, range(10, 150, 10), np.arange(1, 16), 0.3)
