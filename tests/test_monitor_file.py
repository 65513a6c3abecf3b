"""A monitor's file. Those under tests/stored must open for good, and are never written again."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
from cases import MODELS, N, optional, series, slow_after_first
from test_monitor import LENGTH, POINTS, WATCHED, dated, stepping, watch

import dcdp_jax as dcdp
from dcdp_jax._monitor import file as monitor_file
from dcdp_jax._runtime.scope import with_x64

pd = optional("pandas")
STORED = Path(__file__).parent / "stored"


def known_stream(name):
    """1,000 hours, with a change at row 797. NumPy's legacy generator never changes its numbers."""
    X = np.random.RandomState(1).standard_normal((1000, 10))
    frame = pd.DataFrame(X, pd.date_range("2020-01-01", periods=1000, freq="h", tz="Asia/Tokyo"))
    frame, after = frame.add_prefix("x"), np.arange(1000) >= 797
    if name == "mean":
        return (
            frame.add(3 * X[:, 9], axis=0).drop(columns="x9").assign(x2=lambda f: f.x2 + 2 * after)
        )
    if name == "regression":
        return frame[["x0", "x1", "x2"]].assign(y=100 + X[:, 0] + 3 * after * X[:, 2] + X[:, 9])
    return frame[["x0", "x1"]].assign(x2=X[:, 0] + X[:, 2] * (1 + 3 * after))


@pytest.mark.parametrize("name", slow_after_first(["mean", "regression", "precision"]))
def test_version_1_opens_and_goes_on(name):
    """Each was saved after 800 rows, three rows after a change that had not yet shown."""
    monitor, frame = dcdp.Monitor.load(STORED / f"monitor_1_{name}.npz"), known_stream(name)
    assert (monitor.n_rows, monitor.patience, type(monitor.model).__name__) == (
        800,
        1e6,
        name.title(),
    )
    with pytest.raises(ValueError, match="already seen"):
        monitor.update(frame[799:])
    (alert,) = monitor.update(frame[800:])
    assert alert.row < 850 and abs(alert.change_point - 797) <= 5
    assert alert.label == frame.index[alert.change_point] and "x2" in alert.features[0]


@pytest.mark.parametrize("name", slow_after_first(WATCHED))
def test_a_daily_job_raises_the_same_alerts(name, tmp_path):
    given, path = [a for a in series(name, 0, POINTS, LENGTH) if a is not None], tmp_path / "state"
    own, alerts = {"model": MODELS[name]} if name in ("smooth", "custom") else {}, []
    dcdp.Monitor(*(a[:N] for a in given), model=MODELS[name], patience=1e6).save(path)
    for start in range(N, LENGTH, 39):
        monitor = dcdp.Monitor.load(path, **own)
        alerts += monitor.update(*(a[start : start + 39] for a in given))
        monitor.save(path)
    assert alerts == watch(*given, model=MODELS[name]) and list(tmp_path.iterdir()) == [path]
    if own:
        with pytest.raises(ValueError, match=r"load\(path, model="):
            dcdp.Monitor.load(path)


@pytest.mark.parametrize(
    "index",
    [
        lambda: dated(stepping()).index,
        lambda: pd.period_range("1850-01", periods=LENGTH, freq="M"),
        lambda: pd.timedelta_range(0, periods=LENGTH, freq="s"),
        lambda: [datetime.date(2000, 1, 1) + datetime.timedelta(k) for k in range(LENGTH)],
        lambda: pd.MultiIndex.from_arrays([["u"] * LENGTH, np.arange(LENGTH) / 2]),
    ],
)
def test_labels_from_before_the_save(index, tmp_path):
    frame = pd.DataFrame(stepping(), index())
    monitor = dcdp.Monitor(frame[:N], patience=1e6)
    assert monitor.update(frame[N:601]) == []
    monitor.save(tmp_path / "state")
    assert dcdp.Monitor.load(tmp_path / "state").update(frame[601:])[0].label == frame.index[600]


@pytest.mark.slow
def test_float64_is_kept(tmp_path):
    with with_x64(True):
        dcdp.Monitor(stepping()[:N], patience=1e6).save(tmp_path / "state")
    monitor = dcdp.Monitor.load(tmp_path / "state")
    assert [alert.change_point for alert in monitor.update(stepping()[N:])] == POINTS
    monitor.save(tmp_path / "state")
    assert np.load(tmp_path / "state")["recent_rows"].dtype == np.float64


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = (STORED / "monitor_1_mean.npz").read_bytes(), tmp_path / "state"
    dcdp.Monitor.load(STORED / "monitor_1_mean.npz").save(path)
    sound, refused = dict(np.load(path)), 0
    flipped = (
        whole[:k] + bytes([whole[k] ^ 4]) + whole[k + 1 :] for k in range(0, len(whole), 397)
    )
    for content in b"", b"a,b\n1,2\n", whole[:-9], whole[: len(whole) // 2], *flipped:
        path.write_bytes(content)
        try:
            dcdp.Monitor.load(path).save(path)
        except ValueError as error:
            refused += "is damaged" in str(error)
        else:
            np.testing.assert_equal(dict(np.load(path)), sound)
    assert refused > 100
    with pytest.raises(FileNotFoundError):
        dcdp.Monitor.load(tmp_path / "none")


def test_a_newer_version_and_another_model_are_refused(tmp_path):
    header = json.dumps({"format": monitor_file.FORMAT, "version": monitor_file.VERSION + 1})
    np.savez(tmp_path / "newer.npz", header=header.encode())
    with pytest.raises(ValueError, match="version 2 .* Upgrade dcdp_jax"):
        dcdp.Monitor.load(tmp_path / "newer.npz")
    with pytest.raises(ValueError, match="saved under the model"):
        dcdp.Monitor.load(STORED / "monitor_1_mean.npz", model="precision")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def half_written(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    (path := tmp_path / "state").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", half_written)
    with pytest.raises(OSError, match="No space"):
        dcdp.Monitor.load(STORED / "monitor_1_mean.npz").save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_the_docs_name_every_part():
    page = (Path(__file__).parents[1] / "docs" / "monitor_file.md").read_text("utf-8")
    stored = np.load(STORED / "monitor_1_mean.npz")
    names = [*stored, *json.loads(stored["header"].item())]
    assert [name for name in names if f"`{name}`" not in page] == []
