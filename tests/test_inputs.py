"""Inputs that break change point libraries."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import CHANGES, CORE, MODELS, N, P, changes, optional, series, slow_after_first
from hypothesis import given, settings
from hypothesis import strategies as st

import dcdp_jax as dcdp
from dcdp_jax._input.record import Record

pl = optional("polars")
core = pytest.mark.parametrize("model", CORE)
seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)
DATES = pd.date_range("2020-01-01", periods=N)


def step(n, at=None):
    return np.random.default_rng(0).normal(5.0 * (np.arange(n) >= (at or n // 2)))


@core
@seeded
@given(
    seed=st.integers(0, 99),
    powers=st.lists(st.sampled_from([-60, -6, 0, 3, 6, 60]), min_size=P + 1, max_size=P + 1),
    shift=st.sampled_from([0, -3.0, 1e4, 1e8]),
    order=st.permutations(range(P)),
)
def test_shift_scale_and_column_order_do_not_matter(model, seed, powers, shift, order):
    X, y = series(model, seed)
    units = 10.0 ** np.array(powers)
    moved = (X[:, order] + shift) * units[:P], None if y is None else (y - shift) * units[P]
    assert changes(*moved, model=model) == changes(X, y, model=model)


@pytest.mark.parametrize("model", slow_after_first(CORE))
@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
@seeded
@given(seed=st.integers(0, 999), min_size=st.integers(5, 90), count=st.integers(0, 12))
def test_results_are_sorted_in_range_and_apart(model, seed, min_size, count):
    truth = np.sort(np.random.default_rng(seed).choice(N, count))
    result = dcdp.detect(*series(model, seed, truth), model=model, min_size=min_size)
    assert result.change_points.dtype == np.int64
    assert np.diff([0, *result.change_points, N]).min() >= min_size
    assert np.all(result.gains >= result.penalty * 0.999)


@core
def test_params_come_back_in_the_datas_units(model):
    X, y = series(model)
    plain = dcdp.detect(X, y, model=model)
    far = dcdp.detect((X + 1e8) * 1e-20, None if y is None else y + 1e8, model=model)
    back = far.params * 1e20 - 1e8 if model == "mean" else far.params * 1e-20
    np.testing.assert_allclose(
        back * (1e-20 if model == "precision" else 1), plain.params, atol=1e-3
    )


@pytest.mark.parametrize("louder", [[1000, 1000, 1000], [1000, 1, 1], [1, 1, 1000]])
def test_the_precision_of_a_quiet_segment_beside_a_loud_one(louder):
    X = np.random.default_rng(0).standard_normal((N, 3))
    X[60:] *= louder
    result = dcdp.detect(X, model="precision")
    exact = np.linalg.inv(np.cov(X[:60].T, bias=True))
    assert result.change_points.tolist() == [60]
    np.testing.assert_allclose(result.params[0], exact, atol=0.01)


def test_a_loud_segment_does_not_blur_the_end_of_a_quiet_one():
    for seed in range(12):
        X = np.random.default_rng(seed).standard_normal((N, 3))
        X[60:, 0] *= 1000
        assert changes(X, model="precision") == [60]


@pytest.mark.slow
def test_large_offsets_in_long_series():
    assert changes(1e8 + step(25_000)) == [12_500]
    assert changes((1e4 + step(25_000)).astype(np.float32)) == [12_500]
    assert changes(jnp.asarray(1e4 + step(25_000), jnp.float32)) == [12_500]


@pytest.mark.slow
def test_a_small_change_beside_a_huge_one():
    x = step(25_000, 20_011) + 1e4 * (np.arange(25_000) >= 7_003)
    assert changes(x) == [7_003, 20_011]


def test_a_change_off_the_grid():
    assert changes(step(1009, 137)) == [137]


@pytest.mark.parametrize(
    "kind", [list, np.array, lambda v: np.array(v, bool), jnp.array, lambda v: pl.Series(v)]
)
def test_steps_without_noise(kind):
    assert changes(kind([0] * 10 + [5] * 10)) == [10]


@core
@pytest.mark.parametrize("level", [0.0, 0.1, -7e9])
def test_constant_series(model, level):
    result = dcdp.detect(
        np.full((N, P), level), np.full(N, level) if model == "regression" else None, model=model
    )
    assert result.change_points.size == 0
    assert np.isfinite(result.params).all() and np.isfinite(result.penalty)


@core
@pytest.mark.parametrize("fault", ["constant", "duplicate", "rounded", "flat"])
def test_degenerate_columns(model, fault):
    for seed in range(3):
        X, y = series(model, seed)
        if fault == "flat":
            X[:83, 2] = 0.0
        elif fault == "rounded":
            X = X.round(1)
        else:
            X[:, 2] = 4.2 if fault == "constant" else X[:, 0]
        result = dcdp.detect(X, y, model=model)
        assert result.change_points.tolist() == CHANGES
        assert np.isfinite(result.gains).all()


@core
@pytest.mark.parametrize("size", [30.0, -1e6, 1e25])
@pytest.mark.parametrize("row", [0, 1, 124, N - 1])
def test_one_wild_outlier(model, size, row):
    for place in ["cell", "row", "y"][: 2 + (model == "regression")]:
        for truth in ([], CHANGES):
            X, y = series(model, 0, truth)
            {"cell": X[:, 1], "row": X, "y": y}[place][row] = size
            assert changes(X, y, model=model) == truth


def test_an_outlier_in_a_constant_series():
    assert changes(np.where(np.arange(60) == 20, 9.0, 1.0)) == []


def test_segments_that_only_just_fit():
    assert changes(step(8), min_size=2, n_changes=3) == [2, 4, 6]
    with pytest.raises(ValueError, match="5 segments of min_size=2 need 10 rows"):
        dcdp.detect(step(8), min_size=2, n_changes=4)


@pytest.mark.filterwarnings("ignore::dcdp_jax.DCDPWarning")
@pytest.mark.parametrize("model", slow_after_first(CORE))
@pytest.mark.parametrize("n", range(7))
def test_tiny_series(model, n):
    x = np.random.default_rng(n).standard_normal(n)
    y = x[::-1] if model == "regression" else None
    if n < {"mean": 2, "regression": 4, "precision": 20}[model]:
        with pytest.raises(ValueError, match=rf"need \d+ rows.* X has {n}\."):
            dcdp.detect(x, y, model=model)
    else:
        assert changes(x, y, model=model) == []


@core
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(model, value):
    X, y = series(model)
    X[17, 2] = value
    for held in (X, jnp.asarray(X)):
        with pytest.raises(ValueError, match='row 17, column 2.*missing="omit"'):
            dcdp.detect(held, y, model=model)


def test_other_ways_to_be_missing():
    X, y = series("regression")
    frame = pd.DataFrame(X, columns=list("abc")).astype("Float64")
    frame.loc[9, "b"] = pd.NA
    masked = np.ma.masked_array(X, np.isnan(frame.to_numpy(float, na_value=np.nan)))
    for held in (
        frame,
        frame.astype(object),
        masked,
        masked.tolist(),
        pl.from_numpy(masked.filled(np.nan)).fill_nan(None),
    ):
        with pytest.raises(ValueError, match=r"row 9, column (1|'b'|'column_1')"):
            dcdp.detect(held, y)
        assert changes(held, y, missing="omit") == CHANGES
    with pytest.raises(ValueError, match="y has a missing value .* row 5"):
        dcdp.detect(X, np.where(np.arange(N) == 5, np.nan, y))


@pytest.mark.slow
def test_the_mean_model_uses_every_observed_cell():
    X, _ = series("mean")
    X[np.arange(N), np.arange(N) % P] = np.nan  # no row is complete
    result = dcdp.detect(X + 1e7, missing="omit")
    assert result.change_points.tolist() == CHANGES
    means = [np.nanmean(part, axis=0) for part in np.split(X, CHANGES)]
    np.testing.assert_allclose(result.params - 1e7, means, atol=1e-4)
    assert result.confidence_intervals().tolist() == [[83, 83], [171, 171]]


def test_shapes_of_y():
    X, y = series("regression")
    gains = dcdp.detect(X, y).gains
    for held in (y[:, None], pd.Series(y), pl.Series(y), pd.DataFrame({"y": y}), list(y)):
        np.testing.assert_array_equal(dcdp.detect(X, held).gains, gains)
    assert changes(jnp.asarray(X), y + 1e9) == CHANGES


X0 = np.zeros((N, P))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X0, np.zeros(N - 1)), {}, "one value for each of the 250 rows of X"),
        ((X0, X0), {}, r"one value for each .* shape \(250, 3\)"),
        ((pd.DataFrame(X0), pd.Series(X0[:, 0], DATES)), {}, "different indexes"),
        ((np.zeros((4, N, P)),), {}, "detect_many"),
        ((X0 + 1j,), {}, "complex"),
        ((3.0,), {}, r"shape \(n,\) or \(n, p\)"),
        (([[1, 2], [3]],), {}, "same length"),
        ((["1", "2"],), {}, "not numbers"),
        ((pd.DataFrame({"a": X0[:, 0], "price": "1.5"}),), {}, "Column 'price'"),
        ((pd.DataFrame({"a": [1.0] * 99 + ["n/a"]}),), {}, "Column 'a'.*'n/a' at row 99"),
        ((pd.DataFrame({"a": DATES, "b": DATES, "c": 1.0}),), {}, "several date columns"),
        ((np.zeros((30, 50)),), {"model": "precision"}, "need 156 rows.*at least 51"),
        ((X0,), {"model": "precision", "min_size": 3}, "at least 4 rows"),
        ((X0,), {"min_size": N + 1}, "need 502 rows"),
        ((X0,), {"model": "meen"}, "'mean', 'regression', 'precision'"),
        ((X0,), {"model": "regression"}, "needs y"),
        ((X0, X0[:, 0]), {"model": "precision"}, "takes no y"),
        ((X0, X0[:, 0] + 2), {"model": "logistic"}, "between 0 and 1, and row 0"),
        ((X0, X0[:, 0] - 1), {"model": "poisson"}, "zero or more"),
        ((X0,), {"penalty": -1}, "'auto', 'cv' or a finite number"),
        ((X0,), {"penalty": "bic"}, "'auto', 'cv' or a finite number"),
        ((X0,), {"penalty": 3, "n_changes": 2}, "only one"),
        ((X0,), {"false_alarm": 5}, "between 0 and 1"),
        ((X0,), {"missing": "drop"}, "'raise' or 'omit'"),
        ((X0,), {"min_size": 2.5}, "integer of at least 1"),
        ((X0,), {"n_changes": 20, "grid_size": 10}, "grid_size of at least 40"),
    ],
)
def test_errors_name_the_cause(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dcdp.detect(*arguments, **options)


def test_errors_name_the_cause_in_polars():
    with pytest.raises(TypeError, match="Column 'city'"):
        dcdp.detect(pl.DataFrame({"a": X0[:, 0], "city": ["x"] * N}))
    with pytest.raises(TypeError, match="Collect it"):
        dcdp.detect(pl.LazyFrame({"a": X0[:, 0]}))


def test_a_table_that_cannot_fit_is_refused_before_the_data_are_read():
    class Untouchable:
        shape, dtype = (10**7, 2), np.dtype(np.float32)

        def __getitem__(self, rows):
            raise AssertionError("read the data")

    with pytest.raises(ValueError, match=r"1,000,000 points .* GiB.*grid_size"):
        dcdp.detect(Untouchable(), grid_size=10**6)


def test_models_that_would_be_misread_are_refused():
    with pytest.raises(TypeError, match="Subclass dcdp_jax.models.Model"):
        type("Median", (dcdp.models.Mean,), {"fit": lambda *_: 0})

    class Mutable(dcdp.models.Model):
        fit = loss = None

        def __init__(self):
            self.rate = 1.0

    with pytest.raises(TypeError, match="frozen=True"):
        dcdp.detect(X0, model=Mutable())


@pytest.mark.slow
def test_a_negative_l1_is_refused_as_an_array_too():
    model = dataclasses.replace(MODELS["smooth"], l1=jax.numpy.asarray(-1.0))
    with pytest.raises(ValueError, match="l1 is negative"):
        dcdp.detect(*series("smooth"), model=model)


def test_detect_on_a_tracer_points_to_segment():
    with pytest.raises(TypeError, match="dcdp_jax.segment"):
        jax.jit(dcdp.detect)(X0)


@core
def test_dates_become_labels(model):
    X, y = series(model)
    frame = pd.DataFrame(X, columns=["a", "a", 7])
    with_column = frame.set_axis(list("abc"), axis=1).assign(day=DATES)
    polars = pl.DataFrame({"day": DATES.to_numpy(), **dict(zip("abc", X.T, strict=True))})
    for held in (frame.set_index(DATES), with_column, polars):
        result = dcdp.detect(held, y, model=model)
        assert list(pd.DatetimeIndex(result.labels)) == list(DATES[CHANGES])
        assert len(result.feature_names) == P
    for index in (DATES.tz_localize("Europe/Paris"), DATES.to_period(), pd.Index(DATES.date)):
        assert list(dcdp.detect(frame.set_index(index), y, model=model).labels) == list(
            index[CHANGES]
        )


@pytest.mark.parametrize("kind", ["line", "noisy line", "walk"])
def test_trends_give_few_changes_and_a_warning(kind):
    for seed in range(5):
        noise, line = np.random.default_rng(seed).standard_normal(1000), np.linspace(0, 20, 1000)
        with pytest.warns(dcdp.DCDPWarning, match="random walk" if kind == "walk" else "a trend"):
            found = changes(
                {"line": line, "noisy line": line + noise, "walk": noise.cumsum()}[kind]
            )
        assert len(found) <= 5


def test_the_advice_to_difference_works_on_a_frame():
    moves = np.random.default_rng(0).standard_normal((N, P)) + 3 * (np.arange(N) >= 100)[:, None]
    with pytest.warns(dcdp.DCDPWarning, match="random walk") as caught:
        dcdp.detect(pd.DataFrame(series("mean", changes=[])[0].cumsum(axis=0), DATES))
    assert caught[0].filename == __file__
    advised = re.search(r"(np\.diff\(.*?\)) or in pandas (X\S+\])", str(caught[0].message))
    for code in advised.groups():
        assert changes(eval(code, {"np": np, "X": pd.DataFrame(moves.cumsum(0), DATES)})) == [99]


def test_arrow_integers_past_the_digits_of_a_float():
    pa = pytest.importorskip("pyarrow")
    values = 2**60 + 1 + (series("mean")[0] * 2**20).astype(np.int64)
    frame = pd.DataFrame(values, columns=list("abc"))
    expected = dcdp.detect(frame)
    assert expected.change_points.tolist() == CHANGES
    for held in pa.table(frame), frame.astype("int64[pyarrow]"):
        np.testing.assert_array_equal(dcdp.detect(held).params, expected.params)


@pytest.mark.parametrize("call", [dcdp.detect, dcdp.segment, dcdp.cost_table, dcdp.Monitor])
@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**4, 10**8), (100, 10**9)])
def test_an_array_that_no_machine_holds_is_refused_unread(call, shape, monkeypatch):
    monkeypatch.setattr(Record, "slices", None)
    with pytest.raises(ValueError, match="[Ss]plit|fewer columns"):
        call(np.broadcast_to(0, shape))
