"""Checking the user's arguments, and laying them out as a `Problem`."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._covariates.fit import Fit
from .._covariates.known import Form, Known, may_centre
from .._pipeline.segment import working_dtype
from .._pipeline.task import Settings
from .._search.plan import Plan, on_accelerator
from . import limits, progress, resident
from .arrays import aligned_zeros
from .beside import Beside, split_off
from .centring import frame_of_reference, survives_cast
from .controls import Controls
from .layout import layout_notes
from .options import Options, check_response, check_shapes, check_weighted
from .problem import Problem, padded
from .ranks import ranked
from .scope import Scope
from .seasons import cycles, usual_step
from .source import Source, read_source
from .stored import Stored
from .stream import Reader, need_callbacks

_LARGE_BYTES = 2**28  # a smaller copy is made without asking how much memory is free
# A clock needs float64 if it spans this many of its usual steps, and that is so many for each row.
_FINE_CLOCK = (2**20, 16)
_STEPS_SEEN = 4096


def _times(source: Source) -> np.ndarray | None:
    """Each row's time: days if the rows have dates, or else a numeric index that ascends."""
    labels = source.labels
    if labels is None or labels.times is None and labels.clock() is None:
        return None
    return labels.elapsed()


def _is_fine(times: np.ndarray) -> bool:
    """Whether short steps lie between such long gaps that float32 would blur their times."""
    step = usual_step(times[len(times) // 2 :][:_STEPS_SEEN])
    return bool(np.fmax.reduce(times) > step * max(_FINE_CLOCK[0], _FINE_CLOCK[1] * len(times)))


def _clock(times: np.ndarray | None, kept: np.ndarray | None) -> np.ndarray | None:
    """The `Series.clock`, without its padding."""
    if times is None:
        return kept
    rows = np.arange(len(times)) if kept is None else kept
    if np.isnan(times := times[rows]).any():
        raise ValueError(
            f"Row {rows[np.isnan(times).argmax()]} has no date, and this model fits lines on "
            "the dates. Drop that row, or pass the values alone to fit them in row order."
        )
    return times


def _drop_gaps(
    source: Source, options: Options, missing: str, usable: Any
) -> tuple[Any, bool, Any]:
    """The `usable` rows to keep, whether they hold NaN, and each column's first number."""
    if missing == "raise":
        return None if usable is None else np.flatnonzero(usable), False, None
    some, only, first = source.gaps(True, usable)
    dropped = (only if options.model._skips_cells else some) | (usable is not None and ~usable)
    if source.n and dropped.all():
        names = source.parts[0].names or range(source.p)
        empty = [
            f"Column {names[k]!r}" if k < source.p else "y" for k in np.flatnonzero(first != first)
        ]
        if empty:
            raise ValueError(f"{empty[0]} has only missing values, so no row is left. Drop it.")
        raise ValueError("Every row has a missing value. Drop the emptiest columns, or fill them.")
    return np.flatnonzero(~dropped) if dropped.any() else None, bool((some & ~dropped).any()), first


def _held(source: Source, options: Options, streams: bool, copy: int, must: bool) -> Source:
    """The source with X in memory or `Stored`, whichever suits it, and with y on the host.

    In memory it needs a `copy` of so many bytes. It `must` be streamed if the device has no room.
    """
    X, *y = (part.values for part in source.parts)
    y = [values.load() if isinstance(values, Stored) else np.asarray(values) for values in y]
    if isinstance(X, Stored):
        frugal = options.memory_budget is not None and options.memory_budget < X.nbytes
        if not streams or not (frugal or must) and X.worth_loading():
            X = X.load()
    elif streams and isinstance(X, np.ndarray):
        if must or copy > _LARGE_BYTES and copy > limits.free_memory():
            X = Stored(X, "X")
    if isinstance(X, Stored):
        need_callbacks()
        y = [np.array(values) for values in y]
    return source.holding(X, *y)


def _in_memory(
    source: Source, offset: np.ndarray, unit: np.ndarray, kept: Any, plan: Plan, dtype: np.dtype
) -> np.ndarray:
    rows = aligned_zeros((max(plan.rows, source.n), plan.width), dtype)

    def convert(span: tuple[int, int]) -> None:
        source.convert(offset, unit, *span, rows[slice(*span)])

    if len(spans := list(source.spans())) <= 2:
        list(map(convert, spans))
    else:
        with ThreadPoolExecutor(limits.threads()) as pool:
            list(pool.map(convert, spans))
    if kept is not None:
        rows[: len(kept)] = rows[kept]
    return rows[: plan.rows]  # the padding is never read


def _controlled(problem: Problem, beside: Beside, form: Form, turns: np.ndarray) -> Problem:
    """The problem with a first fit of the effects."""
    source, model, raw, n = problem.source, problem.options.model, problem.rows, problem.n
    kept = slice(None) if problem.kept is None else problem.kept
    weights = np.ones(n) if beside.weights is None else beside.weights[kept]
    covariates, names = None, []
    if (table := beside.covariates) is not None:
        covariates = np.asarray(table.values[kept].T, np.result_type(table.values, raw.dtype))
        names = table.names or [str(k) for k in range(len(covariates))]
    centred = may_centre(model, source.width)
    own, times = turns[:, kept].astype(raw.dtype), problem.clock(np.arange(n))
    known, units = Known.of(form, covariates, own, weights, times, centred)
    gaps = problem.config.mode.missing
    if not isinstance(raw, Reader):
        raw = problem.narrowed(raw[:n])
        if not gaps and not np.isfinite(raw).all():
            problem.refuse_values()
    fit = Fit.none(form, known, 1 if form.supervised else source.p)
    controls = Controls(form, known, raw, problem.kept, gaps, names, units, turns, fit)
    return problem.under(controls.piloted())


def load(
    X: Any,
    y: Any,
    options: Options,
    missing: str = "raise",
    covariates: Any = None,
    weights: Any = None,
    literal: bool = False,
) -> Problem:
    """Check the data against the options. With `literal`, the rows keep their offsets and units."""
    X, covariates, weights = split_off(X, covariates, weights)
    source, model = read_source(X, y, options.model), options.model
    numbers = jax.tree.leaves((options.gamma, options.false_alarm, options.model))
    if any(isinstance(number, jax.core.Tracer) for number in numbers):
        raise TypeError(
            "The penalty, false_alarm or a field of the model is being traced, and this function "
            "needs its value. Use dcdp_jax.segment inside JAX transformations."
        )
    if not isinstance(missing, str) or missing not in ("raise", "omit"):
        raise ValueError(f"missing must be 'raise' or 'omit'; got {missing!r}.")
    if weights is not None:
        check_weighted(model)
    index = next((part.row_index for part in source.parts if part.row_index is not None), None)
    beside = Beside.read(covariates, weights, source.n, index)
    options.shortest(source.n, source.width, source.labels is not None)
    periods, turns = cycles(options.seasons, source.labels, source.n)
    form = Form.of(model, periods, weights is not None, options.robust and not literal)
    controlled = bool(periods) or beside.covariates is not None or form.rescales
    if source.bare and not (model._linked or controlled or weights is not None):
        check_shapes((source.n, 0), None)
    problem = _laid_out(source, beside, options, missing, literal, controlled)
    return _controlled(problem, beside, form, turns) if controlled else problem


def _laid_out(
    source: Source, beside: Beside, options: Options, missing: str, literal: bool, controlled: bool
) -> Problem:
    """The problem without `Controls`. If it is to get them, its rows stay on the host."""
    model, width, values = options.model, source.width, [part.values for part in source.parts]
    dtype, accelerated = working_dtype(*values), on_accelerator(values[0])
    scope, times = Scope.of(home := values[0]), _times(source) if model._timed else None
    if times is not None and _is_fine(times) and scope.device.platform != "tpu":
        dtype, scope = np.dtype(float), scope._replace(x64=True)
    allowance = limits.allowance(accelerated, values[0], options.mesh)
    config = options.config(source.n, width, dtype.itemsize, accelerated, allowance, exact=literal)
    copy = config.plan.rows * config.plan.width * dtype.itemsize
    crowds_device, usable = accelerated and copy > allowance, beside.usable(missing == "omit")
    exact = isinstance(home, jax.Array) and survives_cast(home)
    on_the_host = crowds_device or missing == "omit" or controlled or usable is not None
    if on_the_host or not (exact and resident.stays(home)):
        source = source.holding(resident.on_the_host(home), *values[1:])
    streams = bool(config.plan.shape.sums) and beside.weights is None
    source = _held(source, options, streams, copy, crowds_device)
    if options.model._response:
        y_values = np.asarray(source.parts[1].values).ravel().astype(float)
        check_response(options.model, y_values, np.isfinite(y_values) & (usable is None or usable))
    kept, holes, first = _drop_gaps(source, options, missing, usable)
    n, notes = source.n if kept is None else len(kept), layout_notes(source)
    offered = source.n if beside.weights is None else np.count_nonzero(beside.weights)
    if 2 * n < offered and not model._skips_cells:
        notes.append(f"{offered - n} of {offered} rows have a missing value and are left out.")
    if kept is not None or holes:
        config = options.config(n, width, dtype.itemsize, accelerated, allowance, holes, literal)
    settings = Settings(
        np.array(options.sizes(n, width), np.int32),
        np.array([options.false_alarm, options.gamma], dtype),
    )
    if model._timed and (times := _clock(times, kept)) is not None:
        settings = settings._replace(clock=padded(times.astype(dtype), config.plan.rows))
    if beside.weights is not None and model._weighs == "cost":
        weights = beside.weights[slice(None) if kept is None else kept].astype(dtype)
        settings = settings._replace(weights=padded(weights, config.plan.rows, 1))

    # Such a JAX array is searched as `segment` would, whichever way it takes.
    as_it_is = exact and not holes
    ordinal = model._ordinal and not as_it_is and not controlled
    source, ranks = ranked(source, dtype) if ordinal else (source, {})
    offset, unit, (X, *y) = np.zeros(width), np.ones(width), (part.values for part in source.parts)
    if not literal and (y or not as_it_is):
        probed = source.holding(np.broadcast_to(0.0, X.shape), *y) if as_it_is else source
        offset, unit = frame_of_reference(probed, options.model, first)
    rows: Any
    if isinstance(X, Stored):
        rows = Reader(source, offset, unit, dtype, kept)
    elif isinstance(X, jax.Array):
        y = [((values - offset[-1]) / unit[-1]).astype(dtype) for values in y]
        rows = scope.run(resident.padded, X, y[0] if y else None, config.plan)
    else:
        rows = _in_memory(source, offset, unit, kept, config.plan, dtype)
        if isinstance(home, jax.Array) and not controlled:
            rows = scope.run(resident.beside, home, rows)
    rest = allowance, notes, scope, progress.is_shown(), ranks
    return Problem(source, options, config, settings, rows, offset, unit, kept, *rest)
