"""JSON Lines: an object on each line. Nested keys are named like object.temperature, and items like gateways.0.rssi."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distsparse.base.arrays import LARGEST_VALUE, why_unusable
from distsparse.base.errors import InputError, LineError, listed
from distsparse.sources.chunk import CHUNK_CELLS, LONGEST_TEXT, Chunk, as_texts
from distsparse.sources.columns import Column, Content, came_late, example_of, folded
from distsparse.sources.formats.damage import CURE
from distsparse.sources.formats.gap_codes import GapCodes
from distsparse.sources.formats.json_document import rows_as_lines
from distsparse.sources.formats.json_values import Path, decode, leaves, name_of
from distsparse.sources.formats.opening import OpenedSource, open_again
from distsparse.sources.formats.options import MOST_COLUMNS
from distsparse.sources.formats.text.cells import CellError, Cells, Kind
from distsparse.sources.formats.text.lines import LineReader
from distsparse.sources.formats.text.units import SWITCH, is_gap_code, unit_of, units_by_column, value_in

DEEPEST = 32  # Objects and arrays may be nested this many levels deep.
_FIRST_LINES = 1000
_WORDS_TO_SHOW_A_UNIT = 100
# After this many lines, the user is warned of a key that was asked for and that a live source has not sent.
_LINES_TO_SHOW_A_KEY = 20
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[][{}]')


@dataclass
class _Key:
    """What the lines show of one column."""

    paths: list[Path] = field(default_factory=list)  # a.b may be nested in one line, and one key in another
    gap_codes: GapCodes = field(default_factory=lambda: GapCodes((), ()))
    readings: int = 0  # how many of its values are numbers, with or without quotes
    has_bare_number: bool = False
    words: int = 0
    first_words: list[str] = field(default_factory=list)
    # Three different numbers are enough to show that the key has others than a switch's 0 and 1.
    some_numbers: set[float | str] = field(default_factory=set)

    def column(self, name: str, live: bool, is_counted: bool, cells: Cells) -> Column:
        numbers = (str(int(number) if isinstance(number, bool) else number) for number in self.some_numbers)
        unit = unit_of([*self.first_words, *numbers], cells) if self.words else ""
        # An id such as "0123e4" may happen to read as a number.
        if self.has_bare_number or self.readings > 4 * self.words:
            return Column(name, Content.NUMBERS, readings=self.readings if is_counted else None, unit=unit)
        if self.words:
            return Column(name, Content.TEXT, example_of(self.first_words[0]), unit=unit)
        return Column(name, Content.UNSEEN if live else Content.EMPTY)


class JsonReader:
    """A ``Reader`` of JSON Lines.

    A key that a line lacks is a missing cell. So a file is read once ahead, to find all of its keys.
    """

    def __init__(self, source: OpenedSource, lines: LineReader, has_messages: bool = False) -> None:
        """Find the source's keys.

        With ``has_messages`` the source is a topic. Its first messages are then counted as a file's lines are, so that
        a rare key is left out.
        """
        self._source, self._lines = source, lines
        self._cells = Cells(source.text.decimal, source.text.missing)
        self._keys: dict[str, _Key] = {}
        self._key_at: dict[Path, _Key] = {}
        self._units: dict[int, str] = {}  # the unit of each used column that has one
        self._count = 0  # how many objects have given rows
        if source.live:
            self._look_at_first_lines()
        elif open_rows := rows_as_lines(source):
            self._look_ahead(open_rows())
            self._lines = open_rows()
        else:
            with open_again(source) as stream:
                self._look_ahead(LineReader.of(source, stream, lambda _: None))
        self.columns = [
            key.column(name, source.live, has_messages or not source.live, self._cells)
            for name, key in self._keys.items()
        ]
        self._paths = {name: key.paths for name, key in self._keys.items()}
        self._gap_codes = GapCodes(source.text.missing, list(self._keys))

    def chunks(
        self, used: Sequence[int], watched: Sequence[int] = (), texts: Sequence[int] = (), units: Sequence[str] = ()
    ) -> Iterator[Chunk]:
        names = [self.columns[k].name for k in (*used, *texts)]
        self._units = units_by_column(self.columns, used, units)
        skip = self._source.skip
        objects = _objects(self._lines, skip)
        while True:
            numbers = []
            rows = []
            words = []
            failure = None
            try:
                for number, message in objects:
                    self._count += 1
                    if self._source.live:
                        self._follow_keys(number, message, names)
                    cells = [_lookup(message, self._paths[name]) for name in names]
                    try:
                        rows.append([self._value(number, k, cell) for k, cell in zip(used, cells, strict=False)])
                    except LineError as error:
                        if skip is None:
                            raise
                        skip(error)
                        continue
                    words.append(["" if cell is None else str(cell).strip() for cell in cells[len(used) :]])
                    numbers.append(number)
                    if len(rows) * len(names) >= CHUNK_CELLS or not self._lines.has_line:
                        break
            except InputError as error:
                failure = error
            if rows:
                values = np.array(rows).reshape(len(rows), len(used))
                self._gap_codes.blank(values, used)
                columns = tuple(map(as_texts, zip(*words, strict=True)))
                yield Chunk(values, np.array(numbers), self._lines.where, columns)
            if failure:
                raise failure
            if not rows:
                return

    def survey(self, unseen: Sequence[int]) -> list[Column]:
        return self.columns

    def share_read(self) -> float:
        return self._source.share_read()

    def close(self) -> None:
        self._source.stream.close()

    def _look_ahead(self, lines: LineReader) -> None:
        """Read the file once to note its keys. Stop early once every column that the model can have has been seen."""
        source = self._source
        lacking = set(map(folded, source.wanted)) if source.wants_no_others else None
        objects = _objects(lines, source.skip and (lambda _: None))
        for count in itertools.count(1):
            try:
                number, message = next(objects)
            except StopIteration:
                return
            except InputError:
                if count == 1:
                    raise
                return  # The error is met again, after the rows before it have been learned.
            self._note(number, message)
            if lacking is not None and count % _FIRST_LINES == 0:
                lacking -= {folded(name) for name, key in self._keys.items() if key.readings or key.words}
                if not lacking:
                    return

    def _look_at_first_lines(self) -> None:
        """Note the keys of the lines that have arrived, waiting for at least one object, and put the lines back."""
        lines = self._lines
        seen = []
        objects = 0
        while (not objects or (lines.has_line and objects < _FIRST_LINES)) and (line := lines.next()) is not None:
            seen.append(line)
            try:
                if line.strip():
                    self._note(lines.number - 1, _object(lines.where, lines.number - 1, line.strip()))
                    objects += 1
            except InputError:
                if self._source.text.skip_damaged:
                    continue
                if not objects:
                    raise
                break  # The error is met again, after the rows before it have been learned.
        lines.put_back(seen)
        known = set(map(folded, self._keys))
        for name in (name for name in self._source.wanted if objects and folded(name) not in known):
            self._keys[name] = _Key()

    def _note(self, number: int, message: dict[str, Any]) -> None:
        missing = self._source.text.missing
        for path, value in leaves(message):
            if (key := self._key_at.get(path)) is None:
                if len(self._key_at) == MOST_COLUMNS:
                    raise self._lines.error(number, f"there are more than {MOST_COLUMNS:,} different keys")
                key = self._key_at[path] = self._keys.setdefault(name_of(path), _Key())
                key.paths.append(path)
                key.gap_codes = GapCodes(missing, [name_of(path)])
            if value is None or value != value or (missing and key.gap_codes.covers(0, str(value))):
                continue
            kind = self._cells.kind(value.strip()) if isinstance(value, str) else Kind.NUMBER
            if kind is Kind.NUMBER:
                key.readings += 1
                key.has_bare_number |= not isinstance(value, str)
                if len(key.some_numbers) < 3:
                    key.some_numbers.add(value)
            elif kind is Kind.WORD:
                key.words += 1
                if key.words <= _WORDS_TO_SHOW_A_UNIT:
                    key.first_words.append(value.strip()[:LONGEST_TEXT])

    def _follow_keys(self, number: int, message: dict[str, Any], names: list[str]) -> None:
        """Take in a wanted key that a live source shows only now, and tell the user of other new or absent keys."""
        awaited = {folded(name): name for name in names if not self._paths[name]}
        if not awaited and self._source.wants_no_others:
            return
        for path, value in leaves(message):
            if (name := name_of(path)) in self._paths:
                if not self._paths[name]:
                    self._paths[name].append(path)
            elif folded(name) in awaited:
                self._paths[awaited[folded(name)]].append(path)
            elif (
                isinstance(value, int | float) and len(self._paths) < MOST_COLUMNS and not self._source.wants_no_others
            ):
                self._paths[name] = [path]
                if len(self._paths) <= len(self.columns) + 5:
                    self._tell(number, came_late(name))
        if self._count == _LINES_TO_SHOW_A_KEY and (lacking := [name for name in names if not self._paths[name]]):
            seen = [name for name, paths in self._paths.items() if paths]
            self._tell(number, f"no line so far has {listed(lacking)}; they have {listed(seen, 20)}")

    def _tell(self, number: int, text: str) -> None:
        self._source.notify(f"{self._lines.where} {number}: {text}")

    def _value(self, number: int, column: int, cell: Any) -> float | complex:
        if type(cell) is float and abs(cell) <= LARGEST_VALUE and column not in self._units:
            return cell
        codes, unit, text = self._gap_codes, self._units.get(column, ""), str(cell).strip()
        if cell is None or is_gap_code(codes, column, unit, text, self._cells):
            return math.nan
        try:
            value = (
                float(cell) if isinstance(cell, bool) and unit in ("", SWITCH) else value_in(unit, text, self._cells)
            )
        except CellError as error:
            cause = str(error)
        else:
            if not math.hypot(value.real, value.imag) > LARGEST_VALUE or self._gap_codes.has_number(column, value):
                return value
            cause = why_unusable(value)
        shown = example_of(str(cell))
        cure = "" if ";" in cause else f'; if it marks a missing cell, pass --missing "{shown}"'
        raise self._lines.error(number, f'"{shown}" in {self.columns[column].name} {cause}{cure}')


def is_object(line: bytes) -> bool:
    try:
        check_object("", 0, line)
    except LineError:
        return False
    return True


def check_object(where: str, number: int, line: bytes) -> None:
    _object(where, number, line.decode().strip("\ufeff \n"))


def _objects(lines: LineReader, skip: Callable[[LineError], None] | None) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the number and the object of each line that is not blank. ``skip`` takes the error of any other line."""
    while (line := lines.next()) is not None:
        if line := line.strip():
            try:
                message = _object(lines.where, lines.number - 1, line)
            except LineError as error:
                if skip is None:
                    raise
                skip(error)
            else:
                yield lines.number - 1, message


