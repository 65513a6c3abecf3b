"""A `Record` laid out as a `Problem`, with its values checked."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._covariates.controls import Controls
from .._covariates.known import Form, Known, may_centre
from .._pipeline.segment import working_dtype
from .._pipeline.task import Settings
from .._runtime import limits, progress
from .._runtime.scope import Scope
from .._search.plan import Plan, on_accelerator
from . import resident
from .arrays import aligned_zeros
from .centring import frame_of_reference
from .options import Options
from .problem import Problem, padded
from .ranks import ranked
from .record import Record
from .seasons import cycles, usual_step
from .stored import Stored
from .stream import Reader, need_callbacks
from .values import check_response, kept_rows, usable_rows

_LARGE_BYTES = 2**28  # a smaller copy is made without asking how much memory is free
# A clock needs float64 if it spans this many of its usual steps, and that is so many for each row.
_FINE_CLOCK = (2**20, 16)
_STEPS_SEEN = 4096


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


def _loaded_or_streamed(X: Any, options: Options, streams: bool, copy: int, must: bool) -> Any:
    """X in memory or `Stored`, whichever suits it.

    In memory it needs a `copy` of so many bytes. It `must` be streamed if the device has no room.
    """
    if isinstance(X, Stored):
        frugal = options.memory_budget is not None and options.memory_budget < X.nbytes
        return X if streams and (frugal or must or not X.worth_loading()) else X.load()
    crowds = must or copy > _LARGE_BYTES and copy > limits.free_memory()
    return Stored(X, "X") if streams and crowds and isinstance(X, np.ndarray) else X


def _in_memory(
    record: Record, offset: np.ndarray, unit: np.ndarray, kept: Any, plan: Plan, dtype: np.dtype
) -> np.ndarray:
    rows = aligned_zeros((max(plan.rows, record.n), plan.width), dtype)

    def convert(span: tuple[int, int]) -> None:
        record.convert(offset, unit, *span, rows[slice(*span)])

    if len(spans := list(record.spans())) <= 2:
        list(map(convert, spans))
    else:
        with ThreadPoolExecutor(limits.threads()) as pool:
            list(pool.map(convert, spans))
    if kept is not None:
        rows[: len(kept)] = rows[kept]
    return rows[: plan.rows]  # the padding is never read


def _controlled(problem: Problem, form: Form, turns: np.ndarray) -> Problem:
    """The problem with a first fit of the effects."""
    record, raw, n, gaps = problem.record, problem.rows, problem.n, problem.config.mode.missing
    kept = slice(None) if problem.kept is None else problem.kept
    weights = np.ones(n) if record.weights is None else record.weights[kept]
    if (covariates := record.covariates) is not None:
        covariates = np.asarray(covariates[kept].T, np.result_type(covariates, raw.dtype))
    centred = may_centre(problem.options.model, record.width)
    own, times = turns[:, kept].astype(raw.dtype), problem.clock(np.arange(n))
    known, units = Known.of(form, covariates, own, weights, times, centred)
    if not isinstance(raw, Reader):
        raw = problem.narrowed(raw[:n])
        if not gaps and not np.isfinite(raw).all():
            problem.refuse_values()
    problem.turns = turns
    return problem.under(Controls.of(form, known, units, raw, record.width, gaps).piloted())


def load(
    record: Record, options: Options, missing: str = "raise", literal: bool = False
) -> Problem:
    """Check the rows against the options. With `literal`, they keep their offsets and units."""
    model = options.model
    record.need_values(*jax.tree.leaves((options.gamma, options.false_alarm, model)))
    if not isinstance(missing, str) or missing not in ("raise", "omit"):
        raise ValueError(f"missing must be 'raise' or 'omit'; got {missing!r}.")
    options.shortest(record.n, record.width, record.labels is not None)
    if weighted := record.weights is not None:
        record = record._replace(weights=np.asarray(record.weights, float))
    if adjusted := record.covariates is not None:
        record = record._replace(covariates=np.asarray(record.covariates))
    periods, turns = cycles(options.seasons, record.labels, record.n)
    form = Form.of(model, periods, weighted, options.robust and not literal)
    controlled = bool(periods) or adjusted or form.rescales
    if record.bare and not (model._linked or controlled or weighted):
        raise ValueError("X has no columns of numbers beside y. Pass at least one.")
    problem = _laid_out(record, options, missing == "omit", literal, controlled)
    return _controlled(problem, form, turns) if controlled else problem


def _laid_out(
    record: Record, options: Options, omits: bool, literal: bool, controlled: bool
) -> Problem:
    """The problem without `Controls`. If it is to get them, its rows stay on the host."""
    model, width, labels = options.model, record.width, record.labels
    home = X = resident.on_one_device(record.parts[0])
    dtype, accelerated, scope = working_dtype(*record.parts), on_accelerator(X), Scope.of(X)
    exact = isinstance(X, jax.Array) and np.can_cast(X.dtype, working_dtype(X))
    times = labels.elapsed() if model._timed and labels and labels.clock() is not None else None
    if times is not None and _is_fine(times) and scope.device.platform != "tpu":
        dtype, scope = np.dtype(float), scope._replace(x64=True)
    allowance = limits.allowance(accelerated, X, options.mesh)
    config = options.config(record.n, width, dtype.itemsize, accelerated, allowance, exact=literal)
    copy, usable = config.plan.rows * config.plan.width * dtype.itemsize, usable_rows(record, omits)
    crowds_device = accelerated and copy > allowance
    on_the_host = crowds_device or omits or controlled or usable is not None
    if on_the_host or not (exact and resident.stays(X)):
        X = resident.on_the_host(X)
    streams = bool(config.plan.shape.sums) and record.weights is None
    X = _loaded_or_streamed(X, options, streams, copy, crowds_device)
    y = [np.array(values[:]) for values in record.parts[1:]]
    record = record._replace(parts=[X, *y])
    if model._response:
        check_response(record, model, y[0].ravel().astype(float), usable)
    kept, holes, first = kept_rows(record, model, omits, usable)
    n = record.n if kept is None else len(kept)
    if kept is not None or holes:
        config = options.config(n, width, dtype.itemsize, accelerated, allowance, holes, literal)
    settings = Settings(
        np.array(options.sizes(n, width), np.int32),
        np.array([options.false_alarm, options.gamma], dtype),
    )
    if model._timed and (times := _clock(times, kept)) is not None:
        settings = settings._replace(clock=padded(times.astype(dtype), config.plan.rows))
    if record.weights is not None and model._weighs == "cost":
        weights = record.weights[slice(None) if kept is None else kept].astype(dtype)
        settings = settings._replace(weights=padded(weights, config.plan.rows, 1))

    # Such a JAX array is searched as `segment` would, whichever way it takes.
    as_it_is = exact and not holes
    ordinal = model._ordinal and not as_it_is and not controlled
    record, ranks = ranked(record, dtype) if ordinal else (record, {})
    offset, unit = np.zeros(width), np.ones(width)
    if not literal and (y or not as_it_is):
        probed = record._replace(parts=[np.broadcast_to(0.0, X.shape), *y]) if as_it_is else record
        offset, unit = frame_of_reference(probed, model, first)
    rows: Any
    if isinstance(X, Stored):
        need_callbacks()
        rows = Reader(record, offset, unit, dtype, kept)
    elif isinstance(X, jax.Array):
        y = [((values - offset[-1]) / unit[-1]).astype(dtype) for values in y]
        rows = scope.run(resident.padded, X, y[0] if y else None, config.plan)
    else:
        rows = _in_memory(record, offset, unit, kept, config.plan, dtype)
        if isinstance(home, jax.Array) and not controlled:
            rows = scope.run(resident.beside, home, rows)
    rest = allowance, scope, progress.is_shown(), ranks
    return Problem(record, options, config, settings, rows, offset, unit, kept, *rest)
