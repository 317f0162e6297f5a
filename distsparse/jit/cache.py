"""The folder in which machine code is kept from one process to the next.

Whoever can write this code can run anything as the user who loads it. So the folder is private, and a file is
passed over unless it belongs to this user and nobody else may write it. Windows has no such modes, and there the
folder has the access rights of the one that it lies in.
"""

import contextlib
import hashlib
import logging
import os
import stat
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from distsparse.base.errors import COMPILING
from distsparse.base.files import replacing

_LOCK_SECONDS = 600  # past this, compile rather than wait for a process that may be stopped
_CHECKSUM_SIZE = hashlib.sha256().digest_size
# Opening a file must not follow a link to another one, nor wait for the writer of a named pipe.
_CAREFULLY = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)

_log = logging.getLogger(__name__)


class CodeCache:
    """This user's stored machine code. Making one makes the folder. If there can be none, nothing is stored."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._obstacle = ""
        try:
            self._folder = _private_folder()
        except OSError as error:
            self._obstacle = f"{error.filename}: {error.strerror}" if error.filename else str(error)

    def notice(self) -> str:
        """Return what to tell the user before compiling, with the cause and the cure if the code cannot be kept."""
        obstacle = self._obstacle
        if self._folder is not None and not os.access(self._folder, os.W_OK):
            obstacle = f"{self._folder} cannot be written"
        if not obstacle:
            return COMPILING
        return (
            f"compiling for this machine, which takes some seconds at each start because the code cannot be kept "
            f"({obstacle}); set NUMBA_CACHE_DIR to a folder that this user can write"
        )

    def read(self, symbol: str) -> bytes | None:
        """Return the code of ``symbol``, or None if its file is missing, damaged or open to another user."""
        if self._folder is None:
            return None
        path = self._folder / f"{symbol}.code"
        try:
            with open(path, "rb", opener=lambda name, flags: os.open(name, flags | _CAREFULLY)) as stream:
                status = os.fstat(stream.fileno())  # The name could be given to another file, but this one stays open.
                if not stat.S_ISREG(status.st_mode) or not _only_we_can_write(status):
                    _log.info("passed over %s, which another user could have written", path)
                    return None
                checksum, code = stream.read(_CHECKSUM_SIZE), stream.read()
        except OSError:
            return None
        return code if checksum == _checksum(symbol, code) else None

    def write(self, symbol: str, code: bytes) -> None:
        """Store the code of ``symbol``. A full or read-only disk only costs the next process time."""
        if self._folder is not None:
            with contextlib.suppress(OSError), replacing(self._folder / f"{symbol}.code") as stream:
                if os.name == "posix":
                    os.fchmod(stream.fileno(), 0o600)
                stream.write(_checksum(symbol, code) + code)

    @contextlib.contextmanager
    def lock(self, name: str) -> Iterator[None]:
        """Wait until no other process is compiling the entry point of this name, and keep the others waiting."""
        import filelock

        with contextlib.ExitStack() as stack:
            if self._folder is not None:
                # Some cluster file systems have no locks. Compiling twice is only slow.
                with contextlib.suppress(OSError, NotImplementedError):
                    path = self._folder / f"{name}.lock"
                    stack.enter_context(filelock.FileLock(path, timeout=_LOCK_SECONDS, mode=0o600))
            yield


def _checksum(symbol: str, code: bytes) -> bytes:
    """Return a digest that also covers the symbol, so that a file is of no use under another file's name."""
    return hashlib.sha256(symbol.encode() + code).digest()


def _private_folder() -> Path:
    """Return the cache's folder, after making it and closing it to other users. Raise OSError if that fails."""
    folder = _usual_folder()
    if os.name != "posix":
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    # Several users may share one NUMBA_CACHE_DIR, in which the first of them has taken the usual name.
    for candidate in (folder, folder.with_name(f"{folder.name}-{os.geteuid()}")):
        candidate.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = candidate.stat()
        if status.st_uid == os.geteuid() and candidate.lstat().st_uid in (0, os.geteuid()):
            if status.st_mode & 0o077:
                with contextlib.suppress(OSError):  # A folder on a read-only disk may be safe as it is.
                    candidate.chmod(0o700)
            if _only_we_can_write(candidate.stat()):
                return candidate
    raise OSError(f"another user can write to {folder}")


def _usual_folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "distsparse"
    # Without a home folder, newer releases of platformdirs raise, and older ones return a path that starts with "~".
    with contextlib.suppress(RuntimeError):
        if (folder := platformdirs.user_cache_path("distsparse")).is_absolute():
            return folder
    raise OSError("this user has no home folder")


def _only_we_can_write(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
