"""A live source being read into its journal, by a thread that goes on whatever becomes of the run."""

import threading
import time
from collections.abc import Sequence
from typing import Protocol

from distsparse.base.errors import WriteError
from distsparse.sources.live.journal import Addition, Journal

_RETRY_SECONDS, _SECONDS_BEFORE_WARNING, _CLOSING_SECONDS = 0.05, 3.0, 2.0


class Notices(Protocol):
    """What a feed's thread tells the sensor. Any thread may call these methods."""

    def warn(self, text: str) -> None: ...

    def inform(self, text: str) -> None: ...

    def wake(self) -> None:
        """Say that the journal has grown, or that the feed has ended."""


class Feed:
    has_messages = False  # each line is a JSON object that stands alone, so a bad one need not end the run
    _meanwhile = ""  # what becomes of rows while the journal takes none

    def __init__(self, label: str, journal: Journal, notices: Notices) -> None:
        self.label, self.journal, self.notices = label, journal, notices
        self.ended = False
        self.is_away = False  # The other end cannot be reached at present. A notice follows each change.
        self.repeats = 0  # This process has dropped so many messages that came a second time.
        self.reported_repeats = 0  # The sensor has told a coordinator of so many of them.
        self.failure: Exception | None = None  # It says why the feed has ended before its stream did.
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._has_opened = False  # Opening a named pipe waits for a writer, so until then the thread is not awaited.

    def start(self) -> None:
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self, remove: bool = False) -> None:
        """Journal the rows that have already arrived, and stop. ``remove`` also deletes the journal."""
        self._stopping.set()
        if self._thread is not None and self._has_opened:
            self._thread.join(_CLOSING_SECONDS)
        self.journal.close(remove)

    def _read(self) -> None:
        """Fill the journal until the stream ends, or ``_stopping`` is set."""
        raise NotImplementedError

    def _run(self) -> None:
        try:
            self._read()
        except Exception as error:  # It is raised again once the rows before it are learned.
            self.failure = error
        self._end()

    def _end(self) -> None:
        self.ended = True
        self.notices.wake()

    def _append(self, additions: Sequence[Addition]) -> None:
        """Wait for room in the journal, and append. Only the last rows before an exit may exceed its limit."""
        warn_at = time.monotonic() + _SECONDS_BEFORE_WARNING
        while not self._stopping.is_set():
            if (cause := self._try_to_append(additions)) is None:
                return
            if time.monotonic() > warn_at:
                warn_at = float("inf")
                self.notices.warn(f"{self.label} is not being read: {cause}; meanwhile {self._meanwhile}")
            self._stopping.wait(_RETRY_SECONDS)
        self._append_last(additions)

    def _try_to_append(self, additions: Sequence[Addition]) -> str | None:
        """Append if there is room. Otherwise return why there is none."""
        journal, had_failed = self.journal, self.journal.failure is not None
        if journal.is_full:
            if journal.capacity < journal.limit:
                return f"the disk of {journal.folder} is nearly full (make room there if this lasts)"
            return f"its journal has reached the --journal-limit of {journal.limit / 1e6:g} MB (raise it if this lasts)"
        try:
            journal.append(additions)
        except WriteError as error:
            if not had_failed:  # The sensor may be able to make room.
                self.notices.wake()
            return str(error)
        self.notices.wake()
        return None

    def _append_last(self, additions: Sequence[Addition]) -> None:
        """Append rows that have arrived when the sensor exits. If that fails, their broker sends them again."""
        self.journal.append(additions)
