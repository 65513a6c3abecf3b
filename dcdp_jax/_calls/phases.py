"""The default search as one small program per step, which the host calls in turn.

XLA keeps only one core busy for half of a compilation, so several small programs that compile side
by side are ready sooner than one large one. All rules for the count share them, too.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._input import progress
from .._input.problem import Problem
from .._pipeline import rounds
from .._pipeline.run import Program, begin, step
from .launch import Signature, jitted, perform
from .programs import kept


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
        signature: Signature,
        after: "_Phase | None" = None,
    ) -> None:
        before, structure = ([], None) if after is None else (after.shapes, after.tree)

        @functools.wraps(work)
        def on_leaves(series: Any, held: Any, settings: Any, _: Program, old: list[Any]) -> Any:
            state = () if structure is None else [structure.unflatten(old)]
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
        if not self._compiled.done():
            with progress.compiling():
                self._compiled.result()
        return self._result(old + self._compiled.result()(*given, old))


class _Search:
    """The phases of `rounds`, and the loop of `rounds.settle` over them."""

    def __init__(self, program: Program, signature: Signature) -> None:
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


def after_search(work: Callable[..., Any], problem: Problem) -> Any:
    """Run the default search, then `work(series, held, settings, program, state)`.

    Call it from a function that is `on_host`.
    """
    program = problem.program
    default = program._replace(rule="auto")

    def bind(given: tuple[Any, ...]) -> Callable[[], Any]:
        if program.plan.wide:  # or each phase would copy the rows to the accelerator
            given = jax.device_put(given)
        signature = Signature.of(given)
        search = kept("search", (default, signature), lambda: _Search(default, signature))
        last = kept(
            (work, program.rule),
            (program, signature),
            lambda: _Phase(work, program, signature, search.first),
        )
        return lambda: last.tree.unflatten(last(given, search(given)))

    return perform(problem, bind)
