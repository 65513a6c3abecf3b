"""Series in which a guard may hide, or make, what a plain method gets right."""

import numpy as np
from scipy.signal import lfilter

from .case import Case, after, kind, none_or_warned, place, says


def near(rng, n):
    """A length up to a tenth below n."""
    return int(n * rng.uniform(0.9, 1))


@kind("guards")
def far_level_under_var(rng):
    X = rng.standard_normal((n := near(rng, 500), 4))
    start, stop = place(rng, n, 0.25, 0.4), place(rng, n, 0.6, 0.75)
    X[start:stop, rng.integers(4)] += rng.uniform(200, 1000)
    return Case(X, [start, stop], options={"model": "var"})


@kind("guards")
def sharp_bend_in_a_short_line(rng):
    t = np.arange(n := near(rng, 60))
    row = place(rng, n)
    x = rng.normal(2 * t + 10 * np.maximum(t - row, 0), 0.1)
    return Case(x, [row], options={"model": "trend"})


@kind("guards")
def sharp_bend_in_one_of_four_columns(rng):
    X = rng.standard_normal((n := near(rng, 500), 4))
    row = place(rng, n)
    X[:, rng.integers(4)] += 50 * np.maximum(np.arange(n) - row, 0)
    return Case(X, [row], options={"model": "trend"})


@kind("guards", 0.8, cost=4)
def one_cluster_of_embeddings_grows(rng):
    n, centres = near(rng, 1000), rng.standard_normal((20, 384))
    row = place(rng, n, 0.5, 0.65)
    grown = rng.random(n) < 0.05 + 0.16 * after(n, row)
    X = rng.normal(centres[np.where(grown, 0, rng.integers(1, 20, n))])
    return Case(X / np.linalg.norm(X, axis=1, keepdims=True), [row], within=50)


@kind("guards")
def share_of_two_far_modes_changes(rng):
    n = near(rng, 1000)
    row = place(rng, n, 0.4, 0.7)
    lower = rng.random(n) < 0.27 + 0.63 * after(n, row)
    return Case(rng.normal(np.where(lower, 5, 353), 5), [row])


@kind("guards")
def smooth_growth(rng):
    n = near(rng, 500)
    x = rng.normal(np.exp(np.arange(n) / rng.uniform(200, 500)), 10 ** rng.uniform(-3, -2))
    return Case(x, judge=lambda result, warned: not result.gains.size and says(warned, "a trend"))


@kind("guards", 0.8)
def line_in_persistent_noise(rng):
    n = near(rng, 500)
    noise = lfilter([1], [1, -0.7, -0.2], rng.standard_normal(n + 200))[200:]
    return Case(0.01 * np.arange(n) + noise, options={"model": "trend"})


@kind("guards")
def step_under_a_monthly_cycle(rng):
    n = near(rng, 150)
    row = place(rng, n, 0.4, 0.65)
    case = Case(rng.normal(4 * np.sin(2 * np.pi * np.arange(n) / 12) + 5 * after(n, row)), [row])
    return case._replace(judge=lambda found, warned: case.right(found, []) or says(warned, "cycle"))


def frequent_steps(rng, model):
    n, spacing = near(rng, 500), rng.integers(10, 21)
    rows = np.arange(spacing, n - spacing // 2, spacing)
    X = (
        rng.standard_normal((n, 4))
        + 5 * (np.searchsorted(rows, np.arange(n), "right") % 2)[:, None]
    )
    case = Case(X, rows, options={"model": model}, within=2)
    causes = "too close together", "so frequent", "a cycle"
    return case._replace(judge=lambda found, warned: case.right(found, []) or says(warned, *causes))


@kind("guards")
def frequent_steps_under_gaussian(rng):
    return frequent_steps(rng, "gaussian")


@kind("guards")
def frequent_steps_under_distribution(rng):
    return frequent_steps(rng, "distribution")


@kind("guards", cost=2)
def clustered_volatility(rng):
    X, variance = rng.standard_normal((near(rng, 1257) + 200, 6)), np.ones(6)
    for row in X:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.08 * row**2 + 0.9 * variance
    return Case(X[200:], options={"model": "precision"}, judge=none_or_warned("volatility"))


@kind("guards")
def bell_turns_into_two_spikes(rng):
    n = near(rng, 700)
    row = place(rng, n, 0.45, 0.65)
    x = np.r_[rng.standard_normal(row), rng.normal(rng.choice([-1, 1], n - row), 0.1)]
    return Case(x, [row], options={"model": "distribution"}, within=15)
