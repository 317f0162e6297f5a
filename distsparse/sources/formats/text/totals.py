"""Recognising the rows of totals that a spreadsheet ends with. Learned as data, they would outweigh all other rows."""

import re

from distsparse.sources.formats.text.lines import LineReader

_LABEL = r"(?:grand total|totals?|sum|summe|gesamt|mean|average|median|min|max|std|count)"
# This matches a line whose first filled cell is such a label.
_TOTALS = re.compile(rf'[\s,;|"]*+{_LABEL}:?"?(?: *[,;|\t]| +[-+\d])', re.IGNORECASE)
_EMPTY = re.compile(r'[\s,;|"]*+')
_MOST_ROWS = 8  # More rows of totals than this are taken for data.
_MOST_LINES = 100_000  # how far to look ahead, through empty lines, for the end of the file


def has_totals_labels(first_rows: list[str]) -> bool:
    """Return whether words such as "mean" label ordinary rows here, as they do in a column that names a statistic.

    The last few rows are not counted, because in a short file they may be the totals themselves.
    """
    return any(map(_TOTALS.match, first_rows[: max(len(first_rows) - _MOST_ROWS, 1)]))


def before_totals(buffer: bytes) -> int:
    """Return the offset of the lines at the buffer's end that look like totals, or its length if there are none.

    The compiled scanner must stop there, because it would read them as rows.
    """
    end = stop = len(buffer)
    while end:
        start = buffer.rfind(b"\n", 0, end - 1) + 1
        line = buffer[start:end].decode()
        if _TOTALS.match(line):
            stop = start
        elif not _EMPTY.fullmatch(line):
            break
        end = start
    return stop


def skip_totals(line: str, lines: LineReader) -> bool:
    """If ``line``, just read, starts the totals that end the file, skip the rest and return True.

    Otherwise ``lines`` is left where it was.
    """
    if not _TOTALS.match(line):
        return False
    ahead = []
    rows = 1
    while (following := lines.next()) is not None:
        ahead.append(following)
        is_totals = _TOTALS.match(following) is not None
        if is_totals:
            rows += 1
        if not (is_totals or _EMPTY.fullmatch(following)) or rows > _MOST_ROWS or len(ahead) > _MOST_LINES:
            lines.put_back(ahead)
            return False
    return True
