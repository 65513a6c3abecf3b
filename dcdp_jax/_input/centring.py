"""The offsets and units under which columns survive the cast to the working precision."""

from typing import Any

import numpy as np

from ..models import Model
from .record import Record

# Columns whose size lies outside 2 to the +- this are rescaled on the host, so that their squares
# and inverse squares fit in float32.
_SAFE_EXPONENT = 30
_PROBES = 9


def _probe(record: Record) -> np.ndarray:
    """A few rows from all over the series."""
    places = np.arange(_PROBES) * (record.n - 1) // (_PROBES - 1)
    if not isinstance(record.parts[0], np.ndarray):
        return np.vstack([record.block(k, k + 1) for k in places.tolist()])
    return np.column_stack([part[places] for part in record.parts]).astype(float)


def _largest(record: Record, offset: np.ndarray) -> np.ndarray:
    """Each column's greatest finite distance from `offset`, from a pass over all rows."""
    sizes = (np.abs(record.block(*span) - offset) for span in record.spans())
    return np.max([size.max(0, where=np.isfinite(size), initial=0) for size in sizes], axis=0)


def frame_of_reference(record: Record, model: Model, first: Any = None) -> tuple[np.ndarray, ...]:
    """Each column's offset and unit. Its `first` number stands in for missing ones."""
    probe = _probe(record)
    if not np.isfinite(probe).all():
        probe = np.where(np.isnan(probe), 0 if first is None else first, probe)
        probe[~np.isfinite(probe)] = 0
    may_shift, may_scale = model._free(record.width)
    probe.sort(axis=0)
    middle, spread = probe[len(probe) // 2], probe[-2] - probe[1]
    # Shifting costs time, so it is done only where the cast would lose four bits or more.
    offset = middle * (may_shift & (np.abs(middle) > 16 * spread))
    size = np.where(spread > 0, spread, probe[-1] - probe[0]) + np.abs(middle - offset)
    exponent = np.frexp(size)[1]
    if np.any(may_scale & (exponent < -_SAFE_EXPONENT)):
        # A column that crowds toward zero has far larger values than the probe has met.
        exponent = np.maximum(exponent, np.frexp(_largest(record, offset))[1] - 3 * _SAFE_EXPONENT)
    return offset, np.ldexp(1.0, exponent * (may_scale & (np.abs(exponent) > _SAFE_EXPONENT)))
