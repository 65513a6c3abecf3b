"""What the search needs from a model. Private: users implement the smaller `Model` protocol.

An engine is a model bound to one series. It holds the scaling, shrinkage and noise level learned
from that series, and answers questions about one interval at a time; the search does the batching.
A row is one row of X, with y appended as a last column where the model has one.

An engine holds statistics only. It shows the noise layer its scores and residuals, and the pipeline
fills in `noise`, `null`, `guard` and `factors` from that layer's answer.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._noise.factors import Factors
from .._noise.guard import Guard, squeeze
from .._noise.law import Terms
from .._noise.local_scale import Layout
from .._noise.null import Gain, Null
from .._solvers.arrays import bounded, gather, lesser, stacked
from .._solvers.columns import Real
from .._solvers.points import rank
from .._solvers.series import Sample, Series


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the compiled program, not an input to it."""
    return dataclasses.field(default=default, metadata={"static": True})


class Mode(NamedTuple):
    """How an engine treats its rows."""

    robust: bool = False  # guard against outliers, serial dependence and shared factors
    literal: bool = False  # the paper's costs as printed: raw units, no bias correction
    missing: bool = False  # NaN marks a cell to skip


class Rows(NamedTuple):
    """An interval as a weight on every row, for engines that do not reduce rows to sums."""

    rows: Array  # (n, d), shared by all intervals
    weights: Array  # (n,), zero outside the interval


class Segments(NamedTuple):
    """A segmentation and its unshrunk fits. Entries past the last segment are filler."""

    points: Array  # (capacity,), padded with n
    fits: Any  # one per segment, capacity + 1 in all
    count: Array  # type: ignore[assignment]
    lengths: Array  # (capacity + 1,), padded with 0

    @property
    def live(self) -> Array:
        """Which segments are real."""
        return jnp.arange(len(self.points) + 1) <= self.count

    def holding(self, index: Array) -> Array:
        """The segment that holds each row."""
        return rank(self.points, index, self.count)


class Calibration(NamedTuple):
    """The log number of effectively independent splits, from benchmarks/accuracy/calibrate.py.

    It is offset + length * log(n / min_size) + width * Null.breadth.
    """

    offset: float
    length: float
    width: float


# That of gains whose many terms are correlated by the fit: log determinants and deviances.
CURVED = Calibration(0.13, 0.28, -1.50)


# A solve may stop at this squared optimality residual, in noise variances.
TOLERANCE = 0.03


class Cost(NamedTuple):
    """An interval's cost: `own`, plus `carried` summed over the intervals that it extends."""

    own: Array
    converged: Array
    carried: Array | None = None


