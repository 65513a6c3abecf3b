"""`Result`: the answer of `detect`, and the questions that it can answer on demand."""

import contextlib
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np

from .._effects.sample import Sample
from .._effects.table import effect_columns, moves_of
from .._inference.intervals import unplaced
from .._input.options import check_integer, check_number
from .._input.problem import Problem
from .._input.ranks import decoded
from .._pipeline.run import Outcome
from ..models._protocol import Estimates, Model
from . import display, tables
from .advice import segment_lengths
from .binned import Findings
from .columns import clear_moves, row_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CLEARLY_WILD = 1.3  # nearer than this, a row keeps more than a third of its weight


class Questions(Protocol):
    """The work that a finished search can still do. Most answers have one entry per change."""

    problem: Problem
    outcome: Outcome

    @property
    def reported(self) -> Problem:
        """The problem under the fit of any effects that heeds all the changes."""

    def params(self, without: np.ndarray | None = None) -> Any:
        """Each segment's parameters in the search's units, fitted without these sorted rows."""

    def errors(self, seed: int) -> np.ndarray:
        """Draws of each change's estimate minus its true place."""

    def p_values(self) -> np.ndarray:
        """The level at which each gain would just pass."""

    def moves(self) -> np.ndarray:
        """Each parameter's move in standard errors."""

    def wildness(self) -> np.ndarray:
        """For each row, how far out it lies; the guards act from 1 on."""

    def best_split(self) -> tuple[int, float, float]:
        """The row, the gain and the p-value of the best single change."""


