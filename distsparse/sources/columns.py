"""Columns: what the user asks for, the design that is chosen from them, and finding them by name in a source."""

import csv
import difflib
import io
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from distsparse.base.errors import InputError, listed
from distsparse.sources.cycles import Cycles
from distsparse.sources.formats.options import LONGEST_LAG

UNNAMED_INDEX = "__index_level_0__"  # In a Parquet file, pandas gives this name to an index that has none.
_LONGEST_EXAMPLE = 40  # characters


class Content(Enum):
    """What a column holds, judged by its first cells."""

    NUMBERS = "numbers"
    TEXT = "text"
    UNSEEN = "unseen"  # All of its first cells are missing.
    EMPTY = "empty"  # All of its cells in the whole file are missing.
    # The header gives it no name, as with pandas's row labels or an empty spacer. It is never in the model.
    INDEX = "index"


@dataclass(frozen=True)
class Column:
    name: str
    content: Content
    example: str = ""  # one of its cells, if it holds text
    is_newest_first: bool = False  # The column tells the time, which goes back from row to row.
    readings: int | None = None  # how many lines of a JSON file have a number for this key
    unit: str = ""  # Its cells have this unit after their numbers, or are a switch's states. See formats/text/units.py.


@dataclass(frozen=True)
class ColumnSelection:
    """The columns that the user asked for, with --target, --features, --ignore and the like."""

    target: str | None = None
    features: tuple[str, ...] | None = None
    ignore: tuple[str, ...] = ()
    lags: tuple[int, int] | None = None
    target_lags: int = 0
    time: tuple[str, ...] = ()
    weights: str | None = None
    sensor: str | None = None
    unpenalized: tuple[str, ...] = ()
    pivot: tuple[str, ...] = ()  # the column with the quantities' names, and the one with their values
    carry: tuple[str, ...] = ()
    # These are the columns of a run that is resumed or applied. A source offers them as if a flag had named them.
    stored: tuple[str, ...] = ()
    horizon: int = 0
    cycles: Cycles = field(default_factory=Cycles)

    def __post_init__(self) -> None:
        if self.pivot and not len(self.pivot) == len(set(map(folded, self.pivot))) == 2:
            raise InputError(
                "--pivot needs two columns, the one with the names and the one with the values, as in "
                f"--pivot parameter,value, not {names_argument(self.pivot)}"
            )
        if self.lags is not None and not 0 <= self.lags[0] <= self.lags[1] <= LONGEST_LAG:
            raise InputError(f"--lags A:B needs 0 <= A <= B <= {LONGEST_LAG:,}, not {self.lags[0]}:{self.lags[1]}")
        if not 0 <= self.target_lags <= LONGEST_LAG:
            raise InputError(f"--target-lags must be from 0 to {LONGEST_LAG:,}, not {self.target_lags}")
        if max((self.lags or (0, 0))[1], self.target_lags - 1) + self.horizon > LONGEST_LAG:
            raise InputError(f"with a --horizon of {self.horizon:,}, the lags would reach beyond {LONGEST_LAG:,}")

    @property
    def named(self) -> list[str]:
        """Return every column name that the user gave."""
        names = [self.target] if self.target else []
        return [*names, *(self.features or ()), *self.ignore, *self.reserved, *self.carry]

    @property
    def reserved(self) -> list[str]:
        """Return the columns that have another use than in the model: stamps, weights and sensors' names."""
        return [*self.time, *filter(None, (self.weights, self.sensor))]

    @property
    def names_all(self) -> bool:
        """Return whether both the target and the features are named, so that no other column can be in the model."""
        return self.target is not None and self.features is not None

    def with_commas(self, columns: Iterable[Column]) -> "ColumnSelection":
        """Join again the names that spell one of these columns' names. The lists were split at every unquoted comma."""
        names = {tuple(folded(part) for part in column.name.split(",")): column.name for column in columns}
        longest = max(map(len, names), default=1)

        def joined(parts: tuple[str, ...]) -> tuple[str, ...]:
            whole = []
            at = 0
            while at < len(parts):
                runs = (tuple(map(folded, parts[at : at + count])) for count in range(longest, 1, -1))
                # Parts that are all columns of their own stay so.
                run = next((run for run in runs if run in names and not all((part,) in names for part in run)), None)
                whole.append(parts[at] if run is None else names[run])
                at += 1 if run is None else len(run)
            return tuple(whole)

        features = self.features and joined(self.features)
        others: dict[str, Any] = {
            name: joined(getattr(self, name)) for name in ("ignore", "time", "unpenalized", "carry")
        }
        return replace(self, features=features, **others)


