"""The folder in which compiled programs outlive the process.

Each entry is one file with a checksum, which is renamed into place. There is no index and no lock,
so processes never wait for each other, and the folder may be on a network.

Nothing here raises. Whatever goes wrong with the folder or an entry, the caller compiles instead.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 2**30
_DIGEST = 32
_ACCESS_LIST = "system.posix_acl_access"

_log = logging.getLogger("dcdp_jax")


def is_off(setting: str) -> bool:
    """Whether this value of an environment variable turns something off."""
    return setting.lower() in ("off", "0")


def folder() -> Path | None:
    """Where `DCDP_CACHE` puts the programs, or None if it turns them off."""
    usual = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "dcdp_jax")
    if is_off(chosen := os.environ.get("DCDP_CACHE") or usual):
        return None
    return Path(os.path.realpath(os.path.expandvars(os.path.expanduser(chosen))), "dcdp-programs")


@functools.cache
def _is_own_group(group: int) -> bool:
    """Whether the user is the only member of this group.

    A directory service may not list its users. So a group that is not named after the user counts
    only if the user's own account is listed, as in a container.
    """
    import grp
    import pwd

    try:
        user, entry = pwd.getpwuid(os.geteuid()), grp.getgrgid(group)
    except KeyError:
        return False
    members = {other.pw_name for other in pwd.getpwall() if other.pw_gid == group}
    if entry.gr_name == user.pw_name:
        members.add(user.pw_name)
    return user.pw_name in members and members.union(entry.gr_mem) == {user.pw_name}


def _others_may_write(place: Path, info: os.stat_result) -> bool:
    if info.st_mode & stat.S_ISVTX or not info.st_mode & 0o022:
        return False
    if info.st_mode & stat.S_IWOTH or not _is_own_group(info.st_gid):
        return True
    # Under an access list, the group's bits stand for all the users that it names.
    return hasattr(os, "listxattr") and _ACCESS_LIST in os.listxattr(place)


def _exposed(path: Path) -> Path | None:
    """The folder, this one or one above it, through which another user could replace an entry."""
    if not hasattr(os, "geteuid"):  # Windows keeps other users out of a home folder
        return None if path.is_relative_to(Path.home()) else path
    for place in filter(Path.exists, (path, *path.parents)):
        info = place.lstat()
        # Others may not even enter ours, so the modes of the files in it do not matter.
        is_open = info.st_mode & 0o077 if place == path else _others_may_write(place, info)
        if is_open or info.st_uid not in (0, os.geteuid()):
            return place
    return None


@functools.cache
def _refuse(place: Path) -> None:
    _log.warning(
        "dcdp_jax keeps no compiled programs, since other users have access to %s. "
        "Set DCDP_CACHE to a private folder, or to off.",
        place,
    )


@contextlib.contextmanager
def _attempt() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        _log.info("Could not use the folder of compiled programs: %r", error)


def private_folder() -> Path | None:
    """The `folder`, made if need be; None if there can be none that is private."""
    if (path := folder()) is None:
        return None
    with _attempt():
        if _exposed(path) is None:
            for place in reversed((path, *path.parents)):
                if not place.exists():
                    place.mkdir(0o700, exist_ok=True)
        if (exposed := _exposed(path)) is None:
            return path
        _refuse(exposed)
    return None


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def read(key: str) -> bytes | None:
    """What was written under this key, if it is still there and whole."""
    entry = b""
    if (path := private_folder()) is not None:
        with _attempt(), contextlib.suppress(FileNotFoundError):
            entry = (path / key).read_bytes()
            os.utime(path / key)
    return body if entry[:_DIGEST] == _checksum(key, body := entry[_DIGEST:]) else None


def _make_room(path: Path) -> None:
    """Remove the files that were used longest ago, and in time those that a killed writer left."""
    files, total = {}, 0
    for file in path.rglob("*"):
        with contextlib.suppress(FileNotFoundError):  # another process is doing the same
            if stat.S_ISREG((info := file.lstat()).st_mode):
                files[file] = info
    for file in sorted(files, key=lambda file: -files[file].st_mtime_ns):
        if (total := total + files[file].st_size) > _MOST_BYTES:
            file.unlink(missing_ok=True)


def write(key: str, body: bytes) -> None:
    """Keep these bytes. Once the folder is full, those read longest ago make room."""
    if (path := private_folder()) is None:
        return
    with _attempt(), tempfile.TemporaryDirectory(dir=path) as spare:
        Path(spare, key).write_bytes(_checksum(key, body) + body)
        Path(spare, key).replace(path / key)
        _make_room(path)
