"""The default penalty under real noise, and the other ways to set the count."""

import numpy as np
import pytest
from cases import CHANGES, CORE, N, P, changes, series, slow_after_first
from scipy.signal import lfilter

import dcdp_jax as dcdp

core = pytest.mark.parametrize("model", CORE)


def noise(kind, rng, shape):
    if kind == "ar":
        return lfilter([1], [1, -0.7], rng.standard_normal(shape), axis=0)
    if kind == "t3":
        return rng.standard_t(3, shape)
    return np.sqrt(0.6) * rng.standard_normal((shape[0], 1)) + np.sqrt(0.4) * rng.standard_normal(
        shape
    )


def quiet(model, kind, seed):
    rng = np.random.default_rng(seed)
    X = noise(kind, rng, (N, P))
    return X, X[:, 0] + noise(kind, rng, (N, 1))[:, 0] if model == "regression" else None


@core
@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
@pytest.mark.parametrize("kind", ["ar", "t3", "factor"])
def test_real_noise_raises_few_alarms_and_hides_no_clear_change(model, kind):
    assert sum(bool(changes(*quiet(model, kind, seed), model=model)) for seed in range(80)) <= 12
    X, y = quiet(model, kind, 0)
    if model == "regression":
        y[100:] += 5 * X[100:, 1]
    else:
        X[100:] = X[100:] + 5 if model == "mean" else X[100:] * 4
    found = np.array(changes(X, y, model=model))
    assert len(found) <= 2 and np.abs(found - 100).min() <= 5


@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
def test_guards_can_be_turned_off():
    assert len(changes(*quiet("mean", "ar", 0), robust=False)) > 3
    assert changes(*series("mean"), robust=False) == CHANGES


@pytest.mark.slow
def test_a_common_factor_does_not_hide_a_sparse_change():
    X = noise("factor", np.random.default_rng(0), (200, 20))
    X[120:, 3] += 1.5
    result = dcdp.detect(X)
    assert dcdp.metrics.hausdorff([120], result.change_points) <= 3
    assert result.changed_features()[0].tolist() == [3]


@pytest.mark.slow
def test_a_strong_segment_far_shorter_than_a_grid_cell():
    for start in (1003, 2047, 3099, 4020):
        X = np.random.default_rng(start).standard_normal((6000, 20))
        X[start : start + 6] += 4
        assert changes(X) == [start, start + 6]


def test_false_alarm_sets_the_rate():
    def rate(level):
        return np.mean(
            [bool(changes(*series("mean", s, []), false_alarm=level)) for s in range(200)]
        )

    assert rate(0.002) <= 0.01 and 0.08 <= rate(0.4) <= 0.4


@pytest.mark.parametrize("model", slow_after_first(CORE))
def test_n_changes_is_exact(model):
    for count in range(6):
        found = changes(*series(model), model=model, n_changes=count)
        assert len(found) == count
        assert set(found) <= set(CHANGES) or set(CHANGES) <= set(found)


@pytest.mark.parametrize("model", slow_after_first(CORE))
def test_forced_changes_in_noise_are_not_significant(model):
    forced = [dcdp.detect(*series(model, s, []), model=model, n_changes=1) for s in range(100)]
    p = np.concatenate([result.p_values() for result in forced])
    assert np.mean(p < 0.05) <= 0.08 and np.mean(p < 0.9) > 0.1


@pytest.mark.parametrize("model", slow_after_first(CORE))
def test_cross_validated_penalty(model):
    found = changes(*series(model), model=model, penalty="cv")
    assert found == CHANGES


@pytest.mark.filterwarnings("ignore:The changes lie too close")
@pytest.mark.slow
def test_each_range_of_the_path_selects_its_count():
    X, _ = series("mean")
    path = dcdp.penalty_path(X, grid_size=40)
    selectable = np.flatnonzero(path.gamma_ranges[:, 0] > 0)
    assert len(selectable) >= 4
    for count in selectable:
        low, high = path.gamma_ranges[count]
        assert (
            changes(X, penalty=min((low + high) / 2, 2 * low), grid_size=40)
            == path.change_points[count].tolist()
        )
    assert path.change_points[4].tolist() == changes(X, n_changes=4, grid_size=40)
    assert changes(X, penalty=dcdp.detect(X).penalty) == CHANGES


@pytest.mark.slow
def test_many_changes_are_found_unless_the_given_grid_is_too_coarse():
    X, _, truth, _ = dcdp.datasets.mean_shift(6000, 20, delta=3, n_changes=150, seed=0)
    result = dcdp.detect(X)
    assert result.change_points.tolist() == truth.tolist()
    with pytest.warns(dcdp.DCDPWarning, match="Raise grid_size. It is 128 now"):
        dcdp.detect(X, grid_size=128)
