"""Routines, and the scripts that call them.

A routine is a function of a `Task` and of arrays, and does all the arithmetic. A script only calls
routines, through a `Runner`. So one script can be traced into a single program, or run by the host
with each routine as a program of its own. Each call then costs the host about 0.2 ms, so a routine
is as large as it can be while others may still compile beside it, and other rules may reuse it.
"""

import abc
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._search.plan import Plan
from .._search.summary import Summary, restore
from .._solvers import loops
from .._solvers.columns import widened
from .._solvers.series import Series
from ..models._engine import Engine, Mode
from ..models._generic import Held
from .penalty import default_penalty

T = TypeVar("T")


class Config(NamedTuple):
    """What is compiled in."""

    plan: Plan
    mode: Mode
    rule: str  # how the count is decided: "auto", "cv", "number" or "count"


class Sizes(NamedTuple):
    """The whole numbers of a problem."""

    n: int
    min_size: int
    n_changes: int
    loose: int  # whether that `min_size` is a default
    p: int  # the columns of X
    shortest: int  # the default `min_size` for the padded length


class Settings(NamedTuple):
    """What may change without compiling again."""

    sizes: Any  # `Sizes`, as one int32 array
    levels: Any  # float (2,): false_alarm, the numeric penalty
    clock: Any = None  # these two as in `Series`
    offsets: Any = None
    weights: Any = None  # (rows,): the user's, all positive
    lift: Any = None  # the variance of the noise over what covariates have left of it

    def size(self, name: str) -> Any:
        """One of the `Sizes`."""
        return self.sizes[Sizes._fields.index(name)]

    def resized(self, **changes: int) -> "Settings":
        """The same with other `Sizes`, on the host."""
        return self._replace(sizes=np.array(Sizes(*self.sizes)._replace(**changes), np.int32))


def viewed(series: Series, held: Held, settings: Settings, plan: Plan) -> Series:
    """The series as the model's engine reads it, which is what all else here takes."""

    def take(index: Array) -> Array:
        return widened(series.take(index), plan.width, held.model.needs_y)

    return held.model._view(Series(take, series.n, settings.clock, settings.offsets))


def weighed(engine: Engine, settings: Settings) -> Engine:
    """The engine under the user's weights. Only a likelihood knows their unit."""
    if (weights := settings.weights) is None:
        return engine
    usual = jnp.mean(weights, where=jnp.arange(len(weights)) < settings.size("n"))
    return engine.replace(prior=weights if engine.likelihood else weights / usual)


class Task(NamedTuple):
    """What all routines of a search share."""

    series: Series
    held: Held
    settings: Settings
    plan: Plan
    mode: Mode

    @property
    def min_size(self) -> Array:
        """The fewest rows in a segment."""
        return self.settings.size("min_size")

    @property
    def loose(self) -> Array:
        """Whether `min_size` is only a default, which must not misdate a change."""
        return self.settings.size("loose") > 0

    def neutral(self) -> Engine:
        """An engine that has learned nothing."""
        engine = self.held.model._engine(self.plan.width, self.settings.levels.dtype, self.mode)
        engine = engine.replace(variables=self.settings.size("p")) if self.plan.padded else engine
        return weighed(engine, self.settings)

    def summary(self, engine: Engine, sums: Any) -> Summary:
        """The series under this engine, whose `Summary.stored` these are."""
        return restore(self.series, engine, self.plan, sums)

    def penalty(self, engine: Engine, stricter: Array | int = 1) -> Array:
        """The default penalty at the reference level, and a `strictness`."""
        return default_penalty(engine, self.series.n, self.min_size, stricter)

    def tracing(self) -> contextlib.AbstractContextManager[Any]:
        """The block in which routines are traced. A user's code is not `inlined`."""
        return loops.inlined(self.held.model._built_in)


class Runner(abc.ABC):
    """What a script runs on."""

    plan: Plan

    @abc.abstractmethod
    def __call__(self, routine: Callable[..., T], *arguments: Any, **fixed: Any) -> T:
        """`routine(task, *arguments, **fixed)`."""

    @abc.abstractmethod
    def read(self, value: Any) -> Any:
        """A small result, in a form that the script may compare with constants."""

    @abc.abstractmethod
    def cond(self, flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        """One of two scripts."""

    @abc.abstractmethod
    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        """Repeat a script."""


class Traced(Runner):
    """Runs a script inside the trace of one program. Use it inside `Task.tracing`."""

    def __init__(self, task: Task) -> None:
        self._task, self.plan = task, task.plan

    def __call__(self, routine: Callable[..., T], *arguments: Any, **fixed: Any) -> T:
        return routine(self._task, *arguments, **fixed)

    def read(self, value: Any) -> Any:
        return value

    def cond(self, flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        return loops.cond(jnp.asarray(flag), yes, no)

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        return loops.loop(going, step, state)
