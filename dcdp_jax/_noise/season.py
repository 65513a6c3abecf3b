"""A season of known period, fitted together with the strongest breaks in the lines beneath it.

Fitted alone, it would take in a share of each step, and put that back into every other cycle.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solvers import logdet
from .._solvers.arrays import (
    constant,
    first_min,
    gather,
    indices,
    median_of_five,
    on_rows,
    safe_divide,
)
from .._solvers.loops import fori_loop, loop
from .._solvers.series import Series, scattered, spread
from .scale import REACH, typical_size
from .whitening import RIDGE

_MOST_HARMONICS = 128
_PHASES = (512, 2048)  # in a table that is not simply one for each row of a cycle
_RUNS, _RUN_ROWS, _RUN_CYCLES = 4, 1024, 6  # a long series is looked at in so many runs
_MOST_BREAKS = 15
_CANDIDATES = 32  # for a break, tried at once; then as many around the best
_MOST_RHO = 0.9


def phases(period: float) -> int:
    """The rows of a season's table, which are evenly spread over one cycle."""
    whole = period == int(period) and period <= _PHASES[1]
    return int(period if whole else np.clip(8 * math.ceil(period), *_PHASES))


def season_at(table: Any, period: float, numbers: Any, xp: Any = jnp) -> Any:
    """The season (..., p) at these row numbers, from its table (phases, p)."""
    place = numbers % period * (len(table) / period)
    low = xp.floor(place).astype(np.int32)
    if len(table) == period:
        return table[low % len(table)]
    before, after = table[low % len(table)], table[(low + 1) % len(table)]
    return before + (place - low)[..., None] * (after - before)


def waves(turns: Any, period: float, xp: Any = jnp) -> Any:
    """(m, 2 harmonics): the cosines, then the sines, at these shares of a cycle."""
    harmonics = xp.arange(1, min(int(period / 2), _MOST_HARMONICS) + 1).astype(turns.dtype)
    angles = 2 * np.pi * (turns[:, None] * harmonics[None] % 1)
    return xp.concatenate([xp.cos(angles), xp.sin(angles)], axis=1)


