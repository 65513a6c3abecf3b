"""`python -m benchmarks.accelerator`, and the tests themselves on other machines."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from cases import in_child

from benchmarks.accelerator import answers, sides
from benchmarks.accelerator.workers import ALONE, Figure, Job, side_by_side

ROOT = Path(__file__).parents[1]


def timed_job():
    yield Figure("prepared", 0)
    yield ALONE
    yield Figure("begun", 0)
    yield Figure("ended", 0)


def failing_job():
    yield Figure("prepared", 0)
    raise RuntimeError("The card is gone.")


def endless_job():
    threading.Event().wait()
    yield


def run(works, workers, seconds):
    jobs = [Job(str(k), "", work, ()) for k, work in enumerate(works)]
    return [(job.title, figure.name) for job, figure in side_by_side(jobs, workers, seconds)]


def test_jobs_prepare_together_and_are_timed_alone_though_one_fails():
    events = run([timed_job, failing_job, timed_job, timed_job], 3, 600)
    begun = [k for k, (_, name) in enumerate(events) if name == "begun"]
    assert len(begun) == 3 and all(events[k + 1] == (events[k][0], "ended") for k in begun)
    assert {("0", "prepared"), ("1", "Failed"), ("2", "prepared")} <= set(events[: begun[0]])


def test_jobs_that_run_out_of_time_are_named():
    assert run([endless_job, timed_job], 1, 0.5) == [("0", "Unfinished"), ("1", "Unfinished")]


def test_other_answers_fail_the_check(monkeypatch):
    calls = []

    def verdicts(name, n, cases):
        """After the CPU's turn, the first four series of each kind get another change."""
        calls.append(cases)
        return {case: [len(calls) > 1 and case[1] < 4] for case in cases}

    monkeypatch.setattr(answers, "_verdicts", verdicts)
    counts = [figure for figure in answers.changes(sides.cpu, "mean", 250, [3]) if figure.unit]
    assert [(figure.value, figure.ok) for figure in counts] == [(6, False), (56, False)]


@pytest.mark.slow
def test_a_rehearsal_saves_each_figure(tmp_path):
    options = "--rehearse", "--parts", "sizes", "--match", "mean, n = 1,000,"
    command = [sys.executable, "-m", "benchmarks.accelerator", *options, "--out", tmp_path / "out"]
    subprocess.run(command, cwd=ROOT, check=True, timeout=900)
    records = list(map(json.loads, (tmp_path / "out").read_text("utf-8").splitlines()))
    figures = {record["name"]: record["value"] for record in records}
    assert figures["The same changes"] == 3
    assert figures["Speed-up"] == pytest.approx(figures["Warm on the CPU"] / figures["Warm"])
    assert all("rehearsal" in record["hardware"] for record in records)


@pytest.mark.slow
def test_the_tests_collect_as_on_windows_and_without_some_packages(monkeypatch):
    script = """
        import sys, pytest, scipy.stats  # which trips over a None among the modules
        sys.modules.update(dict.fromkeys(["resource", "polars", "zarr", "dask", "torch"]))
        raise SystemExit(pytest.main(["--collect-only", "-q", "-m", "", "-p", "xdist.plugin",
                                      "--rootdir", sys.argv[1], sys.argv[1] + "/tests"]))
    """
    for name, value in {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}.items():
        monkeypatch.setenv(name, value)  # files then open as ASCII
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # zarr has a plugin
    collected = in_child(script, ROOT).stdout
    assert all(path.name in collected for path in ROOT.glob("tests/test_*.py"))
