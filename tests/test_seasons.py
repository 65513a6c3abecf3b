"""Seasons in rows and on dates, what is said about them, and time as users hold it."""

import datetime

import numpy as np
import pytest
from cases import CHANGES, N, brisk_jit, listed, optional, series

import dcdp_jax as dcdp
from benchmarks.accuracy.scenarios import answer
from dcdp_jax._input.dates import read_labels
from dcdp_jax._input.seasons import row_numbers

pd, pl = optional("pandas"), optional("polars")
T = np.arange(N)
WEEK = np.array([3.0, 4, 4, 3, 1, -7, -8])


def dated(X, index=None):
    return pd.DataFrame(X, pd.date_range("2024", periods=N) if index is None else index)


def test_two_seasons_are_recovered_with_the_harmonics_that_they_have():
    season = WEEK[T % 7] + 4 * np.sin(2 * np.pi * T / 40.5) + 2 * np.cos(2 * np.pi * T / 13.5)
    result = dcdp.detect(series("mean")[0] + season[:, None], seasons=[7, 40.5])
    assert result.change_points.tolist() == CHANGES
    assert np.std(result.extras["season"] - season[:, None]) < 0.3
    controls = result._problem.controls
    numbers, seasons = controls.form.harmonics.number, controls.form.harmonics.season
    assert numbers[controls.fit.chosen & (seasons == 1)].tolist() == [1, 3]


@pytest.mark.parametrize("period", [7, "7D", "1W", datetime.timedelta(7), np.timedelta64(168, "h")])
def test_missing_dates_do_no_harm(period):
    kept = np.delete(T, [10, 11, 100, 130, 222])
    frame = dated(series("mean")[0] + WEEK[T % 7, None]).iloc[kept]
    result = dcdp.detect(frame, seasons=[period])
    assert kept[result.change_points].tolist() == CHANGES
    assert np.std(result.extras["season"] - WEEK[kept % 7, None]) < 0.25


def test_holidays_are_missing_rows_and_weekends_are_not():
    def numbers(index, period):
        return row_numbers(read_labels(index, None, "X"), len(index), period)

    trading = pd.bdate_range("2024", periods=N).delete([33, 150])
    np.testing.assert_array_equal(numbers(trading, 5), np.delete(T, [33, 150]))
    np.testing.assert_array_equal(numbers(trading, 21), T[:-2])  # a month's rows lack them too
    hours = pd.date_range("2024-01-01 09:00", periods=N, freq="bh").delete(range(40, 48))
    np.testing.assert_array_equal(numbers(hours, 8), np.delete(T, range(40, 48)))
    months = pd.date_range("2000", periods=N, freq="MS").delete([33, 34, 150])
    np.testing.assert_array_equal(numbers(months, 12), np.delete(T, [33, 34, 150]))


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu Fri"])
def test_a_weekday_pattern_among_holidays(week):
    right, period = 0, len(week.split())
    for seed in range(20):
        rng = np.random.default_rng(seed)
        days = pd.bdate_range("2022-03-02", periods=N + 15, freq="C", weekmask=week)
        days = days.delete(rng.choice(N, 15, replace=False))
        x = WEEK[days.weekday] + (T >= 140) + rng.standard_normal(N) / 2
        found = answer(pd.Series(x, days), seasons=[period])[0].change_points
        right += len(found) == 1 and abs(found[0] - 140) <= 5
    assert right >= 18


def test_a_day_follows_the_local_clock():
    index = pd.date_range("2024-03-26", periods=N, freq="h", tz="Europe/Paris")
    X = series("mean")[0] + 20 * (index.hour == 8)[:, None]
    zoned = pl.Series("at", index.tz_convert(None).values).dt.replace_time_zone("UTC")
    other = pl.DataFrame(X).with_columns(zoned.dt.convert_time_zone("Europe/Paris"))
    for frame in dated(X, index), other:
        result = dcdp.detect(frame, seasons=["24h"])
        assert result.change_points.tolist() == CHANGES and not result.outliers.size


