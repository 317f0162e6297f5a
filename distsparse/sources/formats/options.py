"""What the user has said about how the sources are written, and the limits on any source."""

import codecs
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from distsparse.base.errors import InputError

WHITESPACE = " "  # as a delimiter, this stands for any run of spaces and tabs
MOST_COLUMNS = 100_000
LONGEST_LINE = 16 << 20  # bytes
LONGEST_LAG = 100_000
MOST_LINES_IN_A_ROW = 100  # a quoted cell may hold line ends

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


class Range(NamedTuple):
    """The bounds that --range gives one column. Both belong to the range, and one that was left out is infinite."""

    column: str
    low: float
    high: float

    @classmethod
    def parse(cls, text: str) -> "Range":
        """Read COL=LOW:HIGH. The column's name may have equals signs and colons of its own."""
        column, _, bounds = text.rpartition("=")
        try:
            low, high = (bound.strip() for bound in bounds.split(":"))
            found = cls(column.strip(), float(low or "-inf"), float(high or "inf"))
        except ValueError:
            found = None
        if found is None or not found.column or math.isnan(found.low) or math.isnan(found.high):
            raise InputError(f"--range must be COL=LOW:HIGH, as in wind=0:60 or depth=-0.5:, not {text!r}")
        if found.low > found.high or math.inf in (found.low, -found.high):
            raise InputError(f"--range {text} would leave no cell; the lower bound comes first")
        return found


@dataclass(frozen=True)
class TextFormat:
    """How the user says that text sources are written. A field that is None is detected from each file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # the header's line number, from 1; or 0 if there is no header
    missing: tuple[str, ...] = ()  # spellings of a missing cell besides the usual ones, or COL=VALUE
    ranges: tuple[str, ...] = ()  # the values of --range, which sources/ranges.py reads
    skip_damaged: bool = False

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\n\r.+-':
                raise InputError(f"--delimiter must be one mark such as ; or tab or space, not {delimiter!r}")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be . or , and not {self.decimal!r}")
        if self.header is not None and self.header < 0:
            raise InputError(f"--header must be a line number, or 0 for no header, not {self.header}")
        if self.encoding is not None:
            try:
                # This also fails for a codec that is not for text, such as "hex".
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {self.encoding} is not known; try utf-8 or cp1250") from None

    def over(self, common: "TextFormat") -> "TextFormat":
        """Return ``common``, overridden by the fields that this format gives. Missing cells and ranges add up."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        given.update(missing=common.missing + self.missing, skip_damaged=common.skip_damaged or self.skip_damaged)
        given.update(ranges=common.ranges + self.ranges)
        return replace(common, **given)
