"""The loops that every layer shares, and the context in which they are traced."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

S = TypeVar("S")
Index = Array | int

_UNWATCHED = 12  # steps of a solver that an accelerator takes between two waits for the host
_VECTOR = 16  # numbers in a CPU's widest register

# Under shard_map a loop's carry must vary over the same mesh axes on entry as on exit. This holds
# a scalar that varies as the inputs do, so that constant carries can be made to match.
_anchor: contextvars.ContextVar[Array | None] = contextvars.ContextVar("anchor", default=None)
_accelerated = contextvars.ContextVar("accelerated", default=False)


@contextlib.contextmanager
def tracing(*inputs: Any, accelerated: bool | None = None) -> Iterator[None]:
    """Trace library code with full-precision products and NumPy's promotion rules.

    The settings are scoped to this thread and block; the caller's configuration is untouched.
    `inputs` are all the values that may differ between the devices of an enclosing shard_map.
    `accelerated` sets `is_accelerated` for the block.
    """
    anchor = None
    if inputs and jax.sharding.get_abstract_mesh().manual_axes:
        leaves = jax.tree.leaves(lax.stop_gradient(inputs))
        anchor = jnp.stack([jnp.any(jnp.ravel(leaf)[:1]) for leaf in leaves]).any()
    tokens = (
        _anchor.set(anchor),
        _accelerated.set(is_accelerated() if accelerated is None else accelerated),
    )
    try:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield
    finally:
        _anchor.reset(tokens[0])
        _accelerated.reset(tokens[1])


def is_accelerated() -> bool:
    """Whether the trace is for an accelerator, where each choice that the data make is a wait."""
    return _accelerated.get()


def inlined(on: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Trace `jax.numpy`'s functions in place, and not each as a jitted function of its own.

    That halves the time to trace and lower a large program. JAX would also run loops in Python in
    such a block, so they must be `staged`; code that we did not write belongs outside.
    """
    return jax.disable_jit() if on else contextlib.nullcontext()


def staged(control: Callable[..., S]) -> Callable[..., S]:
    """A control flow function that is staged even in an `inlined` block, where its bodies stay."""

    def call(*arguments: Any) -> S:
        inside = jax.config.jax_disable_jit  # type: ignore[attr-defined]

        def body(function: Callable[..., Any]) -> Callable[..., Any]:
            def traced(*values: Any) -> Any:
                with inlined(inside):
                    return function(*values)

            return traced

        with jax.disable_jit(False):
            return control(*(body(a) if callable(a) else a for a in arguments))

    return call


def traced_once(function: Callable[..., S]) -> tuple[Callable[..., S], Callable[..., S]]:
    """The function, and one that gives the shapes of its result; both share one trace."""
    jitted = staged(jax.jit)(function)
    return staged(jitted), staged(jitted.eval_shape)  # type: ignore[attr-defined]


def _carry(value: Any, like: Any) -> Array:
    array = jnp.asarray(value, jnp.result_type(like))
    anchor = _anchor.get()
    return array if anchor is None else lax.select(anchor, array, array)


def like(values: S, others: S) -> S:
    """The values, with the dtypes of the others."""
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.asarray(a, jnp.result_type(b)), values, others
    )


def as_carry(values: S, others: S) -> S:
    """`like`, and under shard_map varying as the inputs do: what branches must agree on."""
    return jax.tree.map(_carry, values, others)


def loop(going: Callable[[S], Array], step: Callable[[S], S], state: S) -> S:
    """`lax.while_loop` whose carry keeps its types, with x64 on and under shard_map too.

    `going` must do no arithmetic on floats: have `step` leave a flag. Under vmap it is compiled
    twice, and if the two copies round differently the loop never ends.
    """
    return staged(lax.while_loop)(going, lambda s: as_carry(step(s), s), as_carry(state, state))


def fori_loop(start: Index, stop: Index, step: Callable[[Array, S], S], state: S) -> S:
    """`lax.fori_loop` with the carry handled as in `loop`."""
    return staged(lax.fori_loop)(
        start,
        stop,
        lambda i, s: as_carry(step(i, s), s),
        as_carry(state, state),
    )


def or_all(count: Index, most: int) -> Index:
    """The count of a loop whose further passes do no harm. An accelerator makes all, unasked."""
    return most if is_accelerated() else count


