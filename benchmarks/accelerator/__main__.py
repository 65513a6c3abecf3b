"""Check every model's answers on a GPU or TPU against the CPU's, and then time both.

The parts run in the order below, and each is stopped after `--minutes`. Every figure is printed and
saved as it comes. The command fails if answers differ, or if a job fails or runs out of time.

  answers  every model on clear and hard series, and a result's further questions
  real     ACGH, DJIA, FRED and, if DCDP_DATA has them, the S&P 500 returns
  speed    four large workloads, warm
  first    first calls
  sizes    smaller workloads, to show from which size the accelerator wins
"""

import argparse
import functools
import json
import os
from pathlib import Path

from dcdp_jax._input import limits

from ..common import data
from ..common.harness import duration, heading, line, results_folder
from ..common.workloads import describe
from . import answers, sides, times
from .series import MODELS, SHAPES
from .workers import Job, side_by_side

_REAL = {"ACGH": "mean", "DJIA": "precision", "FRED": "regression", "S&P 500": "graph"}
_LARGE = [  # model, n, p, series
    ("mean", 1_000_000, 100, 1),
    ("precision", 100_000, 100, 1),
    ("regression", 20_000, 1000, 1),
    ("mean", 500, 20, 10_000),
]
_FIRST = [("mean", 100_000, 100), ("regression", 2000, 100), ("precision", 20_000, 20)]
_SIZES = [
    *(("mean", n, 100, 1) for n in (100_000, 10_000, 1000)),
    *(("regression", n, 100, 1) for n in (20_000, 2000, 200)),
    *(("precision", n, 20, 1) for n in (200_000, 20_000, 2000)),
]


def _answers(other):
    for rank in range(max(map(len, SHAPES.values()))):  # every model once, before any has more
        for name, shapes in SHAPES.items():
            for n, widths in shapes[rank : rank + 1]:
                work = answers.changes if rank else answers.everything
                title = f"{name}, n = {n}, p = {', '.join(map(str, widths))}"
                yield Job(title, name, work, (other, name, n, widths))


def _real(other):
    for name, model in _REAL.items():
        if name != "S&P 500" or data.array("sp500_returns.npy") is not None:
            yield Job(f"{name}, {model}", model, times.warm_calls, (other, model, times.real, name))


def _warm(workloads):
    def jobs(other):
        for model, n, p, series in workloads:
            title = f"{series:,} series, " * (series > 1) + describe(model, n, p)
            arguments = other, model, times.simulated, model, n, p, series
            yield Job(title, model, times.warm_calls, arguments)
            if series > 1:
                traced = functools.partial(times.warm_calls, traced=True)
                yield Job(f"{title}, by segment", model, traced, arguments)

    return jobs


def _first(other):
    for side in other, sides.cpu:
        for work in _FIRST:
            yield Job(describe(*work), work[0], times.first_call, (side, *work))


PARTS = {
    "answers": _answers,
    "real": _real,
    "speed": _warm(_LARGE),
    "first": _first,
    "sizes": _warm(_SIZES),
}


def _options():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.accelerator",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--match", default="", metavar="TEXT", help='only work whose name has this, as "series"')
    add("--minutes", type=float, default=9, help="for each part (default: 9)")
    add("--workers", type=int, default=limits.threads(), help="processes that compile at once")
    add("--out", type=Path, help="JSON lines are added to it (default: in benchmarks/results)")
    add("--rehearse", action="store_true", help="let the CPU stand in for an accelerator")
    return parser.parse_args()


def _shown(figure):
    value = figure.value
    if figure.unit == "s":
        return duration(value)
    if isinstance(value, float):
        value = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value} {figure.unit}".strip() + " **fails**" * (not figure.ok)


def _machine(rehearse):
    """The hardware in words, and JAX's platform. This process leaves the device to its workers."""
    found = side_by_side([Job("", "", sides.machine, ())], 1, 300)
    figures = {figure.name: figure.value for _, figure in found}
    if "Platform" not in figures:
        raise SystemExit("JAX could not start. Its error is above.")
    if figures["Platform"] == "cpu" and not rehearse:
        raise SystemExit(
            "JAX sees no accelerator. Install the cuda13, cuda or tpu extra, or pass --rehearse."
        )
    note = ". A rehearsal: the CPU stands in for an accelerator, so no time is a GPU's." * rehearse
    return figures["Hardware"] + note, figures["Platform"]


def main():
    options = _options()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "cpu" not in (platforms := os.environ.get("JAX_PLATFORMS") or "cpu"):
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    other = sides.imitation if options.rehearse else sides.accelerator
    parts = {
        part: [j for j in make(other) if j.model in options.models and options.match in j.title]
        for part, make in PARTS.items()
        if part in options.parts
    }
    if not any(parts.values()):
        raise SystemExit("No work is left after --parts, --models and --match.")
    hardware, platform = _machine(options.rehearse)
    workers = 1 if platform == "tpu" else options.workers  # a TPU serves one process
    print(hardware)
    heading("Part", "Work", "Figure", "Value")
    out, failed = options.out or results_folder() / "accelerator.jsonl", {}
    with out.open("a", encoding="utf-8") as file:
        for part, jobs in parts.items():
            for job, figure in side_by_side(jobs, workers, 60 * options.minutes):
                record = {"hardware": hardware, "part": part, "work": job.title}
                print(json.dumps(record | figure._asdict()), file=file, flush=True)
                line(part, job.title, figure.name, _shown(figure))
                if not figure.ok:
                    failed[f'--parts {part} --match "{job.title}"'] = None
    print(f"\nThe figures are in {out}.")
    if failed:
        raise SystemExit("\n  ".join(["Not all passed. These options run each again:", *failed]))


if __name__ == "__main__":
    main()
