"""A live source's lines on disk, from their arrival until a checkpoint holds them.

A journal is a folder. Its entries go into *segments*, which are files named by the number of their first line, so that
trimming only has to remove files. One thread appends, and another reads and trims.

A journal can only be trimmed after a checkpoint, so it must never take the room that this needs. It leaves a good part
of the disk free, and takes no line unless its *reserve* holds that room.
"""

import contextlib
import os
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from distsparse.base.errors import InputError, WriteError
from distsparse.base.files import lock_folder, make_folder, replacing, sync_file, sync_folder, writing
from distsparse.sources.live import reserve
from distsparse.sources.live.entries import (
    CUT,
    TITLE,
    UNFINISHED_FOLLOWS,
    Entry,
    entries_in,
    lines_after_last_entry,
    read_entries,
)

TAGS_KEPT = 4096
_SEGMENTS = 16  # A full journal has at least about this many segments.
_LONGEST_SEGMENT = 4 << 20  # bytes
_FIRST_SEGMENT = 64 << 10  # Segments start this long and grow with the journal, so that any part can be trimmed.
_LEAST_CAPACITY, _MOST_LEFT_FREE = 64 << 10, 100 * 10**6  # bytes
_TAG_BYTES = len(Entry(0, 0, 0, 0, 0, b"").encoded())
_LAST_READ = 68 << 10  # A pipe holds about so many bytes. A read of them may be waiting when the sensor exits.
_WORTH_TRIMMING = 4 << 10  # A last segment of fewer bytes is not ended just so that it can be removed.
_LOCK_SECONDS = 5.0  # An earlier process of this sensor gets this long to exit.


class Addition(NamedTuple):
    """Lines to append to a journal, which makes an ``Entry`` of them by adding their numbers and the time."""

    text: bytes
    tag: int = 0
    flags: int = 0
    lost_before: int = 0  # how many lines are known to be missing before these


class Head(NamedTuple):
    """The first lines of a stream, which show its columns. They outlast trimming."""

    start: int  # the number of the stream's first line
    first_row: int  # the number of the line with its first row
    text: bytes


@dataclass
class _Segment:
    first: int
    length: int  # only so much of the file is safely on disk


