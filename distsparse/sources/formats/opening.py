"""Opening a source's bytes, and what the reader of any format is given."""

import io
import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distsparse.base.errors import LineError
from distsparse.sources.formats.options import TextFormat


@dataclass(frozen=True)
class OpenedSource:
    """The one argument of every reader's constructor. The reader must close ``stream``."""

    path: Path
    stream: io.BufferedReader
    label: str  # the source's name in messages
    live: bool  # whether it is a pipe, on which a read may wait for the writer
    text: TextFormat
    wanted: Sequence[str]  # column names that the user gave, which help to find the header
    notify: Callable[[str], None]  # shows the user a notice
    wants_no_others: bool = False  # the model can have no column beside ``wanted``
    layouts: list[Any] = field(default_factory=list)  # the layouts of the earlier text files in the same folder
    first_byte: int = 0  # This is above 0 if a shell has read part of standard input.
    skip: Callable[[LineError], None] | None = None  # If given, this takes a bad line's error, and the reader goes on.

    def share_read(self) -> float:
        size = os.fstat(self.stream.fileno()).st_size - self.first_byte
        return (self.stream.tell() - self.first_byte) / max(size, 1)


def open_path(path: Path) -> io.BufferedReader:
    """Open a path for reading.

    Unlike with ``path.open``, a regular file gives the same bytes each time, even as /dev/stdin.
    """
    return _buffered(path.open("rb", buffering=0))


def open_standard_input() -> io.BufferedReader:
    """Open standard input. If it is redirected from a file, each call reads from where the shell left that file."""
    return _buffered(os.fdopen(os.dup(0), "rb", buffering=0))


def open_again(source: OpenedSource) -> io.BufferedReader:
    """Return a second stream of a regular file, which reads it from its start."""
    return _buffered(os.fdopen(os.dup(source.stream.fileno()), "rb", buffering=0))


def _buffered(file: io.FileIO) -> io.BufferedReader:
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode) and file.seekable():
        return io.BufferedReader(_PrivateOffsetFile(file))
    return io.BufferedReader(file)


def _read_at(descriptor: int, size: int, offset: int) -> bytes:
    if hasattr(os, "pread"):
        return os.pread(descriptor, size, offset)
    before = os.lseek(descriptor, 0, os.SEEK_CUR)  # Windows has no pread
    try:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)
    finally:
        os.lseek(descriptor, before, os.SEEK_SET)


class _PrivateOffsetFile(io.RawIOBase):
    """A stream that reads a regular file from its descriptor's offset on, and never moves that offset.

    All duplicates of a descriptor share one offset, and on macOS opening /dev/stdin or /dev/fd/N makes a duplicate.
    Ordinary reads would therefore leave nothing for a sensor that opens its source again. Seeking to byte 0 would be
    wrong too, because a shell may have read past a title on purpose.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._offset = file.tell()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = _read_at(self.fileno(), len(buffer), self._offset)
        buffer[: len(data)] = data
        self._offset += len(data)
        return len(data)

    def tell(self) -> int:
        return self._offset

    def fileno(self) -> int:
        return self._file.fileno()

    def close(self) -> None:
        self._file.close()
        super().close()
