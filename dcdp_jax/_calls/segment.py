"""`segment`: the shell for JAX programs."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._input.options import check_integer, check_options
from .._input.placing import placed
from .._input.reading import read
from .._input.seasons import in_rows
from .._pipeline.segment import Fixed, Segmentation, segmentation, working_dtype
from .._runtime import limits
from .._runtime.scope import is_traced, refuse_if_forked
from .._search.plan import on_accelerator
from ..models import Model
from ..models._generic import hold
from . import compile_cache
from .compiler import cpu_options, for_platform, usable

_PLATFORMS = "cpu", "gpu", "cuda", "rocm", "tpu"


def segment(
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    model: str | Model | None = None,
    covariates: ArrayLike | None = None,
    seasons: Any = None,
    weights: ArrayLike | None = None,
    max_changes: int = 16,
    n_changes: int | None = None,
    penalty: str | ArrayLike = "auto",
    false_alarm: ArrayLike = 0.05,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    memory_budget: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    platform: str | None = None,
) -> Segmentation:
    """Find change points inside `jit`, `vmap`, `scan`, `grad` or `shard_map`.

    The arguments are those of `detect`, and so is the answer wherever `status` is 0. X, y,
    `covariates`, `weights`, a numeric `penalty` and `false_alarm` may be traced; the rest must be
    fixed. Seasons count rows. Bad values in the data never raise: they set `status`. `max_changes`
    sets the length of the outputs, and enlarges a search that has room for fewer.

    The search has one form for CPUs and one for accelerators, which differ only in speed and
    memory. It takes that of X's device, or under a trace that of JAX's default device. To export
    or compile for another, name it in `platform`: "cpu", "gpu", "cuda", "rocm" or "tpu".

    >>> import jax, dcdp_jax as dcdp
    >>> X = dcdp.datasets.mean_shift(n=200, p=20, seed=0).X
    >>> fit = jax.jit(lambda x: dcdp.segment(x, model="mean", max_changes=4))(X)
    >>> fit.change_points.tolist(), int(fit.count), int(fit.status)
    ([54, 93, 136, 200], 3, 0)
    """
    refuse_if_forked()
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
        seasons=seasons,
    )
    max_changes = check_integer("max_changes", max_changes, options.n_changes)
    record = read(X, y, options.model, covariates, weights)
    home, n, width, dtype = record.parts[0], record.n, record.width, working_dtype(*record.parts)
    accelerated = on_accelerator(home) if platform is None else _is_accelerator(platform)
    allowance = limits.allowance(accelerated, home, options.mesh)
    if not isinstance(home, Array):
        _check_room(n * width * dtype.itemsize, 2 * allowance)
    periods = tuple(in_rows(period, n) for period in options.seasons)
    sizes = options.sizes(n, width)
    config = options.config(n, width, dtype.itemsize, accelerated, allowance)
    config = config._replace(plan=config.plan.holding(max_changes))
    X, y, offset, beside = placed(record, options.model)
    small = jax.tree.map(
        functools.partial(_place, dtype=dtype),
        (offset, hold(options.model), options.false_alarm, options.gamma, beside),
    )
    leaves, tree = jax.tree.flatten((X, y, small))
    kinds = tuple(map(jax.typeof, leaves))
    meshes: list[Any] = [*(kind.sharding.mesh for kind in kinds), jax.sharding.get_abstract_mesh()]
    axes = next((m for m in meshes if jax.sharding.AxisType.Explicit in m.axis_types), None)
    traced = is_traced(leaves)
    alone = not traced and axes is None and accelerated == on_accelerator(X)
    form = Fixed(sizes, config, max_changes, periods, record.bare)
    fixed = form, axes, next(iter(X.devices())).platform if alone else None
    work = compile_cache.kept("segment", (fixed, tree, kinds), functools.partial(_jitted, *fixed))
    if traced:
        compile_cache.watch_maps()
    fit = work(X, y, *small)
    if record.order is None:
        return fit
    extras = {name: record.as_given(a) if name == "season" else a for name, a in fit.extras.items()}
    return dataclasses.replace(fit, segment_ids=record.as_given(fit.segment_ids), extras=extras)


def _is_accelerator(platform: Any) -> bool:
    if not isinstance(platform, str) or platform not in _PLATFORMS:
        names = ", ".join(map(repr, _PLATFORMS))
        raise ValueError(f"platform must be one of {names}, or None; got {platform!r}.")
    return platform != "cpu"


def _check_room(wanted: int, room: int) -> None:
    if wanted > room:
        raise ValueError(
            f"X takes {wanted / 2**30:,.1f} GiB, and there is room for {room / 2**30:,.1f}. "
            "Pass it to dcdp_jax.detect, which streams it, or split it."
        )


def _jitted(fixed: Fixed, axes: Any, platform: str | None) -> Any:
    """A program within the caller's has no `platform`, and takes none of our options."""
    options = usable(for_platform(platform, cpu_options(fixed.config.plan))) or None

    @functools.partial(jax.jit, compiler_options=options)
    def work(*arguments: Any) -> Any:
        return segmentation(*arguments, fixed)  # type: ignore[call-arg]

    if axes is None:
        return work
    # Under explicit axes, every gather and loop would have to name its output's sharding.
    automatic = jax.sharding.auto_axes(work, out_sharding=jax.sharding.PartitionSpec())

    def on_explicit_axes(*arguments: Any) -> Segmentation:
        with jax.sharding.use_abstract_mesh(axes):
            return automatic(*arguments)

    return jax.jit(on_explicit_axes)


def _place(value: Any, dtype: np.dtype) -> Array:
    """An explicit transfer, so that the call passes under `jax.transfer_guard("disallow")`."""
    if isinstance(value, Array):
        return value
    value = np.asarray(value)
    return jax.device_put(value.astype(dtype) if value.dtype.kind == "f" else value)
