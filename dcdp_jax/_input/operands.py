"""X and y as the JAX arrays that `segment` takes, whether they are traced or not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._covariates.known import evenly, may_centre
from .._pipeline.segment import working_dtype
from .._pipeline.traced_rows import TracedBeside
from ..models import Model
from .beside import check_rows, read_covariates, split_off
from .centring import frame_of_reference, survives_cast
from .containers import as_table
from .frames import Frame, take_apart
from .options import check_shapes, check_weighted
from .source import Source
from .table import Table
from .tensors import from_tensor, is_tensor


class Operand:
    """X or y, on the host if it may still have to lose an offset."""

    def __init__(self, data: Any, name: str) -> None:
        #: what says where the search runs: a JAX array by its device, and else nothing
        self.home = values = from_tensor(data, name) if is_tensor(data) else data
        if isinstance(values, Array):
            values = values if values is data or survives_cast(values) else np.asarray(values)
        elif np.ma.is_masked(values):
            values = np.ma.filled(values.astype(float), np.nan)
        elif any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            values = jnp.asarray(values)
        else:
            values = np.asarray(values)
        if jnp.issubdtype(values.dtype, jnp.complexfloating):
            raise TypeError(f"{name} is complex. Pass its real and imaginary parts as columns.")
        # Wide integers would wrap around on their way to int32.
        whole = isinstance(values, np.ndarray) and values.dtype.kind in "iu"
        self.values: Any = values.astype(float) if whole else values

    @property
    def rounded(self) -> bool:
        """Whether it holds floats that the cast to the working precision would round."""
        on_host = isinstance(self.values, np.ndarray)
        return on_host and self.values.dtype.kind == "f" and not survives_cast(self.values)

    def placed(self, offset: np.ndarray) -> Array:
        """Its values less an offset for each column, on its device."""
        if isinstance(self.values, Array):
            return self.values
        values = self.values - offset if offset.any() else self.values
        return jax.device_put(values, self.home.sharding if isinstance(self.home, Array) else None)


def centred(X: Operand, y: Operand | None, model: Model) -> tuple[Array, Array | None, Any]:
    """X and y on their devices, and the offset that each column has lost; None if none has."""
    parts = [X] if y is None else [X, y]
    n, p = check_shapes(X.values.shape, None if y is None else y.values.shape)
    offset = np.zeros(p + len(parts) - 1)
    if n and any(part.rounded for part in parts):
        seen = [a.values if a.rounded else np.broadcast_to(0.0, a.values.shape) for a in parts]
        offset = frame_of_reference(Source(list(map(Table, seen)), n, p), model)[0]
    arrays = X.placed(offset[:p]), None if y is None else y.placed(offset[p:])
    return *arrays, offset.astype(working_dtype(*arrays)) if offset.any() else None


def as_values(X: Any, covariates: Any, weights: Any) -> tuple[Any, Any, Any]:
    """The three without names or text: columns are split off X, and text becomes indicators."""
    rest, covariates, weights = split_off(X, covariates, weights)
    X = X if rest is X else as_table(rest, "X").values
    if isinstance(weights, Table | Frame):
        weights = as_table(weights, "weights").values
    if isinstance(covariates, Table) or take_apart(covariates, "covariates") is not None:
        covariates = read_covariates(covariates).values
    return X, covariates, weights


def beside_rows(covariates: Any, weights: Any, n: int, model: Model, width: int) -> TracedBeside:
    """Covariates and weights for n rows, as arrays. Their values are for the status to judge."""
    origin = None
    if covariates is not None:
        given = Operand(covariates, "covariates")
        covariates = check_rows(given.values, "covariates", n)
        if given.rounded and may_centre(model, width) and covariates.size:
            origin = np.nan_to_num(np.median(covariates[evenly(n, 9)], axis=0), posinf=0, neginf=0)
            covariates = covariates - origin
        covariates = covariates if covariates.size else None
    if weights is not None:
        check_weighted(model)
        weights = check_rows(Operand(weights, "weights").values, "weights", n)[:, 0]
    return TracedBeside(covariates, origin, weights)
