"""What every model must do."""

import cases
import jax
import numpy as np
import pytest
from cases import CHANGES, CORE, EVERY_MODEL, N, changes, series

import dcdp_jax as dcdp
from benchmarks.accuracy.scenarios import answer
from dcdp_jax._calls import scripts

MODELS, SLACK = (
    cases.MODELS | {"documented": cases.documented_model()},
    cases.SLACK | {"documented": 0},
)
every_model = pytest.mark.parametrize("name", [*EVERY_MODEL, "documented"])


@every_model
def test_strong_changes_off_the_grid_are_found_once(name):
    strays = 0  # changes far from both are false alarms; distribution has them in 5% of series
    for seed in range(40 if name == "distribution" else 5):
        found = changes(*series(name, seed), model=MODELS[name])
        close = [point for point in found if min(abs(point - true) for true in CHANGES) < 30]
        assert len(close) == 2 and dcdp.metrics.hausdorff(CHANGES, close) <= SLACK[name]
        strays += close != found
    assert strays <= 3 * (name == "distribution")


@every_model
def test_false_alarms_are_rare(name):
    answers = [answer(*series(name, seed, []), model=MODELS[name]) for seed in range(100)]
    assert sum(bool(result.gains.size or warned) for result, warned in answers) <= 9


@every_model
@pytest.mark.filterwarnings("ignore:There is .*a (curve|slow wander)")
def test_min_size_holds(name):
    """The segment that it may not fit can pass for a drift."""
    found = changes(*series(name, 0, [120, 130]), model=MODELS[name], min_size=40)
    assert np.diff([0, *found, N]).min() >= 40


@every_model
def test_calls_repeat_and_leave_the_input_alone(name, monkeypatch):
    monkeypatch.setattr(scripts, "QUICK_SECONDS", np.inf)  # optimised programs round differently
    X, y = series(name)
    before = X.copy()
    X.flags.writeable = False
    results = [dcdp.detect(X, y, model=MODELS[name]) for _ in range(100 if name in CORE else 5)]
    assert len({(r.change_points.tobytes(), r.gains.tobytes()) for r in results}) == 1
    np.testing.assert_array_equal(X, before)


@every_model
def test_params_fit_each_segment_as_well_as_the_models_own_fit(name):
    X, y = series(name)
    result = dcdp.detect(X, y, model=MODELS[name])
    model, inside = result.model, (np.arange(N) < result.change_points[0]).astype(np.float32)
    first = jax.tree.map(lambda a: a[0], result.params)
    if name == "var":
        model = dcdp.models.VAR(lags=len(first))
        first = first, result.intercepts[0], result.extras["covariance"][0], len(first)
    elif name in ("trend", "precision", "gaussian", "graph"):
        first = first, result.intercepts[0]
    elif result.intercepts is not None:
        first = np.append(first, result.intercepts[0])
    X, y = jax.device_put((X, y))
    ours, best = (
        inside @ np.asarray(model.loss(q, X, y)) for q in (first, model.fit(X, y, inside))
    )
    idle = 6 if name == "var" else 2  # coefficients that a sparse fit may drop
    assert best - 0.05 <= ours <= best + 3 * idle


@every_model
def test_inference_has_one_entry_per_change(name):
    result = dcdp.detect(*series(name), model=MODELS[name])
    intervals, chances = result.confidence_intervals(0.99), result.p_values()
    moved = result.changed_features()
    assert len(intervals) == len(chances) == len(moved) == len(result.change_points)
    true = [np.argmin(np.abs(result.change_points - row)) for row in CHANGES]  # without strays
    low, high = intervals[true].T
    widest = 2 + (10 if name == "var" else 6) * SLACK[name]  # its steps come in runs
    assert np.all((low <= CHANGES) & (CHANGES <= high) & (high - low <= widest))
    assert chances[true].max() < 1e-4 and all(len(moved[k]) > 0 for k in true)


@every_model
def test_missing_rows_keep_their_indices(name):
    X, y = series(name)
    X[[3, 40, 41, 100, 200]] = np.nan
    with pytest.raises(ValueError, match=r'row 3, column 0.*missing="omit"'):
        dcdp.detect(X, y, model=MODELS[name])
    found = changes(X, y, model=MODELS[name], missing="omit")
    assert dcdp.metrics.hausdorff(CHANGES, found) <= SLACK[name]


@pytest.mark.slow
def test_the_documented_model_agrees_with_its_slow_twin_on_a_long_series():
    X = np.random.default_rng(0).exponential(np.repeat([1, 1.3, 1], 7000)[:, None], (21_000, 3))
    fast, slow = (dcdp.detect(X, model=MODELS[name]) for name in ("documented", "custom"))
    assert (
        len(fast.gains) == 2 and dcdp.metrics.hausdorff(fast.change_points, slow.change_points) < 50
    )
    np.testing.assert_allclose(fast.params, slow.params["scale"], 0.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", MODELS)
def test_optimised_programs_keep_the_contract(name, monkeypatch):
    test_strong_changes_off_the_grid_are_found_once(name)
    test_false_alarms_are_rare(name)
    test_calls_repeat_and_leave_the_input_alone(name, monkeypatch)
    test_params_fit_each_segment_as_well_as_the_models_own_fit(name)
