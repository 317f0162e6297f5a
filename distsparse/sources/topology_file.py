"""A topology from a file: a link on each line, or a position on each line with a radius."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.errors import InputError, listed
from distsparse.network.topology import NAMED, Edge, edges_within
from distsparse.sources.columns import ColumnIndex, folded
from distsparse.sources.formats.opening import open_path
from distsparse.sources.formats.options import WHITESPACE
from distsparse.sources.formats.text.cells import CellError, Cells, Kind, split
from distsparse.sources.formats.text.lines import LineReader

_Line = tuple[int, list[str]]  # A line is its number in the file, and its filled cells.


def read_graph(path: str, names: Sequence[str], radius: float | None) -> tuple[list[Edge], Reals | None]:
    """Return the links between the sensors ``names``, and their positions if the file gives them.

    With a ``radius`` the file holds positions, and sensors within that distance are linked. Otherwise it holds links.
    """
    lines = _read_lines(path)
    if radius is None:
        return _edges(path, lines, names), None
    positions = _positions(path, lines, names)
    return edges_within(positions, radius), positions


def _read_lines(path: str) -> list[_Line]:
    """Return the lines that hold anything but a comment. Each may have its own delimiter."""
    try:
        stream = open_path(Path(path))
    except OSError as error:
        raise InputError(f"topology {path} is not one of {', '.join(NAMED)}, nor a file: {error.strerror}") from None
    found = []
    with stream:
        lines = LineReader(stream, path, None)
        while (line := lines.next()) is not None:
            line = line.partition("#")[0].strip()
            delimiter = next((mark for mark in ";\t|," if mark in line), WHITESPACE)
            parts = split(line, delimiter) or [line]  # a line with an open quote is one cell
            cells = [cell for cell in parts if cell]
            if cells:
                found.append((lines.number - 1, cells))
    return found


class _Sensors:
    """A lookup of the sensor that a cell means, by name or number.

    Numbers start at 0 if the file has a 0, else at 1.
    """

    def __init__(self, path: str, names: Sequence[str], mentioned: Sequence[str]) -> None:
        self._path, self._names = path, names
        self._index = ColumnIndex.of_names(names, path)
        self._first = 0 if "0" in mentioned else 1

    def find(self, cell: str) -> int | None:
        """Return the index of the sensor that the cell means, or None if it means none."""
        matches = self._index.matches(cell)
        if len(matches) == 1:
            return matches[0]
        if not (cell.isascii() and cell.isdigit() and len(cell) < 10):
            return None
        sensor = int(cell) - self._first
        return sensor if 0 <= sensor < len(self._names) else None

    def require(self, number: int, cell: str) -> int:
        """Return the index of the sensor that the cell means, or raise an error about line ``number``."""
        sensor = self.find(cell)
        if sensor is None:
            raise InputError(f'{self._path}, line {number}: there is no sensor "{cell}" among {listed(self._names)}')
        return sensor


def _edges(path: str, lines: list[_Line], names: Sequence[str]) -> list[Edge]:
    sensors = _Sensors(path, names, [cell for _, cells in lines for cell in cells])
    edges: list[Edge] = []
    for count, (number, cells) in enumerate(lines):
        is_heading = all(sensors.find(cell) is None and not cell.isdigit() for cell in cells)
        # A title and a header may come first, but neither can be the file's last line.
        if is_heading and not edges and count < min(2, len(lines) - 1):
            continue
        # Remarks may follow, but not a number or a third sensor.
        if len(cells) < 2 or any(sensors.find(cell) is not None or re.search(r"\d", cell) for cell in cells[2:]):
            raise InputError(f"{path}, line {number}: a link is two sensors; if these are positions, pass --radius")
        edges.append((sensors.require(number, cells[0]), sensors.require(number, cells[1])))
    return edges


def _is_heading(cells: list[str], names: Sequence[str], parser: Cells) -> bool:
    return folded(cells[0]) not in map(folded, names) and parser.kind(cells[-1]) is not Kind.NUMBER


def _name_first(cells: list[str], names: Sequence[str]) -> list[str]:
    """Return the cells with a name after the coordinates moved to the front, or with a remark at the end dropped."""
    known = set(map(folded, names))
    if len(cells) > 3 and folded(cells[0]) in known and not re.search(r"\d", cells[-1]):
        return cells[:-1]
    is_name_last = folded(cells[-1]) in known and not cells[-1].isdigit()
    return [cells[-1], *cells[:-1]] if is_name_last else cells


def _positions(path: str, lines: list[_Line], names: Sequence[str]) -> Reals:
    """Return a row of coordinates for each sensor.

    Lines say which sensor they are for, or are in the sensors' order.
    """
    parser = Cells(None, ())
    lines = [(number, _name_first(cells, names)) for number, cells in lines]
    while lines and (len(lines[0][1]) < 2 or _is_heading(lines[0][1], names, parser)):
        lines = lines[1:]  # The line is a title or a header.
    first_cells = [cells[0] for _, cells in lines]
    sensors = _Sensors(path, names, first_cells)
    # A first column of numbers is a coordinate, unless it lists exactly the sensors and two more columns follow.
    lists_all_sensors = {sensors.find(cell) for cell in first_cells} == set(range(len(names)))
    numbered = lists_all_sensors and all(len(cells) > 2 for _, cells in lines)
    named = numbered or any(parser.kind(cell) is Kind.WORD for cell in first_cells)
    if not named and len(lines) != len(names):
        raise InputError(f"{path} has {len(lines)} positions for {len(names)} sensors")
    first_coordinate = 1 if named else 0
    parser.settle_decimal(cell for _, cells in lines for cell in cells[first_coordinate:])

    found: dict[int, list[float]] = {}
    for order, (number, cells) in enumerate(lines):
        sensor = sensors.require(number, cells[0]) if named else order
        try:
            position = [parser.value(cell).real for cell in cells[first_coordinate:]]
        except CellError:
            position = [math.nan]  # This is refused just below.
        width = len(lines[0][1])
        if len(cells) != width or not all(map(math.isfinite, position)):
            raise InputError(f"{path}, line {number}: a position is {width - first_coordinate} finite numbers")
        if sensor in found:
            raise InputError(f"{path}, line {number}: {names[sensor]} already has a position")
        found[sensor] = position
    if absent := [name for sensor, name in enumerate(names) if sensor not in found]:
        raise InputError(f"{path} has no position for {listed(absent)}")
    return np.array([found[sensor] for sensor in range(len(names))])
