"""What --predictions says about each row, as CSV and as JSON, and the interface of the places that it goes to."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.report.tables import number_line
from distsparse.sources.predictable import NO_STAMP
from distsparse.sources.time.options import EARLIEST, LATEST, SECOND


def value_names(is_tuned: bool, has_horizon: bool) -> list[str]:
    """Return the names of the columns that follow ``row`` and ``time``."""
    return ["prediction", "target", "residual", *["lower", "upper"] * is_tuned, *["forecast"] * has_horizon]


class Lines(NamedTuple):
    """One sensor's lines of a round."""

    rows: Indices
    stamps: Indices  # NO_STAMP where there is none
    values: Values  # This has a column for each of ``value_names``, with NaN for what is not known.
    # A live source had handed over so many rows before this round, and has the journal with this id.
    taken_before: int = 0
    journal: str = ""

    def take(self, is_kept: NDArray[np.bool_]) -> "Lines":
        if is_kept.all():
            return self
        return self._replace(rows=self.rows[is_kept], stamps=self.stamps[is_kept], values=self.values[is_kept])

    def as_csv(self) -> bytes:
        """Return the lines with every digit, and an empty cell for what is not known."""
        columns = [self.rows.tolist(), _times(self.stamps), *self.values.T.tolist()]
        if self.values.dtype.kind == "c":
            return "".join(map(number_line, zip(*columns, strict=True))).encode()
        cells = [";"] * (len(self.rows) * (len(columns) + 1))  # Each line has one cell more, which marks its end.
        for place, column in enumerate(columns):
            cells[place :: len(columns) + 1] = column
        # msgspec writes the same shortest digits as ``repr`` several times as fast, and null for NaN. No number or
        # time has a letter of that word, so taking out those and the JSON's punctuation leaves CSV.
        return (msgspec.json.encode(cells) + b",").translate(None, b'[]"nul').replace(b",;,", b"\n") if cells else b""

    def as_json(self, names: Sequence[str]) -> Iterator[bytes]:
        """Yield an object for each line, without the keys whose values are not known."""
        values = np.where(np.isfinite(self.values), self.values.real, np.nan)
        if self.values.dtype.kind == "c":
            names = [*names, *(f"{name}_imag" for name in names)]
            values = np.hstack([values, np.where(np.isnan(values), np.nan, self.values.imag)])
        for row, time, own in zip(self.rows.tolist(), _times(self.stamps), values.tolist(), strict=True):
            known = {name: value for name, value in zip(names, own, strict=True) if value == value}
            yield msgspec.json.encode({"row": row, **({"time": time} if time else {}), **known})


class Outlet(ABC):
    """The place that one process's lines go to."""

    held_bytes = 0  # The lines that ``flush`` could not pass on take about so much memory.

    @abstractmethod
    def open(self, sensor: str) -> None:
        """Get ready for this sensor's lines. Raise InputError or WriteError if they could not be taken."""

    @abstractmethod
    def add(self, sensor: str, lines: Lines) -> None:
        """Take lines for the next ``flush``."""

    @abstractmethod
    def flush(self) -> None:
        """Pass on the lines that were added. If this raises InputError or WriteError, they are still held."""

    @abstractmethod
    def sync(self) -> None:
        """Flush, and make the lines so far outlast this process. A checkpoint follows, and their rows come no more."""

    def finish(self) -> None:  # noqa: B027 - A file has nothing left to do after ``sync``.
        """Make a last attempt at the lines that are still under way, and warn of any that have not arrived."""

    def close(self) -> None:  # noqa: B027 - A file is open only while it is written.
        """Finish, and give up any connection."""


def _times(stamps: Indices) -> list[str]:
    """Write stamps as ``iso`` does, but all at once. NO_STAMP gives an empty text."""
    is_known = stamps != NO_STAMP
    if not is_known.any():
        return [""] * len(stamps)
    moments = np.clip(stamps, EARLIEST, LATEST).astype("datetime64[us]")
    times = np.full(len(stamps), "", object)
    units: Any = (("s", SECOND), ("ms", 1000), ("us", 1))
    for unit, length in units:
        if (is_whole := is_known & (stamps % length == 0)).any():
            times[is_whole] = np.datetime_as_string(moments[is_whole], unit, "UTC")
            is_known &= ~is_whole
    return list(times.tolist())
