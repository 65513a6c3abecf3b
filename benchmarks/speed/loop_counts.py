"""How often a program's loops and branches run, found by running it on the CPU.

Each one that the data decide gets a number, in the order of tracing. The number becomes part of its
name in any executable, so counts from one trace apply to the executable of another.
"""

import collections
import contextlib
import itertools
import re
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

_NUMBER = re.compile(r"decided_(\d+)_\)*/(?:while|cond)$")


class Tests(NamedTuple):
    """How often a loop's or a branch's condition held, and how often it failed."""

    held: float
    failed: float


def number_of(op_name):
    """The number in the name of a `numbered` loop or branch, else None."""
    found = _NUMBER.search(op_name)
    return found and int(found[1])


@contextlib.contextmanager
def numbered(watch=lambda number, flag, loop: flag):
    """Number the loops and branches that are traced here. Their conditions go through `watch`."""
    numbers, lax = itertools.count(), jax.lax
    while_loop, fori_loop, cond = lax.while_loop, lax.fori_loop, lax.cond

    def loop(going, step, state):
        number = next(numbers)
        with jax.named_scope(f"decided_{number}_"):
            return while_loop(lambda s: watch(number, going(s), True), step, state)

    def count_up(start, stop, step, state):
        if isinstance(start, int) and isinstance(stop, int):
            return fori_loop(start, stop, step, state)
        first = jnp.int32(start), state
        return loop(lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), first)[1]

    def branch(flag, *rest):
        number = next(numbers)
        with jax.named_scope(f"decided_{number}_"):
            return cond(watch(number, flag, False), *rest)

    with mock.patch.multiple(lax, while_loop=loop, fori_loop=count_up, cond=branch):
        yield


def counted(run):
    """The `Tests` of each number, while `run` traces a program and runs it once."""
    tally = collections.Counter()

    def watch(number, flag, loop):
        def record(flags):
            going = bool(flags.any())
            # Under vmap, a loop's body tests the condition again to see which lanes move.
            tally[number, going] += 0.5 if loop and going and flags.ndim else 1
            return np.asarray(flags)

        kind = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(record, kind, flag, vmap_method="broadcast_all")

    with numbered(watch):
        jax.block_until_ready(run())
    return {number: Tests(tally[number, True], tally[number, False]) for number, _ in list(tally)}
