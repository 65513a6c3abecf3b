"""`Result.effects`, against statsmodels and against series whose changes have known sizes."""

import numpy as np
import pytest
from cases import CHANGES, EVERY_MODEL, MODELS, N, backend, by_segment, optional, series
from scipy import stats

import dcdp_jax as dcdp
from benchmarks.accuracy.scenarios import answer
from benchmarks.series.controlled import NOISES, sized
from dcdp_jax._effects.errors import student_quantile

pd, sm = optional("pandas"), optional("statsmodels.api")
T = np.arange(N)
NUMBERS = ["before", "after", "difference", "std_error", "low", "high"]


def test_students_quantiles():
    freedom = np.array([1, 2, 3.7, 10, 246, 1e5, np.inf])
    for level in 0.5, 0.95, 0.99:
        wanted = stats.t.ppf((1 + level) / 2, freedom)
        np.testing.assert_allclose(student_quantile(level, freedom), wanted, rtol=3e-3)


@pytest.mark.parametrize("name", ["mean", "trend", "regression"])
@pytest.mark.parametrize("beside", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_without_guards_it_equals_statsmodels(name, beside):
    rng, (X, y) = np.random.default_rng(1), series(name)
    X, Z, weights = X + 1000, rng.normal(5, 1, (N, 2)).cumsum(0) % 9, rng.uniform(0.5, 2, N)
    Z, weights = (Z, weights) if beside else (Z[:, :0], None)
    result = dcdp.detect(X, y, model=name, covariates=Z, weights=weights, robust=False)
    assert result.change_points.tolist() == CHANGES
    basis = {"mean": np.ones((N, 0)), "trend": T[:, None], "regression": X}[name]
    basis, table = np.column_stack([np.ones(N), basis]), result.effects(0.9)
    design, d = np.hstack([by_segment(basis, CHANGES), Z]), basis.shape[1]
    theirs = sm.WLS(X[:, 1] if y is None else y, design, 1 if weights is None else weights).fit()
    for k, change in enumerate(CHANGES):
        rows = {
            "mean": {"mean_1": [1]},
            "trend": {"level_1": [1, change], "slope_1": [0, 1]},
            "regression": {"intercept": np.eye(4)[0], "coef_0": np.eye(4)[1]},
        }[name]
        for parameter, row in rows.items():
            sides = np.zeros((2, design.shape[1]))
            sides[0, k * d : (k + 1) * d] = sides[1, (k + 1) * d : (k + 2) * d] = row
            test = theirs.t_test(sides[1] - sides[0])
            wanted = *sides @ theirs.params, *test.effect, *test.sd[0], *test.conf_int(0.1)[0]
            ours = table[(table.change == change) & (table.parameter == parameter)]
            np.testing.assert_allclose(ours[NUMBERS].to_numpy()[0], wanted, rtol=1e-4)


def test_few_predictors_get_plain_least_squares():
    X, y = series("regression")
    result = dcdp.detect(X, y)
    solved = np.linalg.lstsq(by_segment(np.column_stack([X, np.ones(N)]), CHANGES), y)[0]
    np.testing.assert_allclose(result.params, solved.reshape(3, 4)[:, :3], atol=1e-4)


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_every_model_has_a_sound_table(name):
    result = dcdp.detect(*series(name), model=MODELS[name])
    table = result.effects()
    assert table.columns.tolist() == ["change", "parameter", *NUMBERS]
    assert table.change.unique().tolist() == result.change_points.tolist()
    np.testing.assert_allclose(table.difference, table.after - table.before)
    assert (table.low < table.difference).all() and (table.difference < table.high).all()
    for _, rows in table.groupby("change"):
        clear = (rows.difference / rows.std_error).abs()
        assert clear.is_monotonic_decreasing and clear.iloc[0] > 4 and rows.parameter.is_unique
    narrow = result.effects(0.5)
    assert (narrow.high < table.high).all()


def test_deviations_and_correlations_are_those_of_the_segments():
    X, _ = series("precision")
    frame = pd.DataFrame(X * [1, 1e12, 1], pd.date_range("2024", periods=N), [*"abc"])
    result = dcdp.detect(frame, model="precision", robust=False)
    table = result.effects().query("change == 83").set_index("parameter")
    assert (table.label == frame.index[83]).all() and len(table) == 6
    for side, rows in ("before", frame[:83]), ("after", frame[83:171]):
        assert table[side]["deviation_b"] == pytest.approx(rows.b.std(), rel=1e-5)
        assert table[side]["correlation_a_b"] == pytest.approx(rows.a.corr(rows.b), abs=1e-5)
    assert result.effects(backend=backend("polars"))["label"][0] == frame.index[83]


def test_the_errors_follow_each_segments_own_noise():
    X, _ = series("mean")
    X[171:] = 10 * X[171:] + 50
    table = dcdp.detect(X).effects().groupby("change").std_error.mean()
    np.testing.assert_allclose(table, np.sqrt([1 / 83 + 1 / 88, 1 / 88 + 100 / 79]), rtol=0.2)


def test_no_change_gives_an_empty_table():
    result = dcdp.detect(series("mean", changes=[])[0])
    assert result.effects().shape == (0, 8)
    with pytest.raises(ValueError, match="level must"):
        result.effects(95)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["mean", "regression", "precision"])
def test_coverage(setting):
    for noise in NOISES:
        held = []
        for seed in range(150):
            X, y, options, truth = sized(np.random.default_rng(seed), setting, N, noise)
            result = answer(X, y, **options)[0]
            table = result.effects().set_index(["change", "parameter"])
            rows = table.loc[result.change_points[result.gains.argmax()]]
            held += [rows.low[name] <= size <= rows.high[name] for name, size in truth.items()]
        assert 0.89 <= np.mean(held) <= 0.99, noise
