"""The default `detect` on the paper's three data sets, and on labelled series if they are there."""

import textwrap
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import dcdp_jax as dcdp

from ..common import data
from ..common.harness import announce, duration, heading, line, timed


def analyse(title, paper, X, y=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dcdp.DCDPWarning)
        first, result = timed(lambda: dcdp.detect(X, y, **options))
    print(f"\n{title}: {len(X)} rows, {X.shape[1]} columns; {len(result.gains)} change(s)")
    print(f"  first call {duration(first)}")
    notes = [f"rows: {result.change_points.tolist()}"]
    if hasattr(result.labels, "strftime"):
        notes.append(f"dates: {', '.join(result.labels.strftime('%Y-%m-%d'))}")
    notes += [f"warning: {warning.message}" for warning in caught] + [f"the paper: {paper}"]
    for note in notes:
        print(textwrap.fill(note, 98, initial_indent="  ", subsequent_indent="    "))


def labelled():
    if series := list(data.turing()):
        heading("Turing series", "Changes", "F1", "F1 of no change")
        scores = []
        for name, X, marks in series:
            found = dcdp.detect(X, missing="omit").change_points
            scores.append([dcdp.metrics.f1_score(marks, points) for points in (found, [])])
            line(name, found.tolist(), *(f"{score:.2f}" for score in scores[-1]))
        line("mean", "", *(f"{score:.3f}" for score in np.mean(scores, axis=0)))
    for name, X in data.tennessee_eastman():
        print(f"\nTennessee Eastman {name}: {dcdp.detect(X).change_points.tolist()}")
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


def unlabelled():
    quarters = dcdp.detect(data.gdp_growth(), model="precision").labels
    print(f"\nUS real GDP growth (precision): {[str(quarter) for quarter in quarters]}")
    if (X := data.array("eeg.npy")) is not None:
        print(f"\nEEG (precision): {dcdp.detect(X, model='precision').change_points.tolist()}")


def main():
    announce()
    analyse("ACGH (mean)", "37 changes, from 29 columns and every second row", data.acgh())
    analyse("DJIA (precision)", "2008-09-22 and 2009-05-04", data.djia(), model="precision")
    X, y = data.fred()
    analyse("FRED (regression), complete columns", "January 2008", X.dropna(axis=1), y)
    analyse('FRED, all columns with missing="omit"', "January 2008", X, y, missing="omit")
    labelled()
    unlabelled()


if __name__ == "__main__":
    main()
