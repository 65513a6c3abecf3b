"""Compiled programs as entries on disk, each under a key of all that it depends on."""

import contextlib
import functools
import gc
import hashlib
import importlib.metadata
import logging
import os
import pickle
import platform
import re
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend import source_info_util
from jax.stages import Compiled, Lowered

from . import compiler, disk

_log = logging.getLogger("dcdp_jax")


def _source() -> str | None:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest() if files else None


# Taken on import, since an upgrade may replace the files under a running process.
_SOURCE = _source()


def _processor() -> Any:
    """What decides the instructions that a CPU can run. Where that is unknown, the host's name."""
    info = Path("/proc/cpuinfo")
    first = info.read_text("utf-8").partition("\n\n")[0] if os.access(info, os.R_OK) else ""
    features = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", first)
    return features or platform.node()


@functools.cache
def _machine(device: Any) -> tuple[Any, ...]:
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")]
    versions.append(importlib.metadata.version("optax"))
    if device.platform != "cpu":
        plugins = importlib.metadata.entry_points(group="jax_plugins")
        versions += sorted(f"{one.dist.name} {one.dist.version}" for one in plugins if one.dist)
    chip = device.device_kind, device.id, getattr(device, "compute_capability", None)
    return versions, sys.version, device.client.platform_version, chip, _processor()


def _flags() -> list[Any]:
    """JAX's settings for this thread, but for those of its own cache; and XLA's."""
    own = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    return [own, *map(os.environ.get, ("XLA_FLAGS", "LIBTPU_INIT_ARGS"))]


@contextlib.contextmanager
def _hurried() -> Iterator[None]:
    """Trace without a traceback for each operation, and put off the collection of garbage.

    That saves a fifth of the time. Errors in a user's code need those tracebacks.
    """
    collects = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if collects:
            gc.enable()


class Entry(NamedTuple):
    """A program as it is on disk."""

    serialised: tuple[bytes, Any, Any]
    notes: Any  # what its maker learned while tracing it


class Recipe:
    """How to come by one program. `name` must spell out all that its trace depends on.

    A program without a name is never on disk. Make a recipe in the thread that traces.
    """

    def __init__(self, name: Any, device: Any, options: compiler.Options) -> None:
        self._device, self._options = device, compiler.for_platform(device.platform, options)
        self._key: str | None = None
        self._tracing = contextlib.nullcontext if name is None else _hurried
        if name is not None and _SOURCE is not None and disk.private_folder():
            parts = _SOURCE, _machine(device), _flags(), self._options, name
            self._key = hashlib.sha256(repr(parts).encode()).hexdigest()

    def find(self) -> Entry | None:
        """The program's entry, if there is one."""
        body = None if self._key is None else disk.read(self._key)
        return None if body is None else pickle.loads(body)

    def load(self, entry: Entry | None) -> Compiled | None:
        """The program in an entry, unless XLA refuses it."""
        if entry is None:
            return None
        device = self._device
        if b"lapack_" in entry.serialised[0]:
            _link_lapack(device)
        try:
            return deserialize_and_load(*entry.serialised, device.client, [device])
        except Exception as error:
            _log.info("Could not load a compiled program: %r", error)
            return None

    def lower(self, function: Callable[..., Any], title: str, *shapes: Any) -> Lowered:
        """Trace the program."""

        def named(*arguments: Any) -> Any:
            return function(*arguments)

        named.__name__ = title.strip("_")
        if self._key is not None and jax.config.values["jax_compilation_cache_dir"]:
            # A program from JAX's own cache is serialised without its machine code, and fails
            # only when it runs. One with a new name is never found there.
            named.__name__ += f"_{secrets.token_hex(8)}"
        with self._tracing():
            return jax.jit(named).lower(*shapes)

    def compile(self, lowered: Lowered, notes: Any = None) -> Compiled:
        """Compile the program, and keep it. Once it has run, XLA could no longer serialise it."""
        compiled = lowered.compile(compiler.usable(self._options))
        if self._key is not None:
            try:
                disk.write(self._key, pickle.dumps(Entry(serialize(compiled), notes)))
            except Exception as error:
                _log.info("Could not keep a compiled program: %r", error)
        return compiled


@functools.cache
def _link_lapack(device: Any) -> None:
    """JAX finds LAPACK's functions when it first lowers one. Until then a loaded call crashes."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