@dataclass(frozen=True)
class Design:
    """How a source's columns become the model's features and target.

    The features are each input column at each of its lags, then the target's own past values, and then the waves of
    --cycles. Lag k is the value k rows earlier, or under --average k intervals earlier. ``lags`` and ``target_lags``
    are as the user gave them. ``input_lags`` and ``own_lags`` are the lags in use, which a horizon has shifted.
    """

    target: str
    inputs: tuple[str, ...]
    lags: tuple[int, int] | None = None  # the inputs' first and last lag; None uses only the current row
    target_lags: int = 0
    left_out: tuple[str, ...] = ()  # columns left out because they hold text, and not because of --ignore
    empty: tuple[str, ...] = ()  # columns left out because no file has anything in them, or as rare keys of JSON
    time: tuple[str, ...] = ()
    weights: str | None = None
    sensor: str | None = None
    unpenalized: tuple[str, ...] = ()  # the features that have no penalty
    units: tuple[tuple[str, str], ...] = ()  # the name and the unit of each column that holds no plain numbers
    pivot: tuple[str, ...] = ()
    carry: tuple[str, ...] = ()  # These columns' last readings stay in force. A column that was dropped stays here.
    horizon: int = 0  # Every feature is known this many rows before the target. It is 0 without --horizon.
    cycles: Cycles = field(default_factory=Cycles)

    @property
    def columns(self) -> list[str]:
        """Return the columns that are read as numbers: the inputs, the target, and any weights."""
        return [*self.inputs, self.target] if self.weights is None else [*self.inputs, self.target, self.weights]

    @property
    def texts(self) -> list[str]:
        """Return the columns that are read as text: those of the stamp, and any with sensors' names."""
        return [*self.time] if self.sensor is None else [*self.time, self.sensor]

    @property
    def input_lags(self) -> range:
        """Return the lags of each input."""
        first, last = self.lags or (0, 0)
        return range(first + self.horizon, last + self.horizon + 1)

    @property
    def own_lags(self) -> range:
        """Return the lags of the target."""
        first = max(self.horizon, 1)
        return range(first, first + self.target_lags)

    @property
    def n_features(self) -> int:
        return len(self.inputs) * len(self.input_lags) + self.target_lags + len(self.cycles.waves)

    def input_of(self, feature: int) -> str:
        """Return the name of the source's column behind the feature with this index. A wave stands for itself."""
        if (wave := feature - self.n_features + len(self.cycles.waves)) >= 0:
            return self.cycles.waves[wave].name
        column = feature // len(self.input_lags)
        return self.inputs[column] if column < len(self.inputs) else self.target

    @property
    def features(self) -> list[str]:
        """Return the features' names, such as "wind[-2]" for lag 2."""
        is_lagged = self.lags is not None or self.horizon > 0
        inputs = [f"{name}[{-lag}]" if is_lagged else name for name in self.inputs for lag in self.input_lags]
        own = [f"{self.target}[{-lag}]" for lag in self.own_lags]
        return [*inputs, *own, *(wave.name for wave in self.cycles.waves)]


