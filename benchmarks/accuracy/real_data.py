"""The default `detect` on the paper's three data sets, and on labelled series if they are there."""

import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import dcdp_jax as dcdp

from ..common import data
from ..common.harness import announce, heading, line


def papers():
    """The table, and under it the warnings."""
    X, y = data.fred()
    cases = [
        ("ACGH", "mean", data.acgh(), {}, "37 changes"),
        ("DJIA", "precision", data.djia(), {}, "2008-09-22, 2009-05-04"),
        ("FRED", "regression", X, {"y": y, "missing": "omit"}, "January 2008"),
        ("FRED's complete columns", "regression", X.dropna(axis=1), {"y": y}, "January 2008"),
    ]
    heading("Data", "Model", "Our answer", "Warns", "The paper's answer")
    notes = []
    for name, model, rows, options, paper in cases:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dcdp.DCDPWarning)
            result = dcdp.detect(rows, model=model, **options)
        ours = f"{len(result.gains)} changes"
        if hasattr(result.labels, "strftime"):
            ours = ", ".join(result.labels.strftime("%Y-%m-%d")) or "No change"
        title = f"{name}, {len(rows):,} × {rows.shape[1]}"
        line(title, model, ours, "yes" if caught else "no", paper)
        notes += [f"\n{name}: {warning.message}" for warning in caught]
    print(*notes)


def labelled():
    if series := list(data.turing()):
        heading("Turing series", "Changes", "F1", "F1 of no change")
        scores = []
        for name, X, marks in series:
            found = dcdp.detect(X, missing="omit").change_points
            scores.append([dcdp.metrics.f1_score(marks, points) for points in (found, [])])
            line(name, found.tolist(), *(f"{score:.2f}" for score in scores[-1]))
        line("mean", "", *(f"{score:.3f}" for score in np.mean(scores, axis=0)))
    if runs := list(data.labelled_runs("skab")):
        heading("SKAB run", "Changes", "Labelled", "Adjusted Rand index")
        scores = []
        for name, X, segments in runs:
            found = dcdp.detect(X).change_points
            ours = np.searchsorted(found, np.arange(len(X)), side="right")
            scores.append(adjusted_rand_score(segments, ours))
            marked = np.flatnonzero(np.diff(segments)) + 1
            line(name, found.tolist(), marked.tolist(), f"{scores[-1]:.2f}")
        line("mean", "", "", f"{np.mean(scores):.3f}")


def others():
    heading("Data", "Model", "Changes")
    for name, X in data.tennessee_eastman():
        line(f"Tennessee Eastman {name}", "mean", dcdp.detect(X).change_points.tolist())
    quarters = dcdp.detect(data.gdp_growth(), model="precision").labels
    line("US real GDP growth, 1959 to 2009", "precision", ", ".join(map(str, quarters)))
    if (X := data.array("eeg.npy")) is not None:
        found = dcdp.detect(X, model="precision").change_points
        line("An EEG recording", "precision", found.tolist())


def main():
    announce()
    papers()
    labelled()
    others()


if __name__ == "__main__":
    main()
