"""Hard noise under every model, the warnings, and the rows that are set aside."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import CHANGES, CORE, MODELS, SLACK, N, P, series, slow_after_first
from scipy.signal import lfilter
from scipy.stats import binom, norm, rankdata

import dcdp_jax as dcdp
from benchmarks.accuracy.scenarios import answer, draw, is_right
from benchmarks.series import noise
from benchmarks.series.kinds import KINDS, autoregressive

T = np.arange(N)
# The default run takes these kinds of one column under the mean model, which share two programs.
QUICK = """louder_stretch step_beside_a_louder_stretch noise_in_proportion_to_the_level
counts_at_far_apart_rates zeros_then_noise""".split()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name, kind in KINDS.items()
        if kind.part == "noise"
    ],
)
def test_each_kind_of_noise(name):
    """It fails a kind that falls short of its target by more than chance would at 5%."""
    kind = KINDS[name]
    trials = 40 // kind.cost
    right = sum(is_right(draw(name, seed)) for seed in range(1000, 1000 + trials))
    assert right >= binom.ppf(0.05, trials, kind.target)


@dataclasses.dataclass(frozen=True)
class UnitGaussian(dcdp.models.Model):
    """A user's model that knows nothing of the noise."""

    def fit(self, X, y, weights):
        return weights @ X / weights.sum()

    def loss(self, params, X, y):
        return jnp.sum((X - params[None]) ** 2, axis=1)


@pytest.mark.parametrize(
    "name", ["mean", "regression", "smooth", pytest.param("own", marks=pytest.mark.slow)]
)
def test_a_loud_stretch_is_no_change_and_hides_none(name):
    right = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, loud = rng.standard_normal((N, P)), 1 + 7 * (T >= 180)
        if name in ("mean", "own"):
            data = (X * loud[:, None] + 2.5 * (T >= 80)[:, None],)
        else:
            data = X, rng.normal(X[:, 0] * (1 + 3 * (T >= 80)), loud)
        found = answer(*data, model=MODELS.get(name, UnitGaussian()))[0].change_points
        right += len(found) == 1 and abs(found[0] - 80) <= 5
    assert right >= 17


@pytest.mark.parametrize("name", slow_after_first(MODELS))
@pytest.mark.parametrize("size", [1e3, 1e7])
def test_a_burst_is_set_aside_under_every_model(name, size):
    X, y = series(name, 1)
    burst = [30, 31, 32]
    without = dcdp.detect(X, y, model=MODELS[name]).change_points
    X[burst, 1] = size * np.array([1, -1 if name == "mean" else 1, 1])  # three alike are a level
    result = dcdp.detect(X, y, model=MODELS[name])
    # The distribution model has a false alarm in this series, with or without the burst.
    expected = np.union1d(CHANGES, without) if name == "distribution" else CHANGES
    assert dcdp.metrics.hausdorff(expected, result.change_points) <= SLACK[name]
    wild = set(burst) & set(result.outliers)  # among ranks, the burst is only the largest values
    assert len(wild) >= (1 if name == "distribution" else 3) and len(result.outliers) <= 6


@pytest.mark.parametrize("name", ["mean", "regression"])
@pytest.mark.parametrize(("rows", "size"), [(6, 1e6), (30, -1e12)])
def test_a_run_of_fill_values_hides_no_change(name, rows, size):
    for seed in range(5):
        X, y = series(name, seed, [171])
        (X[:, 0] if y is None else y)[40 : 40 + rows] = size
        X = X - [0, 6, 6] * (T >= 171)[:, None] if y is None else X  # only that column changes
        assert np.min(np.abs(answer(X, y)[0].change_points - 171)) <= 2


def test_a_change_between_far_apart_noise_levels_is_exact():
    rates = np.repeat([2, 12, 5e8], np.diff([0, *CHANGES, N]))
    X = np.random.default_rng(0).poisson(rates[:, None], (N, P))
    assert dcdp.detect(X).change_points.tolist() == CHANGES


