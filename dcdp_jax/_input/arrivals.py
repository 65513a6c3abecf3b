"""A monitor's arguments, and its rows as JAX arrays."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pipeline.segment import working_dtype
from .._solvers.loops import tracing
from ..models import Model
from .centring import frame_of_reference
from .operands import Operand
from .options import check_response_alone, check_shapes, named_model
from .source import Source
from .table import Table

LEAST_PATIENCE = 100


def check_patience(patience: Any) -> float:
    """It as a float."""
    if not isinstance(patience, numbers.Real) or not LEAST_PATIENCE <= float(patience) < math.inf:
        raise ValueError(
            "patience is the mean number of rows between false alerts, and must be a fixed, finite "
            f"number of at least {LEAST_PATIENCE}; got {patience!r}."
        )
    return float(patience)


def check_watchable(model: str | Model) -> None:
    """Raise unless each row has scores of its own under this model."""
    chosen = named_model(model)
    if chosen._unwatched:
        name = type(chosen).__name__
        raise ValueError(f"A monitor cannot use the {name} model. {chosen._unwatched}")


def _columns(X: Any, y: Any, model: Model, width: int | None) -> tuple[list[Any], bool]:
    """X and y with two axes each; and whether they were one row without an axis for rows."""
    parts = [Operand(a, name).values for a, name in ((X, "X"), (y, "y")) if a is not None]
    bare, p = model.needs_y and y is None, None if width is None else width - model.needs_y
    if single := p is not None and parts[0].ndim == (p > 1):
        parts = [part[None] for part in parts]
    n, given = check_shapes(parts[0].shape, parts[1].shape if y is not None else None)
    if bare:
        check_response_alone(model, given)
        parts.insert(0, np.zeros(n, np.float32))
    if p not in (None, given):
        raise ValueError(f"The reference had {p} columns in X, and these rows have {given}.")
    return [part if part.ndim == 2 else part[:, None] for part in parts], single


def traced_rows(
    X: Any, y: Any, model: Model, origin: Any = None, most: int | None = None
) -> tuple[Array, Any, int]:
    """The last rows at `most`, with y and less the origin; that origin; and the count of all.

    An origin is chosen if none is given. Where the host has both, it subtracts before it rounds.
    """
    parts, single = _columns(X, y, model, None if origin is None else len(origin))
    total, p = parts[0].shape
    parts = [part[-most:] for part in parts] if most else parts
    on_host = all(isinstance(part, np.ndarray) for part in parts)
    if origin is None:
        origin = np.zeros(p + model.needs_y)
        if on_host and total:
            origin = frame_of_reference(Source(list(map(Table, parts)), len(parts[0]), p), model)[0]
        origin = origin.astype(working_dtype(*parts))
    if on_host and not isinstance(origin, jax.core.Tracer):
        rows = jax.device_put((np.hstack(parts) - np.asarray(origin)).astype(origin.dtype))
    else:
        with tracing():
            rows = jnp.hstack([jnp.asarray(part, origin.dtype) for part in parts]) - origin
    return rows[0] if single else rows, origin, total
