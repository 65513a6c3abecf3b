"""A monitor's state, and how it learns a regime.

An alert ends a regime. The rows from the change to the alert were picked for being odd, so nothing
is learned from them. The next regime is learned each time it has doubled, up to the rows kept.
Time is counted by a clock that skips rows which could not be used.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._search.plan import bucket
from .._solvers.arrays import gather, indices, quotient
from .._solvers.loops import as_carry, fori_loop, inlined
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
    starts: Array  # the clock at the start of each of the last `_REGIMES`; some first may be empty
    ends: Array  # and at the change that ended each but the present one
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

    def ended(self, age: Array, new: Array | int = 0) -> "State":
        """After a change that lies so many rows back. The next regime already has `new` rows."""
        starts = jnp.append(self.regime.starts[1:], self.clock - new)
        ends = jnp.append(self.regime.ends[1:], self.clock - age)
        return self._replace(regime=self.regime._replace(starts=starts, ends=ends, learned=0 * age))

    def relearned(self, model: Model) -> "State":
        """With the regime learned from the `recent` rows."""
        starts, ends = self.regime.starts, self.regime.ends
        n = jnp.minimum(self.clock - starts[0], len(self.recent))
        regime = learn(model, gather(self.recent, self.latest(n)), n, self.clock, starts, ends)
        return self._replace(regime=as_carry(regime, self.regime))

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


def _scored(model: Model, rows: Array, first: Array, last: Array) -> tuple[Fit, Array, Array]:
    """The last regime's fit; the scores of all regimes end to end; and their edges.

    Each regime has its own fit, to rows that are then left out. So its other rows are like those
    that are still to come.
    """
    index, spent = indices(len(rows)), quotient(last - first, _FITTED) * is_fitted(model)
    bounds = jnp.pad(jnp.cumsum(last - first - spent), (1, 0))

    def one(k: Array, state: tuple[Any, Array]) -> tuple[Fit, Array]:
        own = Series(lambda at: gather(rows, first[k] + at), jnp.maximum(spent[k], 1))
        fit = fit_to(model, draw_sample(own, -(-len(rows) // (_FITTED * RUN)), True))
        others = jnp.minimum(first[k] + spent[k] + jnp.maximum(index - bounds[k], 0), last[k] - 1)
        scores = fit.scores(model, gather(rows, jnp.maximum(others, 0)))
        return fit, jnp.where((index >= bounds[k])[:, None], scores, state[1])

    shapes = jax.eval_shape(one, index[0], (None, rows[0, 0]))
    blank = jax.tree.map(jnp.zeros_like, shapes)
    fit, scores = fori_loop(jnp.sum(bounds[1:-1] == 0, dtype=jnp.int32), _REGIMES, one, blank)
    return fit, scores, bounds


def learn(model: Model, rows: Array, n: Array, clock: Array, starts: Array, ends: Array) -> Regime:
    """From the first n of the rows, which are the latest."""
    with inlined(model._built_in):
        first, last = (jnp.maximum(a - (clock - n), 0) for a in (starts, jnp.append(ends, clock)))
        age, least = n - first[-1], least_rows(model, rows.shape[1])
        # Earlier regimes that are too short to tell anything are emptied, and go to the front.
        useful = (2 * (last - first) >= least) | (indices(_REGIMES) == _REGIMES - 1)
        _, first, last = lax.sort((useful, first, jnp.where(useful, last, first)))
        fit, scores, bounds = _scored(model, rows, first, last)
        if fit.params.size:
            count = bounds[-1] - bounds[-2]
            scored = (n - count <= indices(len(rows))) & (indices(len(rows)) < n)
            fit = fit._replace(gram=fit.gram_of(model, rows, scored), rows=count.astype(rows.dtype))
        noise = learn_noise(scores, bounds)
        windows = Windows.of(noise.clean(scores), bounds[-2], bounds[-1], clock)
        learned = jnp.where(age >= least, age, 0)
        return jax.tree.map(jnp.nan_to_num, Regime(fit, noise, windows, starts, ends, learned))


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
    regime = learn(held.model, rows, n, clock, starts, starts[1:])
    return State.unbroken(regime, recent, clock, status, origin)
