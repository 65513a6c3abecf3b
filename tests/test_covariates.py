"""Effects that hold for the whole series, against least squares on the whole design."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CHANGES, MODELS, SLACK, N, P, brisk_jit, by_segment, listed, optional, series
from scipy.stats import binom

import dcdp_jax as dcdp
from benchmarks.accuracy.scenarios import answer, draw, is_right
from benchmarks.series.controlled import controlled
from benchmarks.series.kinds import KINDS
from dcdp_jax._covariates.dual import Parts
from dcdp_jax._covariates.partial import Basis, Joint

pd, pl, sm = optional("pandas"), optional("polars"), optional("statsmodels.api")
slow = pytest.mark.slow
T = np.arange(N)
Z = np.random.default_rng(9).standard_normal((N, 3)) * [1, 30, 0.01] + [0, 2000, 0]
EFFECTS = np.array([5, -0.2, 400])
SHIFT = (Z - Z.mean(axis=0)) @ EFFECTS


def with_effects(name, seed=0):
    X, y = series(name, seed)
    return (X + SHIFT[:, None], None) if y is None else (X, y + SHIFT)


@slow
@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if kind.part == "effects"])
def test_each_kind(name):
    """It fails a kind that falls short of its target by more than chance would at 5%."""
    right = sum(is_right(draw(name, seed)) for seed in range(1000, 1030))
    assert right >= binom.ppf(0.05, 30, KINDS[name].target)


@slow
@pytest.mark.parametrize("changes", [3, 40])
def test_a_long_series_with_wandering_covariates(changes):
    n, right = 12_000, 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        places = n * (np.arange(1, changes + 1) + rng.uniform(-0.3, 0.3, changes)) // (changes + 1)
        walks = rng.standard_normal((n, 4)).cumsum(axis=0) / 50
        x = 2 * (np.searchsorted(places, np.arange(n), "right") % 2) + rng.standard_normal(n)
        found = dcdp.detect(x + walks @ [3, -2, 1, 4], covariates=walks).change_points
        right += len(found) == changes and np.abs(found - places).max() <= 15
    assert right >= 9


def test_the_gains_of_old_and_new_changes_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    columns, design = np.vstack([np.ones(60), rng.random((2, 60))]), rng.random((4, 60)).cumsum(1)
    values, weights = rng.standard_normal((2, 60)), rng.uniform(0.2, 3, 60)

    def misfit(points):
        whole = np.sqrt(weights)[:, None] * np.hstack([by_segment(columns.T, points), design.T])
        return np.linalg.lstsq(whole, (np.sqrt(weights) * values).T)[1]

    joint = Joint.of(Basis(Parts(np.array([17, 41]), 60), columns, weights), design)
    own, _, left = joint.solve(values)
    both = misfit([17, 41])
    np.testing.assert_allclose(joint.tests(own), [misfit([41]), misfit([17])] - both, rtol=1e-3)
    added = [both - misfit(sorted([17, 41, row])) for row in (10, 30, 50)]
    np.testing.assert_allclose(joint.splits(left, 10)[::2], added, rtol=0.03)


@pytest.mark.parametrize("name", ["mean", "trend", "regression"])
def test_the_estimates_are_those_of_one_regression(name):
    X, y = with_effects(name)
    result = dcdp.detect(X, y, model=name, covariates=Z, robust=False)
    assert result.change_points.tolist() == CHANGES
    basis = {"mean": np.ones((N, 0)), "trend": T[:, None], "regression": X}[name]
    design = np.hstack([by_segment(np.column_stack([basis, np.ones(N)]), CHANGES), Z])
    solved = np.linalg.lstsq(design, X if y is None else y)[0]
    np.testing.assert_allclose(result.extras["covariates"], solved[-3:], rtol=1e-4)
    own = [result.params] if name == "mean" else [result.params, result.intercepts]
    own = np.column_stack(own) if y is not None else np.stack(own, axis=1)
    np.testing.assert_allclose(own.reshape(solved[:-3].shape), solved[:-3], rtol=2e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["logistic", pytest.param("poisson", marks=slow)])
def test_under_a_link_they_are_those_of_maximum_likelihood(name):
    rng, X = np.random.default_rng(0), series("mean", changes=[])[0]
    eta, counts = SHIFT / 8 + X[:, 0] / 2 + 1.5 * (T >= 100), rng.integers(1, 30, N)
    family = sm.families.Binomial() if name == "logistic" else sm.families.Poisson()
    mean = family.link.inverse(eta)
    y = (rng.binomial(counts, mean) if name == "logistic" else rng.poisson(counts * mean)) / counts
    result = dcdp.detect(X, y, model=name, covariates=Z, weights=counts, robust=False)
    assert result.change_points.tolist() == [100]
    design = np.hstack([by_segment(np.column_stack([np.ones(N), X]), [100]), Z])
    theirs = sm.GLM(y, design, family, var_weights=counts).fit()
    np.testing.assert_allclose(result.extras["covariates"], theirs.params[-3:], rtol=1e-3)
    np.testing.assert_allclose(result.params.ravel(), theirs.params[[1, 2, 3, 5, 6, 7]], atol=3e-3)
    test = theirs.t_test(np.eye(11)[4] - np.eye(11)[0])
    ours = result.effects().set_index("parameter").loc["intercept"]
    np.testing.assert_allclose([ours.difference, ours.std_error], [*test.effect, *test.sd[0]], 1e-4)
    assert result.plot() is not None


@pytest.mark.parametrize("name", ["precision", "gaussian", "var", "distribution", "smooth"])
def test_other_models_lose_the_effects_first(name):
    X, y = with_effects(name)
    found = dcdp.detect(X, y, model=MODELS[name], covariates=Z).change_points
    assert len(found) == 2 and np.abs(found - CHANGES).max() <= SLACK[name] + 3


def test_names_text_and_categories():
    X, sky = series("mean")[0], np.random.default_rng(1).choice(["sun", "rain", "fog"], N)
    X = X + np.select([sky == "rain", sky == "sun"], [-9, 7], 0)[:, None] + 5 * Z[:, :1]
    columns = {"a": X[:, 0], "sky": sky, "b": X[:, 1], "heat": Z[:, 0], "c": X[:, 2]}
    for frame in pd.DataFrame(columns), pl.DataFrame(columns):
        named = dcdp.detect(frame, covariates=["sky", "heat"])
        assert named.change_points.tolist() == CHANGES and named.feature_names == ["a", "b", "c"]
        assert named.covariate_names == ["sky[rain]", "sky[sun]", "heat"]
        np.testing.assert_allclose(named.extras["covariates"].mean(axis=1), [-9, 7, 5], atol=0.3)
        apart = dcdp.detect(X, covariates=frame[["sky", "heat"]])
        np.testing.assert_allclose(apart.params, named.params, rtol=1e-5, atol=1e-5)
    ordered = pd.Series(pd.Categorical(sky, ["sun", "hail", "rain", "fog"]), name="sky")
    X = X - 5 * Z[:, :1]
    assert dcdp.detect(X, covariates=ordered).covariate_names == ["sky[rain]", "sky[fog]"]
    assert dcdp.detect(X, covariates=sky).change_points.tolist() == CHANGES


def test_collinear_and_constant_covariates_do_no_harm():
    X, _ = with_effects("mean")
    alone = dcdp.detect(X, covariates=Z)
    more = np.column_stack([Z, Z[:, 0], Z[:, 0] / 3 - 70 * Z[:, 2], np.ones(N), np.zeros(N)])
    result = dcdp.detect(X, covariates=more)
    assert result.change_points.tolist() == CHANGES
    fitted = [
        own.params[own.segment_ids] + given @ own.extras["covariates"]
        for own, given in [(alone, Z), (result, more)]
    ]
    np.testing.assert_allclose(*fitted, atol=0.01)
    assert np.abs(result.extras["covariates"][[0, 3]]).max() < 6
    np.testing.assert_allclose(result.effects().std_error, alone.effects().std_error, rtol=0.01)


def test_too_many_covariates_get_a_warning():
    with pytest.warns(dcdp.DCDPWarning, match="130 coefficients for 250 rows"):
        dcdp.detect(series("mean")[0], covariates=np.random.default_rng(1).random((N, 130)))


def test_a_column_without_values_does_no_harm():
    X = with_effects("mean")[0] * [1, np.nan, 1]
    result = dcdp.detect(X, covariates=Z, missing="omit")
    assert result.change_points.tolist() == CHANGES
    assert result.effects().difference.isna().tolist() == [False, False, True] * 2


def test_a_known_step_is_no_change():
    X, _ = series("mean")
    result = dcdp.detect(X, covariates=T >= CHANGES[0])
    assert result.change_points.tolist() == CHANGES[1:]


def test_wild_values_do_not_spoil_the_effects():
    X, _ = with_effects("mean")
    X[[20, 120], 0], glitched = [1e6, -300], Z.copy()
    glitched[200, 0] = 9999
    result = dcdp.detect(X, covariates=glitched)
    assert result.change_points.tolist() == CHANGES and result.outliers.tolist() == [20, 120, 200]
    np.testing.assert_allclose(result.extras["covariates"] / EFFECTS[:, None], 1, atol=0.06)
    np.testing.assert_allclose(result.effects().difference.abs(), 6, atol=0.5)


def test_missing_cells_and_covariates_are_omitted():
    X, _ = with_effects("mean")
    X[np.random.default_rng(0).random(X.shape) < [0.3, 0.1, 0]], gappy = np.nan, Z.copy()
    gappy[[4, 100], 1] = np.nan
    result = dcdp.detect(X, covariates=gappy, missing="omit")
    assert result.change_points.tolist() == CHANGES
    kept = ~np.isnan(X[:, 0] + gappy[:, 1])
    design = np.hstack([by_segment(np.ones((N, 1)), CHANGES), Z])
    solved = np.linalg.lstsq(design[kept], X[kept, 0])[0]
    np.testing.assert_allclose(result.extras["covariates"][:, 0], solved[3:], rtol=2e-3)
    table = result.effects().query("parameter == 'mean_0'")
    np.testing.assert_allclose(table.difference, np.diff(solved[:3]), rtol=1e-4)


def test_many_series_and_pickles():
    Xs = [with_effects("mean", seed)[0] for seed in range(2)]
    alone = [dcdp.detect(X, covariates=Z) for X in Xs]
    long = pd.DataFrame(np.hstack([np.vstack(Xs), np.tile(Z, (2, 1))]), columns=[*"abcxyz"])
    long["unit"] = np.repeat(["u", "v"], N)
    batches = [
        dcdp.detect_many(Xs, covariates=Z),
        dcdp.detect_many(Xs, covariates=[Z, Z]),
        dcdp.detect_many(dict(enumerate(Xs)), covariates={0: Z, 1: Z}).values(),
        dcdp.detect_many(long, by="unit", covariates=[*"xyz"]).values(),
        dcdp.detect_many(long[[*"abc", "unit"]], by="unit", covariates=long[[*"xyz"]]).values(),
        pickle.loads(pickle.dumps(alone)),
    ]
    for results in batches:
        for result, own in zip(results, alone, strict=True):
            np.testing.assert_allclose(result.params, own.params, rtol=1e-5)
    with pytest.raises(ValueError, match="index"):
        dcdp.detect_many(long, by="unit", covariates=[*"xyz"], weights=long["x"][::-1] ** 2)


@slow
def test_a_batch_and_a_stream_give_the_same(tmp_path):
    X, _ = with_effects("mean")
    X += 4 * np.sin(T / 2)[:, None]
    options = {"covariates": Z, "seasons": [4 * np.pi]}
    alone = dcdp.detect(X, **options)
    np.save(tmp_path / "X.npy", X)
    streamed = dcdp.detect(np.load(tmp_path / "X.npy", "r"), memory_budget=4096, **options)
    assert type(streamed._problem.rows).__name__ == "Reader"
    for result in streamed, dcdp.detect_many([X] * 33, **options)[-1]:
        assert result.change_points.tolist() == CHANGES
        np.testing.assert_allclose(result.params, alone.params, rtol=1e-4)
        np.testing.assert_allclose(result.effects().high, alone.effects().high, rtol=1e-4)


@slow
def test_segment_agrees_and_has_the_gradient_of_least_squares():
    X, y = with_effects("regression")
    weights = np.random.default_rng(0).integers(0, 4, N).astype(float)
    weights[CHANGES] = 1

    def slope(y, Z, weights):
        fit = dcdp.segment(X, y, covariates=Z, weights=weights, robust=False, max_changes=3)
        return fit.params[0, 0], fit

    work = brisk_jit(jax.grad(slope, has_aux=True), "regression")
    gradient, fit = work(jnp.asarray(y), Z, weights)
    result = dcdp.detect(X, y, covariates=Z, weights=weights, robust=False)
    assert listed(fit) == result.change_points.tolist() == CHANGES and fit.status == 0
    np.testing.assert_allclose(fit.params[:3], result.params, atol=1e-3)
    np.testing.assert_allclose(fit.intercepts[:3], result.intercepts, rtol=1e-3)
    np.testing.assert_allclose(fit.extras["covariates"], result.extras["covariates"], rtol=1e-3)
    root = np.sqrt(weights)
    design = root[:, None] * np.hstack([by_segment(np.column_stack([X, np.ones(N)]), CHANGES), Z])
    np.testing.assert_allclose(gradient, np.linalg.pinv(design)[0] * root, atol=1e-5)
    np.testing.assert_allclose(fit.cost, np.linalg.lstsq(design, root * y)[1][0], rtol=1e-3)
    spoiled = np.where(T == 83, np.nan, 1)
    assert work(y, Z * spoiled[:, None], weights)[1].status == dcdp.Status.NOT_FINITE
    for bad in weights * spoiled, weights - 1, 0 * weights:
        assert work(y, Z, bad)[1].status == dcdp.Status.INVALID_INPUT


@slow
def test_a_long_series_gets_the_same_first_fit_and_changes_in_a_trace():
    n, places = 6000, [1500, 3100, 4400]

    def search(x, walks):
        return dcdp.segment(x, covariates=walks, max_changes=4)

    work = brisk_jit(search, None)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        walks = np.float32(rng.standard_normal((n, 4)).cumsum(axis=0) / 50)
        x = np.searchsorted(places, np.arange(n), "right") % 2 + rng.standard_normal(n)
        x = np.float32(x + walks @ [3, -2, 1, 4])
        result, fit = dcdp.detect(x, covariates=walks), work(x, walks)
        assert listed(fit) == result.change_points.tolist() and fit.count == 3
        np.testing.assert_allclose(fit.gains[:3], result.gains, rtol=2e-3)


@slow
def test_false_alarms_are_rare_and_steps_are_found_among_slow_covariates():
    found = {0: [], 3: []}
    for seed in range(60):
        for size, own in found.items():
            x, _, options, row = controlled(
                np.random.default_rng(seed), "mean", 1000, 1, 20, "white", size
            )
            points = answer(x, **options)[0].change_points
            own.append(len(points) == bool(size) and np.all(abs(points - row) <= 20))
    assert min(map(sum, found.values())) >= 55


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: dcdp.detect(f, covariates=Z[1:]), r"one row for each of the 250 .*\(249, 3\)"),
        (lambda f: dcdp.detect(f, covariates=Z.T), "one row for each"),
        (lambda f: dcdp.segment(Z, covariates=Z[1:]), "one row for each"),
        (lambda f: dcdp.detect(f, covariates=f.set_axis(T + 1)), "different indexes"),
        (lambda f: dcdp.detect(f, covariates=["a", "d"]), "covariates must name one of .* 'd'"),
        (lambda f: dcdp.detect(Z, covariates="a"), "have no names"),
        (lambda f: dcdp.detect(f, covariates=[*"abc"]), "no columns"),
        (
            lambda f: dcdp.detect(f, covariates=f.where(f.a != f.a[7])),
            "covariates .* row 7, column 'a'",
        ),
        (lambda f: dcdp.detect(f.where(f.a != f.a[7]), covariates=Z), "missing value .* row 7"),
        (lambda f: dcdp.detect(f, covariates=f.a.astype(str)), "250 different values"),
        (lambda f: dcdp.detect(f, covariates=pd.to_datetime(f.a)), "holds only dates"),
        (lambda f: dcdp.detect_many([f, f], covariates=[Z] * 3), "2 series and covariates has 3"),
        (lambda f: dcdp.detect(f, model=dcdp.models.VAR(lags=100_000)), "lags=100000"),
        (lambda f: dcdp.detect(f.assign(b=np.nan), "a", missing="omit"), "'b' has only missing"),
        (lambda f: dcdp.detect_many(f.assign(g=T < 2), by="g", model="var"), r"Rows are time\.$"),
    ],
)
def test_misuse_gets_one_clear_error(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(pd.DataFrame(np.random.default_rng(0).random((N, P)), columns=[*"abc"]))