def strides(
    going: Callable[[S], Array], step: Callable[[S], S], state: S, length: int, eager: bool = False
) -> S:
    """`loop`, which on an accelerator asks only once in so many steps. The result is the same.

    If `eager`, it takes the first stride without asking, for which `step` is compiled twice.
    """
    if not is_accelerated() or length == 1 and not eager:
        return loop(going, step, state)

    def unless_done(_: Array, old: S) -> S:
        return jax.tree.map(functools.partial(jnp.where, going(old)), step(old), old)

    def stride(old: S) -> S:
        return fori_loop(0, length, unless_done, old)

    return loop(going, stride, stride(state) if eager else state)


def converge(
    step: Callable[[S], S], done: Callable[[S], Array], state: S, *, block: int, limit: int
) -> tuple[S, Array]:
    """Repeat `step` until `done` or `limit` steps; return the state and whether it converged.

    The test runs once per `block` steps, and an accelerator's host sees only some of the tests.
    """

    def advance(carry: tuple[Any, Array, S]) -> tuple[Any, Array, S]:
        state = fori_loop(0, block, lambda _, s: step(s), carry[2])
        return carry[0] + block, done(state), state

    start, length = (0, done(state), state), -(-_UNWATCHED // block)
    _, finished, state = strides(lambda c: (c[0] < limit) & ~c[1], advance, start, length, True)
    return state, finished


def _batches(count: Array, batch: int) -> Array:
    return lax.div(count + (batch - 1), jnp.asarray(batch, count.dtype))


def batched_map(
    work: Callable[[Array], S], count: Index, capacity: int, batch: int, few: bool = False
) -> S:
    """Stack `work(i)` for i below `count`, vmapped `batch` at a time.

    The result has `capacity` rows, of which those from `count` on are filler. Time follows
    `count`, which may be traced, and working memory follows `batch`. If there are usually so `few`
    that one batch holds them, an accelerator runs that one without asking.
    """
    rounds = -(-capacity // batch)
    even = -(-capacity // rounds)
    batch = even if rounds == 1 or batch % _VECTOR else -(-even // _VECTOR) * _VECTOR

    def batch_from(first: Array) -> S:
        if batch == 1:
            return jax.tree.map(lambda a: a[None], work(first))
        lanes = first + jnp.arange(batch, dtype=jnp.int32)
        return jax.vmap(work)(jnp.clip(lanes, 0, jnp.maximum(count - 1, 0)).astype(jnp.int32))

    zero, (run, shapes) = jnp.zeros((), jnp.int32), traced_once(batch_from)
    if rounds == 1:
        return run(zero)

    def step(i: Array, out: S) -> S:
        first = (i * batch).astype(jnp.int32)
        return jax.tree.map(
            lambda o, new: lax.dynamic_update_slice_in_dim(o, new, first, 0), out, run(first)
        )

    empty = jax.tree.map(lambda a: jnp.zeros((rounds * batch, *a.shape[1:]), a.dtype), shapes(zero))
    eager = few and is_accelerated()
    needed = -(-count // batch) if isinstance(count, int) else _batches(count, batch)
    out = fori_loop(int(eager), needed, step, step(zero, empty) if eager else empty)
    return jax.tree.map(lambda a: a[:capacity], out)


def _both(condition: Array, yes: Callable[[], S], no: Callable[[], S]) -> S:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes(), no())


def cond(condition: Array, yes: Callable[[], S], no: Callable[[], S]) -> S:
    """`lax.cond`, except under shard_map, where JAX cannot vmap one and both branches run."""
    if _anchor.get() is None:
        return staged(lax.cond)(condition, yes, no)
    return _both(condition, yes, no)


def choose(condition: Array, yes: Callable[[], S], no: Callable[[], S]) -> S:
    """`cond`, for branches so cheap that an accelerator had better run both than wait."""
    return (_both if is_accelerated() else cond)(condition, yes, no)


def switch(index: Array, *branches: Callable[[], S]) -> S:
    """`lax.switch`, for work that only an accelerator vmaps. There it falls back as `cond` does."""
    if _anchor.get() is None or not is_accelerated():
        return lax.switch(index, branches)
    return jax.tree.map(lambda *cases: jnp.stack(cases)[index], *(one() for one in branches))


def mapped(work: Callable[[Array], S], count: int, batch: int) -> S:
    """`batched_map` for a static count, in a form that reverse-mode differentiation accepts."""
    rounds = -(-count // batch)
    lanes = jnp.minimum(jnp.arange(rounds * -(-count // rounds), dtype=jnp.int32), count - 1)
    if rounds == 1:
        return jax.vmap(work)(lanes)
    stacked = staged(lax.map)(jax.vmap(work), lanes.reshape(rounds, -1))
    return jax.tree.map(lambda a: a.reshape(len(lanes), *a.shape[2:])[:count], stacked)