def test_the_cycle_warning_gives_the_whole_argument():
    X = series("mean", changes=[])[0] + (WEEK[T % 7] + 4 * np.sin(2 * np.pi * T / 50))[:, None]
    (rows,), (days,) = answer(X, seasons=[7])[1], answer(dated(X), seasons=["7D"])[1]
    advised = [eval(text.split("seasons=")[1].split(";")[0]) for text in (rows, days)]
    assert advised[0] == [7, pytest.approx(50, abs=0.5)] and advised[1][0] == "7D"
    for seasons in advised:
        assert not dcdp.detect(dated(X), seasons=seasons).change_points.size


def test_a_season_that_changes_gets_a_warning():
    X = series("mean", changes=[])[0] + WEEK[T % 7, None]
    X[180:, 1] += np.where(T[180:] % 7 > 4, -5, 2)
    with pytest.warns(dcdp.DCDPWarning, match=r"season 7 changes .* in column 1, .* row 1[78]\d"):
        dcdp.detect(X, seasons=[7])


def test_changes_a_period_apart_get_a_warning():
    X = np.random.default_rng(0).standard_normal(731)
    X[183:548] += 8
    with pytest.warns(dcdp.DCDPWarning, match="row 183 and row 548 lie at the same phase"):
        dcdp.detect(X, seasons=[365])


def test_a_numeric_index_is_time():
    x = np.random.default_rng(0).lognormal(0, 1, N).cumsum() + 1e6
    X = series("mean", changes=[])[0] + np.abs(x - x[140])[:, None]
    result = dcdp.detect(dated(X, x), model="trend")
    assert len(result.change_points) == 1 and abs(result.change_points[0] - 140) <= 1
    np.testing.assert_allclose(result.params, [[-1] * 3, [1] * 3], atol=0.01)
    np.testing.assert_allclose(result.intercepts[0], x[140] - x[0], atol=0.6)


@pytest.mark.parametrize("each", [2, 10])
def test_a_numeric_index_whose_values_repeat_is_time(each):
    x = 2.5 * (T // each)
    X = series("mean", changes=[])[0] + 4 * np.abs(x - x[140])[:, None]
    result = dcdp.detect(dated(X, x), model="trend")
    assert len(result.change_points) == 1 and abs(result.change_points[0] - 140) <= each
    np.testing.assert_allclose(result.params, [[-4] * 3, [4] * 3], atol=0.05)


@pytest.mark.slow
def test_segment_takes_a_period():
    X, options = series("trend")[0] + WEEK[T % 7, None], {"model": "trend", "seasons": 7}
    result = dcdp.detect(X, **options)
    fit = brisk_jit(lambda X: dcdp.segment(X, **options, max_changes=3), "trend")(X)
    assert listed(fit) == CHANGES and fit.status == 0
    np.testing.assert_allclose(fit.extras["season"], result.extras["season"], atol=2e-3)
    np.testing.assert_allclose(fit.intercepts[:3], result.intercepts, atol=5e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda X: dcdp.detect(X, seasons=["7D"]),
            '"7D" is a duration, and the rows have no dates',
        ),
        (lambda X: dcdp.segment(X, seasons=["7D"]), "is a duration"),
        (lambda X: dcdp.detect(X, seasons=[7, 126]), "126 is longer than half the series"),
        (lambda X: dcdp.detect(dated(X), seasons=["1Y"]), '"365.25D" is longer than half'),
        (lambda X: dcdp.detect(dated(X), seasons=["24h"]), "two rows or more in each cycle"),
        *((lambda X, s=s: dcdp.detect(X, seasons=[s]), "Each of seasons") for s in (1, "1M", True)),
    ],
)
def test_misuse_gets_one_clear_error(call, words):
    with pytest.raises(ValueError, match=words):
        call(series("mean")[0])