def _looked_at(n: Array, rows: int, period: float) -> tuple[Array, Array, Array]:
    """Some rows, ascending; how many they are; and whether they lie in separate runs."""
    size = min(rows, _RUNS * _RUN_ROWS)
    if rows == size:
        return indices(size), n, jnp.array(False)
    length = jnp.minimum(max(_RUN_ROWS, _RUN_CYCLES * math.ceil(period)), n // _RUNS)
    starts = spread(0, n - length, indices(_RUNS), _RUNS - 1)
    within = scattered(jnp.int32(0), _RUN_ROWS, jnp.int32(_RUN_ROWS), length)
    return (starts[:, None] + within).ravel(), jnp.int32(size), _RUNS * (length + 1) < n


def _without_spikes(series: Series, p: int, index: Array, valid: Array, period: float) -> Array:
    """The rows, less most of any lone spike that other cycles do not have at the same phase."""
    cycles = np.round(np.arange(-2, 3) * period).astype(np.int32)
    centers = index + constant(cycles)[:, None]
    shift = 2 * round(period) + constant(np.abs(cycles))[:, None]  # to the other side of the row
    centers = jnp.where(centers < 0, centers + shift + round(period), centers)
    centers = jnp.where(centers >= series.n, centers - shift - round(period), centers)
    near = jnp.abs(centers + (indices(5) - 2)[:, None, None])
    rows = series.at(series.n - 1 - jnp.abs(series.n - 1 - near))[..., :p]
    middle = median_of_five(list(rows))
    spikes = rows[2] - middle
    usual = median_of_five(list(spikes))
    reach = REACH * typical_size(spikes[2] - usual, valid[:, None]).usual
    calm = middle[2] + usual + jnp.clip(spikes[2] - usual, -reach, reach)
    return jnp.where(jnp.abs(spikes[2] - usual) > reach, calm, rows[2, 2])


class _Design(NamedTuple):
    """The waves, and a line for each segment."""

    columns: Array  # (m, c)
    root: Array  # W, with W'W the inverse of their Gram matrix

    def solve(self, values: Array) -> Array:
        """Least squares, with one step of refinement."""

        def once(left: Array) -> Array:
            return self.root.T @ (self.root @ (self.columns.T @ left))

        first = once(values)
        return first + once(values - self.columns @ first)

    def left(self, values: Array) -> Array:
        """The residuals."""
        return values - self.columns @ self.solve(values)


def _design(cycle: Array, times: Array, valid: Array, breaks: Array) -> _Design:
    holder = jnp.sum(indices(len(times))[:, None] >= breaks, axis=1)
    inside = on_rows(valid, holder[:, None] == indices(len(breaks) + 1)).astype(times.dtype)
    arms = inside * (times[:, None] - safe_divide(times @ inside, jnp.sum(inside, axis=0)))
    lines = jnp.hstack([inside, arms])
    columns = jnp.hstack([cycle, safe_divide(lines, jnp.sqrt(jnp.sum(lines**2, axis=0)))])
    gram = columns.T @ columns + RIDGE * jnp.eye(columns.shape[1], dtype=times.dtype)
    return _Design(columns, logdet.whitener(gram))


def _memory(left: Array, valid: Array) -> tuple[Array, Array]:
    """The coefficient and the innovations' variance of an AR(1) with such differences."""
    later = (valid & (indices(len(left)) >= 2))[:, None]
    near, far = (typical_size(left - jnp.roll(left, k, axis=0), later).usual ** 2 for k in (1, 2))
    rho = jnp.clip(far / near - 1, 0, _MOST_RHO)
    return rho, near * (1 + rho) / 2


def _evidence(squares: Array) -> Array:
    """Of a break, from its gain in each column (..., p): in one of them, or in all."""
    p = squares.shape[-1]
    together = (jnp.sum(squares, axis=-1) - 2 * p) / p**0.5 + 2
    return jnp.maximum(jnp.max(squares, axis=-1) - 2 * math.log(p), together)


def _best_break(design: _Design, left: Array, times: Array, count: Array) -> tuple[Array, Array]:
    """Where a step and a bend explain most of standardised residuals; and how much of each."""

    def zoom(
        _: Array, state: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, Array, Array, Array]:
        tried = spread(state[0], state[1], indices(_CANDIDATES), _CANDIDATES - 1)
        place = indices(len(times))[:, None]
        # The shorter side leaves less to cancel.
        side = jnp.where(2 * tried < count, place < tried, (place >= tried) & (place < count))
        shapes = jnp.hstack([side, side * (times[:, None] - gather(times, tried))])
        shapes = design.left(safe_divide(shapes, jnp.sqrt(jnp.sum(shapes**2, axis=0))))
        steps, bends = jnp.split(shapes, 2, axis=1)
        steps *= lax.rsqrt(jnp.sum(steps**2, axis=0) + RIDGE)
        bends -= steps * jnp.sum(steps * bends, axis=0)
        bends *= lax.rsqrt(jnp.sum(bends**2, axis=0) + RIDGE)
        squares = (steps.T @ left) ** 2 + (bends.T @ left) ** 2
        best, gap = first_min(-_evidence(squares)), (state[1] - state[0]) // (_CANDIDATES - 1)
        at = gather(tried, best)
        return jnp.maximum(at - gap, 1), jnp.minimum(at + gap, count - 1), at, gather(squares, best)

    levels = math.ceil(math.log(len(times) / 2, _CANDIDATES / 2))
    return fori_loop(0, levels, zoom, (jnp.int32(1), count - 1, count, left[0]))[2:]


def _spare(cycle: Array, count: Array, breaks: Array) -> Array:
    """The rows less the parameters."""
    spare = count - cycle.shape[1] - 2 * jnp.sum(breaks < count, dtype=jnp.int32) - 2
    return jnp.maximum(spare, 1).astype(cycle.dtype)


def _breaks(values: Array, cycle: Array, times: Array, count: Array, given: Array) -> Array:
    """Places at which the lines break, padded with `count`; the first are those between runs.

    They are added one by one while they stand out of what is left. Only then does that show the
    noise's memory, against which the last ones may not stand.
    """
    place, valid = indices(_MOST_BREAKS), indices(len(values)) < count
    bar = 2 * jnp.log(count.astype(values.dtype)) + 5

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, k, breaks, gains, _ = state
        design, spare = _design(cycle, times, valid, breaks), _spare(cycle, count, breaks)
        left = design.left(values)
        variance = jnp.sum(left**2, axis=0) / spare + RIDGE**2
        at, squares = _best_break(design, left * lax.rsqrt(variance), times, count)
        clear = (_evidence(squares) > jnp.minimum(bar, spare / 2)) & (spare > 4) & (k < len(place))
        new = clear & (place == k)
        gains = jnp.where(new[:, None], squares * variance, gains)
        return clear, k + 1, jnp.where(new, at, breaks), gains, left

    first = jnp.where(place < given, (place + 1) * _RUN_ROWS, count)
    blank = jnp.zeros((len(place), values.shape[1]), values.dtype)
    start: tuple[Array, ...] = jnp.array(True), given, first, blank, values
    _, _, breaks, gains, left = loop(lambda state: state[0], add, start)
    rho, variance = _memory(left, valid)
    variance *= count.astype(rho.dtype) / _spare(cycle, count, breaks) / (1 - rho) ** 2
    stands = (_evidence(gains / variance) > bar) | (place < given)
    return jnp.where(place <= jnp.max(jnp.where(stands, place, -1)), breaks, count)


def fit_season(series: Series, p: int, rows: int, period: float) -> tuple[Array, Array]:
    """The season's table (phases, p), and the share of each column's noise that it has taken in.

    A row holds p values, its time, anything, and its number. `rows` is the padded length.
    """
    index, count, apart = _looked_at(series.n, rows, period)
    valid, clock = indices(len(index)) < count, series.at(index)[:, p:]
    values = _without_spikes(series, p, index, valid, period)
    center = median_of_five(list(gather(values, (count - 1) * indices(5) // 4)))
    unit = typical_size(values - jnp.roll(values, 1, axis=0), valid[:, None]).usual
    size = count.astype(unit.dtype)
    values = on_rows(valid, jnp.clip((values - center) / unit, -8 * size, 8 * size))
    times, scale = clock[:, 0] - clock[0, 0], jnp.sqrt(2 / size)
    times = safe_divide(times, jnp.max(jnp.abs(times)))
    cycle = on_rows(valid, waves(clock[:, 2] % period / period, period)) * scale

    breaks = _breaks(values, cycle, times, count, apart * jnp.int32(_RUNS - 1))
    design, lift = _design(cycle, times, valid, breaks), size / _spare(cycle, count, breaks)

    def heed_less(_: Array, fitted: Array) -> Array:
        left = values - design.columns @ fitted
        usual = typical_size(left, valid[:, None]).usual * jnp.sqrt(lift)
        return fitted + design.solve(jnp.clip(left, -REACH * usual, REACH * usual))

    fitted = fori_loop(0, 3, heed_less, design.solve(values))
    pairs = fitted[: cycle.shape[1]].reshape(2, -1, p)
    # A harmonic that the noise at its frequency could have made is left out.
    rho, variance = _memory(values - design.columns @ fitted, valid)
    cosines = waves(jnp.full(1, 1 / period, size.dtype), period)[0, : pairs.shape[1], None]
    power = variance * lift / (1 - 2 * rho * cosines + rho**2)
    chance = 2 * max(math.log(pairs.shape[1]), 1) * power
    kept = jnp.maximum(1 - (chance / (jnp.sum(pairs**2, axis=0) + RIDGE**4)) ** 2, 0)
    turns = indices(phases(period)).astype(size.dtype) / phases(period)
    table = waves(turns, period) @ (pairs * kept).reshape(-1, p) * (scale * unit)
    return table, jnp.minimum(2 * jnp.sum(jnp.sqrt(kept), axis=0), period - 1) / size
