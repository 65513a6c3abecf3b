"""`python -m benchmarks.accelerator`, and the tests themselves on other machines."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from cases import in_child

from benchmarks.accelerator import answers, jobs, sides
from benchmarks.accelerator.__main__ import compared
from benchmarks.accelerator.workers import ALONE, Figure, Job, side_by_side

ROOT = Path(__file__).parents[1]


def timed_job(delay=0):
    time.sleep(delay)
    yield ALONE
    yield Figure("begun", 0)
    yield Figure("ended", 0)


def failing_job():
    yield Figure("prepared", 0)
    raise RuntimeError("The card is gone.")


def endless_job(*first):
    yield from first and [ALONE]
    threading.Event().wait()


def noisy_job(path):
    while not path.with_suffix(".done").exists():
        with path.open("a") as file:
            file.write(".")
        time.sleep(0.01)
    yield Figure("resumed", 0)


def listening_job(path):
    while not path.exists():
        time.sleep(0.01)
    yield ALONE
    time.sleep(0.2)
    before = path.stat().st_size
    time.sleep(0.5)
    yield Figure("quiet" if path.stat().st_size == before else "disturbed", 0)
    path.with_suffix(".done").touch()


def run(works, workers, seconds):
    """Each work is its part, its function and any arguments."""
    listed = [Job(w[0], str(k), "", "", w[1], w[2:]) for k, w in enumerate(works)]
    return [(job.title, figure.name) for job, figure in side_by_side(listed, workers, seconds)]


def test_jobs_are_timed_in_the_order_of_their_parts_though_one_fails():
    works = ("a", timed_job, 2), ("a", failing_job), ("b", timed_job), ("c", timed_job)
    events = run(works, 3, 600)
    assert [event for event in events if event[0] == "1"] == [("1", "prepared"), ("1", "Failed")]
    timed = [event for event in events if event[0] != "1"]
    assert timed == [(title, name) for title in "023" for name in ("begun", "ended")]


def test_others_stand_still_while_one_is_timed(tmp_path):
    works = ("a", noisy_job, tmp_path / "noise"), ("a", listening_job, tmp_path / "noise")
    assert run(works, 2, 600) == [("1", "quiet"), ("0", "resumed")]


def test_jobs_that_run_out_of_time_are_named():
    works = ("a", endless_job), ("a", timed_job)
    assert run(works, 1, 0.5) == [("0", "Unfinished"), ("1", "Unfinished")]


@pytest.mark.slow
def test_a_stalled_job_costs_only_its_own_figures():
    events = run([("a", endless_job), ("b", endless_job, "alone"), ("c", timed_job)], 3, 40)
    assert events == [("1", "Unfinished"), ("2", "begun"), ("2", "ended"), ("0", "Unfinished")]


def test_each_side_is_compared_with_the_cpu_whichever_comes_first():
    listed = jobs.of_parts(["speed", "defaults"], sides.imitation)
    ours, cpu, plain = (job for job in listed if job.title == "mean, n = 2,000, p = 20,000")
    assert (cpu.side, ours.arguments[1], plain.arguments[1]) == ("CPU", True, False)
    found = [
        (job, figure)
        for job, points, seconds in ((ours, [5], 1.0), (cpu, [5], 8.0), (plain, [6], 4.0))
        for figure in (Figure("Changes", [points]), Figure("Warm", seconds, "s"))
    ]
    added = [(job, f.value, f.ok) for job, f in compared(found) if f.unit not in ("", "s")]
    assert added == [(ours, 1, True), (ours, 8, True), (plain, 0, False), (plain, 2, True)]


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
def test_a_rehearsal_saves_each_figure_and_needs_few_packages(tmp_path):
    for name in "polars", "zarr", "dask", "skchange":
        (tmp_path / f"{name}.py").write_text("raise ModuleNotFoundError(name=__name__)")
    options = "--rehearse", "--parts", "sizes", "--match", "mean, n = 1,000,"
    command = [sys.executable, "-m", "benchmarks.accelerator", *options, "--out", tmp_path / "out"]
    subprocess.run(command, cwd=ROOT, check=True, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    records = list(map(json.loads, (tmp_path / "out").read_text("utf-8").splitlines()))
    figures = {(record["side"], record["name"]): record["value"] for record in records}
    assert len(figures["CPU", "Changes"]) == 3
    assert figures["Accelerator", "Series with the CPU's changes"] == 1
    ratio = figures["CPU", "Warm"] / figures["Accelerator", "Warm"]
    assert figures["Accelerator", "Speed-up"] == pytest.approx(ratio)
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
