"""Lines that cannot be read, as a power cut leaves them, and skipping them under --skip-damaged."""

from collections.abc import Callable

from distsparse.base.errors import LineError

CURE = "if a power cut has damaged the line, pass --skip-damaged"
_MOST_TOLD = 5  # At most this many skipped lines of a source get a warning each.


class SkippedLines:
    """A count of one source's skipped lines, which tells the user of the first few."""

    def __init__(self, label: str, notify: Callable[[str], None]) -> None:
        self._label, self._notify = label, notify
        self.count = 0

    def add(self, error: LineError) -> None:
        self.count += 1
        if self.count <= _MOST_TOLD:
            self._notify(f"skipped {str(error).replace(f'; {CURE}', '')}")
        elif self.count == _MOST_TOLD + 1:
            self._notify(f"{self._label}: more rows are malformed; they are counted among those skipped")
