"""Reading a source in this process, and writing a table in the styles that people save them in."""

import gzip
from dataclasses import dataclass

import numpy as np

from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat


@dataclass(frozen=True)
class Read:
    design: Design
    rows: np.ndarray  # the inputs, then the target
    notices: list

    @property
    def names(self):
        return [*self.design.inputs, self.design.target]


def read(path, selection=None, **text):
    """Read a whole source the way a sensor does. ``text`` are the fields of a TextFormat."""
    selection, notices = selection or ColumnSelection(), []
    source = open_source([str(path)], TextFormat(**text), selection, notices.append)
    try:
        design = SourceColumns({source.label: source.columns(0)}).design(selection)
        source.start(design)
        chunks = [np.empty((0, len(design.inputs) + 1))]
        while (chunk := source.next_chunk(0)) is not None:
            chunks.append(chunk.values)
        return Read(design, np.concatenate(chunks), notices)
    finally:
        source.close()


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@dataclass(frozen=True)
class Style:
    """One way of saving a table as text."""

    delimiter: str = ","
    decimal: str = "."
    quoted: bool = False
    padded: bool = False
    encoding: str = "utf-8"
    line_end: str = "\n"
    last_line_end: bool = True
    above: str = ""  # titles or comments before the header
    header: bool = True
    empty_rows: bool = False
    empty_columns: int = 0
    index: bool = False
    dates: bool = False
    missing: str = "NA"
    imaginary: str = "j"
    compressed: bool = False

    def write(self, path, names, values):
        spaced = self.delimiter == " "
        rows = [[self._cell(value) for value in row] for row in np.asarray(values).tolist()]
        if self.header:
            rows.insert(0, list(names))
        if self.dates:
            rows = [[f"2024-01-{k % 28 + 1:02}", *row] for k, row in enumerate(rows)]
            if self.header:
                rows[0][0] = "when"
        if self.index and self.header:
            rows = [[str(k) if k else "", *row] for k, row in enumerate(rows)]
        lines = [self.delimiter.join([*map(self._wrapped, row), *[""] * self.empty_columns]) for row in rows]
        if self.empty_rows:
            lines[2:2] = ["", "  "]
            lines += ["", ("" if spaced else self.delimiter) * (len(rows[0]) - 1)]
        text = self.line_end.join([*self.above.splitlines(), *lines])
        if self.last_line_end:
            text += self.line_end
        data = text.encode(self.encoding)
        return saved(path, gzip.compress(data) if self.compressed else data)

    def _cell(self, value):
        if value != value:
            return self.missing
        return repr(value).strip("()").replace(".", self.decimal).replace("j", self.imaginary)

    def _wrapped(self, cell):
        if self.quoted or self.delimiter in cell or (self.delimiter == " " and not cell):
            cell = f'"{cell}"'
        return f"  {cell} " if self.padded else cell


def lagged_by_hand(values, lags, target_lags):
    """A row of features and then the target for each row of ``values``, with NaN before their start."""
    first, last = lags or (0, 0)

    def cell(row, column):
        return values[row, column] if row >= 0 else np.nan

    return np.array(
        [
            [cell(t - lag, column) for column in range(values.shape[1] - 1) for lag in range(first, last + 1)]
            + [cell(t - lag, -1) for lag in range(1, target_lags + 1)]
            + [values[t, -1]]
            for t in range(len(values))
        ]
    )
