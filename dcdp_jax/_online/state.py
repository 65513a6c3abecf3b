"""A monitor's state, and how it learns a regime.

An alert ends a regime. The next is learned from the rows after the alert, since those that raised
it were picked for being odd. It is learned again each time it has doubled, up to the rows kept.
Time is counted by a clock that skips rows which could not be used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._search.plan import bucket
from .._solvers.arrays import gather, indices, quotient
from .._solvers.loops import inlined, like
from .._solvers.series import RUN, Series, draw_sample
from ..models import Model
from ..models._generic import Held
from .noise import Noise, learn_noise
from .scores import Fit, fit_to, is_fitted
from .windows import Windows, lengths_at

MOST_LEARNED = 8192  # the last so many rows of a reference count
_LEAST_LEARNED = 32  # rows, beside those of a fit
_DOUBLINGS = 4
_REGIMES = 8  # the last so many tell of the noise
_FITTED = 3  # one in so many rows of a regime goes to its fit


class Regime(NamedTuple):
    """What has been learned of the present regime."""

    fit: Fit
    noise: Noise
    windows: Windows
    starts: Array  # the clock at the start of each of the last `_REGIMES`; the first may repeat
    learned: Array  # the rows that it had when it was last learned; 0 if that is still to come


class State(NamedTuple):
    """A monitor between two rows."""

    regime: Regime
    recent: Array  # (kept, width): the latest rows, each at its clock modulo `kept`
    numbers: Array  # (kept,): their row numbers
    anchors: Array  # (windows,): that of each window's first row
    clock: Array
    row: Array  # the number of the next
    status: Array  # of the reference
    origin: Array  # (width,): what rows must lose before they come here

    @classmethod
    def unbroken(
        cls, regime: Regime, recent: Array, clock: Array, status: Array, origin: Array
    ) -> "State":
        """That of a stream in which no row was skipped."""
        numbers, anchors = _clocks(clock, len(recent)), clock - lengths_at(clock)
        return cls(regime, recent, numbers, anchors, clock, clock, status, origin)

    def latest(self, count: Array | int) -> Array:
        """The places in `recent` of so many last rows, the oldest first. Filler follows them."""
        return (self.clock - count + indices(len(self.recent))) % len(self.recent)

    def relearned(self, model: Model) -> "State":
        """With the regime learned from the `recent` rows."""
        starts = self.regime.starts
        n = jnp.minimum(self.clock - starts[0], len(self.recent))
        regime = learn(model, gather(self.recent, self.latest(n)), n, self.clock, starts)
        return self._replace(regime=like(regime, self.regime))

    def due(self, model: Model) -> Array:
        """The clock at which that is next wanted; 0 if never."""
        (kept, width), learned = self.recent.shape, self.regime.learned
        wanted = jnp.clip(2 * learned, least_rows(model, width), kept)
        return jnp.where(learned < kept, self.regime.starts[-1] + wanted, 0)


def _clocks(clock: Array, kept: int) -> Array:
    """Those of the rows in `State.recent`."""
    return clock - 1 - (clock - 1 - indices(kept)) % kept


def least_rows(model: Model, width: int) -> int:
    """The rows that a regime needs before it can be watched."""
    fitted = max(model.min_size(MOST_LEARNED, width - model.needs_y), _LEAST_LEARNED // 2)
    return _FITTED * fitted if is_fitted(model) else _LEAST_LEARNED


def kept_rows(model: Model, width: int) -> int:
    """The most from which a later regime is learned."""
    return bucket(max(least_rows(model, width) << _DOUBLINGS - 1, _LEAST_LEARNED << _DOUBLINGS))


def learn(model: Model, rows: Array, n: Array, clock: Array, starts: Array) -> Regime:
    """From the first n of the rows, which are the latest."""
    with inlined(model._built_in):
        bounds = jnp.maximum(jnp.append(starts, clock) - (clock - n), 0)
        start, age = bounds[-2], n - bounds[-2]
        spent = quotient(age, _FITTED) * is_fitted(model)
        own = Series(lambda index: gather(rows, start + index), jnp.maximum(spent, 1))
        fit = fit_to(model, draw_sample(own, -(-len(rows) // (_FITTED * RUN)), True))

        # The rows of the fit are left out, so that all others are like those still to come.
        index = bounds[0] + indices(len(rows))
        index = jnp.minimum(index + spent * (index >= start), n - 1)
        scores = fit.scores(model, gather(rows, index))
        bounds = bounds.at[-1].add(-spent) - bounds[0]
        noise = learn_noise(scores, bounds)
        windows = Windows.of(noise.clean(scores), bounds[-2], bounds[-1], clock)
        learned = jnp.where(age >= least_rows(model, rows.shape[1]), age, 0)
        return jax.tree.map(jnp.nan_to_num, Regime(fit, noise, windows, starts, learned))


def begin(
    held: Held, rows: Array, n: Array, points: Array, first: Array, status: Array, origin: Array
) -> State:
    """The state after the first n of these rows, which are numbered from `first` on.

    `points` are their changes, padded with n.
    """
    last = jnp.sum(points < n, dtype=jnp.int32) + indices(_REGIMES) - _REGIMES
    starts = first + jnp.where(last >= 0, gather(points, jnp.maximum(last, 0)), 0)
    clock, kept = first + n, kept_rows(held.model, rows.shape[1])
    recent = gather(rows, jnp.maximum(_clocks(clock, kept) - first, 0))
    return State.unbroken(learn(held.model, rows, n, clock, starts), recent, clock, status, origin)