class Split(NamedTuple):
    """Both sides' parameters at one candidate split, and the penalised loss they reach."""

    left: Any
    right: Any
    objective: Array
    converged: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Engine(abc.ABC):
    """The base of all engines. Subclasses are frozen dataclasses registered as pytrees."""

    calibration: ClassVar[Calibration] = Calibration(0.2, 0.22, 0.40)
    # The log odds that the adaptive test gives up, where the calibration does not cover its tests.
    adaptive_toll: ClassVar[int] = 0
    # Whether the columns are series of their own, each with its own noise variance. Their fits and
    # scores are then (d,), their sums are linear in the rows, and the pipeline sets `scale`.
    per_column: ClassVar[bool] = False
    starts_blank: ClassVar[bool] = False  # whether its first `residuals` are of a fit to no rows
    likelihood: ClassVar[bool] = False  # whether the noise variance is 1 if the model is right
    quadratic: ClassVar[bool] = False  # whether its gain is made of all products of `residuals`
    # Whether its cost is a determinant, whose law on few rows is found by trying scattered ones.
    shuffles: ClassVar[bool] = False
    clips: ClassVar[bool] = False  # whether its rows are too wide to be set aside for a wild cell

    mode: Mode = static()
    center: Array  # (d,)
    scale: Array  # (d,)
    lam: Array  # lambda and zeta, in noise standard deviations
    zeta: Array
    noise: Array  # the long-run noise variance by which costs are divided
    null: Null
    guard: Guard | None = None
    factors: Factors | None = None
    variables: Array | None = None  # how many columns X has, if its rows are `widened`
    prior: Array | None = None  # (rows,): the user's weights, about 1 unless it is a `likelihood`

    @staticmethod
    def neutral(width: int, dtype: Any, mode: Mode) -> dict[str, Any]:
        """Values of the fields above that leave the data as they are."""
        zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
        return {
            "mode": mode,
            "center": jnp.zeros(width, dtype),
            "scale": jnp.ones(width, dtype),
            "lam": zero,
            "zeta": zero,
            "noise": one,
            "null": Null.of_one_term(dtype),
        }

    @property
    def reweighs(self) -> bool:
        """Whether the guard watches its `residuals`, and weighs the rows by those."""
        return False

    @property
    def has_adaptive_test(self) -> bool:
        """Whether it has `squared_moves`, by which each change is judged at its own sparsity."""
        return False

    @property
    def real(self) -> Real:
        """Which of X's standardised columns are no padding."""
        return Real(len(self.center), self.variables)

    def replace(self, **changes: Any) -> Self:
        """A copy with other field values."""
        return dataclasses.replace(self, **changes)

    def plain(self) -> Self:
        """A copy that takes the rows as they are, for the estimates that users see."""
        return self.replace(mode=self.mode._replace(robust=False), guard=None, factors=None)

    def following(self, held: Any) -> Self:
        """A copy whose estimates follow the fields of this model, so that gradients reach them."""
        return self

    def columns(self, raw: Array) -> Array:
        """What `center` and `scale` apply to, made from rows of the model's `_view`."""
        return raw

    def standardise(self, raw: Array) -> Array:
        """Centre and scale rows. Finite values stay small enough to square; others become NaN."""
        raw = self.columns(raw)
        scaled = (raw - self.center) * (1 / self.scale)
        return scaled if self.mode.literal else bounded(scaled) + 0 * raw

    def stream(self, raw: Array) -> Array:
        """The standardised values that the guard watches, unless the engine `reweighs`."""
        return self.standardise(raw)

    def span(self, rows: Array) -> Array | None:
        """The size of each standardised cell up to which the sums resolve the noise, if limited."""
        return None if self.guard is None else self.guard.span

    def in_range(self, rows: Array) -> Array:
        """Standardised rows, with what lies past their `span` squeezed if they are guarded."""
        span = self.span(rows)
        return rows if span is None or self.guard is None else squeeze(rows, span)

    def unguarded(self, raw: Array) -> Array:
        """Rows as `clean` gives them, for an engine that `reweighs`."""
        return self.in_range(self.standardise(raw))

    def by_prior(self, values: Array, index: Array, power: float = 1) -> Array:
        """Values for these rows, times a power of the user's weights."""
        if self.prior is None:
            return values
        return (values.T * gather(self.prior, index) ** power).T

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        """Standardised rows (m, d) and their weights (m,), under the guard. `index` is aligned."""
        rows, weights, guard = self.standardise(raw), jnp.ones(len(raw), raw.dtype), self.guard
        if guard is None:
            return rows, self.by_prior(weights, index)
        if guard.bounds is not None:
            rows = guard.bounds.clip(rows, index, guard.stretch)
        rows = self.in_range(rows)
        if guard.rows is not None:
            weights = lesser(gather(guard.rows, index), 1)
        weights = self.by_prior(weights, index)
        return rows, weights if self.per_column else weights * guard.at(guard.weights, index)[:, 0]

    def cell_weights(self, weights: Array, index: Array) -> Array:
        """The weights of `clean` as a matrix, times the columns' own if they are `per_column`."""
        if self.guard is None or not self.per_column:
            return weights[:, None]
        return weights[:, None] * self.guard.at(self.guard.weights, index)

    # Learning from the series.

    def learn(self, series: Series, sample: Sample, layout: Layout) -> Self:
        """All that comes before the guard. By default the sample tells enough."""
        return self.anchor(sample) if self.mode.literal else self.prepare(sample)

    def anchor(self, sample: Sample) -> Self:
        """In place of `prepare`, for literal costs: a shift that only aids accuracy."""
        return self

    @abc.abstractmethod
    def prepare(self, sample: Sample) -> Self:
        """Choose scaling and shrinkage."""

    def finest(self, n: Array) -> Array | float:
        """The least `scale` for columns that are `per_column`."""
        return 0.0

    def begin(self, whole: Any) -> Self:
        """Learn from the whole series as an interval."""
        return self

    # What the noise layer sees. `fits` is the result of `gauge`; `holder` is each row's segment.

    def gauge(self, segments: Segments, whole: Any) -> Any:
        """For each segment, what `scores` and `residuals` need."""
        return segments.fits

    @abc.abstractmethod
    def gain(self, rows: Array) -> Gain:
        """How the scores of such rows make up the gain of a split."""

    @abc.abstractmethod
    def scores(self, fits: Any, holder: Array, rows: Array) -> Array:
        """(m, scores): what each clean row adds to the sums in which a change would show."""

    def jumps(self, fits: Any) -> Array:
        """(capacity, scores): about how far each change would move the scores if it were missed."""
        return jnp.zeros((len(jax.tree.leaves(fits)[0]) - 1, 1), self.lam.dtype)

    def score_sums(self, fit: Any, interval: Any) -> tuple[Array, Array]:
        """The weighted sum of the scores, and of the weights, from the result of `summarise`."""
        raise NotImplementedError

    @abc.abstractmethod
    def terms(self, segments: Segments, rows: Array, weights: Array, n: Array) -> Terms:
        """What else is known of the scores, given a sample of the n clean rows."""

    def residuals(self, fits: Any, holder: Array, rows: Array) -> Array:
        """(m, c): values whose size shows the noise, for one that `reweighs` or is `quadratic`."""
        return self.scores(fits, holder, rows)

    def residual_floor(self, segments: Segments, n: Array) -> Array:
        """The least variance that residuals are taken to have."""
        return jnp.ones_like(self.lam)

    def leverage(self, rows: Array) -> Array:
        """(m, 0 or 1): the size of each row's predictors, in standard deviations."""
        return rows[:, :0]

    # What a monitor sees.

    def row_scores(self, params: Any, rows: Array) -> Array:
        """(m, d): a score for every parameter, for standardised rows under a `refit`."""
        return rows

    def row_design(self, params: Any, rows: Array) -> Array:
        """(m, d), if the `row_scores` are these times a residual of one variance; else (m, 0)."""
        return rows[:, :0]

    def parameter_moves(self, z: Array) -> Array:
        """The z scores (d,) of the `row_scores`, in the form of `z_scores`."""
        return z

    # Rows.

    def summarise(self, rows: Array, weights: Array) -> Any:
        """Sums that stand for clean rows: by default, the Gram matrix of (row, 1).

        Zeros must stand for no rows.
        """
        extended = jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1)
        return (weights[:, None] * extended).T @ extended

    def join(self, first: Any, second: Any) -> Any:
        """The sums of two sets of rows together, whichever comes first in time."""
        return jax.tree.map(jnp.add, first, second)

    def without(self, whole: Any, part: Any) -> Any:
        """The sums of many rows less a few of them, for an engine that `shuffles`."""
        return jax.tree.map(jnp.subtract, whole, part)

    def weighted(self, sums: Any, weights: Array) -> Any:
        """The sums under a further weight for each column, if those are `per_column`."""
        return jax.tree.map(lambda a: a * weights, sums)

    @abc.abstractmethod
    def contrast(self, left: Any, right: Any, rows: Array, weights: Array, share: Array) -> Array:
        """Each clean row's weighted loss under `left` minus that under `right`, (m,).

        `weights` are those of `cell_weights`.

        A row that helped fit `left`, as one of k, has `share` 1 / k; one that helped fit `right`
        has -1 / k; any other has 0. An engine may use it to judge each row as if it had been left
        out. Without that, rows favour their own side and a scan sticks where it started.
        """

    # Intervals, each either the result of `summarise` or `Rows`.

    @abc.abstractmethod
    def cost(self, interval: Any, parts: Any) -> Cost:
        """The loss at the interval's shrunk estimate.

        For a cost in closed form, `parts` holds the interval less its last cell, and that cell.
        """

    def squared_moves(self, left: Any, right: Any, fit: Any) -> Array:
        """Each parameter's squared z score for a change between two adjacent intervals.

        `fit` is a `refit` that suits both of them if there is no change.
        """
        raise NotImplementedError

    def split(self, left: Any, right: Any) -> Split:
        """Step 1 of the paper's refinement at one split. By default each side is fitted alone."""
        sides = stacked(left, right)
        fits, costs = jax.vmap(lambda side: (self.refit(side), self.cost(side, None)))(sides)
        return Split(gather(fits, 0), gather(fits, 1), jnp.sum(costs.own), jnp.all(costs.converged))

    @abc.abstractmethod
    def refit(self, interval: Any) -> Any:
        """Unshrunk parameters in standardised units."""

    def shrunk(self, interval: Any) -> Any:
        """The parameters with which to predict rows that the fit has not seen."""
        return self.refit(interval)

    def sharpen(self, left: Any, right: Any, size: Array) -> tuple[Any, Any]:
        """Two refits without the differences that are only noise. `size` is m1 m2 / (m1 + m2)."""
        return left, right

    @abc.abstractmethod
    def estimate(self, interval: Any) -> Any:
        """Unshrunk parameters in the data's units, differentiable in the rows."""

    @abc.abstractmethod
    def z_scores(self, left: Any, right: Any) -> Array:
        """Each parameter's change between two intervals, in standard errors."""

    def raw_units(self) -> tuple[Array, Array]:
        """One unit of cost and of `lam` in the data's own units, averaged over the columns."""
        return self.noise, jnp.ones_like(self.lam)
