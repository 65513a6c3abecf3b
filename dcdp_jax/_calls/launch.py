"""Compiling the pipeline's functions for the host, and calling them on a `Problem`."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._input.problem import Problem
from .._input.stream import Reader, Stream, Visit, open_series
from .._pipeline.run import on_mesh
from .._pipeline.task import Config, Settings, viewed
from .._runtime.scope import Scope
from .._solvers.loops import tracing
from ..models._generic import Held, hold
from .compile_cache import kept
from .compiler import Options, cpu_options
from .programs import Recipe


def on_data(work: Callable[..., Any], config: Config) -> Callable[..., Any]:
    """`work(series, held, settings, program, *more)` as a function of the data, to be traced."""

    def traced(data: Any, held: Held, settings: Settings, *more: Any) -> Any:
        with tracing(accelerated=config.plan.accelerated):
            series = viewed(open_series(data, settings.size("n")), held, settings, config.plan)
            return work(series, held, settings, config, *more)

    return on_mesh(traced, config.plan)


class Signature(NamedTuple):
    """All about some arguments on which their programs depend."""

    tree: Any
    leaves: tuple[tuple[Any, Any], ...]  # the type of each, and its devices if it is bound to any
    scope: Scope

    @classmethod
    def of(cls, given: Any) -> "Signature":
        """That of these arguments, in the calling thread."""
        leaves, tree = jax.tree.flatten(given)
        kinds = [
            (jax.typeof(a), a.sharding if getattr(a, "committed", False) else None) for a in leaves
        ]
        return cls(tree, tuple(kinds), Scope.current())

    def shapes(self) -> Any:
        """What `lower` takes for them."""
        return self.tree.unflatten(
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)
            for kind, place in self.leaves
        )

    def blank(self, kinds: Iterable[tuple[tuple[int, ...], np.dtype]]) -> list[Any]:
        """The same for further arrays of these shapes and dtypes.

        A program that reads none of the problem's arrays must still run where they are.
        """
        place = next((place for _, place in self.leaves if place is not None), None)
        return [jax.ShapeDtypeStruct(*kind, sharding=place) for kind in kinds]

    @property
    def _devices(self) -> set[Any]:
        bound = {device for _, place in self.leaves if place for device in place.device_set}
        return bound or {self.scope.device}

    @property
    def _is_ours(self) -> bool:
        """Whether their programs run none of a user's code, never call back, and use one device."""
        parts = jax.tree.leaves(self.shapes(), lambda part: isinstance(part, Held | Stream))
        return len(self._devices) == 1 and not any(
            isinstance(part, Stream) or isinstance(part, Held) and not _is_built_in(part.model)
            for part in parts
        )

    def recipe(self, what: tuple[Any, ...], options: Options) -> Recipe:
        """That of the program for these arguments that `what` describes."""
        name = (*map(_spelled, what), self) if self._is_ours else None
        return Recipe(name, self._devices.pop(), options)


def _is_built_in(model: Any) -> bool:
    return model._built_in and type(model).__module__.startswith("dcdp_jax.")


def _spelled(part: Any) -> Any:
    return (part.__module__, part.__qualname__) if callable(part) else part


def ready(
    work: Any, key: Any, function: Callable[..., Any], given: tuple[Any, ...], options: Options
) -> Any:
    """The kept program of a function for these arguments. `work` and `key` say all that it does."""
    signature = Signature.of(given)

    def build() -> Any:
        recipe = signature.recipe((work, key), options)
        return recipe.load(recipe.find()) or recipe.compile(
            recipe.lower(function, work.__name__, *signature.shapes())
        )

    return kept(work, (key, signature), build)


def call(work: Callable[..., Any], *given: Any, one_core: bool = False, **fixed: Any) -> Any:
    """`work(*given, **fixed)` as a kept program. `one_core` suits a loop of small steps."""
    function, options = functools.partial(work, **fixed), cpu_options(None, one_core=one_core)
    return ready(work, tuple(fixed.items()), function, given, options)(*given)


def distribute(tree: Any, mesh: Any, spec: PartitionSpec) -> Any:
    """Lay values that every process holds in full over a mesh."""
    sharding = NamedSharding(mesh, spec)

    def place(value: Any) -> jax.Array:
        if isinstance(value, jax.Array) and not mesh.is_multi_process:
            return jax.device_put(value, sharding)
        value = np.asarray(value)
        return jax.make_array_from_callback(value.shape, sharding, value.__getitem__)

    return jax.tree.map(place, tree)


def perform(problem: Problem, bind: Callable[[Any], Callable[[], Any]], *more: Any) -> Any:
    """Run what `bind` makes of the arguments of `on_data`, and read for it if need be."""
    mesh, rows = problem.config.plan.mesh, problem.rows
    visit = Visit(rows, shared=mesh is not None) if isinstance(rows, Reader) else None
    data = rows if visit is None else visit.stream
    given = data, hold(problem.options.model), problem.settings, *more
    with problem.scope.entered():
        work = bind(given if mesh is None else distribute(given, mesh, PartitionSpec()))
        return work() if visit is None else visit.attend(work)


def launch(work: Callable[..., Any], problem: Problem, *more: Any) -> Any:
    """Run `work` on a problem. Call it from a function that is `on_host`."""
    config, options = problem.config, cpu_options(problem.config.plan)

    def bind(given: tuple[Any, ...]) -> Callable[[], Any]:
        return functools.partial(ready(work, config, on_data(work, config), given, options), *given)

    return perform(problem, bind, *more)
