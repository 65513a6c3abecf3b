"""The settings under which the host's functions run, whatever block their caller is in."""

import contextlib
import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_forked = False  # whether this process was forked from one in which JAX was running


def _note_fork() -> None:
    global _forked
    # JAX has no public way to ask this. Without the private one, there is no check.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """A fork copies XLA's thread pools without their threads, so any program would wait forever."""
    if _forked:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, so JAX would hang here. "
            'Start workers with multiprocessing.get_context("spawn") or with joblib, or pass all '
            "the series to detect_many."
        )


def collect_file_handles() -> None:
    """Call it before waiting for another thread that runs Python.

    That thread may set off the garbage collector. Freeing an h5py object takes the lock which
    h5py holds throughout a loop over `items()`, and so the two threads would wait for each other.
    """
    if (objects := sys.modules.get("h5py._objects")) is not None:
        if getattr(getattr(objects, "phil", None), "_is_owned", lambda: True)():
            gc.collect()


def _no_mesh() -> contextlib.AbstractContextManager[None]:
    if not jax.sharding.get_abstract_mesh().axis_names:
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def is_traced(leaves: list[Any]) -> bool:
    """Whether work on these arrays is being traced, even by a trace that none belongs to."""
    return any(isinstance(a, jax.core.Tracer) for a in [*leaves, jax.device_put(np.int32(0))])


def default_device() -> Any:
    """The device on which the calling thread's work runs, unless its data say otherwise."""
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def with_x64(on: bool) -> contextlib.AbstractContextManager[Any]:
    """A block with float64 on or off, for this thread alone."""
    if on == _has_x64():
        return contextlib.nullcontext()
    return jax.enable_x64(on)


class Scope(NamedTuple):
    """What a `with` block may have set for this thread alone."""

    x64: bool
    device: Any  # None leaves it to the caller

    @classmethod
    def current(cls) -> "Scope":
        """That of the calling thread."""
        return cls(_has_x64(), default_device())

    @classmethod
    def of(cls, data: Any) -> "Scope":
        """The same, with the device that holds the data if they are a JAX array on one."""
        return cls(_has_x64(), *data.devices()) if isinstance(data, jax.Array) else cls.current()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """A block with these settings."""
        with with_x64(self.x64), jax.default_device(self.device or jax.default_device.value):
            yield

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function `on_host` with these settings, from any thread."""
        with self.entered():
            return on_host(function)(*arguments)


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` at once, even under a trace, and free to move data.

    Its own arguments say where the work goes, and not an enclosing `jax.set_mesh`.
    """

    @functools.wraps(function)
    def scoped(*arguments: P.args, **options: P.kwargs) -> T:
        refuse_if_forked()
        with jax.core.eval_context(), jax.transfer_guard("allow"), _no_mesh():
            return function(*arguments, **options)

    return scoped
