"""What new rows do to a monitor: each is tested, and some raise an alert or complete a regime.

Rows are tested a block at a time. Nearly every block passes a quick test in all its rows, and is
then added whole. Any other is gone through exactly, from one event to the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._noise.adaptive_test import three_odds
from .._pipeline.status import Status
from .._solvers.arrays import gather, indices, on_rows, quotient, running_sum, select
from .._solvers.lanes import seldom
from .._solvers.loops import as_carry, fori_loop, loop, switch
from ..models import Model
from ..models._generic import Held
from .predictors import second_look
from .state import State
from .windows import FEWEST, Windows, lengths_at

# The most rows in a block. No regime is learned from so few, so a block has at most one alert.
_BLOCK = 16


class Signal(NamedTuple):
    """What the `update` of `online` says of each new row."""

    alert: Array  #: whether it has raised one
    row: Array  #: its number, counted from the first row of the reference
    change_point: Array  #: for an alert, the first row of the new regime; else -1
    z_scores: Array  #: for an alert, how far each feature has moved in standard errors; else 0
    status: Array  #: a `Status` value; unless it is 0, the row was skipped


class _Block(NamedTuple):
    """Rows of which the first `size` count."""

    rows: Array
    numbers: Array
    size: Array


class _Alert(NamedTuple):
    row: Array  # -1 if there is none
    change_point: Array
    z_scores: Array


def _tested(
    model: Model, patience: Array, state: State, block: _Block, exact: bool
) -> tuple[Windows, Array, Array]:
    """After each row: the windows, their evidence, and whether the row calls for more."""
    (fit, noise, windows, *_, learned), index = state.regime, indices(len(block.rows))
    counts, clocks = index < block.size, state.clock + 1 + index
    scores = on_rows(counts, noise.clean(fit.scores(model, block.rows)))
    windows = windows.after_each(scores, state.clock)
    evidence = jax.vmap(lambda own, at: own.evidence(at, noise.null, patience, exact))(
        windows, clocks
    )
    evidence = jnp.where(learned > 0, evidence, -jnp.inf)
    return windows, evidence, counts & (jnp.any(evidence > 0, 1) | (clocks == state.due(model)))


def _written(ring: Array, new: Array, clock: Array, count: Array) -> Array:
    """The ring with so many new entries. A scatter would take them one at a time on a CPU."""
    size, kept = len(new), len(ring)
    for start in (jnp.minimum(clock % kept, kept - size), 0)[:size]:
        own = (start + indices(size) - clock) % kept
        old = lax.dynamic_slice_in_dim(ring, start, size)
        part = jnp.where((own < count).reshape(-1, *[1] * (ring.ndim - 1)), gather(new, own), old)
        ring = lax.dynamic_update_slice_in_dim(ring, part, start, 0)
    return ring


def _added(state: State, block: _Block, windows: Windows, count: Array) -> State:
    """The state after so many rows of the block, whose `windows` these are."""
    recent = _written(state.recent, block.rows, state.clock, count)
    numbers, clock = _written(state.numbers, block.numbers, state.clock, count), state.clock + count
    start = count - lengths_at(clock)
    anchors = jnp.where(start >= 0, gather(block.numbers, jnp.maximum(start, 0)), state.anchors)
    windows = select(count > 0, gather(windows, jnp.maximum(count - 1, 0)), state.regime.windows)
    regime = state.regime._replace(windows=windows)
    return state._replace(
        regime=regime, recent=recent, numbers=numbers, anchors=anchors, clock=clock
    )


def _dated(model: Model, state: State, best: Array) -> tuple[Array, Array, Array]:
    """The likeliest change near the start of the `best` window: its age, row and z scores."""
    (fit, noise, windows, *_), kept, own = state.regime, len(state.recent), lengths_at(state.clock)
    places, lengths = state.latest(kept)[::-1], 1 + indices(kept)
    # A change that shows so soon is large, and cut scores would blur its edge.
    wider = jnp.maximum(4 * FEWEST / own[best], 1).astype(windows.mean.dtype)
    scores = noise.clean(fit.scores(model, gather(state.recent, places)), wider)
    near = (lengths <= 2 * own[best]) & (lengths < windows.count)
    z = windows.z_scores(running_sum(on_rows(near, scores)), lengths)
    odds = jnp.max(three_odds(noise.null._replace(dof=noise.null.dof * wider**2), z**2), axis=-1)
    k = jnp.argmax(jnp.where(near, odds, -jnp.inf))
    rough = own[best], state.anchors[best], windows.z_scores(windows.sums, own)[best]
    age, row, z = select(own[best] <= kept, (lengths[k], state.numbers[places[k]], z[k]), rough)
    return age, row, fit.moves(model, z)


def _doubted(
    model: Model, patience: Array, state: State, best: Array
) -> tuple[State, Array, Array]:
    """The state after a `second_look`; whether the alert stands; and whether to learn again.

    If it is the predictors that have moved, a new regime starts in silence once it has rows enough.
    """
    evidence, kept = second_look(model, patience, state, best), len(state.recent)
    age = lengths_at(state.clock)[best]
    anew = (evidence < -jnp.log(patience) / 2) & (2 * age >= kept)
    ended = state.ended(age, jnp.minimum(quotient(3 * age, 4), kept))
    regime = select(anew, ended.regime, state.regime)
    return state._replace(regime=regime), ~(evidence <= 0), anew | (state.clock == state.due(model))


def _exactly(given: tuple[Held, Array, _Block], old: tuple[State, _Alert]) -> tuple[State, _Alert]:
    (held, patience, whole), index = given, indices(len(given[2].rows))
    model = held.model

    def to_next_event(carried: tuple[Any, State, _Alert]) -> tuple[Any, State, _Alert]:
        done, state, raised = carried
        block = _Block(*gather(whole[:2], done + index), whole.size - done)
        windows, evidence, events = _tested(model, patience, state, block, exact=True)
        last = jnp.min(jnp.where(events, index, block.size - 1))
        state = _added(state, block, windows, last + 1)

        best, alerts, learns = jnp.argmax(evidence[last]), jnp.max(evidence[last]) > 0, events[last]
        if state.regime.fit.gram.size:
            state, alerts, learns = switch(
                alerts.astype(jnp.int32),
                lambda: (state, alerts, learns),
                lambda: _doubted(model, patience, state, best),
            )

        def alert() -> tuple[State, _Alert]:
            age, *dated = _dated(model, state, best)
            return as_carry((state.ended(age), _Alert(block.numbers[last], *dated)), old)

        kind = jnp.where(alerts, 2, learns)
        branches = lambda: (state, raised), lambda: (state.relearned(model), raised), alert
        return done + last + 1, *switch(kind, *branches)

    return loop(lambda carried: carried[0] < whole.size, to_next_event, (jnp.int32(0), *old))[1:]


def statuses(model: Model, earlier: Array, rows: Array) -> Array:
    """The `Status` of each row, unless there is an `earlier` one."""
    valid = model._accepts(rows[:, -1]) if model._response else True
    status = jnp.where(valid, 0, Status.INVALID_INPUT.value)
    status = jnp.where(jnp.all(jnp.isfinite(rows), axis=1), status, Status.NOT_FINITE.value)
    return jnp.where(earlier > 0, earlier, status).astype(jnp.int32)


def advance(
    held: Held, patience: Array, state: State, rows: Array, count: Array | int
) -> tuple[State, Signal]:
    """Go through the first `count` of these rows."""
    model, index, (fit, noise, *_) = held.model, indices(len(rows)), state.regime
    status, size = statuses(model, state.status, rows), min(max(len(rows), 1), _BLOCK)
    usable, blocks = (status == 0) & (index < count), -(-len(rows) // size)
    taken = jnp.cumsum(usable, dtype=jnp.int32)
    order = jnp.pad(lax.sort((~usable, index), num_keys=1)[1], (0, -len(rows) % size))
    total, first = jnp.sum(usable, dtype=jnp.int32), state.row
    z = jax.eval_shape(lambda: fit.moves(model, noise.center))
    none = _Alert(jnp.int32(-1), jnp.int32(-1), jnp.zeros_like(z))

    def through(k: Array, carried: tuple[State, _Alert]) -> tuple[State, _Alert]:
        state, own = carried[0], gather(order, k * size + indices(size))
        block = _Block(gather(rows, own), first + own, jnp.clip(total - k * size, 0, size))
        windows, _, events = _tested(model, patience, state, block, exact=False)
        doubt = jnp.any(events)
        state = _added(state, block, windows, jnp.where(doubt, 0, block.size))
        state, alert = seldom(doubt, _exactly, (held, patience, block), (state, none))
        return state, jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, k, 0), carried[1], alert
        )

    alerts = jax.tree.map(lambda a: jnp.broadcast_to(a, (blocks + 1, *a.shape)), none)
    if blocks:
        state, alerts = fori_loop(0, -(-count // size), through, (state, alerts))
    block = quotient(jnp.maximum(taken - 1, 0), size)
    raised = gather(alerts.row, block) == first + index
    _, point, z = gather(alerts, jnp.where(raised, block, blocks))
    return state._replace(row=first + count), Signal(raised, first + index, point, z, status)
