"""`Monitor`: the shell for people who watch a stream."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._input.loading import load
from .._input.options import check_options, named_model
from .._input.reading import read
from .._input.record import Record
from .._monitor import file as monitor_file
from .._monitor.watched import Watched, check_patience, check_watchable, checked_rows
from .._online.state import MOST_LEARNED, State, begin
from .._pipeline.penalty import REFERENCE_LEVEL
from .._report.columns import clear_moves
from .._runtime import limits
from .._runtime.progress import watched
from .._runtime.scope import on_host, with_x64
from .._runtime.warning import warn
from .._search.plan import on_accelerator
from .._solvers.loops import tracing
from ..models import Model
from ..models._generic import Held, hold
from .detect import search, settled
from .launch import call
from .online import advanced

_CELLS, _ROWS = 2**17, (16, 4096)  # of scores and of rows in one call of the program


class Alert(NamedTuple):
    """A change that a `Monitor` has found. Rows count from the first row of the reference."""

    row: int  #: at which it was raised
    change_point: int  #: the first row of the new regime
    label: Any  #: that row's date or other label; None if it has none
    #: what has clearly moved, the most first: the columns' names, or else their indices; under the
    #: precision model, pairs of those. A weak change in many columns may list none.
    features: list[Any]


def _begun(held: Held, *given: Array, accelerated: bool) -> State:
    with tracing(accelerated=accelerated):
        return begin(held, *given)


class Monitor:
    """Watches a stream, and raises an `Alert` soon after each change.

    Args:
        reference: rows from before the watch, in any form that `detect` takes. The fit and the
            noise are learned from them, or from their last segment if they have changes.
        y: their response, or the name of the column that holds it.
        model: "mean", "precision" or "gaussian"; with y, "regression", "logistic" or "poisson";
            or a `models.Model` of your own. The default is "mean", or "regression" if y is given.
        patience: the target for the mean number of rows between false alerts.

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(350, 3))
    >>> X[300:, 1] += 5
    >>> monitor = dcdp.Monitor(X[:250])
    >>> monitor.update(X[250:])
    [Alert(row=302, change_point=300, label=None, features=[1])]
    """

    @on_host
    def __init__(
        self,
        reference: Any,
        y: Any = None,
        *,
        model: str | Model | None = None,
        patience: float = 10_000,
    ) -> None:
        self._patience = check_patience(patience)
        options = check_options(y is not None, model=model)
        check_watchable(model := options.model)
        record = read(reference, y, model)
        record.need_values()
        options.shortest(record.n, record.width, record.labels is not None)
        first = max(record.n - MOST_LEARNED, 0)
        options.config(record.n - first, record.width, 8, False, limits.allowance(False))
        rows = checked_rows(record, model, first, record.n)
        with watched("Monitor", True):
            parts = np.split(rows, [record.p], axis=1)[: len(record.parts)]
            problem = load(Record(parts, len(rows), record.p), options)
            stream = Watched.of(record, model, problem.offset, problem.unit)
            problem, outcome = settled(problem, search(problem))
            rows = problem.held(np.minimum(np.arange(problem.config.plan.rows), problem.n - 1))
            given = rows, np.int32(problem.n), outcome.points, np.int32(first), np.int32(0)
            state = call(_begun, hold(model), *given, 0 * rows[0], accelerated=on_accelerator())
        self._settle(stream, record, state)
        if outcome.facts[3]:
            warn(
                "The reference drifts or has a cycle. The monitor takes that for noise, so it will "
                "miss small changes, and may raise alerts more often than patience says. Take out "
                "any trend or season first."
            )

    def _settle(self, stream: Watched, record: Record, state: State) -> None:
        labelled = record.labels is not None or stream.labels
        rows = np.append(state.numbers, state.anchors).tolist() if labelled else []
        self._stream, self._state = stream.after(record, (k for k in rows if k >= 0)), state

    @property
    def model(self) -> Model:
        """The model whose parameters are watched."""
        return self._stream.model

    @property
    def patience(self) -> float:
        """The target for the mean number of rows between false alerts."""
        return self._patience

    @property
    def n_rows(self) -> int:
        """The rows seen so far, with those of the reference."""
        return self._stream.count

    def __repr__(self) -> str:
        return f"Monitor(model={self.model!r}, patience={self.patience:g}, n_rows={self.n_rows})"

    def _alert(self, record: Record, row: int, change_point: int, z: np.ndarray) -> Alert:
        names, moved = self._stream.names, clear_moves(z, REFERENCE_LEVEL)
        if names and self.model._by_column:
            moved = np.array(names, dtype=object)[moved]
        features = [tuple(a) if z.ndim > 1 else a for a in moved.tolist()]
        return Alert(row, change_point, self._stream.label(record, change_point), features)

    @on_host
    def update(self, X: Any, y: Any = None) -> list[Alert]:
        """Take any number of new rows, or a single one, and return the alerts that they raise.

        If y was the name of a column, it need not be given again. Rows with dates are taken in
        time order. Rows that are refused leave the monitor as it was.

        Raises:
            ValueError: the columns are not the reference's, a value is missing or infinite, or a
                date is no later than one that has been seen.
        """
        stream, state, alerts = self._stream, self._state, []
        record, dtype = stream.read(X, y), state.recent.dtype
        size = int(np.clip(_CELLS // len(state.regime.noise.center), *_ROWS))
        fixed, limit = (hold(self.model), np.float32(self._patience)), np.finfo(dtype).max
        with with_x64(dtype == np.float64):
            for start in range(0, record.n, size):
                new = checked_rows(record, self.model, start, min(start + size, record.n))
                rows = np.zeros((size, record.width), dtype)
                rows[: len(new)] = np.clip((new - stream.offset) / stream.unit, -limit, limit)
                given = *fixed, state, rows, np.int32(len(new))
                state, signal = call(advanced, *given, one_core=True, accelerated=on_accelerator())
                for k in np.flatnonzero(signal.alert).tolist():
                    point, z = (np.asarray(a)[k] for a in (signal.change_point, signal.z_scores))
                    alerts.append(self._alert(record, stream.count + start + k, int(point), z))
        self._settle(stream, record, state)
        return alerts

    @on_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor to a file, atomically. The file holds its latest rows, and no code."""
        monitor_file.write(path, self._stream, self._patience, jax.device_get(self._state))

    @classmethod
    @on_host
    def load(cls, path: str | os.PathLike[str], *, model: Model | None = None) -> "Monitor":
        """The monitor that was saved to this file. Only a `model` of your own must be given again.

        Raises:
            ValueError: the file is damaged, or comes from a newer version of the library.
        """
        self = cls.__new__(cls)
        model = None if model is None else named_model(model)
        self._stream, self._patience, self._state = monitor_file.read(path, model)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """With NumPy arrays, so that unpickling does not lose float64."""
        return vars(self) | {"_state": on_host(jax.device_get)(self._state)}
