"""The terminal: progress and notices on standard error, the result on standard output."""

import contextlib
import sys
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Self, TextIO

from distsparse.base.errors import printable
from distsparse.report import wording
from distsparse.report.record import MOST_NOTES, RunRecord
from distsparse.report.verdicts import verdicts

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_PLAIN_LINES = 5.0
_MOST_COEFFICIENTS = 25
_MOST_REMEMBERED = 10_000  # At most this many messages are kept in order to suppress repeats.


class Terminal:
    """A run's output to the user, in which each message appears only once.

    Progress is a bar on a terminal, and a plain line now and then in a log.
    """

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._printed: set[str] = set()
        self.warnings: deque[str] = deque(maxlen=MOST_NOTES)
        self._bar: Progress | None = None
        self._rate_origin: tuple[float, int] | None = None  # the time and the instant from which speed is measured
        self._next_line_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_bar()

    def inform(self, text: str) -> None:
        """Print a message, unless --quiet was given."""
        if not self._quiet:
            self.announce(text)

    def warn(self, text: str) -> bool:
        """Print a warning and keep it for the report. Return False if it is a repeat."""
        is_new = self.announce(f"warning: {text}")
        if is_new:
            self.warnings.append(text)
        return is_new

    def announce(self, text: str) -> bool:
        """Print a message even under --quiet. Many sensors may send the same one: a repeat only returns False."""
        if text in self._printed:
            return False
        if len(self._printed) < _MOST_REMEMBERED:
            self._printed.add(text)
        _print(sys.stderr, text)
        return True

    def show_progress(self, record: RunRecord, instants_left: int | None) -> None:
        if self._quiet or not record.instants:
            return
        now = time.monotonic()
        if self._rate_origin is None or record.instants < self._rate_origin[1]:  # the run began, or went back
            self._rate_origin = (now, record.instants)
        origin_time, origin_instant = self._rate_origin
        rate = (record.instants - origin_instant) / (now - origin_time or 1)
        parts = [f"instant {record.instants:,}", f"{len(record.nonzero):,} nonzero"]
        if record.time is not None:
            parts.insert(1, wording.moment(record.time))
        if record.gap is not None:
            parts.append(f"gap {record.gap:.0e}")
        if (backlog := record.backlog) is not None:
            parts.append(wording.backlog(*backlog))
        if rate:
            decimals = 1 if rate < 10 else 0
            parts.append(f"{rate:,.{decimals}f} instants/s")
            if instants_left:
                parts.append(f"{wording.duration(instants_left / rate)} left")
        if sys.stderr.isatty():
            total = None if instants_left is None else record.instants + instants_left
            bar = self._bar or self._start_bar()
            bar.update(bar.task_ids[0], description=", ".join(parts), completed=record.instants, total=total)
            bar.refresh()
        elif now >= self._next_line_at:
            self._next_line_at = now + _SECONDS_BETWEEN_PLAIN_LINES
            _print(sys.stderr, ", ".join(parts))

    def show_result(self, record: RunRecord, folder: Path) -> None:
        self._stop_bar()
        if self._quiet:
            return
        values, nonzero = record.values, record.nonzero
        rows = [(printable(record.features[k]), values[k]) for k in sorted(nonzero[:_MOST_COEFFICIENTS])]
        if record.run.options["fit-intercept"]:
            rows.append((wording.intercept_label(record), values[-1]))
        width = max((len(name) for name, _ in rows), default=0)
        lines = ["", wording.finding(record), ""]
        for name, value in rows:
            padding = " " if value.real >= 0 else ""  # The space takes the place of a minus sign.
            lines.append(f"  {name:<{width}}  {padding}{wording.number(value)}")
        if len(nonzero) > _MOST_COEFFICIENTS:
            lines.append(f"  and {len(nonzero) - _MOST_COEFFICIENTS:,} smaller ones")
        lines += ["", *(text for _, text in verdicts(record))]
        if record.truth_error is not None:
            lines.append(f"Its distance from the truth is {record.truth_error:.2%} of the truth's length.")
        if span := wording.time_span(record):
            lines.append(span)
        work = wording.counted(record.instants, "instant")
        if record.solved:
            work = "Solving"
        elif not record.run.options.get("tune"):
            work += f" and {wording.counted(record.sweeps, 'sweep')}"
        lines.append(f"{work} took {wording.duration(record.seconds)}. See {folder / 'report.html'}.")
        for line in lines:
            _print(sys.stdout, line)

    def _start_bar(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = (BarColumn(bar_width=20), TextColumn("{task.description}", markup=False))
        self._bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
        self._bar.add_task("", total=None)
        self._bar.start()
        return self._bar

    def _stop_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _print(stream: TextIO, text: str) -> None:
    """Print a line, with escapes for control characters and for those that the stream cannot encode."""
    encoding = stream.encoding or "utf-8"
    with contextlib.suppress(OSError):  # a closed or full log is no reason to lose the run
        print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
