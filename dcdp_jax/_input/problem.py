"""The user's X and y, checked and laid out as the padded rows that the programs take."""

import dataclasses
import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from .._pipeline.run import Program, Settings
from .._pipeline.segment import stack_rows, working_dtype
from .._search.plan import on_accelerator
from .frames import as_numbers, is_lazy, order_problem
from .options import Options
from .scope import on_host
from .source import Source, read_source
from .stream import Reader
from .warning import warn

_MOST_THREADS = 8
# Columns whose size lies outside 2 to the +- this are rescaled on the host, so that their squares
# and inverse squares fit in float32.
_SAFE_EXPONENT = 30
_ALIGNMENT = 64  # JAX uses a host buffer in place only if it starts at a multiple of this


def threads() -> int:
    """How many host threads to use."""
    return min(os.cpu_count() or 1, _MOST_THREADS)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty` that a CPU device can use without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


@dataclasses.dataclass
class Problem:
    """One series, ready for the device. Its rows are (input - offset) / unit."""

    source: Source
    options: Options
    program: Program
    settings: Settings
    rows: Any  # a padded array of our own, or a `Reader`
    offset: np.ndarray
    unit: np.ndarray
    kept: np.ndarray | None  # the input's index of each row, if some were dropped
    labels: Any

    @property
    def n(self) -> int:
        """The rows that the search sees."""
        return int(self.settings.sizes[0])

    @property
    def data(self) -> Any:
        """What the programs take for the rows."""
        return self.rows.stream if isinstance(self.rows, Reader) else self.rows

    def original(self, points: np.ndarray) -> np.ndarray:
        """Row indices of the search as row indices of the input."""
        return (points if self.kept is None else self.kept[points]).astype(np.int64)

    @on_host
    def take(self, index: np.ndarray) -> np.ndarray:
        """Rows of the search in the input's units."""
        return np.asarray(self.rows.take(index, axis=0)) * self.unit + self.offset

    def refuse_values(self) -> NoReturn:
        """Raise the error for rows in which the device met a NaN or an infinity."""
        self.source.gaps(allowed=self.program.mode.missing or self.kept is not None)
        raise ValueError(
            f"Some values lie too far from the others to sum in {self.settings.levels.dtype}. "
            "Remove them, transform the column, or turn on jax_enable_x64."
        )


def _check_response(source: Source, options: Options) -> None:
    model = options.model
    if not model._response:
        return
    y = as_numbers(source.parts[1].values[0 : source.n], "y").ravel().astype(float)
    bad = np.flatnonzero(~model._accepts(y) & np.isfinite(y))
    if bad.size:
        raise ValueError(
            f"The {type(model).__name__} model needs y {model._response}, and row {bad[0]} has "
            f"{y[bad[0]]:g}. Recode y, or choose another model."
        )


def _frame_of_reference(source: Source, options: Options, first: Any) -> tuple[np.ndarray, ...]:
    """The offset and unit under which each column survives the cast to float32."""
    probe = source.probe()
    if not np.isfinite(probe).all():
        probe = np.where(np.isnan(probe), 0 if first is None else first, probe)
        probe[~np.isfinite(probe)] = 0
    may_shift, may_scale = options.model._free(source.width)
    probe.sort(axis=0)
    middle, spread = probe[len(probe) // 2], probe[-2] - probe[1]
    # Shifting costs time, so it is done only where the cast would lose four bits or more.
    offset = middle * (may_shift & (np.abs(middle) > 16 * spread))
    size = np.where(spread > 0, spread, probe[-1] - probe[0]) + np.abs(middle - offset)
    exponent = np.frexp(size)[1]
    if np.any(may_scale & (exponent < -_SAFE_EXPONENT)):
        # A column that crowds toward zero has far larger values than the probe has met.
        exponent = np.maximum(exponent, np.frexp(source.largest(offset))[1] - 3 * _SAFE_EXPONENT)
    return offset, np.ldexp(1.0, exponent * (may_scale & (np.abs(exponent) > _SAFE_EXPONENT)))


def _convert(
    source: Source, offset: np.ndarray, unit: np.ndarray, start: int, stop: int, out: np.ndarray
) -> np.ndarray:
    """Write (rows [start, stop) - offset) / unit into `out`."""
    scaled, shifted, first = (unit != 1).any(), offset.any(), 0
    with np.errstate(over="ignore", invalid="ignore"):
        for block in source.slices(start, stop):
            span = slice(first, first := first + block.shape[1])
            if scaled:
                out[:, span] = (block - offset[span]) / unit[span]
            elif shifted:
                np.subtract(block, offset[span], out=out[:, span], casting="unsafe")
            else:
                out[:, span] = block
    return out


@functools.partial(jax.jit, static_argnums=2)
def _pad_on_device(X: jax.Array, y: jax.Array | None, rows: int) -> jax.Array:
    return jnp.pad(stack_rows(X, y), ((0, rows - len(X)), (0, 0)))


def _drop_gaps(source: Source, options: Options, missing: str) -> tuple[Any, bool, Any]:
    """The rows to keep, whether they still hold NaN, and each column's first number."""
    if not isinstance(missing, str) or missing not in ("raise", "omit"):
        raise ValueError(f"missing must be 'raise' or 'omit'; got {missing!r}.")
    if missing == "raise":
        return None, False, None
    some, only, first = source.gaps(allowed=True)
    dropped = only if options.model._skips_cells else some
    if source.n and dropped.all():
        raise ValueError("Every row has a missing value. Drop the emptiest columns, or fill them.")
    if dropped.mean() > 0.5 and not options.model._skips_cells:
        warn(f"{dropped.sum()} of {source.n} rows have a missing value and are left out.")
    return np.flatnonzero(~dropped) if dropped.any() else None, bool((some & ~dropped).any()), first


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
    width, values = source.width, [part.values for part in source.parts]
    options.shortest(source.n, width)
    dtype = working_dtype(*(v if hasattr(v, "dtype") else np.asarray(v[0:1]) for v in values))
    wide = on_accelerator(values[0])
    program = options.program(source.n, width, dtype.itemsize, wide)
    _check_response(source, options)
    kept, holes, first = _drop_gaps(source, options, missing)
    n = source.n if kept is None else len(kept)
    if kept is not None or holes:
        program = options.program(n, width, dtype.itemsize, wide, holes)
    settings = Settings(
        np.array(options.sizes(n, width), np.int32),
        np.array([options.false_alarm, options.gamma], dtype),
    )
    labels = next((part.labels for part in source.parts if part.labels is not None), None)
    if problem := order_problem(labels):
        warn(problem)

    offset, unit, plan = np.zeros(width), np.ones(width), program.plan
    rows: Any
    if isinstance(values[0], jax.Array) and not is_lazy(values[-1]) and not holes:
        y = values[1] if len(values) > 1 else None
        if isinstance(y, np.ndarray) and not literal:
            (offset[-1], unit[-1]) = (a[-1] for a in _frame_of_reference(source, options, first))
            y = ((y - offset[-1]) / unit[-1]).astype(dtype)
        chosen = [a if a is None or kept is None else a[kept] for a in (values[0], y)]
        rows = _pad_on_device(*chosen, plan.rows)
        return Problem(source, options, program, settings, rows, offset, unit, kept, labels)

    if not literal:
        offset, unit = _frame_of_reference(source, options, first)
    convert = functools.partial(_convert, source, offset, unit)
    if is_lazy(values[0]) and plan.shape.sums:
        rows = Reader(
            lambda a, b: convert(a, b, np.empty((b - a, width), dtype)), width, dtype, kept
        )
    else:
        rows = aligned_empty((max(plan.rows, source.n), width), dtype)
        spans = list(source.spans())
        if len(spans) <= 2 or any(map(is_lazy, values)):
            for start, stop in spans:
                convert(start, stop, rows[start:stop])
        else:
            with ThreadPoolExecutor(threads()) as pool:
                list(pool.map(lambda span: convert(span[0], span[1], rows[slice(*span)]), spans))
        if kept is not None:
            rows[:n] = rows[kept]
        rows = rows[: plan.rows]  # the padding is never read
    return Problem(source, options, program, settings, rows, offset, unit, kept, labels)
