"""Rows that stand for unequal numbers of observations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHANGES, MODELS, N, P, brisk_jit, by_segment, optional, series, slow_after_first

import dcdp_jax as dcdp
from benchmarks.series.kinds.effects import trials

pd = optional("pandas")
T = np.arange(N)
COUNTS = trials(np.random.default_rng(3), N) * np.where(T < 40, 1, 10)
NOISE = np.random.default_rng(4).standard_normal((N, P)) / np.sqrt(COUNTS)[:, None]
STEPS = np.searchsorted(CHANGES, T, side="right")[:, None] % 2


@pytest.mark.parametrize("name", slow_after_first(["mean", "trend", "regression"]))
def test_the_fit_is_weighted_least_squares_and_more_weight_is_no_change(name):
    X = series("mean", changes=[])[0] + 3
    basis = {"mean": np.ones((N, 0)), "trend": T[:, None], "regression": X}[name]
    basis = np.column_stack([basis, np.ones(N)])
    for size, changes in (0, []), (3, CHANGES):
        values = NOISE + size * STEPS
        data = (X, values[:, 0]) if name == "regression" else (values,)
        result = dcdp.detect(*data, model=name, weights=COUNTS)
        assert result.change_points.tolist() == changes and not result.outliers.size
    root = np.sqrt(COUNTS)[:, None]
    solved = np.linalg.lstsq(root * by_segment(basis, CHANGES), root * values)[0]
    solved = solved.reshape(3, -1, P)
    wanted = solved[:, :-1, 0] if name == "regression" else solved[:, 0]
    np.testing.assert_allclose(result.params, wanted, atol=1e-4)
    scaled = dcdp.detect(*data, model=name, weights=COUNTS * 1e-7)
    np.testing.assert_allclose(scaled.gains, result.gains, rtol=1e-2)


@pytest.mark.parametrize("name", ["precision", "gaussian", "graph"])
def test_a_covariance_is_that_of_a_row_of_average_weight(name):
    assert not dcdp.detect(NOISE + 50, model=name, weights=COUNTS).change_points.size
    X = NOISE * 8.0**STEPS + 50
    result = dcdp.detect(X, model=name, weights=COUNTS)
    assert np.abs(result.change_points - CHANGES).max() <= 1
    first = slice(result.change_points[0])
    np.testing.assert_allclose(result.intercepts[0], np.average(X[first], 0, COUNTS[first]), 1e-4)
    left = (X[first] - result.intercepts[0]) * np.sqrt(COUNTS[first, None] / COUNTS.mean())
    np.testing.assert_allclose(np.diag(np.linalg.inv(result.params[0])), left.var(axis=0), 1e-2)
    assert result.plot() is not None


def test_rows_of_no_weight_are_left_out_and_keep_their_numbers():
    X, weights = series("mean")[0], np.where(T % 10 == 5, 0, 1.0)
    X[5::30], X[15::30], X[25::30] = np.nan, np.inf, 1e9
    frame = pd.DataFrame(X).assign(count=weights)
    result = dcdp.detect(frame, weights="count")
    assert result.change_points.tolist() == CHANGES and len(result.segment_ids) == N
    np.testing.assert_allclose(result.params[0], X[:83][weights[:83] > 0].mean(axis=0), atol=1e-5)
    X[7, 1] = np.nan
    with pytest.raises(ValueError, match="missing value .* row 7, column 1"):
        dcdp.detect(X, weights=weights)


def test_a_wild_heavy_row_is_set_aside():
    X, heavy = NOISE + 3 * STEPS, int(np.argmax(COUNTS))
    X[heavy] += 40 / np.sqrt(COUNTS[heavy])
    result = dcdp.detect(X, weights=COUNTS)
    assert result.change_points.tolist() == CHANGES and result.outliers.tolist() == [heavy]
    assert result.plot() is not None


@pytest.mark.slow
@pytest.mark.parametrize("exposure", [1e-3, 1, 1e6])
def test_a_rate_needs_no_predictors(exposure):
    exposures = exposure * COUNTS
    rates = np.random.default_rng(0).poisson(COUNTS * 0.2 * 3.0 ** STEPS[:, 0]) / exposures
    result = dcdp.detect(rates, model="poisson", weights=exposures)
    assert np.abs(result.change_points - CHANGES).max() <= 1 and result.params.shape == (3, 0)
    np.testing.assert_allclose(np.exp(result.intercepts) * exposure, [0.2, 0.6, 0.2], rtol=0.1)
    assert result.effects().parameter.tolist() == ["intercept"] * 2
    assert result.to_frame(params=True).columns[-1] == "intercept" and result.plot() is not None


@pytest.mark.slow
def test_a_users_model_gets_them_as_a_likelihood_would():
    rng = np.random.default_rng(0)
    X = rng.gamma(COUNTS[:, None], 1.5**STEPS / COUNTS[:, None], (N, P))
    result = dcdp.detect(X, model=MODELS["custom"], weights=COUNTS)
    assert result.change_points.tolist() == CHANGES
    np.testing.assert_allclose(result.params["scale"][0], np.average(X[:83], 0, COUNTS[:83]), 1e-5)


@pytest.mark.parametrize(
    ("weights", "options", "words"),
    [
        (np.where(T == 9, np.nan, 1), {}, "row 9 is missing"),
        (np.where(T == 9, np.nan, 1), {"missing": "omit"}, "row 9 is missing"),
        (np.where(T == 9, -1, 1), {}, "row 9 is negative"),
        (0 * T, {}, "All weights are 0"),
        (T[1:], {}, "one value for each of the 250 rows"),
        (2.0, {}, "one value for each"),
        (NOISE**2, {}, "one value for each"),
        (COUNTS, {"model": "var"}, "VAR model takes no weights"),
        (COUNTS, {"model": "distribution"}, "takes no weights"),
    ],
)
def test_misuse_gets_one_clear_error(weights, options, words):
    with pytest.raises(ValueError, match=words):
        dcdp.detect(NOISE, weights=weights, **options)


@pytest.mark.slow
def test_a_member_that_fails_leaves_a_shared_gradient_alone():
    X, weights = np.float32([NOISE + 3 * STEPS] * 4), np.float32([COUNTS] * 4)
    weights[1], weights[2, 9], X[3, 9, 0] = 0, np.nan, np.nan

    def loss(tilt):
        def search(X, weights):
            return dcdp.segment(X + tilt * T[:, None] / N, weights=weights, max_changes=2)

        fits = jax.vmap(search)(X, weights)
        return jnp.where(fits.status == 0, fits.cost, 0).sum(), fits

    gradient, fits = brisk_jit(jax.grad(loss, has_aux=True), None)(0.01)
    assert fits.status.tolist() == [0, 2, 2, 1]
    left = X[0] + 0.01 * T[:, None] / N - fits.params[0][fits.segment_ids[0]]
    assert float(gradient) == pytest.approx(2 * float(np.sum(COUNTS * T / N @ left)), rel=1e-2)
