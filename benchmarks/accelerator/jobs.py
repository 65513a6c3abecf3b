"""The work of each part, the most important first."""

import functools

from ..common import data
from ..common.workloads import describe
from . import answers, sides, times
from .series import SHAPES
from .workers import Job

CPU = "CPU"
_REAL = {"ACGH": "mean", "DJIA": "precision", "FRED": "regression", "S&P 500": "graph"}
_LARGE = [  # model, n, p, series
    ("mean", 1_000_000, 100, 1),
    ("mean", 2000, 20_000, 1),
    ("regression", 20_000, 1000, 1),
    ("regression", 2000, 5000, 1),
    ("precision", 100_000, 100, 1),
    ("mean", 500, 20, 10_000),
]
_FIRST = "mean", 100_000, 100
_SIZES = [
    *(("mean", n, 100, 1) for n in (100_000, 10_000, 1000)),
    *(("regression", n, 100, 1) for n in (20_000, 2000, 200)),
    *(("precision", n, 20, 1) for n in (200_000, 20_000, 2000)),
]


def _pair(part, other, title, model, work, load, traced=False):
    """The jobs of a workload. A batch is also `traced`; a CPU is faster with `detect_many`."""
    tuned = part != "defaults"
    side = "Accelerator" + ", XLA's defaults" * (not tuned)
    yield Job(part, title, side, model, work, (other, tuned, model, load))
    yield Job(part, title, CPU, model, work, (sides.cpu, True, model, load))
    if traced:
        side += f", jit(vmap(segment)) of {times.AT_ONCE:,} at a time"
        yield Job(part, title, side, model, work, (other, tuned, model, load, times.traced_call))


def _real(part, other):
    for name, model in _REAL.items():
        if name != "S&P 500" or data.array("sp500_returns.npy") is not None:
            load = functools.partial(times.real, name)
            yield from _pair(part, other, f"{name}, {model}", model, times.warm_call, load)


def _simulated(workloads, part, other):
    for model, n, p, series in workloads:
        title = f"{series:,} series, " * (series > 1) + describe(model, n, p)
        load = functools.partial(times.simulated, model, n, p, series)
        yield from _pair(part, other, title, model, times.warm_call, load, series > 1)


def _first(part, other):
    title, load = f"First call, {describe(*_FIRST)}", functools.partial(times.simulated, *_FIRST)
    return _pair(part, other, title, _FIRST[0], times.first_call, load)


def _defaults(part, other):
    return [*_simulated(_LARGE, part, other), *_real(part, other), *_first(part, other)]


def _answers(part, other):
    for rank in range(max(map(len, SHAPES.values()))):  # every model once, before any has more
        for name, shapes in SHAPES.items():
            for n, widths in shapes[rank : rank + 1]:
                work = answers.changes if rank else answers.everything
                title = f"{name}, n = {n}, p = {', '.join(map(str, widths))}"
                yield Job(part, title, "Both", name, work, (other, name, n, widths))


PARTS = {
    "real": _real,
    "speed": functools.partial(_simulated, _LARGE),
    "first": _first,
    "defaults": _defaults,
    "sizes": functools.partial(_simulated, _SIZES),
    "answers": _answers,
}
USUAL = ["real", "speed", "first", "defaults"]


def is_clear(job):
    """Whether its changes are so clear that every device must find the same ones."""
    return job.title.split(",")[0] not in _REAL


def of_parts(parts, other):
    """Their jobs. Parts that time the same work share the CPU's."""
    jobs = {}
    for part in filter(parts.__contains__, PARTS):
        for job in PARTS[part](part, other):
            jobs.setdefault((job.title, job.side), job)
    return list(jobs.values())
