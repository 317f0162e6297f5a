"""Turning a source's bytes into numbered lines, whatever its compression, encoding and line ends."""

import codecs
import io
import itertools
import re
import zlib
from collections.abc import Callable, Iterator

from distsparse.base.errors import InputError, LineError
from distsparse.sources.formats.damage import CURE
from distsparse.sources.formats.opening import OpenedSource
from distsparse.sources.formats.options import LONGEST_LINE

_READ_SIZE = 1 << 18
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_GZIP = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS  # This asks zlib for a gzip header and checksum.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MATLAB = "a MATLAB file, whose table writematrix can save as text"
_CAMPBELL = "a Campbell logger's binary table, which can be converted to TOA5"
# Files that are given by mistake start with these bytes, and the refusal calls them by these names.
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "an HDF5 file",
    b"PAR1\x15": "a Parquet file, which must be a plain file whose name ends in .parquet",
    b"MATLAB 5.0 MAT": _MATLAB,
    b"MATLAB 7.3 MAT": _MATLAB,
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"CDF\x05": "a NetCDF file",
    b"TDSm": "a TDMS file",
    b'"TOB1"': _CAMPBELL,
    b'"TOB3"': _CAMPBELL,
    b"SQLite format 3": "an SQLite database",
    b"ARROW1": "an Arrow or Feather file",
    b"%PDF-": "a PDF document",
    b"RDX3\n": "an R data file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"7z\xbc\xaf": "a 7z archive",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"\x93NUMPY": "a NumPy array, which must be a plain file whose name ends in .npy",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as Windows-1252, the likeliest alternative. This is a codec's error handler."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("distsparse-cp1252", _as_windows_1252)


class LineReader:
    """A stream that is read line by line, with the lines counted for error messages.

    ``buffer[offset:]`` holds the unread whole lines as UTF-8, each ended by a line feed, and the first of them is
    line ``number``. The three are public because the compiled scanner reads straight from the buffer.
    """

    def __init__(
        self, stream: io.BufferedReader, label: str, encoding: str | None, longest: int = LONGEST_LINE
    ) -> None:
        self.label, self.where = label, f"{label}, line"
        self.buffer = b""
        self.offset = 0
        self.number = 1
        self._pieces = _with_line_feeds(_decoded(stream, encoding))
        self._unfinished: list[bytes] = []  # the start of a line whose end has not been read yet
        self._longest = longest
        self._tell_of_damage: Callable[[str], None] | None = None  # This is set only under --skip-damaged.

    @classmethod
    def of(cls, source: OpenedSource, stream: io.BufferedReader, notify: Callable[[str], None]) -> "LineReader":
        """Return the lines of one of a source's streams, read as the user has said."""
        lines = cls(stream, source.label, source.text.encoding)
        if source.text.skip_damaged:
            lines.forgive_damage(notify)
        return lines

    def forgive_damage(self, notify: Callable[[str], None]) -> None:
        """Read on where a power cut has left zero bytes, or has cut gzip data short, and ``notify`` the user.

        Zero bytes before a line's text are dropped. Any others stay in their line, which the caller must refuse.
        """
        self._tell_of_damage = notify

    @property
    def has_line(self) -> bool:
        """Return whether the buffer holds an unread line, so that ``next`` will not wait for the stream."""
        return self.offset < len(self.buffer)

    @property
    def has_unfinished(self) -> bool:
        """Return whether the start of a further line, beyond the buffer, has been read."""
        return any(self._unfinished)

    def fill(self) -> bool:
        """Read until the buffer holds an unread line. Return False at the end of the stream."""
        length = sum(map(len, self._unfinished))
        while not self.has_line:
            piece = self._next_piece()
            if piece is None:
                if not length:
                    return False
                piece = b"\n"  # the last line had no line end
            whole, line_feed, rest = piece.rpartition(b"\n")
            length += piece.index(b"\n") if line_feed else len(piece)
            if length > self._longest:
                raise self.error(self.number, f"the line is longer than the limit of {self._longest >> 20} MiB")
            if line_feed:
                self.buffer = b"".join([*self._unfinished, whole, line_feed])
                self.offset = 0
                self._unfinished.clear()
            self._unfinished.append(rest)
        return True

    def next(self) -> str | None:
        """Return the next line without its line end, or None at the end of the stream."""
        if not self.fill():
            return None
        end = self.buffer.index(b"\n", self.offset)
        line = self.buffer[self.offset : end].decode()
        if "\0" in line:
            if self._tell_of_damage is None:
                raise self.zeros_error(self.number)
            if (rest := line.lstrip("\0")) and "\0" not in rest:
                line = rest
                self._tell_of_damage(f"{self.where} {self.number}: zero bytes before this row are passed over")
        self.offset, self.number = end + 1, self.number + 1
        # Joined files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
        return line.strip("\ufeff\x1a")

    def take_all(self) -> bytes:
        """Return all of the buffer's unread lines, and count them as read."""
        text = self.buffer[self.offset :]
        self.offset = len(self.buffer)
        self.number += text.count(b"\n")
        return text

    def put_back(self, lines: list[str]) -> None:
        """Undo the last ``len(lines)`` calls of ``next``."""
        self.buffer = "".join(line + "\n" for line in lines).encode() + self.buffer[self.offset :]
        self.offset = 0
        self.number -= len(lines)

    def error(self, number: int, cause: str) -> LineError:
        return LineError(self.where, number, cause)

    def zeros_error(self, number: int) -> LineError:
        cause = "so this is a binary file and not text" if number == 1 else f"so this is damaged; {CURE}"
        return self.error(number, f"there are NUL bytes, {cause}")

    def _next_piece(self) -> bytes | None:
        try:
            piece = next(self._pieces, None)
        except EOFError as error:
            cause = f"the gzip data are damaged or cut short ({error})"
            if self._tell_of_damage is None:
                raise self.error(self.number, f"{cause}; {CURE}") from None
            self._tell_of_damage(f"{self.where} {self.number}: {cause}, so the file ends here")
            return b"\0\n" if self.has_unfinished else None  # The zero marks the cut line as damaged.
        except zlib.error as error:
            raise self.error(self.number, f"the gzip data are damaged or cut short ({error})") from None
        except UnicodeError as error:
            cause = f"from about here the text cannot be decoded ({error}); name its code page with --encoding"
            raise self.error(self.number, cause) from None
        except OSError as error:
            raise self.error(self.number, f"reading failed: {error.strerror}") from None
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        # A logger that reserves its file's space may leave more zeros than a line can hold.
        return re.sub(b"\0+", b"\0", piece) if self._tell_of_damage and piece and b"\0" in piece else piece


