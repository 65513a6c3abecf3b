"""Dates, other libraries' containers, long frames and tables of results."""

import datetime
import importlib.util

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray
from cases import CHANGES, N, backend, changes, in_child, optional, series

import dcdp_jax as dcdp

pl = optional("polars")
X = series("mean")[0]
DATES = pd.date_range("2020-01-01", periods=N, name="day")
FRAME = pd.DataFrame(X, DATES, list("abc"))


def found(results):
    return {key: result.change_points.tolist() for key, result in results.items()}


@pytest.mark.parametrize(
    "library", [lambda frame: pl.from_pandas(frame), pa.table, pa.RecordBatch.from_pandas]
)
def test_dates_keep_their_zone(library):
    local = FRAME.tz_localize("Asia/Tokyo")
    result = dcdp.detect(library(local.reset_index()))
    assert [str(label) for label in result.labels] == [str(at) for at in local.index[CHANGES]]
    assert "2020-03-24 00:00:00+09:00" in repr(result)
    for name in ("pandas", "polars"):
        first = result.to_frame(backend(name))["first"].to_list()
        assert [(at.day, at.hour, str(at.tzinfo)) for at in first][1] == (24, 0, "Asia/Tokyo")


def test_a_fixed_offset_is_kept():
    stamps = pa.array(DATES.to_numpy()).cast(pa.timestamp("us", "-03:30"))
    result = dcdp.detect(pa.table({"at": stamps, **dict(zip("abc", X.T, strict=True))}))
    assert str(result.labels[0]) == "2020-03-23 20:30:00-03:30"
    assert str(result.to_frame(backend("polars"))["first"][1]) == "2020-03-23 20:30:00-03:30"


@pytest.mark.parametrize(
    "index", [DATES.rename(None), DATES.to_period(), pd.Index(np.arange(N) ** 2, name="t"), None]
)
def test_a_pandas_index_inside_arrow_gives_the_labels(index):
    frame = FRAME.set_axis([f"r{k}" for k in range(N)] if index is None else index)
    table = pa.table(frame)
    for held in [table] + [pl.from_arrow(table)] * (frame.index.name is None):
        result = dcdp.detect(held)
        assert result.feature_names == list("abc")
        assert list(pd.Index(result.labels)) == list(frame.index[CHANGES])


def test_xarray_is_read_as_a_frame():
    array = xarray.DataArray(X, {"day": DATES, "site": list("abc")})
    beside = xarray.DataArray(X, {"when": ("obs", DATES), "site": list("abc")}, ["obs", "site"])
    lazy = [array.chunk(day=100)] if importlib.util.find_spec("dask") else []
    for held in (array, array.T, array.to_dataset("site"), beside, *lazy):
        result = dcdp.detect(held)
        assert list(result.labels) == list(DATES[CHANGES]) and result.feature_names == list("abc")
    assert dcdp.detect(array.to_dataset(name="rain")).feature_names == [
        "rain a",
        "rain b",
        "rain c",
    ]
    with pytest.raises(ValueError, match=r"only one beside 'day'.*stack"):
        dcdp.detect(array.expand_dims(depth=2))
    with pytest.raises(ValueError, match="'height' of X does not run along 'day'"):
        dcdp.detect(array.to_dataset("site").assign(height=2.0))


def test_a_result_outlives_the_jax_array_that_it_came_from():
    array = jnp.asarray(series("mean", n=256)[0], jnp.float32)
    result, mean = dcdp.detect(array), np.asarray(array)[:83].mean(0)
    array.delete()
    np.testing.assert_allclose(result.params[0], mean, atol=1e-5)


@pytest.mark.slow
def test_dates_count_as_time():
    days = np.cumsum(np.random.default_rng(0).integers(1, 4, N))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    x = np.where(np.arange(N) < 100, 0.5 * days, 90 - 0.25 * days) + series("mean", 0, [])[0][:, 0]
    kinds = [dates, dates.values, dates.to_period("D"), list(dates.date), pl.Series(dates.values)]
    kinds += [pd.Series(dates.tz_localize("UTC")), pd.to_timedelta(days, "D")]
    results = [dcdp.detect(held, x) for held in kinds]
    for result in [*results, dcdp.detect(pd.DataFrame({"day": dates, "x": x}), "x")]:
        assert result.change_points.tolist() == [100] and result.feature_names == ["days"]
        np.testing.assert_allclose(result.params[:, 0], [0.5, -0.25], atol=0.01)
    assert results[0].labels[0] == dates[100]


