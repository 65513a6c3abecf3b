"""The default search as one small program per step, which the host calls in turn.

XLA keeps only one core busy for half of a compilation, so several small programs that compile side
by side are ready sooner than one large one. All rules for the count share them, too.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._input.problem import Problem
from .._input.scope import scoped_settings
from .._pipeline import rounds
from .._pipeline.run import Program, begin, step
from .launch import arguments, checked, jitted


class _Signature(NamedTuple):
    """All about the arguments of a search on which its programs depend."""

    tree: Any
    leaves: tuple[tuple[Any, Any], ...]  # the type of each, and its devices if it is bound to any
    scope: tuple[Any, ...]

    def shapes(self) -> Any:
        return self.tree.unflatten(
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)
            for kind, place in self.leaves
        )


def _signature(given: Any) -> _Signature:
    leaves, tree = jax.tree.flatten(given)
    kinds = [
        (jax.typeof(a), a.sharding if getattr(a, "committed", False) else None) for a in leaves
    ]
    return _Signature(tree, tuple(kinds), scoped_settings())


class _Phase:
    """`work` on the result of an earlier phase: traced at once, and compiled on another thread.

    Results pass between phases as lists of arrays. An array that `work` leaves as it was does not
    go through the program, which would copy it.
    """

    tree: Any  # the structure of the result

    def __init__(
        self,
        work: Callable[..., Any],
        program: Program,
        signature: _Signature,
        after: "_Phase | None" = None,
    ) -> None:
        before = [] if after is None else after.shapes

        @functools.wraps(work)
        def on_leaves(series: Any, held: Any, settings: Any, _: Program, old: list[Any]) -> Any:
            state = () if after is None else [after.tree.unflatten(old)]
            leaves, tree = jax.tree.flatten(work(series, held, settings, program, *state))
            known = {id(leaf): leaf for leaf in [*old, *leaves]}
            places = {key: place for place, key in enumerate(known)}
            self.tree, self._places = tree, [places[id(leaf)] for leaf in leaves]
            return list(known.values())[len(old) :]

        lowered = jitted(on_leaves, program).lower(*signature.shapes(), before)
        pool = ThreadPoolExecutor(1)
        self._compiled = pool.submit(lowered.compile)
        pool.shutdown(wait=False)
        # A program that reads none of the arguments must still run where they are.
        place = next((place for _, place in signature.leaves if place is not None), None)
        new = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in lowered.out_info]
        self.shapes: list[jax.ShapeDtypeStruct] = self._result(before + new)

    def _result(self, old_and_new: list[Any]) -> list[Any]:
        return [old_and_new[place] for place in self._places]

    def __call__(self, given: tuple[Any, ...], old: list[Any]) -> list[Any]:
        return self._result(old + self._compiled.result()(*given, old))


class _Search:
    """The phases of `rounds`, and the loop of `rounds.settle` over them."""

    def __init__(self, program: Program, signature: _Signature) -> None:
        self.first = ready = _Phase(begin, program, signature)
        places = self.first.tree.unflatten(range(len(self.first.shapes)))
        self._next, self._weigh = places.progress.next, None
        if places.reweighs:
            self._weigh = ready = _Phase(step(rounds.weigh), program, signature, ready)
        self._decide = _Phase(step(rounds.decide), program, signature, ready)
        self._propose = _Phase(step(rounds.propose), program, signature, ready)

    def __call__(self, given: tuple[Any, ...]) -> list[Any]:
        def one_round(phase: _Phase, state: list[Any]) -> list[Any]:
            return phase(given, state if self._weigh is None else self._weigh(given, state))

        state, turn = self.first(given, []), rounds.PROPOSE
        while turn != rounds.STOP:
            if turn == rounds.PROPOSE:
                state = one_round(self._propose, state)
            state = one_round(self._decide, state)
            turn = np.asarray(state[self._next]).item()
        return state


search_for = functools.lru_cache(maxsize=64)(_Search)
last_phase = functools.lru_cache(maxsize=128)(_Phase)


def after_search(work: Callable[..., Any], problem: Problem) -> Any:
    """Run the default search, then `work(series, held, settings, program, state)`.

    Call it from a function that is `on_host`.
    """
    given, program = arguments(problem), problem.program
    if program.plan.wide:  # or each phase would copy the rows to the accelerator
        given = jax.device_put(given)
    signature = _signature(given)
    search = search_for(program._replace(rule="auto"), signature)
    last = last_phase(work, program, signature, search.first)
    return checked(last.tree.unflatten(last(given, search(given))), problem)
