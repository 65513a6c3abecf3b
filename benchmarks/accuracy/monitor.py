"""The monitor: its false alerts, its delay, a run of changes, and real server metrics."""

import argparse
import itertools
import warnings

import numpy as np

import dcdp_jax as dcdp

from ..common import data
from ..common.harness import announce, heading, line
from ..series.streams import NOISES, alerts, draw, first_alert, shift, stream

PATIENCE = 5000
WIDTHS = {"mean": (1, 10, 100, 1000), "regression": (2, 20), "precision": (2, 10)}
WIDTHS |= {"gaussian": (4,), "poisson": (4,)}


def patience(options):
    """Rows for each alert, in streams of 10,000 after a reference of 1,000."""
    kinds = (*NOISES, "AR(0.9)", "skewed")
    heading("Model", "p", *kinds)
    for model in options.models:
        for p in WIDTHS[model]:
            trials, cells = options.trials // (3 if p > 100 else 1), []
            for kind in kinds:
                rngs = (np.random.default_rng([options.seed + k, p]) for k in range(trials))
                streams = (stream(model, kind, rng, 11_000, p) for rng in rngs)
                count = sum(len(alerts(given, 1000, model)[0]) for given in streams)
                rows = round(trials * 10_000 / max(count, 1), -2)
                cells.append(f"{rows:,.0f}" if count else f"over {rows:,.0f}")
            line(model, p, *cells)


def levels(options):
    """The same over the patience, for other values of it, in streams that are ten times as long."""
    values = 100, 1000, 10_000, 100_000
    heading("Model", "p", "Noise", *(f"{value:,}" for value in values))
    for model, p in ("mean", 1), ("mean", 10), ("regression", 2), ("precision", 2):
        for kind in NOISES[:3]:
            counts = np.zeros(len(values))
            for seed in range(options.seed, options.seed + options.trials // 6):
                for k, value in enumerate(values):
                    given = stream(model, kind, np.random.default_rng(seed), 1000 + 10 * value, p)
                    counts[k] += len(alerts(given, 1000, model, value)[0])
            line(model, p, kind, *(f"{10 * (options.trials // 6) / max(a, 1):.1f}" for a in counts))


def delay(options):
    """Rows from a shift of length 1 in 100 columns to its alert, after a reference of 5,000."""
    init, update = dcdp.online(patience=PATIENCE)
    heading("Columns that move", *NOISES)
    for moved in 1, 5, 100:
        cells = []
        for kind in NOISES:
            rng, delays = np.random.default_rng([options.seed, moved]), []
            for _ in range(options.trials):
                X = draw(kind, rng, 5000 + 5 * 1000, 100)
                state = init(X[:5000])
                for rows in np.split(X[5000:], 5):
                    start = rng.integers(100)
                    rows[start:] += shift(rng, 100, moved)
                    delays.append(first_alert(update(state, rows)[1].alert) + 1 - start)
            cells.append(f"{np.mean([a for a in delays if a > 0]):.0f}")
        line(moved, *cells)


def runs(options):
    """Ten changes 400 rows apart, each of which takes one parameter up or down by 1.5."""
    heading("Model", "p", "Noise", "Found", "Other alerts for each change", "Delay", "Dating error")
    points = 1000 + 400 * np.arange(10)
    level = 1.5 * (np.searchsorted(points, np.arange(5000), "right") % 2)
    for model, p in ("mean", 1), ("mean", 100), ("regression", 20), ("precision", 10):
        for kind in "white", "AR(0.5)":
            late, off, count = [], [], 0
            for seed in range(options.seed, options.seed + options.trials):
                given = stream(model, kind, np.random.default_rng(seed), 5000, p, level)
                rows, dates = alerts(given, 1000, model)
                which, first = np.unique(np.searchsorted(points, rows, "right") - 1, True)
                late += list(rows[first] - points[which] + 1)
                off += list(np.abs(dates[first] - points[which]))
                count += len(rows)
            total = len(points) * options.trials
            shares = f"{len(late) / total:.0%}", f"{(count - len(late)) / total:.2f}"
            line(model, p, kind, *shares, f"{np.median(late):.0f}", f"{np.median(off):.0f}")


def predictors(options):
    """Alerts in the 2,000 rows after the predictors move, alone or with a step in one slope."""
    moves = {
        "Nothing": lambda X, late: X,
        "All rise by 1": lambda X, late: X + late,
        "All rise by 3": lambda X, late: X + 3 * late,
        "All spread twice as far": lambda X, late: X * (1 + late),
        "One is time": lambda X, late: np.column_stack([X[:, :-1], np.arange(3000) / 1000]),
    }
    cases = [("regression", 1), ("regression", 10), ("regression", 100), ("poisson", 4)]
    heading("What the predictors do", *(f"{model}, p = {p}" for model, p in cases))
    late = np.arange(3000)[:, None] >= 1000
    for name, move in moves.items():
        cells = []
        for model, p in cases:
            counts = []
            for seed, step in itertools.product(range(options.trials), (0, 0.5)):
                rng = np.random.default_rng([options.seed + seed, p])
                X = move(rng.standard_normal((3000, p)), late)
                mean = X[:, -1] + 0.2 * X[:, 0] + step * late[:, 0] * X[:, 0]
                y = mean + rng.standard_normal(3000)
                y = y if model == "regression" else rng.poisson(np.exp(1 + mean / 2)) * 1.0
                counts.append(len(alerts((X, y), 1000, model, 10_000)[0]))
            cells.append(f"{np.mean(counts[::2]):.2f} ({np.mean(np.sign(counts[1::2])):.0%})")
        line(name, *cells)


def real(options):
    """The first three days are the reference, and the rest come a day at a time."""
    heading("Series", "Warns", "Changes by detect", "Alerts", "Their dates (and delays in rows)")
    for name, frame in data.server_metrics():
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            monitor = dcdp.Monitor(frame[:864])
        days = (frame[k : k + 288] for k in range(864, len(frame), 288))
        raised = [alert for day in days for alert in monitor.update(day)]
        shown = [f"{a.label:%m-%d %H:%M} ({a.row - a.change_point + 1})" for a in raised]
        later = np.sum(dcdp.detect(frame).change_points >= 864)
        line(name, "yes" if warned else "no", later, len(raised), ", ".join(shown))


PARTS = {part.__name__: part for part in (patience, levels, delay, runs, predictors, real)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--models", nargs="+", choices=WIDTHS, default=list(WIDTHS))
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--seed", type=int, default=5000, help="constants were set on seeds from 0")
    options = parser.parse_args()
    announce()
    for name in options.parts:
        PARTS[name](options)


if __name__ == "__main__":
    main()