class Journal:
    def __init__(self, folder: Path, limit: int, durable: bool = True, now: Callable[[], float] = time.time) -> None:
        """Open or make a journal of at most ``limit`` bytes. Unless it is ``durable``, closing removes it."""
        self.folder, self.limit, self.durable, self._now = folder, limit, durable, now
        self.id = folder.stem.rpartition(".")[2]
        # ``_appending`` is held while the disk is waited for, and ``_mutex`` only for a moment.
        self._appending, self._mutex = threading.RLock(), threading.Lock()
        self._last_flags = 0
        self.failure: WriteError | None = None  # Appending has failed with this, and has not succeeded since.
        self._checkpoint_bytes = 0
        self.bytes_for_others = 0  # Another process needs so many bytes of this disk for its checkpoint.
        self._is_lending = False  # The reserve's room has been given up for a moment.
        self._owed: list[Addition] = []  # These go before the next addition.
        self._appending_since: int | None = None
        with writing(folder):
            self._made = [parent for parent in folder.absolute().parents if not parent.exists()]
            make_folder(folder, 0o777 if durable else 0o700)
            self._lock = self._take_lock()
            paths = sorted(path for path in folder.glob("*.log") if path.stem.isdecimal())
            self._segments = [_Segment(int(path.stem), path.stat().st_size) for path in paths]
            self.heads = [_read_head(path) for path in sorted(folder.glob("*.head"))]
            self._tags = deque(self._stored_tags(), maxlen=TAGS_KEPT)
            last = self._last_entry()
        self.end = self.end_at_opening = max(last.end if last else 1, self._segments[-1].first if paths else 1)
        self._wants_new_segment = True  # The last segment may end in an entry that was cut short.
        # The earlier process may have read the start of one more line, which is now lost.
        if last is not None and last.flags & UNFINISHED_FOLLOWS:
            self._owed = [Addition(b"", flags=CUT, lost_before=1)]
            with contextlib.suppress(WriteError):  # The lines that are there can be learned also on a full disk.
                self._append([])

    @property
    def size(self) -> int:
        return sum(segment.length for segment in list(self._segments))

    @property
    def capacity(self) -> int:
        """The limit, or less on a small disk. There the journal leaves as much free as it holds, up to 100 MB."""
        room = self.size + reserve.free_bytes(self.folder) - self._checkpoint_bytes - self.bytes_for_others
        return min(self.limit, max(room // 2, room - _MOST_LEFT_FREE, _LEAST_CAPACITY))

    @property
    def is_full(self) -> bool:
        """Return whether the journal has reached its capacity.

        It never has while most of it is the oldest segment, so two long reads may exceed that. That segment may
        end with a row whose interval is still open, and cannot be trimmed until more has been read.
        """
        lengths = [segment.length for segment in list(self._segments)]
        return min(sum(lengths), 2 * sum(lengths[1:])) >= self.capacity

    @property
    def tags(self) -> list[int]:
        """Return the tags of the last few thousand entries that have one, oldest first."""
        with self._mutex:
            return [entry.tag for entry in self._tags]

    def now(self) -> int:
        return int(self._now() * 1e6)

    def complete_until(self) -> int:
        """Return a time such that all lines that arrived before it can be read."""
        with self._mutex:
            return self._appending_since or self.now()

    def append(self, additions: Sequence[Addition]) -> None:
        """Write these lines to disk, and in a durable journal wait until they would survive a power cut.

        If this raises WriteError, none of them has been taken.
        """
        with self._appending:
            try:
                self._hold_reserve()
                self._append(additions)
            except WriteError as error:
                self.failure = self.failure or error
                raise
            self.failure = None

    def keep_room(self, checkpoint_bytes: int) -> None:
        """Leave so many bytes of the disk for a checkpoint from now on."""
        with self._appending, contextlib.suppress(WriteError):  # The next append meets that failure again.
            self._checkpoint_bytes = checkpoint_bytes
            self._hold_reserve()

    def using_reserve(self, write: Callable[[], None]) -> None:
        """Call ``write``. If it lacks room, call it again with the reserve's, while no other thread can append."""
        try:
            write()
        except WriteError as error:
            if not error.lacks_room:
                raise
            with self._lending():
                write()

    def keep_head(self, head: Head) -> None:
        def write() -> None:
            with replacing(self.folder / f"{head.start:016d}.head", durable=True) as stream:
                stream.write(TITLE + entry.encoded())

        entry = Entry(head.start, head.text.count(b"\n"), 0, head.first_row, 0, head.text)
        if self.durable:
            self.using_reserve(write)
        self.heads.append(head)

    def is_worth_trimming(self, before: int) -> bool:
        """Return whether the journal is filling up, and trimming it to this line would free a good part of it."""
        with self._mutex:
            freed = sum(segment.length for segment in self._before(before))
            frees_all = before >= self.end and self._may_end_last_segment(before)
        if self.failure is not None:
            return freed > 0 or frees_all
        if not freed or 2 * self.size < (capacity := self.capacity):
            return False
        return 8 * freed >= capacity or self.is_full

    def trim(self, before: int) -> None:
        """Remove the segments that hold only lines before this one. If this raises WriteError, some of them stay."""
        # Removing those without any of the last tags takes no write, and so makes room even without a reserve.
        with self._mutex:
            untagged = self._before(min(before, self._tags[0].first) if self._tags else before)
        self._remove(untagged)
        self.using_reserve(lambda: self._trim(before))

    def read(self, first: int, offset: int) -> tuple[int, int, list[Entry]]:
        """Read on from this offset in the segment that holds line ``first``.

        Return the segment's first line and the offset to go on from, and the entries that were read.
        """
        with self._mutex:
            segments = [(segment, segment.length) for segment in self._segments]
        at = max((k for k, (segment, _) in enumerate(segments) if segment.first <= first), default=0)
        for segment, length in segments[at:]:
            start = offset if segment.first == first else 0
            if start < length:
                # The lines of a segment that cannot be read are lost.
                with contextlib.suppress(OSError), self._path(segment).open("rb") as stream:
                    stream.seek(start)
                    return segment.first, length, list(entries_in(stream.read(length - start)))
        return first, offset, []

    def rename(self, folder: Path) -> None:
        with self._appending, writing(folder):
            self.folder = self.folder.rename(folder)
            sync_folder(folder.parent)

    def close(self, remove: bool = False) -> None:
        reserve.release(self._reserve)
        if remove or not self.durable:
            shutil.rmtree(self.folder, ignore_errors=True)
            for parent in self._made:
                with contextlib.suppress(OSError):  # A folder that is not empty stays.
                    parent.rmdir()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    @property
    def _reserve(self) -> Path:
        return self.folder / "reserve"

    def _hold_reserve(self) -> None:
        if self.durable and not self._is_lending:
            reserve.hold(self._reserve, self._checkpoint_bytes + max(_LAST_READ, _TAG_BYTES * (len(self._tags) + 1)))

    @contextlib.contextmanager
    def _lending(self) -> Iterator[None]:
        with self._appending:
            reserve.release(self._reserve)
            self._is_lending = True
            try:
                yield
            finally:
                self._is_lending = False
                self.keep_room(self._checkpoint_bytes)

    def _append(self, additions: Sequence[Addition]) -> None:
        with self._mutex:
            self._appending_since = arrival = self.now()
        try:
            entries = []
            number = self.end
            for text, tag, flags, lost_before in (*self._owed, *additions):
                entries.append(Entry(number + lost_before, text.count(b"\n"), arrival, tag, flags, text))
                number = entries[-1].end
            self._write(entries)
            self._owed = []
            self._last_flags = entries[-1].flags
        finally:
            self._appending_since = None

    def _may_end_last_segment(self, before: int) -> bool:
        return any(last.first < before and last.length >= _WORTH_TRIMMING for last in self._segments[-1:])

    def _trim(self, before: int) -> None:
        with self._appending:
            if self._may_end_last_segment(before):
                self._wants_new_segment = True
                if before >= self.end:  # The last segment can go too, once another follows it.
                    self._append([Addition(b"", flags=self._last_flags & UNFINISHED_FOLLOWS)])
        with self._mutex:
            gone = self._before(before)
            tags = list(self._tags)
        if gone and tags and self.durable:
            with replacing(self.folder / "tags", durable=True) as stream:
                stream.write(TITLE + b"".join(entry.encoded() for entry in tags))
        self._remove(gone)

    def _remove(self, oldest: list[_Segment]) -> None:
        with self._mutex:
            del self._segments[: len(oldest)]
        for segment in oldest:
            with contextlib.suppress(OSError):
                self._path(segment).unlink()

    def _take_lock(self) -> int | None:
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                return lock_folder(self.folder)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(f"another process is writing to {self.folder}; stop it first") from None
                time.sleep(0.05)

    def _path(self, segment: _Segment) -> Path:
        return self.folder / f"{segment.first:016d}.log"

    def _before(self, line: int) -> list[_Segment]:
        """Return the segments that hold only lines before this one.

        The last segment is never among them, because its name and entries say which number comes next.
        """
        return [
            one for one, following in zip(self._segments, self._segments[1:], strict=False) if following.first <= line
        ]

    def _last_entry(self) -> Entry | None:
        """Return the last entry on disk, lengthened by any damaged lines after it.

        Those keep their numbers, so that no number comes to mean a second line.
        """
        if not self._segments:
            return None
        segment = self._segments[-1]
        entries = read_entries(self._path(segment))
        last = entries[-1] if entries else Entry(segment.first, 0, 0, 0, 0, b"")
        return last._replace(lines=last.lines + lines_after_last_entry(self._path(segment).read_bytes()))

    def _stored_tags(self) -> Iterable[Entry]:
        found: set[Entry] = set()
        for path in [*map(self._path, reversed(self._segments)), *self.folder.glob("tags")]:
            entries = read_entries(path)
            found.update(_without_text(entry) for entry in entries if entry.tag)
            if len(found) >= TAGS_KEPT or (any(entry.lines for entry in entries) and not found):
                break
        return sorted(found)

    def _write(self, entries: list[Entry]) -> None:
        last = self._segments[-1] if self._segments else None
        longest = min(self.capacity // _SEGMENTS, max(self.size // 4, _FIRST_SEGMENT), _LONGEST_SEGMENT)
        is_long = last is not None and last.length >= longest
        is_new = last is None or (last.first < self.end and (is_long or self._wants_new_segment))
        segment = _Segment(self.end, 0) if last is None or is_new else last
        data = b"".join([b"" if segment.length else TITLE, *(entry.encoded() for entry in entries)])
        with writing(path := self._path(segment)):
            try:
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
                with os.fdopen(descriptor, "wb") as stream:
                    stream.seek(segment.length)  # This overwrites whatever a failed write has left.
                    stream.write(data)
                    stream.truncate()
                    if self.durable:
                        sync_file(stream)
                        if is_new:
                            sync_folder(self.folder)
            except OSError:  # A full disk may have taken a part, which a restart would read as lines.
                with contextlib.suppress(OSError):
                    path.unlink() if is_new else os.truncate(path, segment.length)
                raise
        with self._mutex:
            if is_new:
                self._segments.append(segment)
            segment.length += len(data)
            self.end = entries[-1].end
            self._wants_new_segment = False
            self._tags.extend(_without_text(entry) for entry in entries if entry.tag)


def _without_text(entry: Entry) -> Entry:
    return entry._replace(text=b"")


def _read_head(path: Path) -> Head:
    entries = read_entries(path)
    if not (entries and entries[0].text):
        raise InputError(f"{path} is damaged, so the rows beside it cannot be read; remove its folder to go on without")
    return Head(entries[0].first, entries[0].tag, entries[0].text)


class Cursor:
    """A place in a journal, from which entries are read in order. It starts at the segment that holds a given line."""

    def __init__(self, journal: Journal, line: int) -> None:
        self._journal = journal
        self._place = (line, 0)
        self._entries: deque[Entry] = deque()

    def peek(self) -> Entry | None:
        while not self._entries:
            first, offset, entries = self._journal.read(*self._place)
            if (first, offset) == self._place:
                return None
            self._place = first, offset
            self._entries.extend(entries)
        return self._entries[0]

    def pop(self) -> None:
        self._entries.popleft()
