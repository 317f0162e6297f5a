"""The bytes of a journal's files. docs/formats.md describes them."""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from distsparse.base.files import NewerFormatError

FORMAT = 2  # Format 1 differs only in that no line holds its topic.
TITLE = b"distsparse journal %d\n" % FORMAT  # Each file starts with this line.
# An entry may have these flags.
STARTS_STREAM = 1  # its lines are the first that a process read from a pipe
UNFINISHED_FOLLOWS = 2  # the start of a further line had been read
CUT = 4  # that line is lost, and the next stream may begin with the rest of it

_MARK = b"\xffrec"  # no UTF-8 text holds its first byte
_HEADER = struct.Struct("<4sQIqQBII")  # the mark, an Entry's five numbers, and its text's length and checksum
_CHECKSUM = struct.Struct("<I")  # This is the header's own checksum.


class Entry(NamedTuple):
    """Lines that arrived together. Lines are numbered from 1, and a number that no entry holds is a lost line."""

    first: int
    lines: int
    arrival: int  # microseconds since 1970
    tag: int  # A feed knows a message again by its tag; 0 stands for none.
    flags: int
    text: bytes  # UTF-8, and each line ends with a line feed

    @property
    def end(self) -> int:
        return self.first + self.lines

    def encoded(self) -> bytes:
        header = _HEADER.pack(_MARK, *self[:-1], len(self.text), zlib.crc32(self.text))
        return b"".join([header, _CHECKSUM.pack(zlib.crc32(header)), self.text])


def entries_in(data: bytes) -> Iterator[Entry]:
    """Yield the entries in a file's bytes, and pass over damage.

    An entry with a damaged text is given without lines, at the number after its last.
    """
    at = 0
    while (at := data.find(_MARK, at)) >= 0:
        start = at + _HEADER.size + _CHECKSUM.size
        if (header := _header_at(data, at)) is None:
            at += 1
            continue
        first, lines, arrival, tag, flags, length, checksum = header
        text = data[start : start + length]
        if len(text) == length and zlib.crc32(text) == checksum:
            yield Entry(first, lines, arrival, tag, flags, text)
            at = start + length
        else:
            # A message that was cut short was never acknowledged, so its broker sends it again.
            is_sent_again = tag and len(text) < length
            yield Entry(first if is_sent_again else first + lines, 0, arrival, 0, flags, b"")
            at = start


def lines_after_last_entry(data: bytes) -> int:
    """Estimate how many lines were in entries at the end whose headers are damaged or cut short."""
    start, end = len(data), len(TITLE)
    while (start := data.rfind(_MARK, 0, start)) >= 0:
        if (header := _header_at(data, start)) is not None:
            end = start + _HEADER.size + _CHECKSUM.size + header[-2]
            break
    return data.count(b"\n", end + _HEADER.size + _CHECKSUM.size)


def _header_at(data: bytes, at: int) -> tuple[int, ...] | None:
    """Return the numbers in the header at this offset, or None if it is damaged or cut short."""
    header, checksum = data[at : at + _HEADER.size], data[at + _HEADER.size : at + _HEADER.size + _CHECKSUM.size]
    return _HEADER.unpack(header)[1:] if checksum == _CHECKSUM.pack(zlib.crc32(header)) else None


def read_entries(path: Path) -> list[Entry]:
    return list(entries_in(read_file(path)))


def read_file(path: Path) -> bytes:
    """Return the content of a journal's file, or raise NewerFormatError if its title is a later release's."""
    data = path.read_bytes()
    if (title := re.match(rb"distsparse journal (\d+)\n", data)) and int(title[1]) > FORMAT:
        raise NewerFormatError(
            f"{path} has format {int(title[1])}, and this distsparse reads format {FORMAT}; upgrade it"
        )
    return data