def _decoded(stream: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    """Yield the stream's text in pieces of any length, decompressed if it is gzip."""
    pieces: Iterator[bytes] = iter(lambda: stream.read1(_READ_SIZE), b"")  # read1 does not wait for a pipe to fill
    if stream.peek(2).startswith(_GZIP):
        pieces = _unzipped(pieces)
    start = b""
    for piece in pieces:  # four bytes show the encoding, but a pipe's short first line must not wait for more
        start += piece
        if len(start) >= 4 or start.endswith(b"\n"):
            break
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"this is {kind}; sources are delimited text, JSON Lines, gzip, .parquet or .npy")
    decoder = _decoder(start, encoding)
    for piece in itertools.chain([start], pieces):
        yield decoder.decode(piece)
    yield decoder.decode(b"", final=True)


def _unzipped(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Decompress each piece as it comes. Python's GzipFile would hold a pipe's rows back until its buffer is full."""
    member = None
    for piece in pieces:
        has_more = True
        while has_more:
            if member is None:
                if not (piece := piece.lstrip(b"\0")):  # members may be padded
                    break
                member = zlib.decompressobj(_GZIP_WINDOW)
            if text := member.decompress(piece, _READ_SIZE):
                yield text
            if member.eof:
                piece = member.unused_data
                member = None
            else:
                piece = member.unconsumed_tail
                has_more = len(text) == _READ_SIZE
    if member is not None:
        raise EOFError("they end before their end marker")


def _decoder(start: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    """Return a decoder for a stream that begins with ``start``. A byte-order mark overrides the user's ``encoding``."""
    if start.startswith(codecs.BOM_UTF8):
        encoding = None
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), encoding)
    if encoding is None:  # UTF-16 without a mark has a NUL beside each digit
        even, odd = start[:400:2].count(0), start[1:400:2].count(0)
        if max(even, odd) > len(start[:400]) / 4 and min(even, odd) < max(even, odd) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None:
        return codecs.getincrementaldecoder("utf-8-sig")("distsparse-cp1252")
    return codecs.getincrementaldecoder(encoding)()


def _with_line_feeds(pieces: Iterator[str]) -> Iterator[bytes]:
    """Yield the pieces as UTF-8, with CR LF and a lone CR turned into LF.

    A CR ends its line at once, so that a live row does not wait for the next byte. If the next piece then starts
    with LF, that LF is dropped.
    """
    after_return = False
    for text in filter(None, pieces):
        piece = text.encode(errors="replace")
        if after_return:
            piece = piece.removeprefix(b"\n")
        after_return = text.endswith("\r")
        if b"\r" in piece:  # Deleting one byte is ten times as quick as replacing two.
            piece = _LONE_RETURN.sub(b"\n", piece).replace(b"\r", b"")
        yield piece
