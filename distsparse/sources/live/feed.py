"""A live source being read into its journal, by a thread that goes on whatever becomes of the run."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from distsparse.base.errors import WriteError
from distsparse.sources.live.journal import Addition, Journal

_RETRY_SECONDS, _SECONDS_BEFORE_WARNING, _CLOSING_SECONDS = 0.05, 3.0, 2.0


class Notices(Protocol):
    """Safe from any thread."""

    def warn(self, text: str) -> None: ...

    def inform(self, text: str) -> None: ...


class Feed:
    has_messages = False  # each line is a JSON object that stands alone, so a bad one need not end the run
    _meanwhile = ""  # what becomes of rows while the journal takes none

    def __init__(self, label: str, journal: Journal, notices: Notices) -> None:
        self.label, self.journal, self.notices = label, journal, notices
        self.ended = False
        self.failure: Exception | None = None  # why it has ended, if the stream has not
        self._changed, self._stopping = threading.Condition(), threading.Event()
        self._thread: threading.Thread | None = None
        self._has_opened = False

    def start(self) -> None:
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def wait(self, is_over: Callable[[], bool], timeout: float) -> None:
        """Sleep until this holds, which is asked whenever the journal has grown."""
        with self._changed:
            self._changed.wait_for(lambda: self.ended or is_over(), timeout)

    def close(self, remove: bool = False) -> None:
        """Rows that have already arrived are journaled first. With ``remove``, nothing is to be resumed."""
        self._stopping.set()
        if self._thread is not None and self._has_opened:  # opening a named pipe waits for a writer
            self._thread.join(_CLOSING_SECONDS)
        self.journal.close(remove)

    def _read(self) -> None:
        """Until the stream ends, or ``_stopping`` is set."""
        raise NotImplementedError

    def _run(self) -> None:
        try:
            self._read()
        except Exception as error:  # raised again once the rows before it are learned
            self.failure = error
        with self._changed:
            self.ended = True
            self._changed.notify_all()

    def _append(self, additions: Sequence[Addition]) -> None:
        """It waits for room, and drops nothing. Only the last rows before an exit may exceed the limit."""
        journal, warn_at = self.journal, time.monotonic() + _SECONDS_BEFORE_WARNING
        while True:
            if not journal.is_full or self._stopping.is_set():
                try:
                    journal.append(additions)
                    break
                except WriteError as error:
                    if self._stopping.is_set():
                        raise
                    cause = str(error)
            else:
                limit = f"{journal.limit / 1e6:g} MB"
                cause = f"its journal has reached the --journal-limit of {limit} (raise it if this lasts)"
            if time.monotonic() > warn_at:
                warn_at = float("inf")
                self.notices.warn(f"{self.label} is not being read: {cause}; meanwhile {self._meanwhile}")
            self._stopping.wait(_RETRY_SECONDS)
        with self._changed:
            self._changed.notify_all()
