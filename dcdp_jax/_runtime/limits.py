"""How much memory and how many cores this process may use, in a container too."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from .scope import default_device

_ROOT = Path("/")
_UNKNOWN_MEMORY = 2**34
_MOST_THREADS = 8


def _words(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8").split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """The counts in these files. "max" and -1, which both mean no limit, are not among them."""
    return [int(word) for path in paths for word in _words(path) if word.isdigit()]


def _entry(path: Path, key: str) -> int:
    """The number that follows `key` in a file, or 0."""
    words = _words(path)
    return int(words[words.index(key) + 1]) if key in words else 0


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, under cgroup 1 or 2."""
    for line in _words(_ROOT / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            mount = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / folder for folder in (own, *own.parents))


def _memory_limits() -> Iterator[tuple[Path, int]]:
    for folder in _control_groups("memory"):
        for limit in _numbers(folder / "memory.max", folder / "memory.limit_in_bytes"):
            yield folder, limit


@functools.cache
def host_memory() -> int:
    """The bytes that this process may hold."""
    limits = [limit for _, limit in _memory_limits()]
    with contextlib.suppress(ImportError):  # Windows has neither of these
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN_MEMORY)


def free_memory() -> int:
    """The bytes that it could take now. Cached pages of files count as free."""
    free = [host_memory(), 1024 * _entry(_ROOT / "proc/meminfo", "MemAvailable:") or host_memory()]
    for folder, limit in _memory_limits():
        used = sum(_numbers(folder / "memory.current", folder / "memory.usage_in_bytes"))
        stat = folder / "memory.stat"
        for kind in ("active_file", "inactive_file"):
            used -= _entry(stat, f"total_{kind}") or _entry(stat, kind)
        free.append(max(limit - used, 0))
    return min(free)


def _devices(data: Any, mesh: Any) -> list[Any]:
    if mesh is not None:
        return list(mesh.local_devices)
    if isinstance(data, jax.Array) and not isinstance(data, jax.core.Tracer):
        return list(data.sharding.addressable_devices)
    return [default_device()]


def _memory_stats(device: Any) -> dict[str, int]:
    try:
        return device.memory_stats() or {}
    except jax.errors.JaxRuntimeError:  # a device that is only compiled for has none
        return {}


def allowance(accelerated: bool, data: Any = None, mesh: Any = None) -> int:
    """The bytes that one call may take: half of the host's, or of the device's on which it runs."""
    stats = list(map(_memory_stats, _devices(data, mesh))) if accelerated else []
    limits = [known["bytes_limit"] for known in stats if "bytes_limit" in known]
    return min(limits, default=host_memory()) // 2


@functools.cache
def threads() -> int:
    """How many host threads to use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _MOST_THREADS]
    for folder in _control_groups("cpu"):
        files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        if len(quota := _numbers(*(folder / name for name in files))) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def memory_maps() -> tuple[int, float]:
    """How many memory maps this process holds, and at how many Linux would end it."""
    for most in _numbers(_ROOT / "proc/sys/vm/max_map_count"):
        with contextlib.suppress(OSError):
            return (_ROOT / "proc/self/maps").read_bytes().count(b"\n"), most
    return 0, math.inf
