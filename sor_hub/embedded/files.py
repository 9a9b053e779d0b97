"""Private directories, file locks and socket paths."""

import fcntl
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

from sor_hub.model.errors import HubError

# Linux allows 107 bytes, and the BSDs 103.
MAX_SOCKET_PATH_BYTES = 103


def open_lock(path: Path) -> BinaryIO:
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0)


def try_lock(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def lock_data_dir(data_dir: Path) -> Iterator[None]:
    """Makes the data directory, and keeps other hubs out of it. The lock dies with its process."""
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = open_lock(data_dir / "hub.lock")
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise HubError(f"cannot use the data directory {data_dir}: {reason}") from error
    with lock:
        if not try_lock(lock):
            holder = lock.read(20).decode(errors="replace").strip() or "unknown"
            raise HubError(f"the data directory {data_dir} is in use by process {holder}")
        lock.truncate()
        lock.write(b"%d\n" % os.getpid())
        yield


def make_private(directory: Path) -> None:
    """Makes a directory that only this user can enter, and refuses one that is another's."""
    directory.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    directory.mkdir(mode=0o700, exist_ok=True)
    found = directory.lstat()
    if found.st_uid != os.geteuid():
        raise HubError(f"{directory} belongs to user id {found.st_uid}: run this as that user")
    if stat.S_IMODE(found.st_mode) != 0o700:
        directory.chmod(0o700)


def reachable_path(directory: Path, socket_name: str) -> Path:
    """The directory itself, or the place for a link to it if a URL could not name its socket."""
    path = str(directory / socket_name)
    # libpq reads a comma as the start of the next host.
    if path.isprintable() and "," not in path and len(path.encode()) <= MAX_SOCKET_PATH_BYTES:
        return directory
    # TMPDIR is not used, because it may be too long as well, and may differ between two commands.
    digest = hashlib.sha256(os.fsencode(directory)).hexdigest()[:24]
    return Path(f"/tmp/sor-hub-{os.geteuid()}") / digest


def package_directory(name: str) -> Path:
    """Where a package is installed, found without importing it."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise HubError(f"the package {name} is not installed")
    return Path(spec.origin).parent
