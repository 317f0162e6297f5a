"""The bytes of a journal's files. docs/formats.md describes them."""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from distsparse.base.files import NewerFormatError

FORMAT = 1
TITLE = b"distsparse journal %d\n" % FORMAT  # the start of each file
# A record's flags.
STARTS_STREAM = 1  # its lines are the first that a process read from a pipe
UNFINISHED_FOLLOWS = 2  # the start of a further line had been read

_MARK = b"\xffrec"  # no UTF-8 text holds its first byte
_HEADER = struct.Struct("<4sQIqQBII")  # the mark, a Record's five numbers, and its text's length and checksum
_CHECKSUM = struct.Struct("<I")  # of the header


class Record(NamedTuple):
    """Lines that arrived together. Lines are numbered from 1, and a number that no record holds is a lost line."""

    first: int
    lines: int
    arrival: int  # microseconds since 1970
    tag: int  # what a feed knows a message by; 0 for none
    flags: int
    text: bytes  # UTF-8, and each line ends with a line feed

    @property
    def end(self) -> int:
        return self.first + self.lines

    def encoded(self) -> bytes:
        header = _HEADER.pack(_MARK, *self[:-1], len(self.text), zlib.crc32(self.text))
        return b"".join([header, _CHECKSUM.pack(zlib.crc32(header)), self.text])


def records_in(data: bytes) -> Iterator[Record]:
    """Damage is passed over. A record with a damaged text is given without lines, at the number after its last."""
    at = 0
    while 0 <= (at := data.find(_MARK, at)) <= len(data) - _HEADER.size - _CHECKSUM.size:
        start = at + _HEADER.size + _CHECKSUM.size
        if (zlib.crc32(data[at : at + _HEADER.size]),) != _CHECKSUM.unpack_from(data, at + _HEADER.size):
            at += 1
            continue
        _, first, lines, arrival, tag, flags, length, checksum = _HEADER.unpack_from(data, at)
        text = data[start : start + length]
        if len(text) == length and zlib.crc32(text) == checksum:
            yield Record(first, lines, arrival, tag, flags, text)
            at = start + length
        else:
            # A message that was cut short was never acknowledged, so its broker sends it again.
            is_sent_again = tag and len(text) < length
            yield Record(first if is_sent_again else first + lines, 0, arrival, 0, flags, b"")
            at = start


def read_records(path: Path) -> list[Record]:
    data = path.read_bytes()
    if (title := re.match(rb"distsparse journal (\d+)\n", data)) and int(title[1]) > FORMAT:
        raise NewerFormatError(
            f"{path} has format {int(title[1])}, and this distsparse reads format {FORMAT}; upgrade it"
        )
    return list(records_in(data))
