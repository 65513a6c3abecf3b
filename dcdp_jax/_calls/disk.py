"""The folder in which compiled programs outlive the process.

Nothing here raises. Whatever goes wrong with the folder or an entry, the caller compiles instead.
"""

import functools
import hashlib
import logging
import os
import shutil
import sqlite3
import stat
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import diskcache
import platformdirs

T = TypeVar("T")

_MOST_BYTES = 2**30
_PATIENCE = 5.0  # seconds for which another process may hold the index
_DIGEST = 32
# A folder that is busy, full or read-only gives these. Any other error means a damaged index.
_PASSING = OSError, MemoryError, sqlite3.OperationalError, diskcache.Timeout

_log = logging.getLogger("dcdp_jax")
_opening = threading.Lock()
_stuck: set[Path] = set()  # folders for which this process has waited in vain once


def is_off(setting: str) -> bool:
    """Whether this value of an environment variable turns something off."""
    return setting.lower() in ("off", "0")


def folder() -> Path | None:
    """Where `DCDP_CACHE` puts the programs, or None if it turns them off."""
    chosen = os.environ.get("DCDP_CACHE") or platformdirs.user_cache_dir("dcdp_jax", False)
    if is_off(chosen):
        return None
    return Path(os.path.realpath(os.path.expandvars(os.path.expanduser(chosen))), "dcdp-programs")


def _exposed(path: Path) -> Path | None:
    """The folder, this one or one above it, through which another user could replace an entry."""
    if not hasattr(os, "geteuid"):  # Windows keeps other users out of a home folder
        return None if path.is_relative_to(Path.home()) else path
    for place in filter(Path.exists, (path, *path.parents)):
        info = place.lstat()
        # Others may not even enter ours, so the modes of the files in it do not matter.
        forbidden = 0o077 if place == path else 0 if info.st_mode & stat.S_ISVTX else 0o022
        if info.st_uid not in (0, os.geteuid()) or info.st_mode & forbidden:
            return place
    return None


@functools.cache
def _refuse(place: Path) -> None:
    _log.warning(
        "dcdp_jax keeps no compiled programs, since other users have access to %s. "
        "Set DCDP_CACHE to a private folder, or to off.",
        place,
    )


@functools.cache
def _index(path: Path) -> diskcache.Cache:
    # Home folders are often on a network, where SQLite cannot share memory between processes.
    # It need not wait for the disk, since each entry has a checksum and a broken index is replaced.
    return diskcache.Cache(
        path,
        _PATIENCE,
        size_limit=_MOST_BYTES,
        eviction_policy="least-recently-used",
        sqlite_journal_mode="truncate",
        sqlite_mmap_size=0,
        sqlite_synchronous=0,
    )


def _open(path: Path) -> diskcache.Cache | None:
    if _exposed(path) is None:
        for place in reversed((path, *path.parents)):
            if not place.exists():
                place.mkdir(0o700, exist_ok=True)
    if (exposed := _exposed(path)) is not None:
        _refuse(exposed)
        return None
    with _opening:
        return _index(path)


def _attempt(work: Callable[[diskcache.Cache], T]) -> T | None:
    """What some work on the index gives, or None if that fails."""
    if (path := folder()) is None or path in _stuck:
        return None
    start = time.monotonic()
    try:
        if (index := _open(path)) is None:
            return None
        with index:
            return work(index)
    except Exception as error:
        _log.info("Could not use the compiled programs in %s: %r", path, error)
        _index.cache_clear()
        if time.monotonic() > start + _PATIENCE:
            _stuck.add(path)
        if not isinstance(error, _PASSING):
            shutil.rmtree(path, ignore_errors=True)
        return None


def is_usable() -> bool:
    """Whether there is a private folder with an index. A first try may remove a damaged one."""
    return any(_attempt(lambda _: True) for _ in range(2))


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def read(key: str) -> bytes | None:
    """What was written under this key, if it is still there and whole."""
    entry = _attempt(lambda index: bytes(index.get(key, b""))) or b""
    return body if entry[:_DIGEST] == _checksum(key, body := entry[_DIGEST:]) else None


def write(key: str, body: bytes) -> None:
    """Keep these bytes. Once the folder is full, those read longest ago make room."""
    _attempt(lambda index: index.set(key, _checksum(key, body) + body))
