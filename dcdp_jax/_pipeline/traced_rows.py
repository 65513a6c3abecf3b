"""The rows of `segment` under its covariates, seasons and weights, as `Problem` has them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._covariates.controls import Controls
from .._covariates.fit import Fit
from .._covariates.known import Form, Known, may_centre
from .._search.plan import Plan
from .._solvers.arrays import gather, indices
from ..models import Model
from .estimates import total_cost
from .task import Settings, Sizes

_BLOCK = 4096


class TracedBeside(NamedTuple):
    """What is given for each row beside X and y."""

    covariates: Array | None  # (n, q)
    origin: Array | None  # (q,): what those have lost on their way to the device
    weights: Array | None


def _turns(periods: tuple[float, ...], n: int, dtype: Any) -> Array:
    """`Known.turns` for rows 0 to n - 1, which stay exact late in a long series."""
    rows = np.arange(0, n, _BLOCK)[:, None], np.arange(min(n, _BLOCK))
    starts, within = (jnp.asarray(a / np.reshape(periods, (-1, 1, 1)) % 1, dtype) for a in rows)
    return (starts + within).reshape(len(periods), starts.shape[1] * within.shape[2])[:, :n] % 1


class TracedRows(NamedTuple):
    """A search gets the rows of positive weight, moved to the front."""

    data: Array  # with a stand-in for each row of weight zero
    model: Model
    form: Form
    weights: Array | None
    order: Array | None  # the input's index of each row of the search, padded with n
    controls: Controls | None  # if there are effects to fit

    @classmethod
    def of(
        cls,
        data: Array,
        beside: TracedBeside,
        model: Model,
        periods: tuple[float, ...],
        robust: bool,
    ) -> "TracedRows":
        """Those of data (n, width)."""
        (covariates, origin, weights), n, order = beside, len(data), None
        form = Form.of(model, periods, weights is not None, robust)
        if weights is not None:
            weights = weights.astype(data.dtype)
            order = jnp.sort(jnp.where(weights > 0, indices(n), n))
            own = jnp.where(weights > 0, indices(n), order[0])
            data, covariates = gather((data, covariates), own)
        if covariates is None and not (periods or form.rescales):
            return cls(data, model, form, weights, order, None)
        known, units = Known.of(
            form,
            None if covariates is None else covariates.T.astype(data.dtype),
            _turns(periods, n, data.dtype),
            jnp.ones_like(data[:, 0]) if weights is None else jnp.where(weights > 0, weights, 0),
            indices(n).astype(data.dtype),
            may_centre(model, data.shape[1]),
        )
        units = units if origin is None else units._replace(center=units.center + origin)
        return cls(
            data, model, form, weights, order, Controls.of(form, known, units, data, data.shape[1])
        )

    def usable(self, sizes: Sizes) -> Array:
        """Whether y suits the model, and the weights are sound and leave enough rows."""
        usable = jnp.array(True)
        if self.model._response:
            usable = jnp.all(self.model._accepts(y := self.data[:, -1]) | ~jnp.isfinite(y))
        if (weights := self.weights) is None:
            return usable
        enough = jnp.sum(weights > 0) >= max(sizes.n_changes + 1, 2) * sizes.min_size
        return usable & enough & jnp.all((weights >= 0) & (weights < jnp.inf))

    def original(self, points: Array) -> Array:
        """Rows of the search as rows of the input. Its end becomes n."""
        if self.order is None:
            return points
        return gather(jnp.append(self.order, len(self.order)), points)

    def counted(self, points: Array) -> Array:
        """The inverse of `original`."""
        return points if self.order is None else jnp.searchsorted(self.order, points)

    @property
    def _holding(self) -> Array:
        """The data with the values that the controls have adjusted."""
        if self.controls is None or self.form.link:
            return self.data
        values = self.controls.values
        return self.data.at[:, -1].set(values[0]) if self.form.supervised else values.T

    def searched(self, settings: Settings) -> tuple[Array, Settings]:
        """The rows and the settings of a search."""
        rows, controls = self._holding, self.controls
        n: Any = len(rows)
        offsets = controls.values[0] if controls is not None and self.form.link else None
        if self.order is not None and self.weights is not None:
            n = jnp.maximum(jnp.sum(self.order < n, dtype=jnp.int32), 1)
            rows, offsets, weights = gather((rows, offsets, self.weights), self.order)
            settings = settings._replace(
                sizes=jnp.asarray(settings.sizes).at[0].set(n),
                clock=self.order.astype(rows.dtype) if self.form.timed else None,
                weights=None if self.form.rescales else jnp.where(weights > 0, weights, 1),
            )
        if controls is not None and not self.form.link:
            settings = settings._replace(lift=controls.lift(n))
        return rows, settings._replace(offsets=offsets)

    def reported(self, fit: Fit | None, points: Array) -> "TracedRows":
        """Under the fit that users see, given these changes."""
        if fit is None or self.controls is None:
            return self
        return self._replace(controls=self.controls._replace(fit=fit).reported(points))

    def cost(self, params: Any, segment_ids: Array, plan: Plan) -> Array:
        """The `total_cost` under the effects and the weights."""
        rows, weights = self._holding, self.weights
        if self.controls is not None and self.form.link:  # an offset has a slope of one
            rows = jnp.hstack([self.controls.values.T, rows])
            params = jnp.pad(params, ((0, 0), (1, 0)), constant_values=1)
        if weights is not None and self.form.rescales:
            weights = (weights > 0).astype(rows.dtype)
        return total_cost(self.model, rows, params, segment_ids, plan, weights)
