"""A `Record` as the JAX arrays that `segment` and `online` take, whether it is traced or not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._covariates.known import evenly, may_centre
from .._pipeline.segment import working_dtype
from .._pipeline.traced_rows import TracedBeside
from .._solvers.loops import tracing
from ..models import Model
from .centring import frame_of_reference
from .record import Record
from .resident import beside


def _fetched(values: Any, dtype: np.dtype) -> Any:
    """The values on the host, unless they are a JAX array that loses nothing there."""
    if not isinstance(values, Array):
        return None if values is None else values[:]
    stays = isinstance(values, jax.core.Tracer) or np.can_cast(values.dtype, dtype)
    return values if stays or not values.is_fully_addressable else jax.device_get(values)


def _is_rounded(values: Any, dtype: np.dtype) -> bool:
    return isinstance(values, np.ndarray) and not np.can_cast(values.dtype, dtype)


def placed(record: Record, model: Model) -> tuple[Array, Array | None, Any, TracedBeside]:
    """X and y on their devices; the offset that each column has lost, or None; and the rest."""
    dtype, offset = working_dtype(*record.parts), np.zeros(record.width)
    parts = [_fetched(part, dtype) for part in record.parts]
    if record.n and any(_is_rounded(part, dtype) for part in parts):
        seen = [a if _is_rounded(a, dtype) else np.broadcast_to(0.0, a.shape) for a in parts]
        offset = frame_of_reference(record._replace(parts=seen), model)[0]
    for k, own in enumerate(np.split(offset, [record.p])[: len(parts)]):
        if not isinstance(values := parts[k], Array):
            values = np.asarray(values - own if own.any() else values, dtype)
            parts[k] = beside(record.parts[k], values)
    X, y = parts[0], parts[1] if model.needs_y else None
    covariates, weights = (_fetched(a, dtype) for a in (record.covariates, record.weights))
    origin = None
    if _is_rounded(covariates, dtype) and may_centre(model, record.width):
        usual = np.median(covariates[evenly(record.n, 9)], axis=0)
        covariates = covariates - (origin := np.nan_to_num(usual, posinf=0, neginf=0))
    rest: Any = (
        a.astype(dtype) if isinstance(a, np.ndarray) else a for a in (covariates, origin, weights)
    )
    return X, y, offset if offset.any() else None, TracedBeside(*rest)


def stacked(record: Record, model: Model, origin: Any = None) -> tuple[Array, Any]:
    """X and y side by side, less an origin; and that origin, which is chosen if none is given.

    Where the host has both, it subtracts before it rounds.
    """
    dtype = working_dtype(*record.parts)
    record = record._replace(parts=(parts := [_fetched(part, dtype) for part in record.parts]))
    on_host = record.n and all(isinstance(part, np.ndarray) for part in parts)
    if origin is None:
        origin = frame_of_reference(record, model)[0] if on_host else np.zeros(record.width)
        origin = origin.astype(dtype)
    if on_host and not isinstance(origin, jax.core.Tracer):
        rows = record.block(0, record.n) - np.asarray(origin)
        return jax.device_put(rows.astype(origin.dtype)), origin
    with tracing():
        return jnp.column_stack([jnp.asarray(a, origin.dtype) for a in parts]) - origin, origin
