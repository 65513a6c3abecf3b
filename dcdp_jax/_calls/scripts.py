"""Running a script on the host, with each routine as a small program of its own.

XLA keeps only one core busy for much of a compilation, so small programs that compile side by side
are ready sooner than one large one. A routine is compiled once, whichever rules call it.

Most processes run a search once or twice, so the first runs use programs that compile quickly.
Later ones get optimised programs. One program for the whole search would be quicker to call, but
compiling it takes twice as long and raises the peak of memory by a third.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._input.options import Options
from .._input.problem import Problem
from .._pipeline import rounds
from .._pipeline.task import Config, Runner
from .._runtime import progress
from .._runtime.scope import collect_file_handles
from . import compile_cache
from .disk import is_off
from .launch import Signature, perform
from .routines import Routine, Use

T = TypeVar("T")

QUICK_RUNS = 5
QUICK_SECONDS = 5.0  # of running, which is about what optimised programs take to compile
# A person who calls after a pause would notice the compiling, and not the milliseconds that it
# saves. Such a run counts for little, and so does each further one within a single call.
_PAUSE, _LITTLE = 1.0, 1 / 16
_QUICK_CELLS = 2**22  # up to which a pass over the rows may run in quick code

# For each routine and structure of its arguments, the programs that a script calls.
_Cast = dict[Hashable, dict[Use, Routine]]


class _Library:
    """The routines that have been compiled for one kind of problem."""

    def __init__(self, config: Config, signature: Signature) -> None:
        self.config, self.signature = config, signature
        self.casts: dict[Hashable, _Cast] = {}
        self.used = math.inf  # the time at which the last run ended
        self._routines: dict[Use, Routine] = {}
        self._turn = threading.Lock()
        self._options: Options | None = None  # of the last call
        self._runs = self.seconds = 0.0  # so far
        self._quick = config.plan.is_light and not is_off(os.environ.get("DCDP_QUICK_START", ""))

    def begin_run(self, options: Options | None) -> None:
        """Count a run, or without options a question. In time the quick routines make way."""
        with self._turn:
            options = options or self._options
            in_loop = options is not self._options and time.monotonic() < self.used + _PAUSE
            self._runs, self._options = self._runs + (1 if in_loop else _LITTLE), options
            if self._quick and (self._runs > QUICK_RUNS or self.seconds > QUICK_SECONDS):
                self._routines = {k: one for k, one in self._routines.items() if not one.quick}
                self._quick, self.casts = False, {}

    def routine(self, use: Use, visits: int = 0) -> Routine:
        """The program for this use, which `visits` so many cells beside any `rounds.PASSES`."""
        plan = self.config.plan
        slow_to_run = visits + (use.work in rounds.PASSES) * plan.rows * plan.columns > _QUICK_CELLS
        with progress.compiling(), self._turn:
            if use not in self._routines:
                compile_cache.watch_maps()
                collect_file_handles()
                hurried = self._quick and not slow_to_run
                self._routines[use] = Routine(use, self.config, self.signature, hurried)
            return self._routines[use]


class _Host(Runner):
    """Runs a script."""

    def __init__(self, library: _Library, cast: _Cast, given: tuple[Any, ...]) -> None:
        self._library, self._cast, self._given = library, cast, given
        self.plan = library.config.plan

    def __call__(self, routine: Callable[..., T], *arguments: Any, **fixed: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        known = self._cast.get((routine, tree, *fixed.items()), {})
        if len(known) == 1:  # as nearly always, which spares reading the shapes
            (program,) = known.values()
        else:
            program = self._library.routine(Use.of(routine, fixed, tree, leaves))
        return program(self._given, leaves)

    def read(self, value: Any) -> Any:
        begun, value = time.monotonic(), np.asarray(value)
        self._library.seconds += time.monotonic() - begun
        return value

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
        program = self._library.routine(use := Use.of(routine, fixed, tree, leaves))
        self._cast.setdefault((routine, tree, *fixed.items()), {})[use] = program
        return program.blank

    def read(self, value: Any) -> Any:
        return np.zeros(value.shape, value.dtype)

    def cond(self, flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        yes()
        return no()

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        return step(state)


def _bound(problem: Problem, given: tuple[Any, ...]) -> tuple[_Library, tuple[Any, ...]]:
    config = problem.config._replace(rule="auto")
    if config.plan.accelerated:  # or each routine would; a CPU reads the arrays where they are
        given = jax.device_put(given)
    key = config, Signature.of(given)
    return compile_cache.kept("search", key, lambda: _Library(*key)), given


def play(script: Callable[..., T], problem: Problem, *more: Any, **fixed: Any) -> T:
    """`script(runner, *more, **fixed)` on a problem. Call it from a function that is `on_host`."""

    def bind(given: tuple[Any, ...]) -> Callable[[], T]:
        library, given = _bound(problem, given)
        library.begin_run(problem.options)
        casts, key = library.casts, (script, *fixed.items())
        if (cast := casts.get(key)) is None:
            script(_Rehearsal(library, cast := {}, given), *more, **fixed)
            casts[key] = cast

        def run() -> T:
            result = script(_Host(library, cast, given), *more, **fixed)
            library.used = time.monotonic()
            return result

        return run

    return perform(problem, bind)


def ask(routine: Callable[..., T], problem: Problem, *arguments: Any, visits: int) -> T:
    """The same for a single routine, which `visits` about so many cells."""
    leaves, tree = jax.tree.flatten(arguments)

    def bind(given: tuple[Any, ...]) -> Callable[[], T]:
        library, given = _bound(problem, given)
        library.begin_run(None)
        program = library.routine(Use.of(routine, {}, tree, leaves), visits)
        return lambda: program(given, leaves)

    return perform(problem, bind)
