"""Time decides the order of rows, and what leaves it open is refused."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray
from cases import CHANGES, N, changes, listed, optional, series
from hypothesis import given, settings
from hypothesis import strategies as st

import dcdp_jax as dcdp

pl = optional("polars")
DATES = pd.date_range("2020-01-01", periods=N, name="day", unit="us")
FRAME = pd.DataFrame(series("mean")[0], DATES, list("abc"))
MEANS = [part.mean(axis=0) for part in np.split(FRAME.to_numpy(), CHANGES)]
SALES = pd.DataFrame(np.column_stack(series("regression")), DATES, [*"abc", "sales"])
SHUFFLED = np.random.default_rng(0).permutation(N)


def assert_clean(result, dates=DATES):
    assert result.change_points.tolist() == CHANGES and result.feature_names == list("abc")
    assert list(map(pd.Timestamp, result.labels)) == list(dates[CHANGES])
    np.testing.assert_allclose(result.params, MEANS, atol=1e-5)


@pytest.mark.parametrize("model", ["mean", "regression"])
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(order=st.permutations(range(N)), in_index=st.booleans(), as_text=st.booleans())
def test_any_order_gives_the_same_labels_and_effects(model, order, in_index, as_text):
    rng, (frame, y) = (
        np.random.default_rng(1),
        (FRAME, None) if model == "mean" else (SALES, "sales"),
    )
    frame = frame.assign(heat=rng.standard_normal(N), trials=rng.integers(1, 3, N))
    frame.loc[DATES[[20, 200]], y or "a"] = 99
    options = {"y": y, "covariates": "heat", "weights": "trials", "seasons": "7D"}
    held = frame.set_axis(DATES.astype(str) if as_text else DATES).iloc[order]
    held = held if in_index else held.reset_index()
    before, clean, result = held.copy(), dcdp.detect(frame, **options), dcdp.detect(held, **options)
    assert list(result.labels) == list(DATES[CHANGES]) and result.labels.name == "day"
    pd.testing.assert_frame_equal(result.effects(), clean.effects())
    np.testing.assert_array_equal(result.segment_ids, clean.segment_ids[order])
    np.testing.assert_array_equal(result.extras["season"], clean.extras["season"][order])
    assert result.outliers.tolist() == sorted(map(order.index, [20, 200]))
    pd.testing.assert_frame_equal(held, before)


@pytest.mark.parametrize(
    "rows", [slice(None, None, -1), SHUFFLED], ids=["newest first", "shuffled"]
)
def test_every_container_and_call_sorts(rows):
    frame = FRAME.iloc[rows]
    flat, array = frame.reset_index(), xarray.DataArray(frame)
    for held in frame, pl.from_pandas(flat), pa.table(frame), array, array.to_dataset("dim_1"):
        assert_clean(dcdp.detect(held))
    assert (
        changes(frame.set_axis(DATES.to_period()[rows]))
        == changes(frame.set_axis(frame.index - DATES[0]))
        == CHANGES
    )
    assert changes(flat.to_numpy()) == CHANGES
    long = pd.concat([flat.assign(shop="u"), flat.assign(shop="v")]).sample(frac=1, random_state=0)
    for result in *dcdp.detect_many(long, by="shop").values(), *dcdp.detect_many([frame]):
        assert_clean(result)
    tables = (dcdp.cost_table(held, grid_size=9).costs for held in (frame, FRAME))
    np.testing.assert_array_equal(*tables)


def test_the_nile_falls_however_it_is_listed():
    flow = optional("statsmodels.api").datasets.nile.load_pandas().data.astype(int)[::-1]
    for held in flow.set_index("year"), flow.set_index("year").sample(frac=1, random_state=0):
        with pytest.raises(ValueError, match=r"'year' (descends|is out of order).*sort_index"):
            dcdp.detect(held)
    with pytest.raises(ValueError, match="column 'year' descends"):
        dcdp.detect(pl.from_pandas(flow))
    effects = dcdp.detect(flow.assign(year=flow["year"].astype(str) + "-01-01")).effects()
    assert effects["label"][0].year == 1899 and round(effects["difference"][0]) == -248


@pytest.mark.slow
def test_segment_sorts_too_and_takes_names():
    fit = dcdp.segment(SALES.iloc[SHUFFLED], "sales", max_changes=2)
    assert listed(fit) == CHANGES
    np.testing.assert_array_equal(fit.segment_ids, np.searchsorted(CHANGES, SHUFFLED, "right"))


def test_a_monitor_sorts_each_call_and_knows_text_for_dates():
    X = np.random.default_rng(0).standard_normal((2 * N, 3))
    X[400:, 1] += 6
    frame = pd.DataFrame(X, pd.date_range("2020", periods=2 * N).astype(str))
    monitor = dcdp.Monitor(frame[:N].iloc[SHUFFLED], patience=1e6)
    (alert,) = monitor.update(frame[N:][::-1])
    assert (alert.change_point, alert.label) == (400, pd.Timestamp(frame.index[400]))
    assert monitor.update(frame[:0].reset_index()) == []
    with pytest.raises(ValueError, match="already seen"):
        monitor.update(frame[-1:])


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        (DATES, "%Y-%m-%d"),
        (DATES, " %Y-%m-%d "),
        (pd.date_range("1990", periods=N, freq="MS"), "%Y-%m"),
        (pd.date_range("2020", periods=N, freq="90min"), "%Y-%m-%d %H:%M"),
        (pd.date_range("2020", periods=N, freq="250ms", tz="UTC"), "%Y-%m-%dT%H:%M:%S.%fZ"),
        (pd.date_range("2024-10-22", periods=N, freq="h", tz="Europe/Rome"), "%Y-%m-%d %H:%M:%S%z"),
    ],
)
def test_iso_text_is_a_date(dates, form):
    frame = FRAME.set_axis(dates.strftime(form).rename("at"))[::-1]
    flat = frame.reset_index()
    for held in frame, flat, pl.from_pandas(flat), pa.table(flat):
        assert_clean(result := dcdp.detect(held), dates)
        assert len(result.to_frame("polars")) == 3 and result.plot() is not None


@pytest.mark.parametrize(
    "form",
    [
        "%d.%m.%Y",
        "%m/%d/%y",
        "%Y/%m/%d",
        "%d-%b-%y",
        "%B %d, %Y",
        "%d/%m/%Y %H:%M",
        "%m/%Y",
        "%b-%y",
        "%d%b%Y",
        "%a %d. %m. %Y",
        "%Y年%m月%d日",
        "%b %Y",
    ],
)
def test_other_text_must_be_parsed(form):
    frame = FRAME.set_axis(DATES.strftime(form))
    for held in frame, frame.reset_index(), pl.from_pandas(frame.reset_index()):
        with pytest.raises(ValueError, match="dates as text, such as .*Parse them"):
            dcdp.detect(held)


def test_other_labels_stay_as_they_are_and_in_the_users_order():
    quarters = pd.period_range("1950", periods=N, freq="Q").astype(str)
    codes, names = [f"{7 * k:04}" for k in SHUFFLED], [f"market {1900 + k}" for k in SHUFFLED]
    for index in quarters, codes, names, np.arange(N)[::-1], pd.Index(SHUFFLED, name="id"):
        assert list(dcdp.detect(FRAME.set_axis(index)).labels) == list(pd.Index(index)[CHANGES])
    with pytest.raises(ValueError, match="Parse them"):
        dcdp.detect(FRAME.set_axis(quarters[::-1]))


def test_named_numbers_that_may_be_time_must_ascend():
    numbers = FRAME.set_axis(DATES.strftime("%Y%m%d").astype(int))
    levels = FRAME.set_axis(
        pd.MultiIndex.from_arrays([2000 + np.arange(N) // 12, np.arange(N) % 12])
    )
    assert changes(numbers) == CHANGES
    for held in numbers[::-1], numbers.iloc[SHUFFLED], levels.rename_axis(["year", "month"])[::-1]:
        with pytest.raises(ValueError, match="sort it first.*drop it"):
            dcdp.detect(held)
    with pytest.raises(ValueError, match="'dose' is out of order"):
        dcdp.detect(FRAME.set_axis(pd.Index(SHUFFLED, name="dose")), model="trend")


@pytest.mark.parametrize("revised", [0, 0.1])
@pytest.mark.parametrize("overlap", [1, 30])
def test_exports_that_overlap_are_refused(overlap, revised):
    both = pd.concat([FRAME[: 100 + overlap], FRAME[100:] + revised])
    named = f"{overlap} row.* repeat a date, from 2020-04-10 .* to {DATES[99 + overlap].date()}"
    for held in both, both.sort_index(), both[::-1]:
        with pytest.raises(ValueError, match=named):
            dcdp.detect(held)
    with pytest.raises(ValueError, match="drop the duplicates"):
        dcdp.detect(pd.concat([FRAME, FRAME]).sort_index())


def test_several_readings_on_a_date_keep_their_order_if_they_have_one():
    for days in np.arange(N) // 2, np.sort(np.random.default_rng(0).integers(0, 600, N)):
        dates = DATES[0] + pd.to_timedelta(days, "D")
        frame = FRAME.set_axis(dates)
        assert_clean(dcdp.detect(frame), dates)
        assert_clean(dcdp.detect(frame[::-1]), dates)
        with pytest.raises(ValueError, match="repeat a date"):
            dcdp.detect(frame.iloc[SHUFFLED])


def test_parts_with_dates_of_their_own_are_matched_by_them():
    rng = np.random.default_rng(0)
    X, y = SALES.drop(columns="sales"), SALES["sales"]
    beside = {
        "covariates": pd.Series(rng.random(N), DATES),
        "weights": pd.Series(1.0 + SHUFFLED % 2, DATES),
    }
    clean = dcdp.detect(X, y, **beside)
    assert clean.change_points.tolist() == CHANGES
    for form in (
        (lambda a: a),
        (lambda a: a.reset_index()),
        (lambda a: pl.from_pandas(a.reset_index())),
    ):
        mixed = {
            role: form(part.rename("v").iloc[rng.permutation(N)])
            for role, part in (beside | {"y": y}).items()
        }
        np.testing.assert_array_equal(dcdp.detect(form(X[::-1]), **mixed).params, clean.params)
        for role, part in (beside | {"y": y}).items():
            for other in part.shift(1, "D"), part[1:]:
                with pytest.raises(ValueError, match=f"{role} cannot be matched .* 2020-01-01"):
                    dcdp.detect(form(X), **mixed | {role: form(other.rename("v"))})
    assert changes(X[::-1], y[::-1].to_numpy()) == changes(X[::-1].to_numpy(), y[::-1]) == CHANGES


def test_rows_that_share_a_date_are_matched_by_their_units_too():
    long = pd.concat({"u": SALES, "v": -SALES}, names=["shop"])
    swapped = long["sales"].rename({"u": "v", "v": "u"})
    with pytest.raises(ValueError, match="different indexes"):
        dcdp.detect_many(long.drop(columns="sales"), swapped, by="shop")
    with pytest.raises(ValueError, match="dates repeat, and come in different orders"):
        dcdp.detect_many(long.drop(columns="sales"), long["sales"][::-1], by="shop")


def test_columns_without_headings_keep_their_values():
    assert dcdp.detect(FRAME.set_axis([""] * 3, axis=1)).params.shape == (3, 3)


def test_a_frame_that_holds_y_loses_that_column():
    expected, polars = dcdp.detect(SALES, "sales"), pl.from_pandas(SALES.reset_index())
    for X, y in (
        (SALES, SALES.sales),
        (SALES[::-1], SALES.sales),
        (polars, polars["sales"].to_numpy()),
    ):
        result = dcdp.detect(X, y)
        assert result.feature_names == list("abc")
        np.testing.assert_array_equal(result.params, expected.params)
    long = SALES.assign(shop=1)
    assert dcdp.detect_many(long, long.sales, by="shop")[1].change_points.tolist() == CHANGES
    assert dcdp.detect(SALES.shift(1)[1:], SALES.sales[1:]).feature_names == list(SALES)


@pytest.mark.slow
def test_a_monitor_remembers_that_column():
    monitor = dcdp.Monitor(SALES[:70], SALES.sales[:70])
    assert monitor.update(SALES[70:75], SALES.sales[70:75]) == monitor.update(SALES[75:80]) == []
    assert monitor.n_rows == 80


READERS = {
    "pandas": pd.read_csv,
    "pandas, indexed": lambda file: pd.read_csv(file, index_col="day"),
    "pandas, parsed": lambda file: pd.read_csv(file, index_col="day", parse_dates=True),
    "polars": lambda file: pl.read_csv(file),
    "polars, parsed": lambda file: pl.read_csv(file, try_parse_dates=True),
    "pyarrow": pyarrow.csv.read_csv,
}
TEXT = FRAME.to_csv(lineterminator="\n")
FILES = {
    "plain": TEXT,
    "newest first": FRAME[::-1].to_csv(),
    "with its row numbers": FRAME.reset_index().to_csv(),
    "empty rows": TEXT.replace("\n2020-03-01", "\n,,,\n2020-03-01") + ",,,\n,,,\n",
    "empty columns": TEXT.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_file_saved_in_the_usual_ways(reader):
    def read(text):
        return READERS[reader](io.BytesIO(text.encode()))

    for text in FILES.values():
        result = dcdp.detect(frame := read(text))
        assert_clean(result)
        assert len(result.segment_ids) == len(frame) and result.to_frame()["end"].iloc[-1] == N
    for label, words in ("Total", "row 250 has 'Total'"), ("", "Row 250 has values and no date"):
        if (reader, label) != ("polars, parsed", "Total"):  # which polars itself refuses
            with pytest.raises(ValueError, match=words):
                dcdp.detect(read(f"{TEXT}{label},500,500,500\n"))


def test_a_total_under_years_and_blank_rows_among_groups():
    for index in np.arange(N) + 1750, (np.arange(N) + 1750).astype(str), DATES, [*"ab"] * 125:
        frame = FRAME.set_axis(index)
        with pytest.raises(ValueError, match="row 250 has 'Total'"):
            dcdp.detect(pd.concat([frame, frame.sum().to_frame("Total").T]))
    long = pd.read_csv(io.StringIO(FRAME.assign(shop="u").to_csv() + ",,,,\n"))
    assert_clean(dcdp.detect_many(long, by="shop")["u"])


def test_rows_that_cannot_be_placed_are_refused():
    gappy = FRAME.set_axis(DATES.where(np.arange(N) != 9))
    with pytest.raises(ValueError, match="Row 240 has values and no date"):
        dcdp.detect(gappy[::-1])
    with pytest.raises(ValueError, match=r"several date columns \('edited', the index\)"):
        dcdp.detect(FRAME.assign(edited=DATES[SHUFFLED]))
    with pytest.raises(ValueError, match="does not exist"):
        dcdp.detect(FRAME.set_axis([*DATES[:-1].astype(str), "2021-02-30"]))


def test_messages_count_the_rows_of_the_input_and_those_searched():
    frame = SALES.assign(b=SALES.b.where(DATES != DATES[9]))[::-1]
    with pytest.raises(ValueError, match=r"row 240 \(2020-01-10.*column 'b'"):
        dcdp.detect(frame, "sales")
    assert "2 changes in 249 of 250 rows" in repr(dcdp.detect(frame, "sales", missing="omit"))


def test_text_that_is_a_key_or_a_covariate_is_no_date():
    frame = FRAME.assign(batch=np.where(SHUFFLED % 2, "2020-01", "2020-02"), id=2**60 + 1)
    assert list(dcdp.detect_many(frame, by="id", covariates="batch")) == [2**60 + 1]
    assert dcdp.detect(FRAME, covariates=frame["batch"]).covariate_names == ["batch[2020-02]"]
    assert list(dcdp.detect_many(frame.assign(batch="2020-01"), by=["batch", "id"])) == [
        ("2020-01", 2**60 + 1)
    ]