def _object(where: str, number: int, line: str) -> dict[str, Any]:
    if line.count("{") + line.count("[") > DEEPEST and _is_too_deep(line):
        raise LineError(where, number, f"objects and arrays are nested more than {DEEPEST} deep")
    is_line = where.endswith("line")  # Otherwise it is a topic's message, for which the cures below are wrong.
    try:
        message = decode(line)
    except ValueError as error:
        cause = f"{error.msg} at character {error.pos + 1}" if isinstance(error, json.JSONDecodeError) else error
        cure = f"; each needs a line of its own, and a whole document must be a file; {CURE}" if is_line else ""
        raise LineError(where, number, f"this is not one whole JSON object ({cause}){cure}") from None
    if not isinstance(message, dict):
        cure = "; give one object a line, as jq -c '.[]' does" if is_line else ""
        raise LineError(where, number, f"this is JSON, but not an object{cure}")
    return message


def _is_too_deep(line: str) -> bool:
    steps = ((match[0] in "{[") - (match[0] in "}]") for match in _STRING_OR_BRACKET.finditer(line))
    return any(depth > DEEPEST for depth in itertools.accumulate(steps))


def _lookup(message: Any, paths: list[Path]) -> Any:
    for path in paths:
        value = message
        try:
            for key in path:
                value = None if isinstance(value, str) else value[key]
        except (LookupError, TypeError):
            continue
        if value is not None:
            return value
    return None
