"""Running a script on the host, with each routine as a small program of its own.

XLA keeps only one core busy for much of a compilation, so small programs that compile side by side
are ready sooner than one large one. A routine is compiled once, whichever rules call it.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Lowered

from .._input import limits, progress
from .._input.problem import Problem
from .._input.scope import collect_file_handles
from .._pipeline import rounds
from .._pipeline.task import Config, Runner, Settings, Task
from .._solvers.series import Series
from ..models._generic import Held
from . import compile_cache
from .compiler import cpu_options
from .launch import Signature, on_data, perform
from .programs import Recipe

T = TypeVar("T")

# Most processes run a search once or twice. So many runs use programs that compile quickly.
_QUICK_RUNS = 5


@functools.cache
def _compiler() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(limits.threads(), "dcdp compiler")


class _Form(NamedTuple):
    """What a routine returns.

    An array that it returns as it was given does not go through the program, which would copy it.
    """

    tree: Any
    places: list[int]  # of its leaves, among the arguments and then the program's results
    new: list[tuple[tuple[int, ...], np.dtype]]  # those results

    def of(self, old_and_new: list[Any]) -> Any:
        """The routine's result."""
        return self.tree.unflatten([old_and_new[place] for place in self.places])


class _Use(NamedTuple):
    """A routine with arguments of some shapes."""

    work: Any
    fixed: tuple[tuple[str, Any], ...]
    tree: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def lowered(
        self, config: Config, signature: Signature, recipe: Recipe
    ) -> tuple[Lowered, _Form]:
        """Trace it."""
        forms = []

        def on_leaves(series: Series, held: Held, settings: Settings, _: Any, old: Any) -> Any:
            task = Task(series, held, settings, config.plan, config.mode)
            with task.tracing():
                result = self.work(task, *self.tree.unflatten(old), **dict(self.fixed))
            leaves, tree = jax.tree.flatten(result)
            known = {id(leaf): leaf for leaf in [*old, *leaves]}
            places = {key: place for place, key in enumerate(known)}
            forms.append((tree, [places[id(leaf)] for leaf in leaves]))
            return list(known.values())[len(old) :]

        shapes = *signature.shapes(), signature.blank(self.leaves)
        lowered = recipe.lower(on_data(on_leaves, config), self.work.__name__, *shapes)
        return lowered, _Form(*forms[0], [(a.shape, a.dtype) for a in lowered.out_info])


class _Routine:
    """The program for a `_Use`, which is loaded or compiled on another thread."""

    def __init__(self, use: _Use, config: Config, signature: Signature, hurried: bool) -> None:
        self._lowered = functools.partial(use.lowered, config, signature)
        for self.quick in (False, True)[: 1 + hurried]:
            options = cpu_options(config.plan, quick=self.quick, alone=False)
            self._recipe = signature.recipe((*use, config), options)
            if (entry := self._recipe.find()) is not None:
                self._form: _Form = entry.notes
                self._program = _compiler().submit(self._recipe.load, entry)
                break
        else:
            self._compile()
        self.blank = self._form.of(signature.blank([*use.leaves, *self._form.new]))

    def _compile(self) -> None:
        lowered, self._form = self._lowered(self._recipe)
        self._program = _compiler().submit(self._recipe.compile, lowered, self._form)

    def __call__(self, given: tuple[Any, ...], old: list[Any]) -> Any:
        while not self._program.done() or (program := self._program.result()) is None:
            with progress.compiling():
                if self._program.result() is None:  # its entry did not load
                    self._compile()
        return self._form.of(old + program(*given, old))


class _Library:
    """The routines that have been compiled for one kind of problem."""

    def __init__(self, config: Config, signature: Signature) -> None:
        self.config, self.signature = config, signature
        self.rehearsed: set[Hashable] = set()
        self._routines: dict[Hashable, _Routine] = {}
        self._recalled: dict[Hashable, _Routine] = {}
        self._turn = threading.Lock()
        self._quick_runs = _QUICK_RUNS if config.plan.is_light else -1  # that are left

    def _may_hurry(self, work: Any) -> bool:
        """Whether a quick compilation will do for this routine."""
        slow_to_run = work in rounds.PASSES and not self.config.plan.is_short
        return self._quick_runs >= 0 and not slow_to_run

    def begin_run(self) -> None:
        """Count a run. Once they have had their share, the quick routines make way."""
        with self._turn:
            self._quick_runs -= 1
            if self._quick_runs == -1 and any(one.quick for one in self._routines.values()):
                self._routines = {k: one for k, one in self._routines.items() if not one.quick}
                self._recalled, self.rehearsed = {}, set()

    def routine(self, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> _Routine:
        """The routine for such arguments."""
        use = _Use(work, tuple(fixed.items()), tree, tuple((a.shape, a.dtype) for a in leaves))
        with progress.compiling(), self._turn:
            if use not in self._routines:
                compile_cache.watch_maps()
                collect_file_handles()
                hurried = self._may_hurry(work)
                self._routines[use] = _Routine(use, self.config, self.signature, hurried)
            return self._routines[use]

    def recalled(self, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> _Routine:
        """The same for real arrays, whose types are much quicker to read than their shapes."""
        key = work, tree, *fixed.items(), *[getattr(a, "aval", 0) or a.shape for a in leaves]
        if (known := (recalled := self._recalled).get(key)) is None:
            known = recalled[key] = self.routine(work, fixed, tree, leaves)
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
        if config.plan.accelerated:  # or each routine would; a CPU reads the arrays where they are
            given = jax.device_put(given)
        signature = Signature.of(given)
        library = compile_cache.kept(
            "search", (config, signature), lambda: _Library(config, signature)
        )
        library.begin_run()
        if (key := (script, *fixed.items())) not in library.rehearsed:
            script(_Rehearsal(library, given), *more, **fixed)
            library.rehearsed.add(key)
        return lambda: script(_Host(library, given), *more, **fixed)

    return perform(problem, bind)
