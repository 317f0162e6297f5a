"""Room on a disk that is held back for the writes that must not fail: a checkpoint, and trimming a journal.

The room is held by a file, since a quota does not show in the free space, and other programs may take what is free.
"""

import contextlib
import errno
import os
import shutil
import sys
from pathlib import Path
from typing import BinaryIO

from distsparse.base.errors import NO_ROOM, WriteError
from distsparse.base.files import sync_file

_STEP = 16 << 10  # The file grows by multiples of so many bytes, so that it seldom has to.
_BYTES_AT_ONCE = 1 << 20


def free_bytes(folder: Path) -> int:
    """Return the free space on a folder's disk. A file system that does not tell counts as having any amount."""
    with contextlib.suppress(OSError):
        if (usage := shutil.disk_usage(folder)).total:
            return usage.free
    return sys.maxsize


def hold(path: Path, size: int) -> None:
    """Make the file at ``path`` take at least ``size`` bytes of its disk, or leave it as it is and raise WriteError."""
    held = 0
    with contextlib.suppress(OSError):
        held = path.stat().st_size
    if held >= size:
        return
    more = -(-size // _STEP) * _STEP - held
    try:
        if free_bytes(path.parent) < more:  # Trying would fill the disk for a moment, and make other writes fail.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with path.open("ab") as stream:
            _allocate(stream, held, more)
            sync_file(stream)  # NFS reports a lack of room only now.
    except OSError as error:
        with contextlib.suppress(OSError):
            os.truncate(path, held)
        raise WriteError(error.errno, f"cannot keep room for a checkpoint in {path}: {error.strerror}") from None


def release(path: Path) -> None:
    """Give the room that this file holds back to the disk."""
    with contextlib.suppress(OSError):
        path.unlink()


def _allocate(stream: BinaryIO, start: int, size: int) -> None:
    if sys.platform == "linux":
        try:
            os.posix_fallocate(stream.fileno(), start, size)
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
        else:
            return
    for done in range(0, size, _BYTES_AT_ONCE):  # Zeros would take no room on a file system that compresses.
        stream.write(os.urandom(min(_BYTES_AT_ONCE, size - done)))
