"""The estimate step: what a model shows of its rows goes to the noise layer, and comes back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._noise import adaptive_test, factors, guard, law, signs
from .._noise.dependence import View
from .._noise.levels import QUIETEST
from .._noise.local_scale import in_chunks
from .._noise.null import gaussian_null, noisiest_product, shuffled_excess
from .._noise.scale import step_size, variance_between_steps
from .._search.mosum import mosum_candidates
from .._search.plan import Plan
from .._search.summary import Summary
from .._solvers.arrays import barrier, gather, greatest, indices, on_rows, safe_divide, select
from .._solvers.columns import FEW, Real
from .._solvers.loops import batched_map
from .._solvers.points import edges
from .._solvers.series import ALIGN, Sample, Series, scattered
from ..models._engine import Engine, Segments

# A stretch loses at most this factor of its weight in one round, so that a change that is still
# to be found does not pass for a loud stretch.
_FADE = 4.0
_SHUFFLES = 64  # draws of scattered rows; their spread is then known to a tenth


def _try_shuffles(sample: Sample, engine: Engine, plan: Plan, shortest: Array) -> Engine:
    """Find what the shortest segments gain when their rows are scattered, so nothing changes."""
    rows, weights = engine.clean(sample.rows, sample.index)
    weights, count = on_rows(sample.valid, weights), jnp.sum(sample.valid, dtype=jnp.int32)
    most, whole = plan.shortest, engine.summarise(rows, weights)
    size, tasks = jnp.minimum(shortest, count >> 1), 2 * _SHUFFLES + 1

    def cost(task: Array) -> Array:
        """That of all other rows, then that of the drawn ones; and last that of all rows."""
        drawn, taken = gather((rows, weights), scattered(task >> 1, most, size, count))
        part = engine.summarise(drawn, on_rows((indices(most) < size) & (task < tasks - 1), taken))
        rest = engine.without(whole, part)
        return engine.cost(select(task & 1 == 0, rest, part), None).own

    costs = batched_map(cost, tasks, tasks, plan.batch(plan.shape.work + most * plan.columns))
    gains = costs[-1] - costs[:-1:2] - costs[1::2]
    excess = shuffled_excess(engine.null, gains, size.astype(gains.dtype))
    return engine.replace(null=engine.null._replace(shuffled=excess))


def first_look(
    series: Series, sample: Sample, engine: Engine, plan: Plan, min_size: Array, shortest: Array
) -> Engine:
    """What the rows show before anything is fitted: a guard, and a noise level that errs low.

    `shortest` is the default for `min_size`.
    """
    count = jnp.sum(sample.valid, dtype=engine.lam.dtype)
    engine = engine.replace(null=gaussian_null(engine.gain(sample.rows), count))
    if engine.per_column:
        size = step_size(sample, engine.columns(sample.rows), engine.prior)
        scale = jnp.maximum(size.usual, engine.finest(series.n))
        engine = engine.replace(scale=scale, noise=jnp.maximum(size.moving, QUIETEST))
    if not engine.mode.robust:
        return engine
    if engine.reweighs:
        return engine.replace(guard=guard.no_guard(plan.layout(1), engine.lam.dtype))
    if not engine.per_column:
        size = step_size(sample, engine.stream(sample.rows))

    def stream(index: Array) -> Array:
        values = engine.stream(series.at(index))
        return values if engine.per_column else values * (1 / size.usual)

    layout = plan.layout(len(size.usual))._replace(gaps=engine.mode.missing)
    real = Real(len(size.usual), engine.variables)
    seen = guard.local_noise(
        stream, series.n, min_size, layout, size, real, keeps_bursts=not engine.per_column
    )
    if not engine.per_column:
        if engine.clips:
            engine = engine.replace(guard=guard.clip_only(seen, size.usual, layout))
        else:
            engine = engine.replace(guard=guard.set_rows_aside(seen, stream, series.n, layout))
        return _try_shuffles(sample, engine, plan, shortest) if engine.shuffles else engine
    cells = guard.clip_cells(seen, layout)
    engine = engine.replace(guard=cells, noise=jnp.maximum(cells.level, QUIETEST))
    if plan.columns < FEW or engine.mode.missing:
        return engine
    rows, weights = Engine.clean(engine, sample.rows, sample.index)  # as the guard saw them
    common = factors.common_factors(sample, rows, engine.cell_weights(weights, sample.index), real)
    return engine.replace(factors=common, noise=engine.noise / common.lift)


def reweigh(
    summary: Summary,
    sample: Sample,
    engine: Engine,
    segments: Segments,
    min_size: Array,
    first: Array,
) -> Engine:
    """Weigh the rows by their residuals. Before the `first` search, only wild ones count less."""
    series, plan, fits = summary.series, summary.plan, engine.gauge(segments, summary.whole())
    n, layout = series.n, plan.layout(1)

    def watched(index: Array) -> Array:
        rows = engine.unguarded(series.at(index))
        # A row beside a change may be on the wrong side of it, so the better fit counts.
        before, own, after = segments.holding(index + ALIGN * (indices(3)[:, None] - 1))
        holders = jnp.stack([own, jnp.where(before == own, after, before)])
        one, other = jax.vmap(lambda holder: engine.residuals(fits, holder, rows))(holders)
        better = jnp.sum(one**2, axis=1) <= jnp.sum(other**2, axis=1)
        left = engine.by_prior(jnp.where(better[:, None], one, other), index, 0.5)
        return jnp.column_stack([left, engine.leverage(rows)])

    values = Series(in_chunks(watched, n, layout).__getitem__, n)
    size = step_size(sample, values.at(sample.index))
    width = len(size.usual)
    residuals = width - jax.eval_shape(engine.leverage, sample.rows).shape[1]
    floor = jnp.where(indices(width) < residuals, engine.residual_floor(segments, n), 1)
    units = jnp.maximum(size.usual * (size.moving > 0), jnp.sqrt(floor + law.SILENCE))

    if not (engine.likelihood or engine.starts_blank or engine.per_column):
        guess = jnp.mean(units[:residuals] ** 2) / 2  # half of the residuals' variance errs low
        guess = jnp.maximum(guess, QUIETEST * jnp.mean(size.usual**2))
        engine = engine.replace(noise=jnp.where(first, guess, engine.noise))
    if engine.guard is None:
        return engine

    def stream(index: Array) -> Array:
        return values.at(index) * (1 / units)

    layout = layout._replace(chunk=plan.chunk_of(width))
    real = Real(width, engine.variables if engine.per_column else None)
    seen = guard.local_noise(stream, n, min_size, layout, size, real, floor / units**2)
    limits = jnp.where(first, 1, engine.guard.weights / _FADE), jnp.where(first, 1, jnp.inf)
    rows = guard.set_rows_aside(seen, stream, n, layout)
    rows = guard.follow_level(rows, seen, units[:residuals], limits)
    # When many rows come back from being set aside, the noise that was found without them is void.
    jump = jnp.where(first, 1, safe_divide(rows.level, _FADE * engine.guard.level)[0])
    return engine.replace(guard=rows, noise=engine.noise * jnp.maximum(jump, 1))


def _weighted(engine: Engine, scores: Array, weights: Array, index: Array, holder: Array) -> View:
    """The scores of these rows, weighted so that all have one variance."""
    scores, weights = engine.by_prior(scores, index, 0.5), engine.by_prior(weights, index, -1)
    weights = weights[:, None]
    weights = jnp.where(scores == scores, weights, 0) if engine.mode.missing else weights
    scores, fill = jnp.where(weights > 0, scores * weights, 0), weights
    if (cells := engine.guard) is not None:
        # Unless the columns have their own, `weights` already hold those of the stretches.
        root = jnp.sqrt(cells.weights) if engine.per_column else lax.rsqrt(cells.weights)
        scores *= cells.at(root, index)
        fill *= cells.at(cells.fill if engine.per_column else cells.fill / cells.weights, index)
    return View(scores, fill, index, 1, holder)


class Estimate(NamedTuple):
    """The noise that some segments leave."""

    law: law.Law
    fits: Any  # from `Engine.gauge`
    sample: Sample
    scores: Array  # of its rows, weighted


def candidates(
    summary: Summary, engine: Engine, segments: Segments, seen: Estimate
) -> tuple[Array, Array]:
    """`mosum_candidates` in what these segments leave, against the fast part of its noise."""
    fits, known = seen.fits, seen.law.null
    variance, gain = seen.law.short_range + law.SILENCE, engine.gain(seen.sample.rows)
    width, real = len(variance), gain.real
    if engine.per_column:
        scored = seen.sample._replace(rows=seen.scores)
        most = variance_between_steps(scored, engine.noise, engine.mode.robust)
        variance = jnp.minimum(variance, most)
    unit = lax.rsqrt(variance + law.SILENCE)

    def scores(start: Array | int, size: int) -> Array:
        rows, weights, index = summary.read(start, size)
        holder = segments.holding(index)
        own = engine.scores(fits, holder, rows)
        return _weighted(engine, own, weights, index, holder).scores * unit

    def judge(squares: Array, rows: Array) -> Array:
        if engine.per_column and engine.has_adaptive_test:
            counts = {"overlap": known.overlap / gain.each, "columns": known.columns / gain.each}
            return adaptive_test.quick_odds(known._replace(**counts), squares)
        # Other scores are products, whose sums over few rows have tails like Student's.
        largest = greatest(squares)
        return adaptive_test.largest_odds(
            largest if engine.per_column else adaptive_test.tame(largest, rows), real.number
        )

    return mosum_candidates(scores, width, summary.series.n, summary.plan, judge)


def _row_view(
    summary: Summary, sample: Sample, engine: Engine, segments: Segments, fits: Any
) -> tuple[View, law.Terms]:
    cached, index = summary.stored.rows, sample.index
    rows, weights = engine.clean(sample.rows, index) if cached is None else gather(cached, index)
    weights = on_rows(sample.valid, weights)
    terms = engine.terms(segments, rows, weights, sample.n)
    holder = barrier(segments.holding(index))
    scores = engine.scores(fits, holder, rows)
    if engine.quadratic and engine.guard is not None and rows.shape[1] > 1:
        whitened = on_rows(weights > 0, engine.residuals(fits, holder, rows))
        terms = terms._replace(hidden=noisiest_product(whitened, weights, engine.real.number))
    return _weighted(engine, scores, weights, index, holder), terms


def _block_view(summary: Summary, engine: Engine, segments: Segments, fits: Any) -> View:
    """The scores of blocks that cover the whole series. Those that hold a change are left out."""
    block = summary.plan.coarse
    starts = indices(summary.plan.rows // block + 1) * block
    marks = jax.vmap(summary.border)(starts)
    blocks = jax.vmap(summary.between)(gather(marks, slice(-1)), gather(marks, slice(1, None)))
    holder, last = segments.holding(starts[:-1] + (block - 1) * indices(2)[:, None])
    sums, size = jax.vmap(engine.score_sums)(gather(fits, holder), blocks)
    size = size.reshape(len(sums), -1)
    holder = jnp.where(holder == last, holder, -1)
    fill = (holder >= 0)[:, None] & (size > 0)
    scores = jnp.where(fill, safe_divide(sums, jnp.sqrt(size)), 0)
    return View(scores, fill.astype(sums.dtype), starts[:-1] + block // 2, block, holder)


def estimate(summary: Summary, sample: Sample, engine: Engine, segments: Segments) -> Estimate:
    """The law of the noise that these segments leave."""
    plan, n, fits = summary.plan, summary.series.n, engine.gauge(segments, summary.whole())
    fine, terms = _row_view(summary, sample, engine, segments, fits)
    gain = engine.gain(sample.rows)
    if engine.guard is None:
        found = law.plain_law(fine, gain, terms, engine.per_column, engine.likelihood)
        return Estimate(found, fits, sample, fine.scores)
    views = [fine] if plan.sample[1] else [fine, _block_view(summary, engine, segments, fits)]
    usual = jnp.maximum(engine.guard.usual, engine.noise)
    found = law.guarded_law(
        views, plan.rows, gain, terms, usual, n, segments.count, engine.per_column
    )
    bounds, jumps = edges(segments.points, n), engine.jumps(fits)
    found = signs.gradual(
        views[-1], bounds, segments.count, jumps, found, gain.real, engine.per_column
    )
    return Estimate(found, fits, sample, fine.scores)
