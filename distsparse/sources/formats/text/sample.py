"""The first lines of a text file, from which its layout is found."""

import re

from distsparse.base.errors import InputError
from distsparse.sources.formats.options import LONGEST_LINE, TextFormat
from distsparse.sources.formats.text.cells import Cells, Kind
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.units import CellsWithUnits

COMMENT_MARKS = ("#", "%", "//")
# These limit the sample. Only lines that hold numbers count, and long lines may exceed the limit on characters.
_MOST_LINES, _MOST_CHARACTERS, _FEWEST_LINES = 1000, 60_000, 24
_MOST_WITHOUT_NUMBERS = 100_000
# "#,a,b" and "%RH,T" are headers, and "#N/A" and "#DIV/0!" are a spreadsheet's cells.
_NOT_A_COMMENT = re.compile(r"(#|%\w*)[,;\t]|#(N/A|NA|[A-Z/0]+[!?])([,;|\s]|$)")


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(COMMENT_MARKS) and not _NOT_A_COMMENT.match(line)


def is_content(line: str) -> bool:
    """Return whether the line is not blank, a comment, or damaged by zero bytes."""
    return bool(line.strip()) and not is_comment(line) and "\0" not in line


def read_sample(lines: LineReader, text: TextFormat, cells: Cells, live: bool) -> tuple[list[str], list[str]]:
    """Read the first lines. Return them all, and those among them that hold numbers.

    A live source is read only as far as its first row of numbers and whatever arrived with it, because the next row
    may be a long time coming. A number with its unit, such as 4.5%, counts only where most rows have no other.
    """
    sample: list[str] = []
    with_numbers: list[str] = []
    with_units: list[str] = []  # These lines have numbers only with units, or a switch's states.
    lenient = CellsWithUnits(text.decimal, text.missing)
    header_line = text.header or 0
    # The delimiter is not known yet, so a line is split at anything that could be one.
    token = re.compile(rf'[^\s,;|"{re.escape(text.delimiter or "")}]+')
    last_kinds: list[Kind] = []
    rows_with_units = content_lines = characters = other_characters = 0
    seen_row = False
    while len(with_numbers) < _MOST_LINES and (characters < _MOST_CHARACTERS or len(with_numbers) < _FEWEST_LINES):
        if live and seen_row and not lines.has_line:
            break
        line = lines.next()
        if line is None:
            break
        sample.append(line)
        if len(sample) <= header_line:
            continue
        has_content = is_content(line)
        content_lines += has_content
        if has_content and any(cells.kind(match[0]) is Kind.NUMBER for match in token.finditer(line)):
            with_numbers.append(line)
            characters += len(line)
            if live and not seen_row:  # a first line may be a title such as "Station 12"
                seen_row = content_lines > 1 or _is_mostly_numbers(cells.kinds(token.findall(line)))
            continue
        if has_content and Kind.NUMBER in (kinds := lenient.kinds(token.findall(line))):
            with_units.append(line)
            # A header may have names such as 10m or NO, but only rows have the same kinds of cells line after line.
            rows_with_units += kinds == last_kinds
            last_kinds = kinds
            if rows_with_units >= _MOST_LINES or (live and rows_with_units and not lines.has_line):
                break
        other_characters += len(line)
        other_lines = len(sample) - len(with_numbers) - header_line
        if other_lines > _MOST_WITHOUT_NUMBERS or other_characters > 2 * LONGEST_LINE:
            if with_numbers:
                break
            raise no_numbers_error(lines, len(sample))
    if 0 < len(sample) < header_line:
        raise InputError(f"{lines.label} has {len(sample)} lines, so --header {header_line} is past its end")
    return sample, with_units if rows_with_units > len(with_numbers) or not with_numbers else with_numbers


def _is_mostly_numbers(kinds: list[Kind]) -> bool:
    return Kind.WORD not in kinds or kinds.count(Kind.NUMBER) >= max(len(kinds) / 2, 2)


def no_numbers_error(lines: LineReader, count: int) -> InputError:
    return InputError(
        f"{lines.label}: its first {count:,} lines hold no numbers in cells of their own, outside comments; "
        "if it is a table, name its separator with --delimiter"
    )
