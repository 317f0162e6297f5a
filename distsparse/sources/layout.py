"""Finding a text file's delimiter, header and kinds of column from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from distsparse.errors import InputError
from distsparse.sources.cells import Cells, Kind, split
from distsparse.sources.columns import Column, Content, folded
from distsparse.sources.format import MOST_COLUMNS, WHITESPACE, TextFormat
from distsparse.sources.lines import Lines

COMMENT_MARKS = ("#", "%", "//")
_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEWEST_SAMPLE_LINES = 1000, 60_000, 24
_LONGEST_PREAMBLE = 10_000
# A column with numbers and only this few different words is numbers with markers such as "offline".
_FEW_WORDS = 3


@dataclass(frozen=True)
class Layout:
    delimiter: str
    columns: list[Column]  # without the empty ones that trail
    header_line: int  # 0 for none
    title_lines: int  # above the header or the first row
    markers: frozenset[int] = frozenset()  # text columns whose few words could stand for missing numbers


@dataclass(frozen=True)
class _Row:
    index: int  # in the sample
    cells: list[str]
    kinds: list[Kind]

    def count(self, kind: Kind, among: Sequence[int] | None = None) -> int:
        kinds = self.kinds if among is None else [self.kinds[k] for k in among if k < len(self.kinds)]
        return kinds.count(kind)

    @property
    def filled(self) -> int:
        """How many cells there are, without the empty ones that trail."""
        return next((k + 1 for k in reversed(range(len(self.cells))) if self.cells[k]), 0)

    @property
    def has_data(self) -> bool:
        return any(cell and kind is not Kind.WORD for cell, kind in zip(self.cells, self.kinds, strict=True))


def find_layout(lines: Lines, text: TextFormat, cells: Cells, wanted: Sequence[str], live: bool) -> Layout:
    """Leaves ``lines`` at the first row. ``wanted`` are column names, which tell a header from a title."""
    sample = _read_sample(lines, cells, text.header or 0, live)
    content = [k for k in range(text.header or 0, len(sample)) if _is_content(sample[k])]
    delimiter = text.delimiter or _find_delimiter([sample[k] for k in content], cells)
    rows = [_row(k, sample[k], delimiter, cells) for k in content]
    rows = [row for row in rows if row.filled]
    data = [row for row in rows if row.has_data]
    if not data:
        if len(rows) > 1:
            raise InputError(
                f"{lines.label}: its first {len(sample):,} lines hold no numbers in cells of their own; "
                "if it is a table, name its separator with --delimiter"
            )
        return Layout(delimiter, [], 0, 0)
    typical = data[len(data) // 2 :]
    width = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise InputError(f"{lines.label} has {width:,} columns, and the limit is {MOST_COLUMNS:,}")
    numeric = [k for k, content in enumerate(_contents(typical, width)) if content is not Content.TEXT]

    if text.header is None:
        header = _find_header(lines, rows, numeric, width, wanted, delimiter)
        header = header or _commented_header(sample, data[0], numeric, delimiter, cells)
    else:
        header = _row(text.header - 1, _uncommented(sample[text.header - 1]), delimiter, cells) if text.header else None
    if header is None:
        start = next(row.index for row in data if len(row.cells) == width or not row.count(Kind.WORD))
    else:  # below a header that was pointed out, lines of units are passed over
        start = data[0].index if text.header else header.index + 1
    body = [row for row in rows if row.index >= start]
    lines.put_back(sample[start:])

    columns = _columns(header, body, width)
    numbers = [k for k, column in enumerate(columns) if column.content is not Content.TEXT]
    cells.settle_decimal(row.cells[k] for row in body for k in numbers if row.count(Kind.NUMBER, [k]))
    markers = frozenset(
        k for k, column in enumerate(columns) if column.content is Content.TEXT and len(_words(body, k)) <= _FEW_WORDS
    )
    titles = sum(row.index < (start if header is None else header.index) for row in rows)
    return Layout(delimiter, columns, 0 if header is None else header.index + 1, titles, markers)


def _read_sample(lines: Lines, cells: Cells, header_line: int, live: bool) -> list[str]:
    """From a live source, only as far as the first row of numbers and whatever came with it."""
    sample: list[str] = []
    count = characters = 0
    seen_row = False
    while count < _SAMPLE_LINES and (characters < _SAMPLE_CHARACTERS or count < _FEWEST_SAMPLE_LINES):
        if (live and seen_row and not lines.waiting) or (line := lines.next()) is None:
            break
        sample.append(line)
        if len(sample) > header_line and _is_content(line):
            count, characters = count + 1, characters + len(line)
            if live and not seen_row:
                kinds = [cells.kind(word) for word in re.split(r'[\s,;|"]+', line) if word]
                seen_row = kinds.count(Kind.NUMBER) >= kinds.count(Kind.WORD) or (count > 1 and Kind.NUMBER in kinds)
        elif not count and len(sample) > max(_LONGEST_PREAMBLE, header_line):
            raise InputError(f"{lines.label}: its first {_LONGEST_PREAMBLE:,} lines are empty or comments")
    if len(sample) < header_line and sample:
        raise InputError(f"{lines.label} has {len(sample)} lines, so --header {header_line} is past its end")
    return sample


def _is_content(line: str) -> bool:
    line = line.strip()
    # "#,a,b" and "%RH,T" are headers, and "#N/A" is a cell.
    return bool(line) and (not line.startswith(COMMENT_MARKS) or re.match(r"(#|#N/A|%\w*)[,;\t]", line) is not None)


def _uncommented(line: str) -> str:
    return line if _is_content(line) else line.strip().lstrip("#%/")


def _row(index: int, line: str, delimiter: str, cells: Cells) -> _Row:
    parts = split(line, delimiter) or split(line + '"', delimiter) or []
    return _Row(index, parts, [cells.kind(cell) for cell in parts])


def _find_delimiter(lines: list[str], cells: Cells) -> str:
    """The mark that sets off the most numbers, or whitespace if none does."""
    lines = lines[len(lines) // 2 :][-12:]
    best, best_score = WHITESPACE, (0, 0)
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) <= len(lines):
            continue
        rows = [_row(0, line, delimiter, cells) for line in lines]
        words = [cell for row in rows for cell, kind in zip(row.cells, row.kinds, strict=True) if kind is Kind.WORD]
        # Split at its decimal commas, "1,5 2,5" leaves two numbers in one cell.
        joined = sum(all(cells.kind(part) is Kind.NUMBER for part in re.split(r"[\s;|]+", word)) for word in words)
        if delimiter in ",\t" and 2 * joined > len(rows):
            continue
        score = (sum(len(row.cells) for row in rows if len(row.cells) > 1) - len(words), -len(words))
        if score[0] > 0 and score > best_score:
            best, best_score = delimiter, score
    return best


def _find_header(
    lines: Lines, rows: list[_Row], numeric: list[int], width: int, wanted: Sequence[str], delimiter: str
) -> _Row | None:
    first = next((row for row in rows if row.count(Kind.NUMBER, numeric) and not row.count(Kind.WORD, numeric)), None)
    above = [row for row in rows if first is None or row.index < first.index]
    wordy = [row for row in above if row.count(Kind.WORD, numeric) > row.count(Kind.NUMBER, numeric)]
    filled = max(row.filled for row in rows[len(rows) // 2 :])
    # R leaves the index column out of the header. A spreadsheet pads a title with empty cells.
    full = [row for row in wordy if filled - 1 <= row.filled <= max(width, filled) and row.filled >= min(2, filled)]
    for better in (
        lambda row: {folded(name) for name in wanted} <= {folded(cell) for cell in row.cells},
        lambda row: row.filled >= filled,
        lambda row: not row.count(Kind.NUMBER),
    ):
        full = [row for row in full if better(row)] or full
    if delimiter == WHITESPACE:  # any title splits into cells, so only an exact fit counts
        full = [row for row in full if row.filled >= filled or _has_row_names(rows, row)]
    if len(full) > 1 and full[0].cells != full[1].cells:
        one, other = full[0].index + 1, full[1].index + 1
        raise lines.error(
            one, f"either this or line {other} could be the header; pass --header {one} or --header {other}"
        )
    if full:
        return full[0]
    if first is not None and _is_pandas_numbering(first, rows):
        return first
    # A header of another width is still the header: the rows that do not fit it will be refused.
    misfits = [row for row in wordy if row.filled > 1 and delimiter != WHITESPACE and not row.count(Kind.NUMBER)]
    return misfits[-1] if misfits else None


def _is_pandas_numbering(first: _Row, rows: list[_Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, ...; above rows without one whole number, that is no data."""
    names = first.cells[1:] if first.cells[0] == "" else first.cells
    below = [cell for row in rows if row.index > first.index for cell in row.cells[-len(names) :]]
    is_numbering = len(names) > 1 and names == [str(k) for k in range(len(names))]
    return is_numbering and len(below) > 2 * len(names) and not any(cell.lstrip("-").isdigit() for cell in below)


