"""Costly work that is seldom needed, and that vmap must not do for every lane."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .arrays import gather, indices
from .loops import as_carry, fori_loop, is_accelerated, tracing

S = TypeVar("S")

_AT_ONCE = 64  # lanes on an accelerator


def seldom(needed: Array, work: Callable[[Any, S], S], given: Any, old: S) -> S:
    """`work(given, old)` if it is needed, or else `old`. The work may close over no traced value.

    Under vmap, `lax.cond` would do it for all lanes every time. This visits those that need it.
    """
    accelerated = is_accelerated()

    def done(given: Any, old: S) -> S:
        with tracing(given, old, accelerated=accelerated):
            return as_carry(work(given, old), old)

    @custom_vmap
    def once(needed: Array, given: Any, old: S) -> S:
        return lax.cond(needed, done, lambda _, old: old, given, old)

    @once.def_vmap
    def by_lane(size: int, batched: Any, *arguments: Any) -> tuple[S, Any]:
        def lanes(value: Array, has_them: bool) -> Array:
            return value if has_them else jnp.broadcast_to(value, (size, *jnp.shape(value)))

        needed, old = jax.tree.map(lanes, arguments[::2], tuple(batched[::2]))
        given, batch = arguments[1], min(_AT_ONCE if accelerated else 1, size)
        order = jnp.nonzero(needed, size=size, fill_value=size)[0].astype(jnp.int32)

        def visit(k: Array, now: S) -> S:
            def one(lane: Array) -> S:
                own = jax.tree.map(lambda a, has: gather(a, lane) if has else a, given, batched[1])
                return done(own, gather(now, lane))

            chosen = order.at[k * batch + indices(batch)].get(mode="fill", fill_value=size)
            new = jax.vmap(one)(chosen) if batch > 1 else one(chosen[0])
            return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), now, new)

        with tracing(*arguments):
            count = -(-jnp.sum(needed, dtype=jnp.int32) // batch)
            return fori_loop(0, count, visit, old), jax.tree.map(lambda _: True, old)

    with tracing(needed, given, old):
        return once(needed, given, as_carry(old, old))
