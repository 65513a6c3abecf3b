"""`Monitor`: its alerts, and the rows that it takes or refuses."""

import pickle

import numpy as np
import pytest
from cases import MODELS, N, P, optional, series, slow_after_first

import dcdp_jax as dcdp
from benchmarks.series import streams

pd, pl = optional("pandas"), optional("polars")
slow = pytest.mark.slow
POINTS, LENGTH = [600, 1300], 2000
WATCHED = ["mean", "regression", "precision", "gaussian", "logistic", "poisson", "smooth", "custom"]


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, P))


def stepping(seed=0):
    """Column 1 moves at the first of the `POINTS`, and column 2 at the second."""
    X = noise(LENGTH, seed)
    X[POINTS[0] :, 1] += 6
    X[POINTS[1] :, 2] -= 6
    return X


def dated(X):
    days = pd.date_range("2020-01-01", periods=len(X), freq="h", tz="Europe/Oslo")
    return pd.DataFrame(X, days, list("abc"))


def watch(X, y=None, **options):
    before, after = (
        [a[part] for a in (X, y) if a is not None] for part in (slice(N), slice(N, None))
    )
    return dcdp.Monitor(*before, **{"patience": 1e6} | options).update(*after)


@pytest.mark.parametrize("name", slow_after_first(WATCHED))
def test_each_change_raises_one_alert_soon(name):
    for seed in range(5):
        alerts = watch(*series(name, seed, POINTS, LENGTH), model=MODELS[name])
        assert len(alerts) == 2
        for alert, point in zip(alerts, POINTS, strict=True):
            assert point <= alert.row < point + (5 if name == "mean" else 150)
            assert abs(alert.change_point - point) <= (0 if name == "mean" else 25)


def test_an_alert_has_the_date_and_the_names():
    frame = dated(stepping())
    expected = [(POINTS[0], frame.index[600], ["b"]), (POINTS[1], frame.index[1300], ["c"])]
    assert [alert[1:] for alert in watch(frame)] == expected
    assert [alert[2:] for alert in watch(stepping())] == [(None, [1]), (None, [2])]


@slow
def test_what_moved_under_regression_and_precision():
    X, after = noise(1500), np.arange(1500) >= 1000
    frame = pd.DataFrame(X, columns=list("abc"))
    frame["y"] = X[:, 0] + 2 * after * X[:, 2] + noise(1500, 1)[:, 0]
    (alert,) = dcdp.Monitor(frame[:800], "y", patience=1e6).update(frame[800:])
    assert alert.features[0] == "c"
    frame["c"] = np.where(after, 0.8 * X[:, 0] + 0.6 * X[:, 2], X[:, 2])
    frame = frame.drop(columns="y")
    (alert,) = dcdp.Monitor(frame[:800], model="precision", patience=1e6).update(frame[800:])
    assert alert.features[0] == ("a", "c")


@slow
@pytest.mark.parametrize("name", ["regression", "poisson"])
@pytest.mark.parametrize(("level", "spread"), [(2, 1), (0, 2.5)])
def test_a_move_of_the_predictors_is_no_change_and_hides_none(name, level, spread):
    rows, false = np.arange(3000), 0
    for seed in range(10):
        X, rng = noise(3000, seed), np.random.default_rng(100 + seed)
        X[1000:] = level + spread * X[1000:]
        for point in 1000, 2400, 3000:
            mean = X @ [0.3, 0.1, 0] + 0.6 * (rows >= point) * X[:, 2]
            y = (
                mean + rng.normal(size=3000)
                if name == "regression"
                else rng.poisson(np.exp(mean + 1))
            )
            alerts = dcdp.Monitor(X[:800], y[:800], model=name, patience=1e5).update(
                X[800:], y[800:]
            )
            false += any(alert.row < point for alert in alerts)
            assert point == 3000 or any(point <= alert.row < point + 250 for alert in alerts)
    assert false <= 3


