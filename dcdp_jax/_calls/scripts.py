"""Running a script on the host, with each routine as a small program of its own.

XLA keeps only one core busy for much of a compilation, so small programs that compile side by side
are ready sooner than one large one. A routine is compiled once, whichever rules call it.

Most processes run a search once or twice, so the first runs use programs that compile quickly.
Later ones get optimised programs, and the default search as a single one if its calls are short.
"""

import math
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._input import progress
from .._input.problem import Problem
from .._input.scope import collect_file_handles
from .._pipeline import rounds
from .._pipeline.run import fused_search
from .._pipeline.task import Config, Runner
from . import compile_cache
from .launch import Signature, perform
from .routines import Routine, Use

T = TypeVar("T")

QUICK_RUNS = 5
# A run after a pause of so many seconds counts only this much. A person who calls now and then
# would notice the compiling, and not the milliseconds that it saves.
_PAUSE, _AFTER_PAUSE = 1.0, 1 / 16
# The cells up to which a pass over the rows may run in quick code; and up to which the calls of
# single routines take a noticeable share of a search's time.
_QUICK_CELLS, _FUSED_CELLS = 2**22, 2**24


class _Library:
    """The routines that have been compiled for one kind of problem."""

    def __init__(self, config: Config, signature: Signature) -> None:
        self.config, self.signature, plan = config, signature, config.plan
        self.rehearsed: set[Hashable] = set()
        self._routines: dict[Use, Routine] = {}
        self._recalled: dict[Hashable, Routine] = {}
        self._turn = threading.Lock()
        self._cells = plan.rows * plan.columns
        self.used = math.inf  # the time at which the last run ended
        self._quick_runs: float = QUICK_RUNS if plan.is_light else -1  # that are left
        self._may_fuse = plan.is_light and self._cells <= _FUSED_CELLS and signature.is_ours
        fused = Use.of(fused_search, {}, jax.tree.structure(()), [])
        self._fuses = self._may_fuse and fused.recipe(config, signature).find() is not None

    def _may_hurry(self, work: Any) -> bool:
        slow_to_run = work in rounds.PASSES and self._cells > _QUICK_CELLS
        return self._quick_runs >= 0 and not slow_to_run and work is not fused_search

    def begin_run(self) -> bool:
        """Count a run, and say whether it `fuses`. After their share, quick routines make way."""
        with self._turn:
            hurried = self._quick_runs >= 0
            self._quick_runs -= 1 if time.monotonic() < self.used + _PAUSE else _AFTER_PAUSE
            if hurried and self._quick_runs < 0:
                self._routines = {k: one for k, one in self._routines.items() if not one.quick}
                self._recalled, self.rehearsed, self._fuses = {}, set(), self._may_fuse
            return self._fuses

    def routine(self, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> Routine:
        """The routine for such arguments."""
        use = Use.of(work, fixed, tree, leaves)
        with progress.compiling(), self._turn:
            if use not in self._routines:
                compile_cache.watch_maps()
                collect_file_handles()
                hurried = self._may_hurry(work)
                self._routines[use] = Routine(use, self.config, self.signature, hurried)
            return self._routines[use]

    def recalled(self, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> Routine:
        """The same for real arrays, whose types are much quicker to read than their shapes."""
        key = work, tree, *fixed.items(), *[getattr(a, "aval", 0) or a.shape for a in leaves]
        if (known := (recalled := self._recalled).get(key)) is None:
            known = recalled[key] = self.routine(work, fixed, tree, leaves)
        return known


class _Host(Runner):
    """Runs a script."""

    def __init__(self, library: _Library, given: tuple[Any, ...], fuses: bool) -> None:
        self._library, self._given = library, given
        self.plan, self.fuses = library.config.plan, fuses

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
        fuses = library.begin_run()
        if (key := (script, fuses, *fixed.items())) not in library.rehearsed:
            script(_Rehearsal(library, given, fuses), *more, **fixed)
            library.rehearsed.add(key)

        def run() -> T:
            result = script(_Host(library, given, fuses), *more, **fixed)
            library.used = time.monotonic()
            return result

        return run

    return perform(problem, bind)
