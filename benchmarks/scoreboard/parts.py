"""The scoreboard's parts. Each yields a model's trials, as the name of a row and a value.

`effort` multiplies the number of trials, and `first` is the first seed.
"""

import collections
from typing import NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score

import dcdp_jax as dcdp

from ..accuracy import further
from ..accuracy.scenarios import answer, draw, is_right
from ..common import data
from ..series import ingredients
from ..series.composed import composed, f1
from ..series.kinds import KINDS
from ..series.paper import PAPER_ROWS
from . import size
from .properties import COLUMNS, PROPERTIES, ROWS

MEAN_SHAPES = (120, 1), (500, 1), (2000, 1), (250, 5), (1000, 5), (500, 40), (250, 300)
TOTAL = "all"  # a row whose name ends so is printed even without --rows


class Run(NamedTuple):
    model: str
    effort: float = 1.0
    first: int = 0
    aside: bool = False

    def seeds(self, trials):
        return range(self.first, self.first + max(round(trials * self.effort), 1))

    def changes(self, X, y=None, **options):
        return answer(X, y, **{"model": self.model} | options)[0].change_points


def counts(run):
    if run.model in ("mean", "regression", "precision"):
        yield f"operations, {TOTAL}", size.operations(run.model)
    if run.model == "mean":
        named, inline = size.constants()
        yield f"the package's named constants, {TOTAL}", named
        yield f"the package's inline floats, {TOTAL}", inline
        yield f"the package's lines, {TOTAL}", size.lines()


def composed_series(run):
    menu = ingredients.ASIDE if run.aside else ingredients.USUAL
    for n, p in MEAN_SHAPES if run.model == "mean" else [(ROWS, COLUMNS)]:
        for seed in run.seeds(60):
            for null in (True, False):
                X, y, true, tags = composed(run.model, seed, n, p, null, menu)
                found = run.changes(X, y)
                measure = "false alarms" if null else "F1"
                value = len(found) > 0 if null else f1(true, found, len(X))
                for group in (TOTAL, f"{n} x {p}", *map(" ".join, tags.items())):
                    yield f"{measure}, {group}", value


def properties(run):
    for check in PROPERTIES:
        for seed in run.seeds(24):
            yield f"{check.__name__.replace('_', ' ')} holds, {TOTAL}", check(run.model, seed)


def _model_of(case):
    return case.options.get("model", "mean" if case.y is None else "regression")


def _kinds(run, parts, trials):
    """Every kind has the same weight in the total."""
    for name, kind in KINDS.items():
        if kind.part in parts and _model_of(draw(name, 0)) == run.model:
            share = np.mean([is_right(draw(name, seed)) for seed in run.seeds(trials / kind.cost)])
            yield name.replace("_", " "), share
            yield TOTAL, share


def kinds(run):
    return _kinds(run, ["noise", "search"], 40)


def guards(run):
    return _kinds(run, ["guards"], 20)


def signals(run):
    return _kinds(run, ["signals"], 100)


def paper(run):
    for row in (row for row in PAPER_ROWS if row.model == run.model):
        for series in (row.simulate(seed=seed) for seed in run.seeds(40)):
            right = len(run.changes(series.X, series.y)) == len(series.change_points)
            yield row.name, right
            yield f"right count, {TOTAL}", right


def further_models(run):
    for case in (case for case in further.CASES if case.model == run.model):
        scores = [
            further.score(case, len(X), true, run.changes(X, seasons=case.seasons))
            for X, true in further.draws(case, run.seeds(case.trials / 5))
        ]
        for row in (case.title, TOTAL) if scores else ():
            yield row, np.mean(scores)


def real(run):
    if run.model != "mean":
        return
    for name, X, marks in data.turing():
        score = dcdp.metrics.f1_score(marks, run.changes(X, missing="omit"))
        yield f"Turing F1, {name}", score
        yield f"Turing F1, {TOTAL}", score
    for name, X, segments in data.labelled_runs("skab"):
        ours = np.searchsorted(run.changes(X), np.arange(len(X)), side="right")
        for row in (name, TOTAL):
            yield f"SKAB adjusted Rand index, {row}", adjusted_rand_score(segments, ours)


PARTS = {
    "size": counts,
    "composed": composed_series,
    "properties": properties,
    "guards": guards,
    "signals": signals,
    "real": real,
    "paper": paper,
    "kinds": kinds,
    "further": further_models,
}


def score(job):
    """The mean of each row, by model, part and row. One model's parts share their programs."""
    (run, parts), trials = job, collections.defaultdict(list)
    for part in parts:
        for row, value in PARTS[part](run):
            trials[run.model, part, row].append(value)
    return {names: float(np.mean(values)) for names, values in trials.items()}