def test_the_cuts_between_calls_do_not_matter():
    frame, rng = (
        dated(noise(LENGTH, 1) + (np.arange(LENGTH) // 300 % 2)[:, None]),
        np.random.default_rng(0),
    )
    whole = watch(frame, patience=200)
    assert len(whole) > 6
    for count in 7, 300:
        monitor, cuts = dcdp.Monitor(frame[:N], patience=200), rng.integers(N, LENGTH, count)
        edges = [N, *sorted(cuts), LENGTH]
        parts = (frame[a:b] for a, b in zip(edges, edges[1:], strict=False))
        assert [alert for part in parts for alert in monitor.update(part)] == whole
        assert monitor.n_rows == LENGTH


def test_single_rows_and_other_containers():
    frame = dated(stepping())[:610]
    (expected,) = watch(frame)
    for rows in (
        (frame.iloc[k] for k in range(590, 610)),
        frame.to_numpy()[590:],
        [frame[590:][[*"cab"]]],
    ):
        monitor = dcdp.Monitor(frame[:N], patience=1e6)
        assert monitor.update(frame[N:590]) == monitor.update(frame[:0]) == monitor.update([]) == []
        (alert,) = [alert for row in rows for alert in monitor.update(row)]
        assert alert._replace(label=alert.label or expected.label) == expected
    assert watch(pl.from_pandas(frame.reset_index())) == [expected]


def test_only_the_last_segment_of_the_reference_counts():
    X = noise(1000)
    X[:120] = 20 + 5 * X[:120]
    X[700:, 0] += 2
    (alert,) = watch(X)
    assert 700 <= alert.row < 720


def test_wild_rows_raise_nothing_and_offsets_hide_nothing():
    X = stepping()
    X[[300, 400, 900]], X[500, 0], X[1500, 2] = 1e6, -1e30, 50
    for moved in X, 1.7e9 + X, 1e-40 * X:
        assert [alert.change_point for alert in watch(moved)] == POINTS


def test_a_column_without_noise():
    X = stepping() * [0, 1, 1] + [0.1, 0, 0]
    X[400, 0], X[1700:, 0] = 7, 0.2
    assert [(a.change_point, a.features[0]) for a in watch(X)] == [(600, 1), (1300, 2), (1700, 0)]


def test_steps_without_any_noise():
    X = np.repeat([1.0, 2, 3, 1], [300, 50, 50, 9])[:, None] * np.ones(P)
    assert [alert.change_point for alert in watch(X)] == [300, 350, 400]


def test_a_faint_change_is_found_at_a_large_scale():
    X = noise(30_000)
    X[20_000:, 0] += 0.15
    (alert,) = watch(pd.DataFrame(X, 5 * np.arange(len(X))))
    assert 20_500 < alert.row and abs(alert.change_point - 20_000) < 1500
    assert alert.label == 5 * alert.change_point


@slow
@pytest.mark.parametrize("name", ["mean", "regression", "precision"])
@pytest.mark.parametrize("kind", streams.NOISES)
def test_patience_holds(name, kind):
    count = 0
    for seed in range(20):
        given = streams.stream(name, kind, np.random.default_rng(seed), 6000, 10)
        monitor = dcdp.Monitor(*(a[:1000] for a in given), model=name, patience=1000)
        count += len(monitor.update(*(a[1000:] for a in given)))
    assert 5 <= count <= 140  # 100 would be exact


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.rename(columns={"b": "z"}), r"lack \['b'\] and add \['z'\]"),
        (lambda rows: rows.to_numpy()[:, :2], "had 3 columns in X, and the new rows have 2"),
        (lambda rows: rows.shift(-1, freq="h"), "already seen the rows up to 2020-01-11T08"),
        (lambda rows: rows.iloc[np.r_[:9, 8, 8:20]], "repeat a date, from 2020-01-11 18:00"),
        (lambda rows: rows.assign(c=rows["c"].shift(-1)), r"missing .* row 1749 .*, column 'c'"),
    ],
)
def test_refused_rows_leave_the_state_alone(spoil, message):
    frame = dated(stepping())
    monitor = dcdp.Monitor(frame[:N], patience=1e6)
    with pytest.raises(ValueError, match=message):
        monitor.update(spoil(frame[N:]))
    assert pickle.loads(pickle.dumps(monitor)).update(frame[N:]) == watch(frame)


def test_bad_arguments():
    for model in "trend", "var", "graph", "distribution":
        with pytest.raises(ValueError, match="A monitor cannot use the"):
            dcdp.Monitor(noise(N), model=model)
    for patience in 0.05, np.inf, "long", True:
        with pytest.raises(ValueError, match="patience is the mean number of rows"):
            dcdp.Monitor(noise(N), patience=patience)
    with pytest.raises(ValueError, match="had no y"):
        dcdp.Monitor(noise(N)).update(noise(5), np.ones(5))
    with pytest.raises(ValueError, match="Pass more rows"):
        dcdp.Monitor([1.0])


def test_a_drifting_reference_warns():
    with pytest.warns(dcdp.DCDPWarning, match="reference drifts"):
        dcdp.Monitor(noise(N).cumsum(axis=0))
