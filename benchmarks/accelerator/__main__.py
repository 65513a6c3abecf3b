"""Time the library on a GPU or TPU, beside the same machine's CPU.

With no options it runs the first four parts below, and ends within eight minutes. Every figure is
printed and saved as it comes. It fails if answers differ, or if a job fails or runs out of time.

  real      ACGH, DJIA, FRED and, if DCDP_DATA has them, the S&P 500 returns
  speed     large workloads, warm
  first     a first call
  defaults  all of those again, under XLA's default options in place of ours
  sizes     smaller workloads, to show from which size the accelerator wins
  answers   every model on clear and hard series, and a result's further questions
"""

import argparse
import collections
import json
import os
import time
from pathlib import Path

from ..common.harness import duration, heading, line, results_folder
from . import jobs, sides
from .series import MODELS
from .workers import Figure, Job, side_by_side


def _options():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.accelerator",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--parts", nargs="+", choices=jobs.PARTS, default=jobs.USUAL)
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--match", default="", metavar="TEXT", help='only work whose name has this, as "series"')
    add("--minutes", type=float, default=7.5, help="for all the work (default: 7.5)")
    add("--workers", type=int, default=min(os.cpu_count(), 16), help="processes at once")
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
    found = side_by_side([Job("", "", "", "", sides.machine)], 1, 120)
    figures = {figure.name: figure.value for _, figure in found}
    if "Platform" not in figures:
        raise SystemExit("JAX could not start. Its error is above.")
    if figures["Platform"] == "cpu" and not rehearse:
        raise SystemExit(
            "JAX sees no accelerator. Install the cuda13, cuda or tpu extra, or pass --rehearse."
        )
    note = ". A rehearsal: the CPU stands in for an accelerator, so no time is a GPU's." * rehearse
    return figures["Hardware"] + note, figures["Platform"]


def _comparison(job, ours, cpus):
    if ours.name == "Warm":
        yield Figure("Speed-up", cpus.value / ours.value, "×")
    elif ours.name == "Changes":
        same, total = sum(map(list.__eq__, ours.value, cpus.value)), len(ours.value)
        ok = same == total or not jobs.is_clear(job)
        yield Figure("Series with the CPU's changes", same, f"of {total}", ok)


def compared(found):
    """The figures as they come, and each one's comparison with the CPU's once both are there."""
    cpus, waiting = {}, collections.defaultdict(list)
    for job, figure in found:
        if figure.name != "Changes":
            yield job, figure
        elif len(figure.value) == 1:
            yield job, figure._replace(value=figure.value[0])
        key = job.title, figure.name
        if job.side == jobs.CPU:
            cpus[key] = figure
        else:
            waiting[key].append((job, figure))
        for other, ours in waiting.pop(key, []) if key in cpus else []:
            yield from ((other, one) for one in _comparison(other, ours, cpus[key]))


def main():
    options, start = _options(), time.monotonic()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "cpu" not in (platforms := os.environ.get("JAX_PLATFORMS") or "cpu"):
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    work = jobs.of_parts(options.parts, sides.imitation if options.rehearse else sides.accelerator)
    work = [job for job in work if job.model in options.models and options.match in job.title]
    if not work:
        raise SystemExit("No work is left after --parts, --models and --match.")
    hardware, platform = _machine(options.rehearse)
    workers = 1 if platform == "tpu" else options.workers  # a TPU serves one process
    print(hardware)
    heading("Part", "Work", "Side", "Figure", "Value")
    out, failed = options.out or results_folder() / "accelerator.jsonl", {}
    seconds = 60 * options.minutes - (time.monotonic() - start)
    with out.open("a", encoding="utf-8") as file:
        for job, figure in compared(side_by_side(work, workers, seconds)):
            record = {"hardware": hardware, "part": job.part, "work": job.title, "side": job.side}
            print(json.dumps(record | figure._asdict()), file=file, flush=True)
            line(job.part, job.title, job.side, figure.name, _shown(figure))
            if not figure.ok:
                failed[f'--parts {job.part} --match "{job.title}"'] = None
    print(f"\nIt took {duration(time.monotonic() - start)}. The figures are in {out}.")
    if failed:
        raise SystemExit("\n  ".join(["Not all passed. These options run each again:", *failed]))


if __name__ == "__main__":
    main()
