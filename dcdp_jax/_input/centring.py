"""The offsets and units under which columns survive the cast to the working precision."""

from typing import Any

import numpy as np

from .._pipeline.segment import working_dtype
from ..models import Model
from .source import Source

# Columns whose size lies outside 2 to the +- this are rescaled on the host, so that their squares
# and inverse squares fit in float32.
_SAFE_EXPONENT = 30


def survives_cast(values: Any) -> bool:
    """Whether the working precision holds all values of this array's type."""
    return np.can_cast(values.dtype, working_dtype(values))


def frame_of_reference(source: Source, model: Model, first: Any = None) -> tuple[np.ndarray, ...]:
    """Each column's offset and unit. Its `first` number stands in for missing ones."""
    probe = source.probe()
    if not np.isfinite(probe).all():
        probe = np.where(np.isnan(probe), 0 if first is None else first, probe)
        probe[~np.isfinite(probe)] = 0
    may_shift, may_scale = model._free(source.width)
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