def _commented_header(sample: list[str], first: _Row, numeric: list[int], delimiter: str, cells: Cells) -> _Row | None:
    """NumPy writes its header as a comment."""
    if first.index == 0 or _is_content(sample[first.index - 1]):
        return None
    row = _row(first.index - 1, _uncommented(sample[first.index - 1]), delimiter, cells)
    fits = row.filled == len(first.cells) > 0 and row.count(Kind.WORD, numeric) == len(numeric)
    return row if fits else None


def _has_row_names(rows: list[_Row], header: _Row) -> bool:
    """Whether the rows have one more cell than the header because the first is their number."""
    body = [row for row in rows if row.index > header.index]
    numbered = [row.cells[0] for row in body] == [str(k + 1) for k in range(len(body))]
    return numbered and all(row.filled == header.filled + 1 for row in body[:10])


def _columns(header: _Row | None, body: list[_Row], width: int) -> list[Column]:
    if header is None:
        names = [""] * max(row.filled for row in body if len(row.cells) == width)
    else:
        names = [""] * _has_row_names(body, header) + header.cells[: header.filled]
    columns = []
    for k, (name, content) in enumerate(zip(names, _contents(body, len(names)), strict=True)):
        if header is not None and (k == 0 or content is Content.UNSEEN) and name in ("", f"Unnamed: {k}"):
            columns.append(Column(name, Content.INDEX))
        else:
            columns.append(Column(" ".join(name.split()) or str(k + 1), content))
    return columns


def _contents(rows: list[_Row], width: int) -> list[Content]:
    contents = []
    for k in range(width):
        kinds = [row.kinds[k] for row in rows if k < len(row.kinds)]
        numbers, words = kinds.count(Kind.NUMBER), kinds.count(Kind.WORD)
        if numbers and (numbers >= words or len(_words(rows, k)) <= _FEW_WORDS):
            contents.append(Content.NUMBERS)
        else:
            contents.append(Content.TEXT if words else Content.UNSEEN)
    return contents


def _words(rows: list[_Row], column: int) -> set[str]:
    return {row.cells[column] for row in rows if row.count(Kind.WORD, [column])}
