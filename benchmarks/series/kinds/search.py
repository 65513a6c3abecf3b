"""Changes of any sparsity, length and number."""

import numpy as np

import dcdp_jax as dcdp

from .case import (
    Case,
    after,
    kind,
    length,
    place,
    sparse_regression,
)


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
