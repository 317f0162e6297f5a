"""A pipe as a source without a journal, for predicting."""

import queue
import threading
import time
from collections.abc import Callable

import numpy as np

from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, Design
from distsparse.sources.formats.reader import Reader, design_chunks
from distsparse.sources.source import Source

_CHUNKS_AHEAD = 8  # when this many are unread, the thread stops reading and the pipe's writer has to wait


class PipeSource(Source):
    """A ``Source`` whose methods never wait longer than their timeout.

    Opening a pipe, reading its header and reading its rows can each block for ever, so a thread does all three
    and passes the chunks on through a queue. An error in that thread is raised again in the caller's.
    """

    live = True

    def __init__(self, label: str, open_reader: Callable[[], Reader]) -> None:
        self.label = label
        self.ended = False
        self._opened = threading.Event()  # This is set once the columns are known, or opening has failed.
        self._columns: list[Column] | None = None
        self._failure: Exception | None = None
        self._design: queue.Queue[tuple[Design, bool]] = queue.Queue()  # the thread waits here for ``start``
        self._chunks: queue.Queue[Chunk | None] = queue.Queue(_CHUNKS_AHEAD)  # None marks the end
        threading.Thread(target=self._read, args=(open_reader,), daemon=True).start()

    def columns(self, timeout: float) -> list[Column] | None:
        if self._opened.wait(timeout) and self._columns is None and self._failure:
            raise self._failure
        return self._columns

    def start(self, design: Design, needs_target: bool = True) -> None:
        self._design.put((design, needs_target))

    def next_chunk(self, timeout: float) -> Chunk | None:
        if self.ended:
            return None
        try:
            chunk = self._chunks.get(timeout=timeout)
        except queue.Empty:
            return None
        self.ended = chunk is None
        if self.ended and self._failure:
            raise self._failure
        return chunk

    def passed(self) -> int | None:
        now = time.time_ns() // 1000
        return now if self._chunks.empty() else None

    def expected_rows(self) -> int | None:
        return 0 if self.ended else None

    def close(self) -> None:
        """Do nothing: the thread may be blocked on the pipe, so it is left to end with the process."""

    def _read(self, open_reader: Callable[[], Reader]) -> None:
        try:
            reader = open_reader()
            try:
                self._columns = reader.columns
                self._opened.set()
                for chunk in design_chunks(reader, self.label, *self._design.get()):
                    arrival = np.full(len(chunk.values), time.time_ns() // 1000)
                    self._chunks.put(chunk._replace(stamps=arrival))
            finally:
                reader.close()
        except Exception as error:  # ``columns`` or ``next_chunk`` raises it again.
            self._failure = error
        self._opened.set()
        self._chunks.put(None)