def test_gaps_and_mixed_offsets_in_dates():
    gappy = DATES.where(~np.isin(np.arange(N), [0, 83]))
    zones = [datetime.timezone(datetime.timedelta(hours=k % 2)) for k in range(N)]
    mixed = [day.to_pydatetime().replace(tzinfo=z) for day, z in zip(DATES, zones, strict=True)]
    days = [None if pd.isna(day) else day.date() for day in gappy]
    for column in (
        gappy,
        gappy.tz_localize("UTC"),
        gappy.to_period("D"),
        days,
        list(gappy.date),
        mixed,
    ):
        result = dcdp.detect(FRAME.reset_index(drop=True).assign(day=column))
        assert result.labels[1] == column[171] and "2020-06-20" in repr(result)
        assert "2020-06-20" in str(result.to_frame(backend("polars"))["first"][2])
        left, right = result.plot().get_xlim()
        assert left > 18_000 and right - left == pytest.approx(N, abs=3)
    with pytest.raises(ValueError, match="'day' of X mixes dates with other values: row 249"):
        dcdp.detect(FRAME.assign(day=[*DATES[1:], "soon"]))


def test_periods_before_1677():
    years = pd.period_range("0622", periods=N, freq="Y")
    result = dcdp.detect(FRAME.set_axis(years))
    assert list(result.labels) == list(years[CHANGES])
    lived = datetime.date(705, 1, 1) - datetime.date(622, 1, 1)
    assert result.to_frame()["duration"][0] == lived
    assert result.plot().get_xlim()[0] < -400_000


@pytest.mark.filterwarnings("error::DeprecationWarning:dcdp_jax")
def test_segments_last_until_the_next_begins():
    assert dcdp.detect(FRAME).to_frame()["duration"].dt.days.tolist() == [83, 88, 79]
    months = dcdp.detect(FRAME.set_axis(pd.period_range("2000-01", periods=N, freq="M")))
    assert months.to_frame()["duration"].sum() == pd.Timestamp("2020-11") - pd.Timestamp("2000-01")
    halves = dcdp.detect(FRAME.set_axis(np.arange(N) / 2)).to_frame(backend("polars"))
    assert halves["duration"].to_list() == [41.5, 44, 39.5]
    assert "duration" not in dcdp.detect(X).to_frame()


@pytest.mark.slow
def test_polars_frames_need_no_pyarrow():
    pytest.importorskip("polars")
    script = """
        import sys
        sys.modules["pyarrow"] = None
        import pandas as pd, dcdp_jax as dcdp
        from cases import series
        days = pd.date_range("2020-01-01", periods=250)
        for index in (
            days.strftime("%b %d"), days.date, days.to_period(), days.tz_localize("Asia/Tokyo"),
            days.as_unit("s"),
            pd.MultiIndex.from_arrays([["a"] * 250, days.date], names=["k", None]),
            pd.CategoricalIndex(["u", "v"] * 125), pd.interval_range(0, 250),
        ):
            result = dcdp.detect(pd.DataFrame(series("mean")[0], index))
            print(result.to_frame("polars")["first"][1])
    """
    assert in_child(script).stdout.splitlines() == [
        "Mar 24",
        "2020-03-24",
        "2020-03-24",
        "2020-03-24 00:00:00+09:00",
        "2020-03-24 00:00:00",
        "{'k': 'a', 'level_1': datetime.date(2020, 3, 24)}",
        "v",
        "(83, 84]",
    ]


@pytest.mark.slow
def test_a_transposed_table_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(dcdp.DCDPWarning, match="3 rows and 500 columns, and rows are time.*X.T"):
        dcdp.detect(rng.standard_normal((3, 500)))
    with pytest.warns(dcdp.DCDPWarning, match="rows are time"):
        dcdp.detect(rng.standard_normal((40, 500)) + (np.arange(500) > 200))
    assert changes(rng.standard_normal((40, 500))) == []


def test_one_row_gets_a_sentence():
    with pytest.raises(ValueError, match=r"X has 1\. Pass more rows\. Rows are time\.$"):
        dcdp.detect([1.0])
    with pytest.raises(ValueError, match="pass X.T"):
        dcdp.detect(X[:, 0][None])


def long_frame(model="mean"):
    parts = []
    for seed, (shop, truth) in enumerate(TRUTH.items()):
        values, y = series(model, seed, truth)
        part = pd.DataFrame(values, columns=list("abc")).assign(shop=shop, day=DATES)
        parts.append(part if y is None else part.assign(sales=y))
    return pd.concat(parts).sort_values("day", kind="stable", ignore_index=True)


TRUTH = {"north": CHANGES, "east": [120], "south": []}


