"""What should hold of every model's answers, whatever the series. Each check says if it held."""

import functools
from unittest import mock

import numpy as np

from dcdp_jax._search import plan

from ..accuracy.scenarios import answer
from ..common import data
from ..series.composed import SUPERVISED, composed
from ..series.kinds.case import Case

ROWS, COLUMNS = 500, 4
LEVELS = 1e-6, 0.01, 0.05, 0.2
STRENGTHS = 3, 30, 300, 1e4, 1e6


@functools.cache
def _recordings():
    tables = [X for _, X, _ in data.labelled_runs("skab")]
    tables += [X for _, X in data.tennessee_eastman()]
    tables += [data.array("eeg.npy"), data.array("sp500_returns.npy")]
    tables += [data.acgh(), data.djia()] if (data.folder() / "ACGH.csv").exists() else []
    return [np.asarray(X, float) for X in tables if X is not None and len(X) > ROWS]


def window(model, seed):
    """X and y on one row more than `ROWS`, of real data if there are any."""
    rng = np.random.default_rng(seed)
    if not (tables := _recordings()):
        X, y, *_ = composed(model, seed, ROWS * 6 // 5, COLUMNS, null=False)
        return X[: ROWS + 1], None if y is None else y[: ROWS + 1]
    table, supervised = tables[seed % len(tables)], model in SUPERVISED
    start = rng.integers(len(table) - ROWS)
    X = table[start : start + ROWS + 1, rng.permutation(table.shape[1])[: COLUMNS + supervised]]
    if not supervised:
        return X, None
    X, y = X[:, :-1], X[:, -1]
    if model == "regression":
        return X, y
    above = y[:, None] > np.quantile(y, [0.5] if model == "logistic" else np.arange(1, 10) / 10)
    return X, above.sum(axis=1).astype(float)


def _changes(model, X, y, rows=slice(ROWS), **options):
    return answer(X[rows], None if y is None else y[rows], model=model, **options)[0].change_points


def _alike(one, other):
    """Whether the counts agree, and each change to within 2% of the rows."""
    return len(one) == len(other) and bool(np.all(np.abs(one - other) <= ROWS / 50))


def column_order(model, seed):
    X, y = window(model, seed)
    return np.array_equal(_changes(model, X, y), _changes(model, X[:, [2, 0, 3, 1]], y))


def padding(model, seed):
    """The same series in a program for longer ones, which also has their grid and their sample."""
    X, y = window(model, seed)
    with mock.patch.object(plan, "bucket", lambda n, usual=plan.bucket: usual(usual(n) + 1)):
        padded = _changes(model, X, y)
    return np.array_equal(_changes(model, X, y), padded)


def stricter_level(model, seed):
    """A smaller `false_alarm` gives no more changes."""
    counts = [len(_changes(model, *window(model, seed), false_alarm=level)) for level in LEVELS]
    return counts == sorted(counts)


def one_more_row(model, seed):
    X, y = window(model, seed)
    return _alike(_changes(model, X, y), _changes(model, X, y, slice(ROWS + 1)))


def reversed_time(model, seed):
    X, y = window(model, seed)
    backward = _changes(model, X, y, slice(ROWS - 1, None, -1))
    return _alike(_changes(model, X, y), ROWS - backward[::-1])


def stronger_change(model, seed):
    """A segment that is found at one strength is found at every greater one."""
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_normal((ROWS, COLUMNS)), rng.standard_normal(ROWS)
    rows, column = [rng.integers(120, 200), rng.integers(300, 380)], rng.integers(COLUMNS)
    inside = (np.arange(ROWS) >= rows[0]) & (np.arange(ROWS) < rows[1])

    def found(strength):
        moved, y, effect = X.copy(), None, strength * inside
        if model == "regression":
            y = effect * X[:, column] + noise
        elif model == "logistic":
            y = (effect * X[:, column] > 1.7 * noise).astype(float)
        elif model == "poisson":
            y = np.random.default_rng(seed).poisson(4 + 2 * effect).astype(float)
        elif model in ("precision", "graph"):
            moved[:, column] *= 1 + effect
        else:
            moved[:, column] += effect
        return Case(moved, rows).right(*answer(moved, y, model=model))

    verdicts = list(map(found, STRENGTHS))
    return verdicts == sorted(verdicts) and verdicts[-1]


PROPERTIES = column_order, padding, stricter_level, one_more_row, reversed_time, stronger_change
