"""Reading a result: uncertainty, tables and plots; and the simulators and metrics."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import CHANGES, CORE, N, backend, series

import dcdp_jax as dcdp
from dcdp_jax import datasets, metrics

NAMES = ["<b>x</b>", "$a_b_c$", "_hidden"]
DATES = pd.date_range("2020-01-01", periods=N)


def dated(model):
    X, y = series(model)
    return dcdp.detect(pd.DataFrame(X, DATES, NAMES), y, model=model)


def test_intervals_cover_weak_changes():
    covered, off = [], []
    for seed in range(80):
        X = series("mean", seed, [])[0] + 0.55 * (np.arange(N) >= 120)[:, None]
        result = dcdp.detect(X)
        if len(result.change_points) == 1:
            ((low, high),) = result.confidence_intervals()
            covered.append(low <= 120 <= high and high - low < 100)
            off.append(result.change_points[0] != 120)
    assert len(covered) > 70 and np.mean(off) > 0.4 and np.mean(covered) >= 0.9


def test_intervals_repeat_for_a_seed_and_widen_with_the_level():
    result = dcdp.detect(series("mean", 3, [])[0] + 0.5 * (np.arange(N) >= 120)[:, None])
    np.testing.assert_array_equal(*(result.confidence_intervals(seed=4) for _ in range(2)))
    assert np.ptp(result.confidence_intervals(0.5)) < np.ptp(result.confidence_intervals(0.99))
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.confidence_intervals(95)


def test_the_p_value_inverts_the_penalty():
    X = series("mean", 3, [])[0] + 0.5 * (np.arange(N) >= 120)[:, None]
    result = dcdp.detect(X)
    (p,) = result.p_values()
    assert dcdp.detect(X, false_alarm=1.1 * p).penalty == pytest.approx(result.gains[0], rel=0.02)


def test_changed_features_come_largest_first():
    X = series("mean", 0, [])[0] + np.outer(np.arange(N) >= 120, [2, 0, -5])
    result = dcdp.detect(pd.DataFrame(X, columns=list("abc")))
    assert result.changed_features()[0].tolist() == [2, 0]
    assert result.changed_features(names=True)[0].tolist() == ["c", "a"]
    assert dated("regression").changed_features()[0].tolist() == [0]
    X = series("precision", 0, [])[0]
    X[120:, 2] += 3 * X[120:, 1]
    moved = dcdp.detect(X, model="precision").changed_features()[0]
    assert sorted(moved[:2].tolist()) == [[1, 1], [1, 2]]


def test_a_result_without_changes():
    result = dcdp.detect(series("mean", 0, [])[0])
    assert result.confidence_intervals().shape == (0, 2) and result.p_values().shape == (0,)
    assert result.changed_features() == [] and result.to_frame()["length"].tolist() == [N]
    assert "0 changes" in repr(result)
    assert [line for line in result.plot().get_lines() if line.get_linestyle() == "--"] == []


def test_a_result_without_changes_says_how_close_it_came():
    X = series("mean", 0, [])[0] + 0.25 * (np.arange(N) >= 120)[:, None]
    result, forced = dcdp.detect(X), dcdp.detect(X, n_changes=1)
    row, gain, share = re.search(r"row (\d+), gains ([\d.]+), or (\d+)%", repr(result)).groups()
    assert int(row) == forced.change_points[0] and "best split" in result._repr_html_()
    assert float(gain) == pytest.approx(forced.gains[0], rel=1e-3)
    assert int(share) == round(100 * forced.gains[0] / result.penalty) < 100
    assert "No split gains anything" in repr(dcdp.detect(np.ones((N, 3))))


def test_segment_ids_cover_every_row_of_the_input():
    X, y = series("regression")
    y[[0, 90, N - 1]] = np.nan
    ids = dcdp.detect(X, y, missing="omit").segment_ids
    np.testing.assert_array_equal(ids, np.searchsorted(CHANGES, np.arange(N), side="right"))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_tables_with_parameters(library):
    pytest.importorskip(library)
    for model, column, place, count in (
        ("mean", "mean__hidden", (2,), 3),
        ("regression", "coef_<b>x</b>", (0,), 4),
        ("precision", "precision_$a_b_c$__hidden", (1, 2), 9),
    ):
        result = dated(model)
        table = result.to_frame(library, params=True)
        assert table[column].to_list() == result.params[:, *place].tolist()
        assert table.shape[1] == result.to_frame(library).shape[1] + count
    twins = dcdp.detect(pd.DataFrame(series("mean")[0], columns=list("aab")))
    assert list(twins.to_frame(library, params=True).columns)[4:] == [
        "mean_a",
        "mean_a_1",
        "mean_b",
    ]


def fits(ax):
    """The heights of each fitted curve, without its breaks."""
    curves = [line.get_ydata() for line in ax.get_lines() if line.get_label() == "_fit"]
    return np.transpose([curve[~np.isnan(curve)] for curve in curves])


def test_a_plot_draws_the_fit_and_marks_the_outliers():
    X, y = series("regression")
    result = dcdp.detect(X, y)
    ids = result.segment_ids
    fitted = np.sum(X * result.params[ids], axis=1) + result.intercepts[ids]
    np.testing.assert_allclose(fits(result.plot())[:, 0], fitted, atol=1e-4)
    X = series("mean")[0]
    X[40, 1] = 1e6
    ax = dcdp.detect(X).plot()
    means = [part.mean(0) for part in np.split(np.delete(X, 40, axis=0), [82, 170])]
    np.testing.assert_allclose(fits(ax), np.array(means)[ids], atol=1e-4)
    ((row, height),) = ax.collections[0].get_offsets()
    assert row == 40 and 9 < height < ax.get_ylim()[1] < 20
    plt.close("all")


def test_a_result_does_not_follow_later_edits_of_the_input():
    X = series("mean")[0].astype(np.float32)
    result, mean = dcdp.detect(X), X[:83].mean(0)
    X[:] = 0
    np.testing.assert_allclose(result.params[0], mean, atol=1e-5)


def test_tables():
    result = dated("mean")
    frame = result.to_frame()
    assert frame["start"].tolist() == [0, *CHANGES] and frame["end"].tolist() == [*CHANGES, N]
    assert frame["last"].tolist() == list(DATES[[82, 170, 249]])
    assert result.to_frame(backend("polars"))["length"].to_list() == [83, 88, 79]
    assert result.to_frame(backend("polars"))["first"].to_list() == list(DATES[[0, *CHANGES]])
    assert "2 changes in 250 rows" in repr(result) and "2020-03-24" in repr(result)
    html = result._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in html and "<b>" not in html and "$a_b_c$" in html


@pytest.mark.parametrize("model", CORE)
def test_plots_mark_the_changes_and_show_names_as_typed(model):
    result, ax = dated(model), plt.subplots()[1]
    assert result.plot(ax) is ax
    marks = [line.get_xdata()[0] for line in ax.get_lines() if line.get_linestyle() == "--"]
    assert marks == list(plt.matplotlib.dates.date2num(DATES[CHANGES])) and len(ax.patches) == 2
    if model != "regression":
        names = ax.get_legend().get_texts()[:3] if model == "mean" else ax.get_yticklabels()
        assert [text.get_text() for text in names] == NAMES
    axes = np.ravel(result.plot_params())
    assert len(axes) == (3 if model == "precision" else 1)
    assert [label.get_text() for label in axes[0].get_xticklabels()] == NAMES
    for figure in (ax.figure, axes[0].figure):
        figure.canvas.draw()  # fails on "$a_b_c$" if it is read as math
    plt.close("all")


@pytest.mark.slow
def test_heat_map_and_path_plots():
    X = datasets.mean_shift(200, 20, seed=0).X
    noise = np.random.default_rng(0).standard_normal((200, 20))
    assert dcdp.detect(noise).plot(level=None).collections[0].get_array().shape == (20, 200)
    noise[100:, [4, 17]] += 3
    result = dcdp.detect(pd.DataFrame(noise).add_prefix("s"))
    assert [name.get_text() for name in result.plot().get_yticklabels()] == ["s4", "s17"]
    assert [name.get_text() for name in result.plot(columns=["s9", 2]).get_yticklabels()] == [
        "s9",
        "s2",
    ]
    with pytest.raises(ValueError, match="columns must name one"):
        result.plot(columns="s20")
    path = dcdp.penalty_path(X)
    assert path.plot().get_lines()[0].get_xdata()[0] == path.penalty
    assert path.to_frame()["change_points"][3] == [54, 93, 136]
    plt.close("all")


def test_simulators_follow_the_paper():
    data = datasets.mean_shift(40_000, 20, delta=2, seed=0)
    assert np.abs(data.change_points - [10_000, 20_000, 30_000]).max() <= 3_000
    np.testing.assert_array_equal(data.params, 2 * np.kron(np.eye(4), np.ones(5)))
    means = [part.mean(0) for part in np.split(data.X, data.change_points)]
    np.testing.assert_allclose(means, data.params, atol=0.06)
    X, y, points, slopes = datasets.regression_shift(noise=0, seed=0)
    np.testing.assert_allclose(y[points[2] :], X[points[2] :] @ slopes[3])
    X, _, points, precisions = datasets.precision_shift(80_000, 4, seed=0)
    covariance = np.cov(np.split(X, points)[1].T)
    np.testing.assert_allclose(covariance[1], [0.3, 5, 0.3, 0], atol=0.2)
    np.testing.assert_allclose(covariance @ precisions[1], np.eye(4), atol=0.05)


def test_metrics():
    assert metrics.hausdorff([10, 90], [12]) == metrics.hausdorff([12], [10, 90]) == 78
    assert metrics.hausdorff([], []) == 0 and metrics.hausdorff([1], []) == np.inf
    assert metrics.f1_score([10, 12], [11]) == pytest.approx(0.8)  # one hit cannot serve twice
    assert metrics.f1_score([10], [16]) == 0.5 and metrics.f1_score([10], [16], margin=6) == 1
    assert metrics.f1_score({"a": [], "b": [28]}, []) == pytest.approx(6 / 7)
    assert metrics.covering([40], [50], n=100) == pytest.approx(0.4 * 0.8 + 0.6 * 50 / 60)
    with pytest.raises(ValueError, match="row indices"):
        metrics.hausdorff([1.5], [2])