def test_a_long_frame_points_to_by():
    frame = long_frame()[:N]
    with pytest.raises(TypeError, match="pass by='shop' to detect_many"):
        dcdp.detect(frame)
    coded = frame.assign(shop=pd.factorize(frame["shop"])[0])
    for held in (
        coded.drop(columns="c"),
        coded.drop(columns="c").sort_values(["shop", "day"]),
        frame.set_index(["day", "shop"]),
        pa.table(frame.set_index(["day", "shop"])),
    ):
        with pytest.raises(ValueError, match=r"detect_many\(frame, by='shop'\)"):
            dcdp.detect(held)


def test_groups_of_a_long_frame():
    frame = long_frame()
    before, indexed = frame.copy(), frame.set_index(["shop", "day"])
    for held in (frame, pl.from_pandas(frame), pa.table(frame), indexed, pa.table(indexed)):
        results = dcdp.detect_many(held, by="shop")
        assert list(found(results).items()) == list(TRUTH.items())
        assert list(pd.Index(results["north"].labels)) == list(DATES[CHANGES])
        assert results["east"].feature_names == list("abc")
    pd.testing.assert_frame_equal(frame, before)
    both = dcdp.detect_many(frame.assign(year=7), by=["year", "shop"])
    assert found(both) == {(7, shop): truth for shop, truth in TRUTH.items()}
    undated = dcdp.detect_many(pl.from_pandas(frame).drop("day"), by="shop")["east"]
    assert undated.labels.tolist() == [361] and "duration" not in undated.to_frame()
    assert dcdp.detect_many(frame[:0], by="shop") == dcdp.detect_many({}) == {}


def test_y_by_name_or_in_step_with_the_groups():
    frame = long_frame("regression")
    X, y = frame.drop(columns="sales"), frame["sales"]
    parts = {shop: part.drop(columns="shop") for shop, part in frame.groupby("shop")}
    assert (
        changes(parts["north"], "sales")
        == changes(pl.from_pandas(parts["north"]), "sales")
        == CHANGES
    )
    ys = {shop: part["sales"] for shop, part in reversed(parts.items())}
    for results in (
        dcdp.detect_many(frame, "sales", by="shop"),
        dcdp.detect_many(pl.from_pandas(frame), y="sales", by="shop"),
        dcdp.detect_many(X, y, by="shop"),
        dcdp.detect_many(parts, "sales"),
        dcdp.detect_many({shop: part.drop(columns="sales") for shop, part in parts.items()}, ys),
    ):
        assert found(results) == TRUTH and results["east"].feature_names == list("abc")


def test_errors_and_warnings_name_the_group():
    frame = long_frame()
    with pytest.warns(dcdp.DCDPWarning, match="Groups 'north', 'east', 'south': .*a trend"):
        dcdp.detect_many(frame.assign(a=np.arange(3 * N) / 5, b=0, c=0), by="shop")
    frame.loc[4, "b"] = np.nan
    with pytest.raises(ValueError, match=r"Group 'east': .*row 1 \(2020-01-02.*column 'b'"):
        dcdp.detect_many(frame, by="shop")
    with pytest.raises(ValueError, match="Group 'tiny': .*X has 1"):
        dcdp.detect_many({"fine": X, "tiny": X[:1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: dcdp.detect_many(f, by="shoop"), r"by must name one .*'shop'.*got 'shoop'"),
        (lambda f: dcdp.detect_many(f), 'pass by="column"'),
        (lambda f: dcdp.detect_many(f.groupby("shop")), "Pass the frame itself"),
        (lambda f: dcdp.detect_many([X], by="shop"), "by needs a pandas"),
        (lambda f: dcdp.detect_many(f, by=f["shop"]), "by must be the name"),
        (lambda f: dcdp.detect_many(f.assign(shop=f["shop"][1:]), by="shop"), "Row 0 has no value"),
        (lambda f: dcdp.detect_many(f, X[:, 0], by="shop"), "one value for each of the 750 rows"),
        (lambda f: dcdp.detect_many({"a": X}, {"b": X[:, 0]}), "Only one of Xs and ys has the key"),
        (lambda f: dcdp.detect_many({"a": X}, [X[:, 0]]), "same keys"),
        (lambda f: dcdp.detect_many([FRAME], "a", y="a"), "only one of them"),
        (lambda f: dcdp.detect(FRAME, "d"), r"y must name one .*'a', 'b', 'c'"),
        (lambda f: dcdp.detect(FRAME.set_axis(list("aab"), axis=1), "a"), "several columns"),
        (lambda f: dcdp.detect(X, "a"), "have no names"),
        (lambda f: dcdp.detect(DATES), "X holds only dates"),
        (lambda f: dcdp.detect(X, DATES), "y holds only dates"),
        (lambda f: dcdp.detect(f[["a"]], "a"), "no columns"),
    ],
)
def test_misuse_gets_one_clear_error(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(long_frame())
