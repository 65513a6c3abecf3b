"""`Result`: the answer of `detect`, and the questions that it can answer on demand."""

import functools
import statistics
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np

from .._inference.intervals import unplaced
from .._input.options import check_integer, check_number
from .._input.problem import Problem
from .._pipeline.run import Outcome
from ..models import Model
from . import display

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CLEARLY_WILD = 1.3  # nearer than this, a row keeps more than a third of its weight


class Questions(Protocol):
    """The work that a finished search can still do. Most answers have one entry per change."""

    def params(self) -> Any:
        """The parameters in the search's units, with one more entry: one per segment."""

    def errors(self, seed: int) -> np.ndarray:
        """Draws of each change's estimate minus its true place."""

    def p_values(self) -> np.ndarray:
        """The level at which each gain would just pass."""

    def moves(self) -> np.ndarray:
        """Each parameter's move in standard errors."""

    def wildness(self) -> np.ndarray:
        """For each row, how far out it lies; the guards act from 1 on."""


def _beyond_the_tail(sizes: np.ndarray) -> np.ndarray:
    """The rows whose wildness the tail of the others does not explain.

    That tail is continued as an exponential one, to where one series in twenty would reach.
    """
    low, high = np.quantile(np.append(sizes[sizes < 2], 0), [0.9, 0.98])
    edge = high + (high - low) / np.log(5) * np.log(0.02 * len(sizes) * 20)
    return np.flatnonzero(sizes > max(edge, _CLEARLY_WILD))


def _check_share(name: str, value: float) -> float:
    value = float(check_number(name, value, "a number between 0 and 1"))
    if not 0 < value < 1:
        raise ValueError(f"{name} must be a number between 0 and 1; got {value}.")
    return value


