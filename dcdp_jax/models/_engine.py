"""What the search needs from a model. Private: users implement the smaller `Model` protocol.

An engine is a model bound to one series. It holds the scaling, shrinkage and noise level learned
from that series, and answers questions about one interval at a time; the search does the batching.
A row is one row of X, with y appended as a last column where the model has one.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

# Rows of context at each end of the raw rows that an engine receives.
HALO = 2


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


class Sample(NamedTuple):
    """Runs of consecutive rows, spread over the series, from which noise is estimated."""

    raw: Array  # (runs, length + 2 HALO, d)
    index: Array  # type: ignore[assignment]  # (runs, length): each row's place in the series
    valid: Array  # (runs, length): false past the end of the series
    n: Array  # rows in the whole series

    @property
    def rows(self) -> Array:
        """The rows without their context, (runs, length, d)."""
        return self.raw[:, HALO:-HALO]


class Segments(NamedTuple):
    """A segmentation and its unshrunk fits. Entries past the last segment are filler."""

    points: Array  # (capacity,), padded with n
    fits: Any  # one per segment, capacity + 1 in all
    drift: Any  # `Engine.drift` of each segment
    count: Array  # type: ignore[assignment]

    @property
    def live(self) -> Array:
        """Which segments are real."""
        return jnp.arange(len(self.points) + 1) <= self.count

    def holding(self, index: Array) -> Array:
        """The segment that holds each row."""
        return jnp.minimum(jnp.sum(index[..., None] >= self.points, -1), self.count)


class Null(NamedTuple):
    """The gain of a split where nothing changes, as a weighted sum of chi-squared variables."""

    mean: Array  # the sum of the weights
    bulk: Array  # the sum of their squares, without the largest
    top: Array  # the largest
    spike: Array  # what the noisiest few rows could add
    dof: Array  # the rows' worth of evidence behind the noise level

    @property
    def breadth(self) -> Array:
        """0 for a single chi-squared term, rising toward 1 as the sum becomes Gaussian."""
        return self.bulk / (self.bulk + 8)


class Calibration(NamedTuple):
    """The log number of effectively independent splits, as fitted by benchmarks/calibrate.py.

    It is offset + length * log(n / min_size) + width * Null.breadth.
    """

    offset: float
    length: float
    width: float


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

    calibration: ClassVar[Calibration]
    reweighs: ClassVar[bool] = False  # whether `calibrate` changes what `clean` returns
    stricter_up_to: ClassVar[int] = 4  # see `penalty.strictness`

    mode: Mode = static()
    center: Array  # (d,)
    scale: Array  # (d,)
    lam: Array  # lambda and zeta, in noise standard deviations
    zeta: Array
    noise: Array  # the long-run noise variance by which costs are divided
    null: Null
    drifting: Array  # whether the residuals wander in a way that no segmentation explains
    trusted: Array  # whether the first noise level was an estimate, and not just a low guess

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
            "null": Null(one, zero, one, zero, one),
            "drifting": jnp.zeros((), bool),
            "trusted": jnp.zeros((), bool),
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with other field values."""
        return dataclasses.replace(self, **changes)

    def plain(self) -> Self:
        """A copy that takes the rows as they are, for the estimates that users see."""
        return self.replace(mode=self.mode._replace(robust=False))

    def following(self, held: Any) -> Self:
        """A copy whose estimates follow the fields of this model, so that gradients reach them."""
        return self

    def standardise(self, raw: Array) -> Array:
        """Centre and scale rows. Finite values stay small enough to square; others become NaN."""
        scaled = (raw - self.center) * (1 / self.scale)
        if self.mode.literal:
            return scaled
        limit = jnp.finfo(raw.dtype).max ** 0.35
        return jnp.clip(scaled, -limit, limit) + 0 * raw

    def clean_sample(self, sample: Sample) -> tuple[Array, Array]:
        """`clean` on every run of a sample, with no weight past the end of the series."""
        rows, weights = jax.vmap(self.clean)(sample.raw, sample.index)
        return rows, jnp.where(sample.valid, weights, 0)

    # Learning from the series, in the order in which the pipeline calls them.

    def anchor(self, sample: Sample) -> Self:
        """In place of all that follows, for literal costs: a shift that only aids accuracy."""
        return self

    @abc.abstractmethod
    def prepare(self, sample: Sample, capacity: int) -> Self:
        """Choose scaling, shrinkage and a first noise level. `capacity` bounds the changes."""

    def begin(self, sample: Sample, whole: Any) -> Self:
        """Adjust the first noise level, given the whole series as an interval."""
        return self

    @abc.abstractmethod
    def calibrate(self, sample: Sample, segments: Segments) -> Self:
        """Estimate `noise` and `null` from the residuals of a segmentation."""

    # Rows.

    def clean(self, raw: Array, index: Array) -> tuple[Array, Array]:
        """Standardised rows (m, d) and weights (m,) from raw rows (m + 2 HALO, d)."""
        return self.standardise(raw[HALO:-HALO]), jnp.ones(len(index), raw.dtype)

    def summarise(self, rows: Array, weights: Array) -> Any:
        """Sums that stand for clean rows: by default, the Gram matrix of (row, 1).

        Those of adjacent intervals must add up.
        """
        extended = jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1)
        return (weights[:, None] * extended).T @ extended

    @abc.abstractmethod
    def contrast(self, left: Any, right: Any, raw: Array, share: Array) -> Array:
        """Each row's loss under `left` minus that under `right`, (m,) from (m + 2 HALO, d).

        A row that helped fit `left`, as one of k, has `share` 1 / k; one that helped fit `right`
        has -1 / k; any other has 0. An engine may use it to judge each row as if it had been left
        out. Without that, rows favour their own side and a scan sticks where it started.
        """

    # Intervals, each either the result of `summarise` or `Rows`.

    @abc.abstractmethod
    def cost(self, interval: Any, last: Any) -> Cost:
        """The loss at the interval's shrunk estimate. `last` is its final cell of the grid."""

    @abc.abstractmethod
    def split(self, left: Any, right: Any) -> Split:
        """Step 1 of the paper's refinement at one split."""

    @abc.abstractmethod
    def refit(self, interval: Any) -> Any:
        """Unshrunk parameters in standardised units."""

    def shrunk(self, interval: Any) -> Any:
        """The parameters with which to predict rows that the fit has not seen."""
        return self.refit(interval)

    def sharpen(self, left: Any, right: Any, size: Array) -> tuple[Any, Any]:
        """Two refits without the differences that are only noise. `size` is m1 m2 / (m1 + m2)."""
        return left, right

    def drift(self, first: Any, second: Any) -> Any:
        """How far a segment's two halves differ, for engines that guard against trends."""
        return None

    @abc.abstractmethod
    def estimate(self, interval: Any) -> Any:
        """Unshrunk parameters in the data's units, differentiable in the rows."""

    @abc.abstractmethod
    def z_scores(self, left: Any, right: Any) -> Array:
        """Each parameter's change between two intervals, in standard errors."""

    def raw_units(self) -> tuple[Array, Array]:
        """One unit of cost and of `lam` in the data's own units, averaged over the columns."""
        return self.noise, jnp.ones_like(self.lam)
