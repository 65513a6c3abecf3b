"""The settings under which the host's functions run, whatever block their caller is in."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def _no_mesh() -> contextlib.AbstractContextManager[None]:
    if not jax.sharding.get_abstract_mesh().axis_names:
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def scoped_settings() -> tuple[Any, ...]:
    """What a `with` block may have set for this thread alone."""
    return jax.dtypes.canonicalize_dtype(float), jax.default_device.value


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` at once, even under a trace, and free to move data.

    Its own arguments say where the work goes, and not an enclosing `jax.set_mesh`.
    """

    @functools.wraps(function)
    def scoped(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.core.eval_context(), jax.transfer_guard("allow"), _no_mesh():
            return function(*arguments, **options)

    return scoped
