"""Running a script on the host, with each routine as a small program of its own.

XLA keeps only one core busy for much of a compilation, so small programs that compile side by side
are ready sooner than one large one. A routine is compiled once, whichever rules call it.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .._input import limits, progress
from .._input.problem import Problem
from .._input.scope import collect_file_handles
from .._pipeline.task import Config, Runner, Settings, Task
from .._solvers.series import Series
from ..models._generic import Held
from . import compile_cache
from .launch import Signature, jitted, perform

T = TypeVar("T")


@functools.cache
def _compiler() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(limits.threads(), "dcdp compiler")


class _Routine:
    """A routine for arguments of some shapes: traced at once, and compiled on another thread.

    An array that it returns as it was given does not go through the program, which would copy it.
    """

    _tree: Any  # the structure of the result

    def __init__(
        self, work: Callable[..., Any], tree: Any, shapes: list[Any], library: "_Library"
    ) -> None:
        plan, mode, _ = library.config

        def on_leaves(series: Series, held: Held, settings: Settings, _: Any, old: Any) -> Any:
            task = Task(series, held, settings, plan, mode)
            with task.tracing():
                leaves, self._tree = jax.tree.flatten(work(task, *tree.unflatten(old)))
            known = {id(leaf): leaf for leaf in [*old, *leaves]}
            places = {key: place for place, key in enumerate(known)}
            self._places = [places[id(leaf)] for leaf in leaves]
            return list(known.values())[len(old) :]

        on_leaves.__name__ = getattr(work, "func", work).__name__.strip("_")
        lowered = jitted(on_leaves, library.config).lower(*library.signature.shapes(), shapes)
        self._compiled = _compiler().submit(lowered.compile)
        self.blank = self._result(shapes + [library.shape_of(a) for a in lowered.out_info])

    def _result(self, old_and_new: list[Any]) -> Any:
        return self._tree.unflatten([old_and_new[place] for place in self._places])

    def __call__(self, given: tuple[Any, ...], old: list[Any]) -> Any:
        if not self._compiled.done():
            with progress.compiling():
                self._compiled.result()
        return self._result(old + self._compiled.result()(*given, old))


class _Library:
    """The routines that have been compiled for one kind of problem."""

    def __init__(self, config: Config, signature: Signature) -> None:
        self.config, self.signature = config, signature
        self.rehearsed: set[Hashable] = set()
        self._routines: dict[Hashable, _Routine] = {}
        self._recalled: dict[Hashable, _Routine] = {}
        self._turn = threading.Lock()
        # A program that reads none of the problem's arrays must still run where they are.
        self._place = next((place for _, place in signature.leaves if place is not None), None)

    def shape_of(self, array: Any) -> jax.ShapeDtypeStruct:
        """What stands for an array while a routine is traced."""
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=self._place)

    def routine(self, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> _Routine:
        """The routine for such arguments."""
        key = work, tree, *fixed.items(), *[(leaf.shape, leaf.dtype) for leaf in leaves]
        with progress.compiling(), self._turn:
            if key not in self._routines:
                compile_cache.watch_maps()
                collect_file_handles()
                shapes = list(map(self.shape_of, leaves))
                self._routines[key] = _Routine(functools.partial(work, **fixed), tree, shapes, self)
        return self._routines[key]

    def recalled(self, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> _Routine:
        """The same for real arrays, whose types are much quicker to read than their shapes."""
        key = work, tree, *fixed.items(), *[getattr(a, "aval", 0) or a.shape for a in leaves]
        if (known := self._recalled.get(key)) is None:
            known = self._recalled[key] = self.routine(work, fixed, tree, leaves)
        return known


class _Host(Runner):
    """Runs a script."""

    def __init__(self, library: _Library, given: tuple[Any, ...]) -> None:
        self._library, self._given, self.plan = library, given, library.config.plan

    def __call__(self, routine: Callable[..., T], *arguments: Any, **fixed: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        return self._library.recalled(routine, fixed, tree, leaves)(self._given, leaves)

    def read(self, value: Any) -> Any:
        return np.asarray(value)

    def cond(self, flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        return yes() if self.read(flag) else no()

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        while self.read(going(state)):
            state = step(state)
        return state


class _Rehearsal(_Host):
    """Goes through a script without data, so that all its routines begin to compile."""

    def __call__(self, routine: Callable[..., T], *arguments: Any, **fixed: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        return self._library.routine(routine, fixed, tree, leaves).blank

    def read(self, value: Any) -> Any:
        return np.zeros(value.shape, value.dtype)

    def cond(self, flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        yes()
        return no()

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        return step(state)


def play(script: Callable[..., T], problem: Problem, *more: Any, **fixed: Any) -> T:
    """`script(runner, *more, **fixed)` on a problem. Call it from a function that is `on_host`."""
    config = problem.config._replace(rule="auto")

    def bind(given: tuple[Any, ...]) -> Callable[[], T]:
        if (
            config.plan.accelerated
        ):  # or each routine would do so; a CPU reads the arrays where they are
            given = jax.device_put(given)
        signature = Signature.of(given)
        library = compile_cache.kept(
            "search", (config, signature), lambda: _Library(config, signature)
        )
        if (key := (script, *fixed.items())) not in library.rehearsed:
            script(_Rehearsal(library, given), *more, **fixed)
            library.rehearsed.add(key)
        return lambda: script(_Host(library, given), *more, **fixed)

    return perform(problem, bind)
