"""Helpers for stored files: naming, locking, checking a version, and replacing one safely against a crash."""

import contextlib
import errno
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypedDict

import msgspec

from distsparse.base.errors import InputError, WriteError

_UNFINISHED = ".unfinished"
_READER_SECONDS = 10.0 if os.name == "nt" else 0.0


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into a message."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(error.errno, f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Write to a temporary file, and rename it to ``path`` once it is complete.

    With ``durable`` the content also survives a power cut, at the cost of waiting for the disk.
    """
    draft = path.with_name(f".{path.name}.{os.getpid()}{_UNFINISHED}")
    with writing(path):
        try:
            with draft.open("wb") as stream:
                yield stream
                if durable:
                    sync_file(stream)
            _replace(draft, path)
            if durable:
                sync_folder(path.parent)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise


def drafts_of(folder: Path, *patterns: str) -> list[Path]:
    """Return the temporary files that ``replacing`` made for matching names. Their writers may still be at work."""
    return [draft for pattern in patterns for draft in folder.glob(f".{pattern}.*{_UNFINISHED}")]


def _replace(draft: Path, path: Path) -> None:
    """Rename the draft to ``path``, and on Windows try again for a while.

    Windows refuses while another program has the file open, as the live view or a virus scanner has for a moment.
    """
    deadline = time.monotonic() + _READER_SECONDS
    while True:
        try:
            draft.replace(path)
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)
        else:
            return


def sync_file(stream: BinaryIO) -> None:
    """Make what has been written to this file survive a power cut."""
    stream.flush()
    _sync(stream.fileno())


def sync_folder(path: Path) -> None:
    """Make a new or renamed file's name survive a power cut. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def _sync(descriptor: int) -> None:
    """Wait for the disk. On macOS ``fsync`` leaves the data in the drive's own cache, and F_FULLFSYNC does not."""
    if os.name == "posix":
        import fcntl

        if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            try:
                fcntl.fcntl(descriptor, full_sync)
            except OSError as error:
                # Network file systems lack it. Any other error is a failed write, which ``fsync`` may not report again.
                if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY):
                    raise
            else:
                return
    os.fsync(descriptor)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents where they are missing, so that they survive a power cut.

    A file that was synced is lost all the same if the name of any folder above it is not on disk yet.
    """
    missing = [folder for folder in (path.absolute(), *path.absolute().parents) if not folder.exists()]
    path.mkdir(mode, parents=True, exist_ok=True)
    for folder in missing:
        sync_folder(folder.parent)


def lock_folder(path: Path) -> int | None:
    """Lock a folder against this host's other processes, or raise BlockingIOError if one of them has locked it.

    Return a descriptor that holds the lock until it is closed or the process ends, or None where there are no locks.
    """
    return _lock(path, os.O_RDONLY)


def lock_file(path: Path, create: bool) -> int | None:
    """Lock a file as ``lock_folder`` does a folder, but also against other hosts. Return None if it is missing.

    An NFS client passes a lock on to its server only for a regular file, and an exclusive one only if that is open
    for writing. The file must never be removed, since two processes could then lock two files of one name.
    """
    return _lock(path, os.O_RDWR | (os.O_CREAT if create else 0))


def _lock(path: Path, flags: int) -> int | None:
    if os.name != "posix":
        return None
    import fcntl

    descriptor = None
    try:
        descriptor = os.open(path, flags, 0o666)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some cluster file systems have no locks
        if descriptor is not None:
            os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise
        return None
    return descriptor


def file_stem(name: str) -> str:
    """Return how the names of a sensor's files start.

    The checksum keeps apart sensors whose names differ only in case or in the characters that are replaced.
    """
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:60]}.{zlib.crc32(name.encode()):08x}"


class NewerFormatError(InputError):
    """The file is sound, but from a later release."""


def check_format(path: Path, json: bytes | str, known: int) -> None:
    """Refuse a JSON text whose ``format`` is not from 1 to ``known``. Raise msgspec's errors if it has none."""
    version = msgspec.json.decode(json, type=_Versioned)["format"]
    if not 1 <= version <= known:
        raise NewerFormatError(f"{path} has format {version}, and this distsparse reads format {known}; upgrade it")


class _Versioned(TypedDict):
    format: int


def natural_order(name: str) -> list[str | int]:
    """Return a key for sorting names, by which sensor-2 comes before sensor-10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]
