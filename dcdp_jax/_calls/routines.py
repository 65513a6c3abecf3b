"""One routine of a script as a program of its own, loaded or compiled on another thread."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Lowered

from .._pipeline.task import Config, Settings, Task
from .._runtime import limits, progress
from .._solvers.series import Series
from ..models._generic import Held
from .compiler import cpu_options
from .launch import Signature, on_data
from .programs import Recipe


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


class Use(NamedTuple):
    """A routine with arguments of some shapes."""

    work: Any
    fixed: tuple[tuple[str, Any], ...]
    tree: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, work: Any, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> "Use":
        """That with arguments like these."""
        return cls(work, tuple(fixed.items()), tree, tuple((a.shape, a.dtype) for a in leaves))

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


class Routine:
    """The program for a `Use`. If it is `hurried`, a quick one does unless the other is on disk."""

    def __init__(self, use: Use, config: Config, signature: Signature, hurried: bool) -> None:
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
