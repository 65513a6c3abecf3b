"""The stages against brute force, float64 NumPy and scikit-learn."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import CHANGES, CORE, N, P, series, x64
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import dcdp_jax as dcdp
from dcdp_jax._solvers import lasso
from dcdp_jax._solvers.arrays import running_sum
from dcdp_jax._solvers.loops import tracing


def expected_costs(model, X, y, table, lam, min_size):
    costs = np.full(table.costs.shape, np.inf)
    for (i, a), (j, b) in itertools.combinations(enumerate(table.grid), 2):
        if b - a >= min_size:
            costs[i, j] = reference.cost(model, X[a:b], None if y is None else y[a:b], lam)
    return costs


def random_table(seed):
    rng = np.random.default_rng(seed)
    costs = np.triu(rng.uniform(0, 3, (9, 9)) * np.abs(np.arange(9) - np.arange(9)[:, None]) ** 1.3)
    costs[(costs == 0) | (rng.random((9, 9)) < 0.15)] = np.inf
    costs[0, 8] = 40.0
    return dcdp.CostTable(np.arange(9) * 10, costs, True)


@pytest.mark.parametrize("model", CORE)
def test_pair_costs_equal_the_reference(model):
    X, y = series(model)
    table = dcdp.cost_table(X, y, model=model, lam=2.5, grid_size=10, min_size=30)
    assert table.grid.tolist() == [i * N // 11 for i in range(12)]
    np.testing.assert_allclose(table.costs, expected_costs(model, X, y, table, 2.5, 30), rtol=2e-4)


def test_lasso_costs_with_more_columns_than_rows_in_small_batches():
    X, y, *_ = dcdp.datasets.regression_shift(90, 60, delta=1, seed=1)
    table = dcdp.cost_table(X, y + 7, lam=3.0, grid_size=5, min_size=10, memory_budget=20_000)
    assert table.converged
    np.testing.assert_allclose(table.costs, expected_costs("lasso", X, y, table, 3, 10), rtol=2e-3)


def test_short_intervals_stay_accurate_late_in_a_long_series():
    X = np.random.default_rng(0).normal(np.repeat([0, 30], 150_000))[:, None]
    table = dcdp.cost_table(X, grid_size=40, min_size=1)
    np.testing.assert_allclose(table.costs, expected_costs("mean", X, None, table, 0, 1), rtol=2e-3)


@pytest.mark.parametrize("model", ["logistic", "poisson"])
def test_smooth_costs_equal_scikit_learn(model):
    X, y = series(model, changes=[])
    table = dcdp.cost_table(X, y, model=model, grid_size=1)
    peer = LogisticRegression(C=1e9, tol=1e-9) if model == "logistic" else PoissonRegressor(alpha=0)
    eta = X @ peer.fit(X, y).coef_.ravel() + peer.intercept_
    deviance = np.logaddexp(0, eta) - y * eta
    if model == "poisson":
        deviance = np.exp(eta) - y + y * (np.log(np.maximum(y, 1)) - eta)
    np.testing.assert_allclose(table.costs[0, 2], 2 * deviance.sum(), rtol=1e-4)


def test_smooth_model_with_l1_equals_the_lasso():
    X, y = series("regression")
    model = dcdp.models.Smooth(lambda b, x, y: (y - x @ b) ** 2, jnp.zeros, l1=20.0)
    smooth = dcdp.cost_table(X, y, model=model, grid_size=4)
    plain = dcdp.cost_table(X, y, model=dcdp.models.Regression(False), lam=20.0, grid_size=4)
    np.testing.assert_allclose(smooth.costs, plain.costs, rtol=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_programs_equal_brute_force(seed):
    table, gamma = random_table(seed), seed / 3
    partitions = list(reference.every_partition(table.costs))
    best = min(partitions, key=lambda cut: cut[1] + gamma * len(cut[0]))[0]
    assert dcdp.divide(table, gamma).tolist() == table.grid[best].tolist()

    path = dcdp.penalty_path(table, max_changes=7)
    for count, points, (low, high) in zip(
        path.counts, path.change_points, path.gamma_ranges, strict=True
    ):
        inner, total = min((cut for cut in partitions if len(cut[0]) == count), key=lambda c: c[1])
        assert points.tolist() == table.grid[inner].tolist()
        assert path.costs[count] == pytest.approx(total - 40, abs=1e-4)
        assert (low < gamma < high) == (count == len(best)) or gamma == 0


@pytest.mark.parametrize("sides", [1, 2])
def test_group_lasso_meets_its_optimality_conditions(sides):
    rng = np.random.default_rng(sides)
    X = rng.standard_normal((sides, 30, 50)) + rng.standard_normal((sides, 30, 1))
    y = X[..., :3].sum(axis=-1) + rng.standard_normal((sides, 30))
    gram, linear = X.transpose(0, 2, 1) @ X, np.einsum("sti,st->si", X, y)
    problem = lasso.Quadratic(
        lambda b: jnp.einsum("sij,sj->si", gram, b), jnp.array(linear), jnp.einsum("sii->si", gram)
    )
    with tracing():
        point, _, converged = lasso.group_lasso(problem, 25.0, 1e-9)
    point = np.asarray(point, float)
    pull, length = (
        2 * (linear - np.einsum("sij,sj->si", gram, point)),
        np.linalg.norm(point, axis=0),
    )
    active = length > 0
    assert converged and 3 <= active.sum() < 40
    np.testing.assert_allclose(pull[:, active], 25 * point[:, active] / length[active], atol=0.01)
    assert np.all(np.linalg.norm(pull[:, ~active], axis=0) <= 25.01)


def test_a_solver_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setenv("DCDP_CACHE", "off")
    monkeypatch.setattr(lasso, "_LIMIT", 6)
    X, y, *_ = dcdp.datasets.regression_shift(60, 41, seed=0)
    with pytest.warns(dcdp.DCDPWarning, match="did not converge"):
        assert not dcdp.cost_table(X, y, lam=0.1, grid_size=2).converged


@pytest.mark.parametrize("model", CORE)
def test_refinement_equals_plain_loops(model):
    """Weak changes, so that the answer depends on every detail; step 1 tries every split here."""
    chosen = dcdp.models.Regression(intercept=False) if model == "regression" else model
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, odd = rng.standard_normal((60, P)), np.arange(60) // 20 % 2
        y = X[:, 0] * (2 * odd - 1) + rng.standard_normal(60) if model == "regression" else None
        X = {"mean": X + odd[:, None], "precision": X * (1 + odd[:, None])}.get(model, X)
        found = dcdp.refine(X, y, change_points=[18, 41], model=chosen, zeta=2.0, min_size=11)
        assert found.tolist() == reference.refine(model, X, y, [18, 41], 2.0, 11)


@pytest.mark.parametrize("model", CORE)
@pytest.mark.slow
def test_cross_validation_feeds_the_stages(model):
    X, y = series(model)
    chosen = dcdp.cross_validate(X, y, model=model, grid_size=10)
    assert chosen.scores.shape == (len(chosen.gammas), len(chosen.zetas), len(chosen.lams))
    assert chosen.scores[chosen.gammas == chosen.gamma].min() == chosen.scores.min() < 0
    assert set(CHANGES) <= set(chosen.change_points.tolist())


def test_cross_validation_scores_equal_plain_loops():
    X, _ = series("mean")
    chosen = dcdp.cross_validate(X, gammas=[1000, 1e9], zetas=[0], lams=[0], grid_size=10)
    parts = [(X[a:b], np.arange(a, b) % 2 == 0) for a, b in itertools.pairwise([0, *CHANGES, N])]
    split = sum(((rows[~even] - rows[even].mean(0)) ** 2).sum() for rows, even in parts)
    whole = ((X[1::2] - X[::2].mean(0)) ** 2).sum()
    np.testing.assert_allclose(chosen.scores.ravel(), [split - whole, 0], rtol=1e-4, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("model", CORE)
def test_float32_agrees_with_float64(model):
    X, y = series(model)
    single = dcdp.detect(X, y, model=model)
    params = single.params
    with x64():
        double = dcdp.detect(X, y, model=model)
        assert double._outcome.gains.dtype == np.float64
        np.testing.assert_allclose(params, double.params, rtol=1e-3, atol=1e-5)
    np.testing.assert_array_equal(single.change_points, double.change_points)
    np.testing.assert_allclose(single.gains, double.gains, rtol=5e-3)


@pytest.mark.parametrize("shape", [(1,), (32,), (33, 1), (1500,), (70, 2, 3)])
def test_running_sum(shape):
    values = np.random.default_rng(0).integers(-9, 9, shape).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(running_sum)(values), values.cumsum(axis=0))
