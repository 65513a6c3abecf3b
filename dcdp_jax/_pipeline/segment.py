"""`segment`: the whole method as one traceable function."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._search.plan import on_accelerator
from .._search.series import in_memory
from .._solvers.arrays import indices, select
from .._solvers.loops import tracing
from ..models import Model
from ..models._generic import Held, hold
from .estimates import segment_params, total_cost
from .options import check_integer, check_options, check_shapes
from .run import Outcome, Program, Settings, on_mesh, run
from .status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segmentation:
    """The result of `segment`: a pytree of arrays whose shapes do not depend on the data.

    `params`, `intercepts` and `cost` are differentiable in X and y, with the changes held fixed.
    """

    change_points: Array  #: (max_changes,) int32, ascending, padded with n
    count: Array  #: how many of them are real
    status: Array  #: a `Status` value; 0 is success
    segment_ids: Array  #: (n,) int32: each row's segment, from 0 to `count`
    params: Any  #: (max_changes + 1, ...): each segment's, in the data's units; padded with 0
    intercepts: Array | None  #: regression intercepts, or the means under the precision model
    cost: Array  #: the sum of all rows' losses at those parameters
    gains: Array  #: (max_changes,): the evidence for each change, in units of `penalty`
    penalty: Array  #: the gain that a change had to exceed
    drifting: Array  #: whether the residuals wander as on a trend, so the mean model fits badly


def segment(
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    model: str | Model | None = None,
    max_changes: int = 16,
    n_changes: int | None = None,
    penalty: str | ArrayLike = "auto",
    false_alarm: ArrayLike = 0.05,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    memory_budget: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Segmentation:
    """Find change points inside `jit`, `vmap`, `scan`, `grad` or `shard_map`.

    The arguments are those of `detect`, and so is the answer wherever `status` is 0. X, y, a
    numeric `penalty` and `false_alarm` may be traced; the rest must be fixed. Bad values in the
    data never raise: they set `status`. `max_changes` sets only the length of the outputs.

    >>> import jax, dcdp_jax as dcdp
    >>> X = dcdp.datasets.mean_shift(n=200, p=20, seed=0).X
    >>> fit = jax.jit(lambda x: dcdp.segment(x, model="mean", max_changes=4))(X)
    >>> fit.change_points.tolist(), int(fit.count), int(fit.status)
    ([54, 93, 136, 200], 3, 0)
    """
    options = check_options(
        y is not None,
        model=model,
        n_changes=n_changes,
        penalty=penalty,
        false_alarm=false_alarm,
        min_size=min_size,
        grid_size=grid_size,
        robust=robust,
        memory_budget=memory_budget,
        mesh=mesh,
    )
    max_changes = check_integer("max_changes", max_changes, options.n_changes)
    wide = on_accelerator(X)
    X, y = _as_array(X, "X"), None if y is None else _as_array(y, "y")
    n, p = check_shapes(X.shape, None if y is None else y.shape)
    width, dtype = p + (y is not None), working_dtype(X, y)
    sizes = n, options.shortest(n, width), options.n_changes
    program = options.program(n, width, dtype.itemsize, wide)
    scalars = jax.tree.map(
        functools.partial(_place, dtype=dtype),
        (hold(options.model), options.false_alarm, options.gamma),
    )
    work = functools.partial(_segment, sizes=sizes, program=program, max_changes=max_changes)
    meshes: list[Any] = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves((X, y, scalars))]
    meshes.append(jax.sharding.get_abstract_mesh())
    axes = next((m for m in meshes if jax.sharding.AxisType.Explicit in m.axis_types), None)
    if axes is None:
        return work(X, y, *scalars)
    # Under explicit axes, every gather and loop would have to name its output's sharding.
    automatic = jax.sharding.auto_axes(work, out_sharding=jax.sharding.PartitionSpec())

    def on_explicit_axes(*arguments: Any) -> Segmentation:
        with jax.sharding.use_abstract_mesh(axes):
            return automatic(*arguments)

    return jax.jit(on_explicit_axes)(X, y, *scalars)


def _place(value: Any, dtype: np.dtype) -> Array:
    """An explicit transfer, so that the call passes under `jax.transfer_guard("disallow")`."""
    if isinstance(value, Array):
        return value
    value = np.asarray(value)
    return jax.device_put(value.astype(dtype) if value.dtype.kind == "f" else value)


def _as_array(values: Any, name: str) -> Array:
    if not isinstance(values, Array):
        masked = np.ma.is_masked(values)
        values = np.ma.filled(values.astype(float), np.nan) if masked else values
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            values = np.asarray(values)
            # Wide integers would wrap around on their way to int32.
            values = jax.device_put(values.astype(float) if values.dtype.kind in "iu" else values)
        values = jnp.asarray(values)
    if jnp.issubdtype(values.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as columns.")
    return values


def working_dtype(*arrays: Any) -> np.dtype:
    """float64 if JAX allows it and an input has 64 bits, else float32."""
    long = any(a is not None and a.dtype.itemsize >= 8 for a in arrays)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64) if long else np.float32)


def stack_rows(X: Array, y: Array | None) -> Array:
    """X with y as its last column, in the working dtype."""
    parts = [a.reshape(len(a), -1).astype(working_dtype(X, y)) for a in (X, y) if a is not None]
    return jnp.concatenate(parts, axis=1)


def _resize(values: Array, size: int, filler: int) -> Array:
    return jnp.pad(values[:size], (0, max(size - len(values), 0)), constant_values=filler)


@functools.partial(jax.jit, static_argnames=("sizes", "program", "max_changes"))
def _segment(
    X: Array,
    y: Array | None,
    held: Held,
    false_alarm: Array,
    gamma: Array,
    sizes: tuple[int, int, int],
    program: Program,
    max_changes: int,
) -> Segmentation:
    n, plan, model = sizes[0], program.plan, held.model

    def search(data: Array, held: Held, levels: Array) -> Outcome:
        with tracing(data, held, levels):
            return run(
                in_memory(data, n), held, Settings(jnp.array(sizes, jnp.int32), levels), program
            )

    with tracing():
        data = stack_rows(X, y)
        levels = jnp.stack([false_alarm.astype(data.dtype), gamma.astype(data.dtype)])
    # The outer stop is for values that a user's loss closes over.
    outcome = lax.stop_gradient(on_mesh(search, plan)(*lax.stop_gradient((data, held, levels))))

    with tracing(data, held, levels):
        count, status, detailed, drifting = outcome.facts
        unfit = ~jnp.all(model._accepts(data[:, -1])) if model._response else jnp.array(False)
        status = jnp.where(
            unfit & (status != Status.NOT_FINITE), Status.INVALID_INPUT.value, status
        )
        failed = (status == Status.NOT_FINITE) | (status == Status.INVALID_INPUT)
        status = jnp.where(~failed & (detailed > 0), Status.CROWDED_GRID.value, status)
        status = jnp.where(~failed & (count > max_changes), Status.TOO_MANY_CHANGES.value, status)
        count = jnp.where(failed, 0, jnp.minimum(count, max_changes))
        points = jnp.where(failed, n, _resize(outcome.points, max_changes, n))
        segment_ids = jnp.sum(indices(n)[:, None] >= points, axis=1, dtype=jnp.int32)

        params = segment_params(in_memory(data, n), outcome.engine.following(held), plan, points)
        cost = total_cost(model, data, params, segment_ids, plan)
        live = indices(max_changes + 1) <= count
        params = jax.vmap(lambda keep, a: select(keep, a, jax.tree.map(jnp.zeros_like, a)))(
            live, params
        )
        params, intercepts = model._report(params)
        return Segmentation(
            points,
            count,
            status.astype(jnp.int32),
            segment_ids,
            params,
            intercepts,
            cost,
            jnp.where(live[1:], _resize(outcome.gains, max_changes, 0), 0),
            outcome.gamma,
            (drifting > 0) & ~failed,
        )
