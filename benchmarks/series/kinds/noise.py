"""Noise that is not white, Gaussian and even."""

import numpy as np

from .case import (
    PRECISION,
    Case,
    after,
    autoregressive,
    kind,
    length,
    loudness,
    none_or_warned,
    place,
    says,
    sparse_regression,
)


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


@kind("noise", cost=2)
def louder_stretch_in_regression(rng):
    n = int(rng.integers(520, 760))
    X, signal = sparse_regression(rng, n, rng.choice([10, 100]))
    return Case(X, y=rng.normal(signal, loudness(rng, n, rng.uniform(3, 6))))


def with_burst(rng, values):
    """Add a step of 4 and a burst of wild rows. The judge lets the burst be a segment or not."""
    n = len(values)
    row, first = place(rng, n, 0.55, 0.8), place(rng, n, 0.1, 0.4)
    values += 4 * after(n, row)
    wild, stop = rng.choice([50, -999, 1e6]), first + rng.integers(3, 5)
    values[first:stop] = wild
    answers = Case(values, [row]), Case(values, [first, stop, row])
    return lambda *seen: any(case.right(*seen) for case in answers)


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


@kind("noise", cost=2)
def skew_in_a_thousand_columns(rng):
    return Case(rng.gamma(rng.uniform(0.7, 2), size=(length(rng, 1000), 1000)))


@kind("noise", cost=4)
def heavy_tails_in_thousands_of_columns(rng):
    return Case(rng.standard_t(rng.uniform(4, 6), (length(rng, 500), 8000)))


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
    return Case(rng.normal(0.3 * autoregressive(rng, 0.95, n)), judge=none_or_warned("slow wander"))


@kind("noise")
def cycle(rng):
    n = length(rng, 500)
    turns = np.arange(n) / rng.uniform(30, 140) + rng.random()
    return Case(rng.normal(3 * np.sin(2 * np.pi * turns)), judge=none_or_warned("cycle"))


@kind("noise")
def held_readings(rng):
    n = length(rng, 500)
    fresh = np.arange(n) * (rng.random(n) > rng.uniform(0.6, 0.8))
    return Case(
        rng.standard_normal(n)[np.maximum.accumulate(fresh)], judge=none_or_warned("held readings")
    )


@kind("noise")
def v_shaped_trend(rng):
    n = length(rng, 500)
    line = rng.uniform(0.03, 0.15) * np.abs(np.arange(n) - place(rng, n))
    return Case(rng.normal(line), judge=lambda _, warned: says(warned, "a trend"))


@kind("noise", cost=4)
def sparse_change_without_a_warning(rng):
    n = int(rng.integers(4200, 6000))
    X, row = rng.standard_normal((n, 1000), np.float32), place(rng, n)
    X[row:, :5] += 1
    case = Case(X, [row])
    return case._replace(judge=lambda result, warned: case.right(result, []) and not warned)