class Result:
    """The change points of one series, as returned by `detect`.

    Attributes:
        change_points: (K,) integers. Each is the first row of a new segment, so that
            `np.split(X, change_points)` gives the segments.
        gains: (K,). How much the cost would rise without each change, in noise variances.
        penalty: the gain that a change had to exceed. Under `n_changes`, the default's value.
        n_rows: the rows of the input.
        feature_names: the names of X's columns, or None.
        model: the model object.
        min_size: the fewest rows that a segment could have.
        grid_size: the points of the grid that gave this answer.

    >>> import dcdp_jax as dcdp
    >>> result = dcdp.detect(dcdp.datasets.mean_shift(n=200, p=20, seed=0).X)
    >>> result.confidence_intervals(0.95).tolist()
    [[54, 54], [93, 93], [136, 136]]
    >>> sorted(result.changed_features()[0].tolist())
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """

    def __init__(self, problem: Problem, outcome: Outcome, ask: Questions) -> None:
        self._ask = ask
        self._problem = problem
        self._outcome: Any = outcome
        self._count = int(outcome.facts[0])
        self.change_points: np.ndarray = problem.original(np.asarray(outcome.points)[: self._count])
        self.gains: np.ndarray = np.asarray(outcome.gains, np.float64)[: self._count]
        self.penalty: float = float(outcome.gamma)
        self.n_rows: int = problem.source.n
        self.feature_names: list[str] | None = problem.source.parts[0].names
        self.model: Model = problem.options.model
        self._lengths = np.diff(outcome.points[: self._count], prepend=0, append=problem.n)
        self.min_size: int = int(min(problem.settings.sizes[1], self._lengths.min()))
        self.grid_size: int = min(problem.program.plan.grid, problem.n - 1)

    @property
    def labels(self) -> Any:
        """(K,): the date or index label of each change; its row number if the input had none."""
        labels = self._problem.labels
        return self.change_points.copy() if labels is None else labels[self.change_points]

    @functools.cached_property
    def _estimates(self) -> tuple[Any, Any]:
        params = jax.tree.map(lambda a: a.astype(np.float64), self._ask.params())
        return self.model._report(
            self.model._restore(params, self._problem.offset, self._problem.unit)
        )

    @property
    def params(self) -> Any:
        """Each segment's parameters in the data's units, stacked; computed on first use.

        Means and coefficients are (K + 1, p), and precision matrices are (K + 1, p, p).
        """
        return self._estimates[0]

    @property
    def intercepts(self) -> np.ndarray | None:
        """Regression intercepts (K + 1,), the precision model's means (K + 1, p), or None."""
        return self._estimates[1]

    @functools.cached_property
    def outliers(self) -> np.ndarray:
        """The rows that the guards set aside as wild, ascending; computed on first use.

        Ordinary tails of the noise are not listed. Under the mean model only a row's wild cells
        are set aside. With `robust=False` there are none.
        """
        return self._problem.original(_beyond_the_tail(self._ask.wildness()))

    def confidence_intervals(self, level: float = 0.95, *, seed: int = 0) -> np.ndarray:
        """(K, 2): the first and last row, both included, at which each change may lie.

        Each interval holds its own change with chance `level`, given that the change is real.
        """
        tail = (1 - _check_share("level", level)) / 2
        seed = check_integer("seed", seed, 0) % 2**32
        if not self._count:
            return np.zeros((0, 2), np.int64)
        errors = self._ask.errors(seed)
        late = np.maximum(np.quantile(errors, 1 - tail, axis=1, method="higher"), 0)
        early = np.minimum(np.quantile(errors, tail, axis=1, method="lower"), 0)
        points = self._outcome.points[: self._count]
        back, forth = unplaced(self._lengths, self.gains, self._problem.program.plan.shortest)
        late, early = np.maximum(late, back), np.minimum(early, -forth)
        low, high = np.maximum(points - late, 1), np.minimum(points - early, self._problem.n - 1)
        # A change may lie anywhere in a run of dropped rows.
        return np.column_stack([self._problem.original(low - 1) + 1, self._problem.original(high)])

    def p_values(self, *, seed: int = 0) -> np.ndarray:
        """(K,): the chance that a search of unchanging noise finds a gain as large as each one.

        They invert the formula behind the default penalty, and draw no random numbers: `seed` is
        accepted as in `confidence_intervals`, and every seed gives the same values.
        """
        check_integer("seed", seed, 0)
        return self._ask.p_values().astype(np.float64)

    def changed_features(
        self, false_alarm: float = 0.05, *, names: bool = False
    ) -> list[np.ndarray]:
        """For each change, what moved, with the largest move in standard errors first.

        Each array holds column indices, or (row, column) pairs of the precision matrix's upper
        triangle. With `names`, it holds column names instead. `false_alarm` bounds the chance
        that a change lists anything that did not move; a weak, diffuse change may list nothing.
        """
        false_alarm = _check_share("false_alarm", false_alarm)
        if not self._count:
            return []
        moved = []
        for z in np.abs(self._ask.moves()):
            tests = z.size if z.ndim == 1 else len(z) * (len(z) + 1) // 2
            clear = np.argwhere(z > -statistics.NormalDist().inv_cdf(false_alarm / (2 * tests)))
            clear = clear[np.argsort(-z[tuple(clear.T)], kind="stable")]
            if names:
                known = self.feature_names if len(z) == self._problem.source.p else None
                clear = np.array(known or [str(k) for k in range(len(z))], dtype=object)[clear]
            moved.append(clear[:, 0] if z.ndim == 1 else clear)
        return moved

    def _segments(self) -> dict[str, Any]:
        """The columns of `to_frame`."""
        start, end = np.append(0, self.change_points), np.append(self.change_points, self.n_rows)
        table = {"start": start, "end": end, "length": end - start}
        if (labels := self._problem.labels) is not None:
            table |= {"first": labels[start], "last": labels[end - 1]}
        return table | {"gain": np.append(np.nan, self.gains)}

    def to_frame(self, backend: str | None = None) -> Any:
        """One row per segment: `start`, `end` (excluded), `length` and the `gain` at its start.

        If the input had dates or an index, `first` and `last` label the segment's first and last
        rows. `backend` is "pandas" or "polars"; the default is pandas if it is installed.
        """
        return display.frame(self._segments(), backend)

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":
        """Draw the series with its changes and their intervals (none if `level` is None)."""
        display.need_matplotlib()
        from . import plots

        intervals = None if level is None else self.confidence_intervals(level)
        return plots.series(self._problem, self.change_points, intervals, level, ax)

    def plot_params(self, ax: Any = None) -> Any:
        """Draw each segment's parameters. Precision matrices take and return one axes each."""
        display.need_matplotlib()
        from . import plots

        table = self._segments()
        first, last = table.get("first", table["start"]), table.get("last", table["end"] - 1)
        titles = [" to ".join(map(display.label, ends)) for ends in zip(first, last, strict=True)]
        square = self.intercepts is not None and self.intercepts.ndim == 2
        draw = plots.matrices if square else plots.parameters
        return draw(self.params, titles, self.feature_names, ax)

    def _title(self) -> str:
        changes = f"{self._count} change{'s' * (self._count != 1)}"
        p = self._problem.source.p
        return (
            f"{changes} in {self.n_rows:,} rows of {p:,} column{'s' * (p != 1)} "
            f"({type(self.model).__name__} model, penalty {self.penalty:.4g})"
        )

    def __repr__(self) -> str:
        return display.text(f"Result: {self._title()}", self._segments())

    def _repr_html_(self) -> str:
        return display.html(self._title(), self._segments(), self.feature_names)
