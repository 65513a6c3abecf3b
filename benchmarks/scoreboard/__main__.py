"""Size, accuracy and steadiness of the default call, in one table. Nothing in it is a time.

Shares and scores run from 0 to 1. Most of a run is compiling, so pick --models and --parts.
"""

import argparse
import json
import multiprocessing
from pathlib import Path

from ..common.harness import announce, heading, line, results_folder
from .parts import PARTS, TOTAL, Run, score

MODELS = "mean regression precision distribution var trend graph gaussian logistic poisson".split()
DEPENDENCE = {
    "ar": "AR(1)",
    "negative": "negative AR(1)",
    "slow": "faint slow part",
    "long": "long memory",
}
STEADINESS = {
    "column order": "Column order",
    "stricter level": "Smaller `false_alarm`",
    "one more row": "One more row",
    "padding": "Next range of lengths",
    "reversed time": "Time reversed",
    "stronger change": "Stronger change",
}


def parse():
    parser = argparse.ArgumentParser("python -m benchmarks.scoreboard", description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=MODELS, default=MODELS)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--effort", type=float, default=1.0, help="multiplies the number of trials")
    add("--seed", type=int, default=0, help="of the first trial")
    add("--aside", action="store_true", help="compose series from the ingredients kept aside")
    add("--rows", action="store_true", help="print the rows behind each total")
    add("--out", type=Path, help="a JSON file for all rows (default: in benchmarks/results)")
    add("--against", type=Path, help="such a file from an earlier run, to print beside this one")
    add("--workers", type=int, default=2)
    return parser.parse_args()


def shown(value):
    return "" if value is None else f"{value:,.0f}" if value > 1 else f"{value:.3f}"


def summarise(models, scores):
    """The manual's two tables: each model's totals, and the mean's false alarms by noise."""
    heading("Model", "False alarms", "F1", *STEADINESS.values())
    for model in models:
        alarms, f1 = (
            scores[f"{model}: composed: {name}, {TOTAL}"] for name in ("false alarms", "F1")
        )
        held = (scores[f"{model}: properties: {name} holds, {TOTAL}"] for name in STEADINESS)
        line(model, f"{alarms:.0%}", f"{f1:.2f}", *(f"{share:.0%}" for share in held))
    prefix = "mean: composed: false alarms, dependence "
    if kinds := {key.removeprefix(prefix): scores[key] for key in sorted(scores) if prefix in key}:
        heading("Dependence", *(DEPENDENCE.get(kind, kind) for kind in kinds))
        line("False alarms", *(f"{share:.0%}" for share in kinds.values()))


def main():
    options = parse()
    earlier = json.loads(options.against.read_text("utf-8")) if options.against else {}
    out, scores = options.out or results_folder() / "scoreboard.json", {}
    runs = [Run(model, options.effort, options.seed, options.aside) for model in options.models]
    announce()
    heading("Model", "Part", "Measure", "Now", *["Earlier"] * bool(earlier))
    with multiprocessing.get_context("spawn").Pool(options.workers, maxtasksperchild=1) as pool:
        for rows in pool.imap_unordered(score, [(run, options.parts) for run in runs]):
            for names, value in rows.items():
                scores[key := ": ".join(names)] = value
                if options.rows or names[-1].split()[-1] == TOTAL:
                    measure = names[-1].removesuffix(f", {TOTAL}")
                    line(
                        *names[:2],
                        measure,
                        shown(value),
                        *[shown(earlier.get(key))] * bool(earlier),
                    )
            out.write_text(json.dumps(scores, indent=1), "utf-8")
    if {"composed", "properties"} <= set(options.parts):
        summarise(options.models, scores)


if __name__ == "__main__":
    main()
