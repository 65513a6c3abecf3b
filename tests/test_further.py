"""The Gaussian, graph, autoregression, trend and distribution models, against slow twins."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import CHANGES, FURTHER, N, P, Sliced, autoregression, brisk_jit, changes, listed, series
from scipy.signal import lfilter
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_wine

import dcdp_jax as dcdp
from benchmarks.series import further as made
from dcdp_jax._solvers.graphical import sparse_precision
from dcdp_jax._solvers.lines import Lines
from dcdp_jax._solvers.moments import Moments
from dcdp_jax._solvers.ranges import range_join, range_table
from dcdp_jax.models import VAR

T = np.arange(N)
further = pytest.mark.parametrize("name", FURTHER)
slow = pytest.mark.slow


def noise(seed, shape=(N, P)):
    return np.random.default_rng(seed).standard_normal(shape)


def near(found, true, rows=5):
    return len(found) == len(true) and np.all(np.abs(np.subtract(found, true)) <= rows)


def test_every_range_of_moments_is_exact_beside_a_far_level():
    X = np.float32(noise(0, (44, 2)) + 1e4 * (np.arange(44) >= 20)[:, None])
    blocks = jax.vmap(Moments.of)(X.reshape(11, 4, 2), np.ones((11, 4), "f"))
    table, ends = range_table(blocks, Moments.join), np.triu_indices(12)
    joined = jax.vmap(lambda a, b: range_join(table, a, b, Moments.join))(*map(np.int32, ends))
    for a, b, size, scatter in zip(*ends, *jax.device_get(joined[::2]), strict=True):
        rows = X[4 * a : 4 * b].astype(float)
        centered = rows - rows.sum(axis=0) / max(len(rows), 1)
        assert size == len(rows)
        np.testing.assert_allclose(scatter, centered.T @ centered, rtol=1e-4, atol=0.05)


@pytest.mark.parametrize("cut", [1, 2, 17, 39])
def test_joined_lines_equal_least_squares(cut):
    t, X = np.sort(noise(1, 40)) * 30 + 1000, noise(2, (40, 2))
    fits = [np.polyfit(t[s], X[s], 1, full=True) for s in (slice(cut), slice(cut, 40), slice(40))]
    first, second = (Lines.of(t[s], X[s], np.ones(40)[s]) for s in (slice(cut), slice(cut, 40)))
    np.testing.assert_allclose(first.join(second).slope, fits[2][0][0], atol=1e-5)
    left, right, both = (fit[1] if fit[1].size else 0 for fit in fits)
    np.testing.assert_allclose(first.moves(second).sum(axis=0), both - left - right, atol=2e-3)


@pytest.mark.parametrize(("rows", "alpha"), [(12, 0.5), (200, 0.1), (200, 0.02)])
def test_the_graphical_lasso_equals_scikit_learns(rows, alpha):
    correlation = np.corrcoef((noise(0, (rows, 20)) + noise(1, (rows, 1))).T)
    exact = graphical_lasso(correlation, alpha, tol=1e-8, enet_tol=1e-10, max_iter=1000)[1]
    ours = np.asarray(jax.jit(sparse_precision)(correlation, alpha))
    np.testing.assert_allclose(ours, exact, atol=2e-3)
    assert np.mean((ours == 0) == (exact == 0)) > 0.99 and (ours == 0).any()


def test_the_graphical_lassos_derivative_equals_differences():
    correlation, alpha = np.corrcoef((noise(0, (60, 5)) + noise(1, (60, 1))).T), 0.3
    move = noise(2, (5, 5))
    move += move.T
    sides = [
        graphical_lasso(correlation + step * move, alpha, tol=1e-10, enet_tol=1e-12)[1]
        for step in (1e-4, -1e-4)
    ]
    ours = jax.jvp(
        lambda c: sparse_precision(c, alpha), (jnp.array(correlation),), (jnp.array(move),)
    )
    np.testing.assert_allclose(ours[1], (sides[0] - sides[1]) / 2e-4, atol=5e-3)


def exact_cost(name, X, a, b, lam):
    rows, m = X[a:b], b - a
    if name == "graph":
        precision = graphical_lasso(rows.T @ rows / m, lam / m**0.5, tol=1e-8, enet_tol=1e-10)[1]
        return np.sum(rows @ precision * rows) - m * np.linalg.slogdet(precision)[1]
    design = np.ones((m, 1))
    if name == "trend":
        design = np.column_stack([design, T[a:b]])
    elif name == "var":
        rows = X[(a := max(a, 2)) : b]
        design = np.column_stack([np.ones(b - a), X[a - 1 : b - 1], X[a - 2 : b - 2]])
    left = rows - design @ np.linalg.lstsq(design, rows)[0]
    if name == "trend":
        return np.sum(left**2)
    return len(left) * (P + np.linalg.slogdet(left.T @ left / len(left))[1])


@slow
@pytest.mark.parametrize("name", FURTHER)
def test_the_stages_have_the_textbook_costs_and_find_the_changes(name):
    X, lam = series(name)[0], 1.5 * (name == "graph")
    options = {"model": VAR(lags=2) if name == "var" else name, "min_size": 20}
    table = dcdp.cost_table(X, lam=lam, grid_size=8, **options)
    if name != "distribution":  # whose features have no other source
        for (i, a), (j, b) in itertools.combinations(enumerate(table.grid), 2):
            assert table.costs[i, j] == pytest.approx(exact_cost(name, X, a, b, lam), 2e-3, 0.05)
    coarse = dcdp.penalty_path(table).change_points[2]
    assert near(dcdp.refine(X, change_points=coarse, **options), CHANGES, 3)


@slow
@further
def test_other_rules_streams_and_pictures(name):
    X = series(name, seed=2)[0]
    result = dcdp.detect(pd.DataFrame(X, columns=list("abc")), model=name)
    assert changes(Sliced(X), model=name, memory_budget=1024, n_changes=2) == list(result.labels)
    assert result.to_frame(params=True).filter(like="_b").shape[1] >= 2
    fits = [line for line in result.plot().lines if line.get_label() == "_fit"]
    assert len(fits) == P and np.size(result.plot_params()) in (1, 3)
    for column, line in zip(X.T, fits, strict=True):
        drawn = line.get_ydata()[np.isfinite(line.get_ydata())]
        if name not in ("graph", "var"):
            assert np.corrcoef(drawn, column)[0, 1] > 0.8


@further
def test_units_do_not_matter(name):
    X = series(name)[0]
    assert changes(X * [1e-40, 1, 1e30] + [0, 1e9, 0], model=name) == changes(X, model=name)


@further
def test_constant_and_repeated_columns_change_nothing(name):
    X = series(name)[0][:, [0, 0, 1]]
    X[:, 2] = 7
    assert near(changes(X, model=name), CHANGES, 10)
    assert changes(np.ones((N, P)), model=name) == []


@pytest.mark.parametrize("level", [10, 1e5])
def test_a_change_in_spread_is_seen_beside_a_far_level(level):
    ids = np.searchsorted(CHANGES, T, side="right")
    for seed in range(10):
        X = noise(seed) * np.array([1, 0.1, 0.5])[ids, None] + level * (ids == 2)[:, None]
        assert near(changes(X, model="gaussian"), CHANGES, 1)


def test_the_precision_models_refusal_points_to_the_graph():
    with pytest.raises(ValueError, match='model="graph"'):
        dcdp.detect(noise(0, (100, 60)), model="precision")


@slow
def test_one_pair_among_more_columns_than_rows_is_named():
    for seed in range(5):
        X = noise(seed, (120, 70))
        X[60:, 50] = 0.95 * X[60:, 3] + 0.3 * X[60:, 50]
        result = dcdp.detect(X, model="graph")
        assert near(result.change_points, [60])
        assert result.changed_features()[0][0].tolist() == [3, 50]
    rows = X[result.change_points[0] :]
    exact = graphical_lasso(np.corrcoef(rows.T), np.sqrt(2 * np.log(70) / len(rows)), tol=1e-3)[1]
    np.testing.assert_allclose(
        result.params[1] * np.outer(*[rows.std(axis=0)] * 2), exact, atol=5e-3
    )
    assert np.mean(result.params != 0) < 0.03
    X = noise(0, (120, 70))
    X[41:53] *= 4
    assert changes(X, model="graph") == [41, 53]


@slow
@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
def test_a_shuffled_mixture_is_one_graph():
    draws = (np.random.default_rng(seed).permutation(load_wine().data) for seed in range(100))
    assert sum(bool(changes(X, model="graph")) for X in draws) <= 7


def test_a_change_in_shape_alone():
    shaped = (np.where(T[:, None] < 120, X, np.sign(X)) for X in map(noise, range(40)))
    assert sum(near(changes(X, model="distribution"), [120], 12) for X in shaped) >= 37


def test_lags_are_chosen_where_their_effects_cancel_in_the_whole():
    coefficients = np.zeros((N, 3, P, P))
    coefficients[:, 2] = 0.8 * np.where(T < 125, 1, -1)[:, None, None] * np.eye(P)
    result = dcdp.detect(autoregression(noise(0), coefficients), model="var")
    assert near(result.change_points, [125]) and result.extras["lags"].tolist() == [3, 3]
    np.testing.assert_allclose(result.params, coefficients[[0, -1]], atol=0.25)
    assert np.mean(result.params == 0) > 0.7


@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
def test_random_walks_are_one_autoregression():
    assert sum(bool(changes(noise(seed).cumsum(axis=0), model="var")) for seed in range(40)) <= 3


def test_a_bend_is_dated_where_the_lines_meet():
    vee = np.outer(abs(T - 100), [0.1, 0, 0]) + np.outer(T, [0, 300, -2])
    assert sum(near(changes(vee + noise(s), model="trend"), [100], 10) for s in range(40)) >= 36
    assert changes(vee, model="trend") == [100]


@slow
@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
def test_intervals_hold_a_faint_bend():
    results = [
        dcdp.detect(noise(s) + 0.015 * abs(T - 100)[:, None], model="trend") for s in range(60)
    ]
    low, high = np.transpose([r.confidence_intervals()[0] for r in results if len(r.gains) == 1])
    assert len(low) > 50 and np.mean((low <= 100) & (100 <= high)) >= 0.9
    assert np.median(high - low) < 60


@slow
def test_lines_are_fitted_on_the_dates():
    days = np.cumsum(np.random.default_rng(0).choice([1, 1, 1, 30], N))
    days -= days[0]
    X = noise(0) + np.outer(days, [2, 0, -1]) + 8 * (T >= 120)[:, None]
    frame = pd.DataFrame(X, pd.Timestamp("2001-01-01") + pd.to_timedelta(days, "D"))
    for result in dcdp.detect_many([frame, frame], model="trend"):
        assert result.change_points.tolist() == [120]
    exact = np.polyfit(days[120:], X[120:], 1)
    np.testing.assert_allclose([result.params[1], result.intercepts[1]], exact, atol=2e-3)
    with pytest.raises(ValueError, match="Row 5 has no date"):
        dcdp.detect(frame.set_axis(frame.index.where(T != 5)), model="trend")


@slow
@pytest.mark.parametrize("period", [12, 80.5])
def test_a_season_leaves_no_echo_of_a_step(period):
    season = 4 * np.sin(2 * np.pi * T / period) + 9 * (T % 12 == 3) * (period == 12)
    for seed in range(10):
        x = season + 0.05 * T + 12 * (T >= 130) + noise(seed, N)
        x[[20, 21, 70, 200]] = np.nan
        result = dcdp.detect(x, model="trend", seasons=period, missing="omit")
        assert result.change_points.tolist() == [130]
    assert np.std(result.extras["season"][:, 0] - season) < 0.4


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ((T / 15.0) ** 2, "smooth curve"),
        (3 * np.sin(T / 5), r"cycle of about 31.*seasons=\[31\.4"),
        (3 * np.sin(T / 5) + 8 * (T >= 100), "cycle of about 31"),
        (noise(0, N).cumsum(), 'random walk.*model="var"'),
    ],
)
def test_what_lines_do_not_fit_gets_a_warning(path, words):
    with pytest.warns(dcdp.DCDPWarning, match=words):
        dcdp.detect(noise(1) / 2 + np.outer(path, [1, 0, 0]), model="trend")


@slow
def test_a_wide_trend_answers_its_questions():
    t = np.arange(1000.0)
    X = noise(0, (1000, 700)) + 0.1 * np.maximum(t - 600, 0)[:, None]
    result = dcdp.detect(X, model="trend")
    np.testing.assert_allclose(result.params, np.repeat([[0], [0.1]], 700, axis=1), atol=0.003)
    assert len(result.to_frame(params=True)) == 2 and result.plot() is not None


def test_bad_settings_are_refused():
    for value in 0, 1.5, True, "2":
        with pytest.raises(ValueError, match="lags must"):
            VAR(value)
    with pytest.raises(ValueError, match="two cycles"):
        dcdp.detect(noise(0), model="trend", seasons=126)


@pytest.mark.parametrize("bend", [np.exp, np.cbrt, lambda x: np.exp(60 * x), lambda x: np.tanh(x)])
def test_an_increasing_map_leaves_the_distributions_changes(bend):
    X = noise(0) * np.where(T < 120, 1, 2.5)[:, None]
    plain, bent = (dcdp.detect(values, model="distribution") for values in (X, bend(X)))
    assert near(plain.change_points, [120]) and bent.change_points == plain.change_points
    np.testing.assert_allclose(bent.gains, plain.gains, rtol=1e-5)
    parts = np.split(bend(X), bent.change_points)
    exact = [np.quantile(part, [0.25, 0.5, 0.75], axis=0, method="inverted_cdf") for part in parts]
    np.testing.assert_allclose(bent.params, exact, rtol=1e-5)


@slow
@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
@pytest.mark.parametrize("p", [1, 3])
def test_a_persistent_stay_in_the_tails_is_no_new_distribution(p):
    draws = (noise(s, (1000, 1)) + 0.2 * noise(s + 99, (1000, p)) for s in range(40))
    found = [changes(lfilter([1], [1, -0.7], X, 0), model="distribution") for X in draws]
    assert sum(map(bool, found)) <= 5


@slow
def test_changes_in_dependence_alone():
    for seed in range(5):
        X, true = made.covariance(np.random.default_rng(seed), p=10)
        assert near(changes(X, model="distribution"), true, 12)
        X = noise(seed, (600, 10))
        X[300:, 3] = 0.9 * X[300:, 4] + 0.436 * X[300:, 3]
        result = dcdp.detect(X, model="distribution")
        assert near(result.change_points, [300], 20)
        assert sorted(result.changed_features(0.001)[0]) == [3, 4]


@slow
@further
def test_the_costs_gradient_is_that_of_the_loss_at_fixed_params(name):
    """The params minimise that loss, or nearly where they are sparse."""
    model = VAR(lags=1) if name == "var" else name

    def cost(X):
        fit = dcdp.segment(X, model=model, max_changes=2)
        return fit.cost, fit

    X = jnp.asarray(series(name, seed=2)[0])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        ours, fit = brisk_jit(jax.grad(cost, has_aux=True), name)(X)
    assert near(listed(fit), CHANGES, 4)
    model = dcdp._input.options.resolve_model(model, False)
    more = fit.extras.values() if name == "var" else ()
    params = fit.params if name == "distribution" else (fit.params, fit.intercepts, *more)

    def fixed(X):
        losses = jax.vmap(lambda own: model.loss(own, X, None))(params)
        return jnp.sum(losses[fit.segment_ids, T])

    assert fixed(X) == pytest.approx(float(fit.cost), 1e-4)
    exact = jax.grad(fixed)(X)
    assert jnp.linalg.norm(ours - exact) < 0.2 * jnp.linalg.norm(exact)
