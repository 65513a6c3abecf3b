"""The user's X and y, checked and laid out as the padded rows that the programs take."""

import contextlib
import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import jax
import numpy as np

from .._pipeline.segment import working_dtype
from .._pipeline.task import Config, Settings
from .._search.plan import Plan, on_accelerator
from .._solvers.columns import narrowed
from . import limits, progress, resident
from .arrays import aligned_zeros
from .centring import frame_of_reference, survives_cast
from .labels import Labels
from .layout import layout_notes
from .options import Options
from .ranks import decoded, ranked
from .scope import Scope
from .source import Source, read_source
from .stored import Stored
from .stream import Reader, need_callbacks

_LARGE_BYTES = 2**28  # a smaller copy is made without asking how much memory is free


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    out = aligned_zeros((length, rows.shape[1]), rows.dtype)
    out[: len(rows)] = rows
    return out


@dataclasses.dataclass
class Problem:
    """One series, ready for the device. Its rows are (input - offset) / unit."""

    source: Source
    options: Options
    config: Config
    settings: Settings
    rows: Any  # a padded array of our own, or a `Reader`
    offset: np.ndarray
    unit: np.ndarray
    kept: np.ndarray | None  # the input's index of each row, if some were dropped
    allowance: int  # the bytes that a search may take
    notes: list[str]  # what to warn about
    scope: Scope  # under which it is searched, and its result answers questions
    shows_progress: bool
    ranks: dict[int, np.ndarray]  # for each column that is held as its ranks, their values

    @property
    def n(self) -> int:
        """The rows that the search sees."""
        return int(self.settings.size("n"))

    @property
    def labels(self) -> Labels | None:
        """Those of the input's rows."""
        return self.source.labels

    def original(self, points: np.ndarray) -> np.ndarray:
        """Row indices of the search as row indices of the input."""
        return (points if self.kept is None else self.kept[points]).astype(np.int64)

    def take(self, index: np.ndarray) -> np.ndarray:
        """Rows of the search in the input's units."""
        if isinstance(self.rows, jax.Array):
            rows = self.scope.run(resident.take, self.rows, index)
        else:
            rows = self.rows.take(index, axis=0)
        return decoded(self.narrowed(rows) * self.unit + self.offset, self.ranks)

    def narrowed(self, values: Any) -> np.ndarray:
        """Values for each column of the search, without those for its padding."""
        return narrowed(values, self.source.p, self.options.model.needs_y)

    def clock(self, index: np.ndarray) -> np.ndarray:
        """The `Series.clock` at these rows of the search."""
        clock = self.settings.clock
        return np.column_stack([index, index]) if clock is None else clock[index]

    def refuse_values(self) -> NoReturn:
        """Raise the error for rows in which the device met a NaN or an infinity."""
        self.source.gaps(allowed=self.config.mode.missing or self.kept is not None)
        raise ValueError(
            f"Some values lie too far from the others to sum in {self.settings.levels.dtype}. "
            "Remove them, transform the column, or turn on jax_enable_x64."
        )

    def _release(self) -> None:
        if isinstance(self.rows, Reader):
            self.rows.source.parts[0].values.release()

    def searched(self) -> "Problem":
        """What a result keeps: no mesh, and nothing of the user's but an array that is streamed."""
        self._release()
        if isinstance(self.rows, Reader):
            self.rows.searched = True
        plan = self.config.plan
        plan = plan if plan.mesh is None else dataclasses.replace(plan, mesh=None)
        return dataclasses.replace(
            self,
            source=self.source.holding(*[None] * len(self.source.parts)),
            options=self.options._replace(mesh=None),
            config=self.config._replace(plan=plan, rule="auto"),
        )

    @contextlib.contextmanager
    def revisited(self, title: str) -> Iterator[None]:
        """A block of later work on the series, under the settings of its search."""
        with progress.watched(title, self.shows_progress), self.scope.entered():
            try:
                yield
            finally:
                self._release()

    def without(self, dropped: np.ndarray) -> "Problem":
        """The same less some of the search's rows, for the same programs."""
        left = np.delete(np.arange(self.n), dropped)
        kept, rows = self.original(left), self.rows
        if isinstance(rows, Reader):
            rows = rows.keeping(kept)
        else:
            rows = _padded(np.asarray(rows)[left], len(rows))
        settings = self.settings.resized(n=len(left))
        if self.options.model._timed:
            clock = self.clock(left).astype(settings.levels.dtype)
            settings = settings._replace(clock=_padded(clock, self.config.plan.rows))
        return dataclasses.replace(self, settings=settings, rows=rows, kept=kept)

    def __getstate__(self) -> dict[str, Any]:
        """The rows leave their device and their padding behind."""
        state = vars(self) | {"scope": self.scope._replace(device=None)}
        if isinstance(self.rows, Reader):
            return state
        return state | {"rows": np.asarray(self.rows)[: self.n]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not isinstance(self.rows, Reader):
            self.rows = _padded(self.rows, self.config.plan.rows)


def _check_response(source: Source, options: Options) -> None:
    model = options.model
    if not model._response:
        return
    y = np.asarray(source.parts[1].values).ravel().astype(float)
    bad = np.flatnonzero(~model._accepts(y) & np.isfinite(y))
    if bad.size:
        raise ValueError(
            f"The {type(model).__name__} model needs y {model._response}, and row {bad[0]} has "
            f"{y[bad[0]]:g}. Recode y, or choose another model."
        )


def _clock(source: Source, cycle: float, kept: Any, length: int, dtype: np.dtype) -> Any:
    """The `Series.clock`, in days if the rows have dates."""
    labels = source.labels
    dated = labels is not None and labels.times is not None
    if kept is None and not dated:
        return None
    numbers = np.arange(source.n) if kept is None else kept
    times = labels.days()[numbers] if labels is not None and dated else numbers
    if np.isnan(times).any():
        raise ValueError(
            f"Row {numbers[np.isnan(times).argmax()]} has no date, and this model fits lines on "
            "the dates. Drop that row, or pass the values alone to fit them in row order."
        )
    return _padded(np.column_stack([times, numbers % (cycle or 1)]).astype(dtype), length)


def _drop_gaps(source: Source, options: Options, missing: str) -> tuple[Any, bool, Any]:
    """The rows to keep, whether they still hold NaN, and each column's first number."""
    if missing == "raise":
        return None, False, None
    some, only, first = source.gaps(allowed=True)
    dropped = only if options.model._skips_cells else some
    if source.n and dropped.all():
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


def load(
    X: Any, y: Any, options: Options, missing: str = "raise", literal: bool = False
) -> Problem:
    """Check X and y against the options. With `literal`, the rows keep their offsets and units."""
    source = read_source(X, y)
    numbers = jax.tree.leaves((options.gamma, options.false_alarm, options.model))
    if any(isinstance(number, jax.core.Tracer) for number in numbers):
        raise TypeError(
            "The penalty, false_alarm or a field of the model is being traced, and this function "
            "needs its value. Use dcdp_jax.segment inside JAX transformations."
        )
    if not isinstance(missing, str) or missing not in ("raise", "omit"):
        raise ValueError(f"missing must be 'raise' or 'omit'; got {missing!r}.")
    width, values = source.width, [part.values for part in source.parts]
    options.shortest(source.n, width)
    dtype, accelerated = working_dtype(*values), on_accelerator(values[0])
    allowance = limits.allowance(accelerated, values[0], options.mesh)
    config = options.config(source.n, width, dtype.itemsize, accelerated, allowance, exact=literal)
    copy = config.plan.rows * config.plan.width * dtype.itemsize
    crowds_device, home = accelerated and copy > allowance, values[0]
    scope, exact = Scope.of(home), isinstance(home, jax.Array) and survives_cast(home)
    if crowds_device or missing == "omit" or not (exact and resident.stays(home)):
        source = source.holding(resident.on_the_host(home), *values[1:])
    source = _held(source, options, bool(config.plan.shape.sums), copy, crowds_device)
    _check_response(source, options)
    kept, holes, first = _drop_gaps(source, options, missing)
    n, notes = source.n if kept is None else len(kept), layout_notes(source)
    if 2 * n < source.n and not options.model._skips_cells:
        notes.append(f"{source.n - n} of {source.n} rows have a missing value and are left out.")
    if kept is not None or holes:
        config = options.config(n, width, dtype.itemsize, accelerated, allowance, holes, literal)
    settings = Settings(
        np.array(options.sizes(n, width), np.int32),
        np.array([options.false_alarm, options.gamma], dtype),
        _clock(source, options.model._cycle, kept, config.plan.rows, dtype)
        if options.model._timed
        else None,
    )

    # Such a JAX array is searched as `segment` would, whichever way it takes.
    as_it_is = exact and not holes
    ordinal = options.model._ordinal and not as_it_is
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
        rows = scope.run(resident.beside, home, rows) if isinstance(home, jax.Array) else rows
    rest = allowance, notes, scope, progress.is_shown(), ranks
    return Problem(source, options, config, settings, rows, offset, unit, kept, *rest)