@pytest.mark.parametrize("shape", [0.1, 0.3, 1.0])
@pytest.mark.parametrize("name", CORE)
def test_skewed_noise_raises_few_alarms(name, shape):
    alarms = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        noise, X = rng.gamma(shape, size=(N, P)), rng.standard_normal((N, P))
        data = (X, X[:, 0] + 3 * noise[:, 0]) if name == "regression" else (noise,)
        alarms += answer(*data, model=name)[0].gains.size > 0
    assert alarms <= binom.ppf(0.99, 60, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth", "own"])
def test_skewed_noise_raises_few_alarms_under_users_models(name):
    alarms = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        noise, X = 3 * rng.gamma(0.1, size=(N, P)), rng.standard_normal((N, P))
        data = (X, X[:, 0] + noise[:, 0]) if name == "smooth" else (noise,)
        result = answer(*data, model=MODELS.get(name, UnitGaussian()))[0]
        alarms += result.gains.size > 0
    assert alarms <= binom.ppf(0.99, 60, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("poles", [[1, -0.1], [1, -0.3], [1, -0.4], [1, 0, -0.2]])
def test_mild_dependence_in_many_columns_is_no_row_of_changes(poles):
    noises = (np.random.default_rng(seed).standard_normal((100, 1000)) for seed in range(12))
    assert sum(answer(lfilter([1], poles, e, axis=0))[0].change_points.size for e in noises) <= 3


def test_a_cycle_in_one_column_raises_the_noise_of_no_other():
    X = np.random.default_rng(0).standard_normal((N, P))
    X[N // 2 :, 1] += 1
    X[:, 0] += 3 * np.sin(T * (8 * np.pi / N))
    result = answer(X)[0]
    assert np.any(abs(result.change_points - N // 2) <= 10) and 1 in np.hstack(
        result.changed_features()
    )


def test_an_idle_regression_keeps_its_grid():
    X = np.random.default_rng(0).standard_normal((N, P + 1))
    assert dcdp.detect(X[:, 1:], X[:, 0])._problem.config.plan.grid == 20


@pytest.mark.parametrize("name", CORE)
def test_ordinary_tails_are_no_outliers(name):
    results = [dcdp.detect(*series(name, seed), model=name) for seed in range(20)]
    assert sum(len(result.outliers) for result in results) <= 3


def test_outliers_are_rows_of_the_input():
    X = series("mean")[0]
    X[[5, 6]], X[[200, 40], 1] = np.nan, [40, -999]
    found = dcdp.detect(X, missing="omit").outliers
    assert found.tolist() == [40, 200] and found.dtype == np.int64
    assert dcdp.detect(X[10:], robust=False).outliers.size == 0


def frame_with(column, seed=0):
    X = np.random.default_rng(seed).standard_normal((N, P))
    return pd.DataFrame(X + np.outer(column, [0, 1, 0]), columns=["a", "b", "c"])


@pytest.mark.slow
def test_a_trend_is_named_and_its_remedy_works():
    frame = frame_with(0.2 * np.abs(T - 100))
    (warning,) = answer(frame)[1]
    assert "a trend in column 'b'." in warning and 'model="trend"' in warning
    result, warned = answer(T, frame["b"])
    assert not warned and dcdp.metrics.hausdorff([100], result.change_points) <= 10


def test_a_walk_is_named_and_its_remedy_works():
    frame = frame_with(3 * np.random.default_rng(1).standard_normal(N).cumsum())
    (warning,) = answer(frame)[1]
    assert "random walk in column 'b'." in warning and "np.diff" in warning
    assert answer(np.diff(frame, axis=0))[1] == []


def test_a_cycle_is_named_and_its_remedy_works():
    frame = frame_with(4 * np.sin(2 * np.pi * T / 57))
    (warning,) = answer(frame)[1]
    period = float(warning.split("a cycle of about ")[1].split()[0])
    assert "rows in column 'b'." in warning and abs(period - 57) < 1
    result, warned = answer(frame, seasons=[float(warning.split("seasons=[")[1].split("]")[0])])
    assert not warned and result.change_points.size == 0


def test_held_readings_are_named():
    frame = frame_with(0 * T)
    frame["c"] = frame["c"].to_numpy()[T // 4 * 4]
    (warning,) = answer(frame)[1]
    assert "column 'c' there are held readings" in warning
    assert answer(frame[["c", "a", "b"]], frame["a"] + frame_with(0 * T, 1)["a"])[1] == []


def test_other_models_name_what_drifts():
    X, y = series("regression", changes=[])
    walk = np.random.default_rng(1).standard_normal(N).cumsum()
    assert "in the residual of y" in answer(X, y + walk)[1][0]
    assert "in column 'b'" in answer(frame_with(3 * walk), model="precision")[1][0]


WAVE = np.sin(2 * np.pi * T / 50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "in_effect", "words", "added"),
    [
        (T / 15, False, ("a trend in the residual", "Add the row number"), T[:, None]),
        (3 * WAVE, False, ("rows in the residual", "Pass seasons=["), None),
        (T / 15, True, ("a trend in the effect of column 0", "row number"), T[:, None] - N / 2),
    ],
)
def test_the_remedies_for_a_regression_work(drift, in_effect, words, added):
    named = cured = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((N, P))
        carrier = X[:, :1] if in_effect else np.ones((N, 1))
        y = rng.normal(X[:, 1] + drift * carrier[:, 0])
        named += any(all(word in text for word in words) for text in answer(X, y)[1])
        if added is None:
            result, warned = answer(X, y, seasons=[50])
        else:
            result, warned = answer(np.column_stack([X, carrier * added]), y)
        cured += not warned and result.gains.size == 0
    assert named >= 6 and cured >= 9


@pytest.mark.slow
def test_a_warning_about_a_spread_has_a_remedy_that_works():
    texts = []
    for seed in range(20):
        frame = pd.DataFrame(np.random.default_rng(seed).standard_normal((500, P)))
        frame[1] *= np.exp(1.2 * np.sin(2 * np.pi * np.arange(500) / 100))
        texts += answer(frame.to_numpy(), model="precision")[1]
        steady = frame / frame.rolling(20, center=True, min_periods=1).std()
        assert answer(steady, model="precision")[0].gains.size == 0
    assert texts and all("spread of column 1" in text and "rolling" in text for text in texts)


@pytest.mark.slow
def test_brief_dependence_beside_a_change_is_not_called_a_wander():
    draws = (noise.series("mean", "ar", 500, 20, seed, True) for seed in range(1000, 1100))
    assert sum(bool(answer(*given)[1]) for given in draws) <= 3


@pytest.mark.slow
def test_very_heavy_tails_are_named_and_their_remedy_works():
    named = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.dirichlet(rng.uniform(0, 0.2, 20), 1000)
        if any("very heavy tails in column" in text for text in answer(X, model="precision")[1]):
            result, warned = answer(norm.ppf(rankdata(X, axis=0) / 1001), model="precision")
            assert not warned and result.gains.size == 0
            named += 1
    assert named
    X = np.random.default_rng(0).standard_t(1.5, (1000, 20)) * np.repeat([1, 4], 500)[:, None]
    result, warned = answer(X, model="precision")
    assert np.mean(result._outcome.engine.guard.rows[:1000] < 1) > 0.2
    assert result.gains.size == 1 and not warned  # a clear change needs no such doubt


@pytest.mark.slow
def test_persistent_gaussian_rows_that_grow_louder_are_not_called_heavy_tailed():
    for seed in range(3):
        X, _ = noise.series("precision", "ar", 1000, 100, seed, change=True)
        result, warned = answer(X, model="precision")
        assert result.change_points.tolist() == [400] and not warned


def test_surges_of_skewed_dependent_noise_are_named_and_their_remedy_works():
    logs = [0.7 * autoregressive(np.random.default_rng(seed), 0.7, 500) for seed in range(60)]
    alarms = [warned for result, warned in map(answer, np.exp(logs)) if result.gains.size]
    assert sum(not warned for warned in alarms) <= 3
    assert any("column 0 is both skewed" in text for warned in alarms for text in warned)
    assert sum(answer(x)[0].gains.size > 0 for x in logs) <= 5


@pytest.mark.parametrize("name", CORE)
def test_series_that_fit_are_seldom_warned_about(name):
    draws = [series(name, seed, CHANGES[: seed % 3]) for seed in range(60)]
    if name == "mean":
        steps = 3 * (T // 90)[:, None]
        noises = (autoregressive(np.random.default_rng(seed), 0.5, N, P) for seed in range(60))
        draws += [(noise + steps,) for noise in noises]
    assert np.mean([bool(answer(*data, model=name)[1]) for data in draws]) <= 0.05


@pytest.mark.slow
def test_wide_regression_doubts_heavy_tailed_predictors_and_no_others():
    quiet = [noise.series("regression", "t3", 200, 100, seed, False) for seed in range(60)]
    assert sum(answer(*data)[0].gains.size > 0 for data in quiet) <= 6
    # Rows on the wrong side of a first guess at a change fade. That is no sign of heavy tails.
    draws = [dcdp.datasets.regression_shift(200, 100, delta=5, noise=0, seed=s) for s in range(100)]
    assert sum(answer(data.X, data.y)[0].gains.size != 3 for data in draws) <= 2