def features_named(design: Design, names: Sequence[str]) -> tuple[str, ...]:
    """Return the features that the names in --unpenalized mean. A source's column stands for all its lags."""
    features = design.features
    found = set()
    for name in names:
        matches = [one for k, one in enumerate(features) if folded(name) in (folded(one), folded(design.input_of(k)))]
        if not matches:
            raise InputError(f'--unpenalized: the model has no column "{name}"; it has {listed(features, 20)}')
        found.update([name] if name in matches else matches)
    return tuple(feature for feature in features if feature in found)


def folded(name: str) -> str:
    """Return the form in which names are compared, without differences of case, spacing and Unicode spelling."""
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def example_of(cell: str) -> str:
    """Shorten a cell for a message. The middle is cut out, since a reading may be glued to either end."""
    half = _LONGEST_EXAMPLE // 2
    return cell if len(cell) <= _LONGEST_EXAMPLE else f"{cell[:half]}...{cell[-half:]}"


def names_value(names: Sequence[str]) -> str:
    """Return the names as the value of --features or --ignore, with quotes round a name that has a comma."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue()


def names_argument(names: Sequence[str]) -> str:
    """Return that value quoted, to be pasted into a shell."""
    return shlex.quote(names_value(names))


def came_late(name: str) -> str:
    """Return the warning for a column that a live source shows too late. ``--resume`` cannot add one."""
    return f"{name} came after the columns were chosen; to learn it, start a new run with it among --features"


def unnamed_index(columns: Sequence[Column]) -> int | None:
    """Return the position of an index that has no name, as pandas writes one. It may hold the time, so it is "1"."""
    if columns and columns[0].content is Content.INDEX:
        return 0
    return next((k for k, column in enumerate(columns) if column.name == UNNAMED_INDEX), None)


class ColumnIndex:
    """A lookup of one source's columns by name. An exact match is preferred to one that differs in case or spacing."""

    def __init__(self, label: str, columns: Sequence[Column]) -> None:
        self._label, self._columns = label, columns
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for k, column in enumerate(columns):
            if column.content is not Content.INDEX:
                self._by_name[folded(column.name)].append(k)
        if (unnamed := unnamed_index(columns)) is not None:
            self._by_name.setdefault("1", [unnamed])

    @classmethod
    def of_names(cls, names: Iterable[str], label: str = "") -> "ColumnIndex":
        """Return a lookup of columns of which only the names are known."""
        return cls(label, [Column(name, Content.NUMBERS) for name in names])

    def matches(self, name: str) -> list[int]:
        """Return the indices of all columns with this name, of which there may be none or several."""
        loose = self.loose_matches(name)
        exact = [k for k in loose if self._columns[k].name == name]
        return exact or loose

    def loose_matches(self, name: str) -> list[int]:
        return self._by_name.get(folded(name), [])

    def find(self, name: str) -> int:
        """Return the index of the one column with this name. Raise InputError if there is none, or more than one."""
        found = self.matches(name)
        if len(found) > 1:
            raise InputError(
                f'{self._label}: columns {found[0] + 1} and {found[1] + 1} are both named "{name}"; '
                "rename one, or leave both out with --ignore"
            )
        if not found:
            raise InputError(self.why_absent(name))
        return found[0]

    def why_absent(self, name: str) -> str:
        return f'{self._label} has no column "{name}"; {self._advice(name)}'

    def indices(self, names: Sequence[str]) -> list[int]:
        """Return the index of each of these columns. Raise InputError if two different names mean the same column."""
        name_at: dict[int, str] = {}
        for name in names:
            earlier = name_at.setdefault(self.find(name), name)
            if earlier != name:
                raise InputError(f'{self._label} has one column for both "{earlier}" and "{name}"')
        return list(name_at)

    def _advice(self, name: str) -> str:
        if close := difflib.get_close_matches(folded(name), self._by_name, n=1):
            return f'did you mean "{self._columns[self._by_name[close[0]][0]].name}"?'
        names = [column.name for column in self._columns if column.content is not Content.INDEX]
        advice = f"it has {listed(names, 20)}"
        if not name.isascii() and not "".join(names).isascii():
            advice += "; if these look garbled, name the code page with --encoding"
        return advice