def _beyond_the_tail(sizes: np.ndarray) -> np.ndarray:
    """The rows whose wildness the tail of the others does not explain.

    That tail is continued as an exponential one, to where one series in twenty would reach.
    """
    low, high = np.quantile(np.append(sizes[sizes < 2], np.zeros(1)), [0.9, 0.98])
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
            `np.split(X, change_points)` gives the segments. Rows with dates count in time order.
        gains: (K,). How much the cost would rise without each change, in noise variances.
        penalty: the gain that a change had to exceed. Under `n_changes`, the default's value.
        n_rows: the rows of the input, but for blank ones.
        feature_names: the names of X's columns, or None.
        covariate_names: those of the covariates, with one such as "day[Mon]" for each indicator.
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

    def __init__(self, ask: Questions) -> None:
        self._ask, problem, outcome = ask, ask.problem, ask.outcome
        self._count = int(outcome.facts[0])
        self.change_points: np.ndarray = problem.original(np.asarray(outcome.points)[: self._count])
        self.gains: np.ndarray = np.asarray(outcome.gains, np.float64)[: self._count]
        self.penalty: float = float(outcome.gamma)
        self.n_rows: int = problem.record.n
        self.feature_names: list[str] | None = [] if problem.record.bare else problem.record.names
        self.model: Model = problem.options.model
        count = 0 if problem.controls is None else len(problem.controls.units.scale)
        self.covariate_names: list[str] = problem.record.covariate_names or [
            *map(str, range(count))
        ]
        self._lengths = segment_lengths(problem, outcome)
        self.min_size: int = int(min(problem.settings.size("min_size"), self._lengths.min()))
        self.grid_size: int = min(problem.config.plan.grid, problem.n - 1)

    @property
    def _problem(self) -> Problem:
        return self._ask.problem

    @property
    def _outcome(self) -> Any:
        return self._ask.outcome

    @property
    def labels(self) -> Any:
        """(K,): the date or index label of each change; its row number if the input had none."""
        labels = self._problem.labels
        return self.change_points.copy() if labels is None else labels[self.change_points].shown()

    @property
    def segment_ids(self) -> np.ndarray:
        """(n,): the segment of each row of the input, from 0 to K. Omitted rows have one too."""
        lengths = np.diff(self.change_points, prepend=0, append=self.n_rows)
        return self._problem.record.as_given(np.repeat(np.arange(self._count + 1), lengths))

    def _in_units(self, params: Any, offset: np.ndarray) -> Estimates:
        params = jax.tree.map(lambda a: a.astype(np.float64), params)
        params = self.model._restore(params, offset, self._problem.unit)
        return self.model._report(decoded(params, self._problem.ranks))

    @functools.cached_property
    def _estimates(self) -> Estimates:
        """As users get them: where all covariates are zero, and with the effects."""
        problem, params = self._ask.reported, self._ask.params()
        fits, extras = self._in_units(params, problem.offset - problem.shift()), problem.extras()
        params = fits.params[:, :0] if problem.record.bare else fits.params
        return Estimates(params, fits.intercepts, fits.extras | extras)

    @functools.cached_property
    def _wild(self) -> np.ndarray:
        """The outliers, as rows of the search."""
        return _beyond_the_tail(self._ask.wildness())

    @property
    def params(self) -> Any:
        """Each segment's parameters in the data's units, stacked; computed on first use.

        Means, slopes and coefficients are (K + 1, p), and precision matrices (K + 1, p, p). The
        model's docstring gives any other shape.
        """
        return self._estimates.params

    @property
    def intercepts(self) -> np.ndarray | None:
        """The intercepts of regressions, lines and autoregressions; or the means beside matrices.

        They are (K + 1,) if there is a y, and else (K + 1, p). Other models have None.
        """
        return self._estimates.intercepts

    @property
    def extras(self) -> dict[str, np.ndarray]:
        """Further estimates by name. Those in a model's docstring are stacked like `params`.

        "covariates" has the effect of each covariate, (q, p), and "season" the sum of the seasons
        at each row of the input, (n, p). With a y they are (q,) and (n,).
        """
        return self._estimates.extras

    @functools.cached_property
    def outliers(self) -> np.ndarray:
        """The input's rows that the guards set aside as wild, ascending; computed on first use.

        Ordinary tails of the noise are not listed. Under the mean model only a row's wild cells
        are set aside. With `robust=False` there are none.
        """
        return np.sort(self._problem.record.numbered(self._problem.original(self._wild)))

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
        back, forth = unplaced(self._lengths, self.gains, self._problem.settings.size("shortest"))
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

        Each array holds column indices, or under the precision and graph models (row, column)
        pairs of the matrix's upper triangle. With `names`, it holds column names instead.
        `false_alarm` is the target chance that a change lists anything that did not move; a weak,
        diffuse change may list nothing.
        """
        false_alarm = _check_share("false_alarm", false_alarm)
        if not self._count:
            return []
        moved = []
        for z in self._ask.moves():
            clear = clear_moves(z, false_alarm)
            if names:
                known = self.feature_names if len(z) == self._problem.record.p else None
                clear = np.array(known or [str(k) for k in range(len(z))], dtype=object)[clear]
            moved.append(clear)
        return moved

    def effects(self, level: float = 0.95, *, backend: str | None = None) -> Any:
        """A frame of what each change did: a row for each parameter, with the clearest first.

        Its columns are `change` (the row), `label` (if the rows have labels), `parameter`,
        `before`, `after`, `difference`, and that difference's `std_error`, `low` and `high`. All
        are in the data's units. The errors allow for covariates, serial dependence and uneven
        noise, and the `outliers` are left out; with `robust=False` they are the classical ones.
        They take the changes as given. What the rows cannot determine is NaN.

        Args:
            level: the chance that an interval holds its difference.
            backend: "pandas" or "polars"; the default is pandas if it is installed.
        """
        level, points = _check_share("level", level), self._outcome.points[: self._count]
        with self._problem.revisited("effects"):
            dropped = self._dropped if self._count else points
            sample = Sample(self._ask.reported, points, dropped, self._names)
            moves = moves_of(sample, lambda: self._plain_fit().params, self.changed_features)
        changes, columns = effect_columns(moves, level)
        table: dict[str, Any] = {"change": self.change_points[changes]}
        if (labels := self._problem.labels) is not None:
            table["label"] = labels[table["change"]]
        return tables.frame(table | columns, backend)

    @property
    def _names(self) -> list[str]:
        return tables.distinct(self.feature_names or [*map(str, range(self._problem.record.p))])

    def _segments(self) -> dict[str, Any]:
        """The columns of `to_frame`."""
        start, end = np.append(0, self.change_points), np.append(self.change_points, self.n_rows)
        table = {"start": start, "end": end, "length": end - start}
        if (labels := self._problem.labels) is not None:
            table |= {"first": labels[start], "last": labels[end - 1]}
        return table | {"gain": np.append(np.nan, self.gains)}

    def to_frame(self, backend: str | None = None, *, params: bool = False) -> Any:
        """One row per segment: `start`, `end` (excluded), `length` and the `gain` at its start.

        If the input had dates or an index, `first` and `last` label the segment's first and last
        rows. If those are times, `duration` runs from its first row to that of the next segment.

        Args:
            backend: "pandas" or "polars"; the default is pandas if it is installed.
            params: add a column for each parameter, such as `mean_price` or `coef_price`.
        """
        table, labels = self._segments(), self._problem.labels
        if labels is not None and (durations := labels.durations(table["start"])) is not None:
            table["duration"] = durations
        if params:
            named = self.model._named(self._estimates, self._names)
            columns = *table.values(), *named.values()
            table = dict(zip(tables.distinct([*table, *named]), columns, strict=True))
        return tables.frame(table, backend)

    @property
    def _dropped(self) -> np.ndarray:
        """The outliers in each segment that has enough other rows."""
        holders = np.searchsorted(self._outcome.points[: self._count], self._wild, side="right")
        wild = np.bincount(holders, minlength=self._count + 1)
        fewest = self.model._fewest_rows(self._problem.record.p)
        return self._wild[(self._lengths - wild >= np.maximum(wild, fewest))[holders]]

    def _plain_fit(self) -> Estimates:
        """The estimates for the rows of the search, without those outliers."""
        params = self._ask.params(self._dropped if self._dropped.size else None)
        return self._in_units(params, self._problem.offset)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        columns: Sequence[str | int] | str | int | None = None,
    ) -> "Axes":
        """Draw the series with its changes, each segment's fit and the outliers.

        Args:
            ax: the axes to draw on.
            level: that of the intervals around the changes, or None for none.
            columns: the names or indices of the columns of X to draw. The default is all of a few
                columns, those that changed among many, and y alone under a regression.
        """
        display.need_matplotlib()
        from . import series_plot

        problem = self._problem
        chosen = None if columns is None else series_plot.pick_columns(problem.record, columns)
        with problem.revisited("plot"):
            intervals = None if level is None else self.confidence_intervals(level)
            findings = Findings(
                self._outcome.points[: self._count], self._wild, self._plain_fit(), intervals, level
            )
            return series_plot.draw(self._ask.reported, findings, chosen, self.changed_features, ax)

    def plot_params(self, ax: Any = None) -> Any:
        """Draw each segment's parameters. Matrices take and return one axes each."""
        display.need_matplotlib()
        from . import plots

        table = self._segments()
        first, last = table["start"], table["end"] - 1
        if "first" in table:
            first, last = table["first"].shown(), table["last"].shown()
        titles = [" to ".join(map(display.label, ends)) for ends in zip(first, last, strict=True)]
        picture = self.model._pictured(self._estimates, self.feature_names)
        if picture.matrices:
            return plots.matrices(picture, titles, ax)
        return plots.parameters(picture, titles, ax)

    def _title(self) -> str:
        changes = f"{self._count} change{'s' * (self._count != 1)}"
        n, p = self._problem.n, self._problem.record.p
        share = f"{n:,} of " * (n < self.n_rows)
        return (
            f"{changes} in {share}{self.n_rows:,} rows of {p:,} column{'s' * (p != 1)} "
            f"({type(self.model).__name__} model, penalty {self.penalty:.4g})"
        )

    @functools.cached_property
    def _closest(self) -> str:
        """How close the best split came."""
        row, gain, p = self._ask.best_split()
        if not (0 < row < self._problem.n and gain > 0):
            return "No split gains anything."
        where = row_name(self._problem, row)
        share = f", or {gain / self.penalty:.0%} of the penalty" if self.penalty > 0 else ""
        dropped = gain > self.penalty and self._problem.options.rule == "auto"
        closest = f"The best split, at {where}, gains {gain:.4g}{share} (p = {p:.2g})."
        return closest + " The search did not confirm it." * dropped

    def _remark(self) -> str:
        with contextlib.suppress(ValueError, RuntimeError):  # its file is gone, or JAX cannot run
            return "" if self._count else self._closest
        return ""

    def __repr__(self) -> str:
        return display.text(f"Result: {self._title()}", self._segments(), self._remark())

    def _repr_html_(self) -> str:
        return display.html(self._title(), self._segments(), self._remark(), self.feature_names)
