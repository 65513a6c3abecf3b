"""`online`: the monitor for JAX programs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._input.options import check_options
from .._input.placing import stacked
from .._input.reading import as_rows, gathered, read, recorded
from .._monitor.watched import check_columns, check_patience, check_watchable
from .._online.state import MOST_LEARNED, State, begin
from .._online.stream import Signal, advance, statuses
from .._pipeline.penalty import REFERENCE_LEVEL
from .._pipeline.run import run
from .._pipeline.segment import opened
from .._pipeline.status import Status
from .._pipeline.task import Config, Settings, Sizes
from .._runtime import limits
from .._runtime.scope import is_traced, refuse_if_forked
from .._search.plan import on_accelerator
from .._solvers.lanes import seldom
from .._solvers.loops import tracing
from ..models import Model
from ..models._generic import Held, hold
from .compile_cache import kept, watch_maps
from .launch import call


class Online(NamedTuple):
    """The two functions of a monitor."""

    init: Callable[..., State]
    update: Callable[..., tuple[State, Signal]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Empty:
    """Stands for an array of no entries. Under jax 0.11.2, passing one to `shard_map` crashes."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _packed(state: State) -> State:
    return jax.tree.map(lambda a: a if a.size else _Empty(a.shape, a.dtype), state)


def _unpacked(state: State) -> State:
    return jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype) if isinstance(a, _Empty) else a,
        state,
        is_leaf=lambda a: isinstance(a, _Empty),
    )


def _searched(sizes: Sizes, config: Config, given: tuple[Any, ...], _: Any) -> State:
    held, rows, first, origin = given
    model, plan = held.model, config.plan
    with tracing(given):  # its own, since work for `seldom` may close over nothing
        levels = jnp.array([REFERENCE_LEVEL, 0], rows.dtype)
        settings = Settings(jnp.array(sizes, jnp.int32), levels)
        outcome = run(opened(rows, held, settings, plan, True), held, settings, config)
        status = outcome.facts[1] * (outcome.facts[1] <= Status.INVALID_INPUT)
        status = jnp.max(statuses(model, status, rows))
        rows = jnp.pad(jnp.where(status > 0, 0, rows), ((0, plan.rows - sizes.n), (0, 0)))
        return begin(held, rows, jnp.int32(sizes.n), outcome.points, first, status, origin)


def _init(held: Held, rows: Array, *more: Array, sizes: Sizes, config: Config) -> State:
    with tracing(held, rows, accelerated=config.plan.accelerated):
        given = jax.lax.stop_gradient((held, rows, *more))
        work = jax.jit(functools.partial(_searched, sizes, config))
        blank = jax.tree.map(jnp.zeros_like, work.eval_shape(given, None))
        # Under vmap, a few searches at a time keep the memory bounded.
        return _packed(seldom(jnp.array(True), lambda given, _: work(given, None), given, blank))


def advanced(
    held: Held, patience: Array, state: State, rows: Array, *count: Array, accelerated: bool
) -> tuple[State, Signal]:
    """`advance` through one row, all rows, or a `count` of them."""
    with tracing(held, state, rows, accelerated=accelerated):
        held, patience, state, rows = jax.lax.stop_gradient((held, patience, state, rows))
        many, patience = (a.astype(state.recent.dtype) for a in (jnp.atleast_2d(rows), patience))
        state, signal = advance(held, patience, state, many, *count or [len(many)])
        return state, signal if rows.ndim == 2 else jax.tree.map(lambda a: a[0], signal)


def _update(
    held: Held, patience: Array, state: State, rows: Array, *, accelerated: bool
) -> tuple[State, Signal]:
    state, signal = advanced(held, patience, _unpacked(state), rows, accelerated=accelerated)
    return _packed(state), signal


def _run(work: Callable[..., Any], *given: Any, **fixed: Any) -> Any:
    """`work` as a kept program of its own, or else as a part of the caller's."""
    leaves = jax.tree.leaves(given)
    if not is_traced(leaves):
        return call(work, *given, one_core=True, **fixed)
    key = tuple(fixed.items()), tuple(map(jax.typeof, leaves))
    watch_maps()
    return kept(work, key, lambda: jax.jit(functools.partial(work, **fixed)))(*given)


def online(model: str | Model | None = None, *, patience: float = 10_000) -> Online:
    """`Monitor` as two pure functions, for `jit`, `lax.scan` and `vmap`.

    `init(reference, y=None)` gives the state: a pytree whose size never changes. Its fields are
    private. `update(state, X, y=None)` takes rows (m, p) or one row (p,), and gives the next state
    and a `Signal` with an entry for each row. Bad values never raise: they set its `status`.

    >>> import numpy as np, dcdp_jax as dcdp
    >>> X = np.random.default_rng(0).normal(size=(600, 3))
    >>> X[500:, 1] += 5
    >>> init, update = dcdp.online("mean")
    >>> state, signal = update(init(X[:400]), X[400:])  # doctest: +SKIP
    >>> signal.change_point[signal.alert].tolist()  # doctest: +SKIP
    [500]
    """
    patience = check_patience(patience)
    if model is not None:
        check_watchable(model)

    def init(reference: ArrayLike, y: ArrayLike | None = None) -> State:
        refuse_if_forked()
        options = check_options(y is not None, model=model)
        record = read(reference, y, options.model)
        total, last = record.n, [part[-MOST_LEARNED:] for part in record.parts]
        rows, origin = stacked(record._replace(parts=last, n=len(last[0])), options.model)
        (n, width), accelerated = rows.shape, on_accelerator(rows)
        allowance = limits.allowance(accelerated, rows, None)
        config = options.config(n, width, rows.dtype.itemsize, accelerated, allowance)
        given = hold(options.model), rows, np.int32(total - n), origin
        return _run(_init, *given, sizes=options.sizes(n, width), config=config)

    def update(state: State, X: ArrayLike, y: ArrayLike | None = None) -> tuple[State, Signal]:
        if not isinstance(state, State):
            raise TypeError(f"Pass the state from init first, then the rows; got {type(state)}.")
        if state.origin.ndim != 1:
            raise ValueError("This is the state of several streams. Use jax.vmap(update).")
        chosen = check_options(y is not None, model=model).model
        X, single = as_rows(X, p := len(state.origin) - chosen.needs_y)
        record = recorded(gathered(X, {"y": [y] if single and y is not None else y}), chosen)
        check_columns(record, p)
        rows = stacked(record, chosen, state.origin)[0]
        given = hold(chosen), np.float32(patience), state, rows[0] if single else rows
        state, signal = _run(_update, *given, accelerated=on_accelerator(state.recent))
        return state, jax.tree.map(record.as_given, signal)

    return Online(init, update)
