"""Things that do not change, and rows of unequal worth."""

import numpy as np
import pandas as pd

from .case import Case, after, autoregressive, kind, length, place

PART = "effects"
YEAR = 365.25
TREND = {"model": "trend"}


def pattern(rng, period, size):
    """One value for each phase, with a mean of 0 and this deviation."""
    values = rng.standard_normal(period)
    return size * (values - values.mean()) / values.std()


def wave(rng, t, period, size):
    return size * np.sin(2 * np.pi * t / period + rng.uniform(0, 2 * np.pi))


def weekly(rng, n=1000):
    """A line, a weekly pattern of 4 deviations, and noise."""
    t = np.arange(n)
    return 0.01 * t + pattern(rng, 7, 4)[t % 7] + rng.standard_normal(n)


def trials(rng, n):
    """About 20 for each row, from 1 to hundreds."""
    return np.maximum(np.round(rng.lognormal(np.log(20), 1.2, n)), 1).astype(int)


def covariates(rng, n, count):
    """Quick, slow, wandering and rare ones in turn, on scales of their own."""
    makers = (
        lambda: rng.standard_normal(n),
        lambda: autoregressive(rng, 0.9, n) / 2,
        lambda: 1.0 * (rng.random(n) < 0.03),
        lambda: np.cumsum(rng.standard_normal(n)) / np.sqrt(n) * 2,
    )
    return np.column_stack([makers[k % 4]() for k in range(count)])


@kind(PART)
def week_and_year(rng):
    x = weekly(rng) + wave(rng, np.arange(1000), YEAR, 5) + 3 * after(1000, 600)
    return Case(x, [600], options=TREND | {"seasons": [7, YEAR]})


@kind(PART)
def step_in_two_years(rng):
    t = np.arange(731)
    x = 0.02 * t + 5 * np.sin(2 * np.pi * t / YEAR) + 5 * (t >= 110) + rng.standard_normal(731)
    return Case(x, [110], options=TREND | {"seasons": [YEAR]})


@kind(PART)
def week_with_missing_dates(rng):
    x = pd.Series(weekly(rng) + 3 * after(1000, 600), pd.date_range("2021", periods=1000))
    x = x.drop(x.index[rng.choice(1000, 5, replace=False)])
    change = np.sum(x.index < x.index[0].replace(day=1) + pd.Timedelta(days=600))
    seasons = [["7D"], [7]][rng.integers(2)]

    def judge(result, warned):
        return not warned and Case(x, [change]).right(result, warned)

    return Case(x, [change], options=TREND | {"seasons": seasons}, judge=judge)


@kind(PART)
def week_that_changes(rng):
    t = np.arange(1000)
    x = weekly(rng) + (t >= 800) * np.where(t % 7 > 4, -5, 2)

    def judge(result, warned):
        told = any("changes its pattern" in str(text) for text in warned)
        return told or Case(x, [800]).right(result, warned)

    return Case(x, [800], options=TREND | {"seasons": [7]}, judge=judge)


def _shares(rng, model):
    counts = trials(rng, 120)
    shares = rng.binomial(counts, 0.1 + 0.06 * after(120, 70)) / counts
    return Case(shares, [70], options={"model": model, "weights": counts}, within=10)


@kind(PART, target=0.8)
def shares_as_means(rng):
    return _shares(rng, "mean")


@kind(PART, target=0.8)
def shares_as_chances(rng):
    return _shares(rng, "logistic")


@kind(PART)
def exposure_triples(rng):
    exposure = rng.uniform(1, 20) * (1 + 2 * after(100, 60))
    options = {"model": "poisson", "weights": exposure}
    return Case(rng.poisson(exposure) / exposure, options=options)


@kind(PART)
def parabola(rng):
    x = rng.uniform(0.1, 0.9, 201)
    y = 6 * x - 4 * x**2 + 2 * after(201, 100) + 0.25 * rng.standard_normal(201)

    def judge(result, warned):
        return Case(x, [100]).right(result, warned) and np.allclose(result.params, [6, -4], atol=2)

    return Case(np.column_stack([x, x**2]), [100], y, judge=judge)


@kind(PART)
def two_exact_lines(rng):
    x, (level, slope) = np.arange(15.0), rng.normal(0, 2, 2)
    turn = rng.choice([-1, 1]) * rng.uniform(0.5, 4)
    return Case(x, [5.5], level + slope * x + turn * np.maximum(x - 5, 0), within=0.5)


@kind(PART)
def uneven_index(rng):
    n = length(rng, 250)
    x, row = np.cumsum(rng.lognormal(0, 1, n)), place(rng, n)
    values = 0.3 * np.abs(x - x[row]) + rng.standard_normal(n)
    return Case(pd.Series(values, x), [row], options=TREND)


@kind(PART)
def two_runs_a_day_apart(rng):
    n = length(rng, 500)
    t, row = np.arange(n), place(rng, n, *[(0.15, 0.35), (0.65, 0.85)][rng.integers(2)])
    times = pd.Timestamp("2024") + pd.to_timedelta(10 * t + 86_400_000 * (t >= n // 2), "ms")
    return Case(pd.Series(4 * after(n, row) + rng.standard_normal(n), times), [row], options=TREND)


@kind(PART)
def step_among_covariates(rng):
    n = length(rng, 500)
    Z, row = covariates(rng, n, 12), place(rng, n)
    x = Z @ rng.normal(0, 2, 12) + 3 * after(n, row) + rng.standard_normal(n)
    return Case(x, [row], options={"covariates": Z})


@kind(PART)
def many_steps_among_seasons(rng):
    n, count = 1000, rng.choice([4, 10, 30])
    t, Z = np.arange(n), covariates(rng, n, 8)
    rows = ((np.arange(1, count + 1) + rng.uniform(-0.3, 0.3, count)) * n / (count + 1)).astype(int)
    sizes = rng.choice([-1, 1], count) * rng.uniform(1, 2, count) * rng.choice([5, 50])
    x = weekly(rng) - 0.01 * t + wave(rng, t, YEAR, 3) + Z @ rng.standard_normal(8)
    options = {"covariates": Z, "seasons": [7, YEAR]}
    return Case(x + (t[:, None] >= rows) @ sizes, rows, options=options, within=5)
