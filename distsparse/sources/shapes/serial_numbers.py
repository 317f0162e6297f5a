"""What to tell a user whose sources name the same columns differently, each with its own serial number."""

import re
from collections.abc import Mapping, Sequence

from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, folded
from distsparse.sources.shapes.paths import cells_in_path

_SERIAL_NUMBER = re.compile(r"[^\W_]*\d[^\W_]*")
_WITH_OWN_NAMES = (".parquet", ".pq", ".npy")  # Like those of JSON, their columns' names are not in a header line.


def by_position(sources: Mapping[str, Sequence[Column]], selection: ColumnSelection) -> str:
    """Return the end of a message that offers to match the columns by position, or "" if that would not fit.

    ``sources`` maps each source's label to its columns, and the ``selection`` may be in any one's names.
    """
    shapes = {tuple(_SERIAL_NUMBER.sub("#", folded(column.name)) for column in own) for own in sources.values()}
    if len(shapes) > 1 or selection.pivot:
        return ""
    advice = "; the sources' names differ only in numbers, so if they mean the same quantities in the same order, "
    is_json = any(column.readings is not None for own in sources.values() for column in own)
    if is_json or any(label.lower().endswith(_WITH_OWN_NAMES) for label in sources):
        return f"{advice}save them under the same names"
    first = next(iter(sources.values()))
    indexes = [ColumnIndex(label, own) for label, own in sources.items()]
    in_paths = {folded(name) for label in sources for name in cells_in_path(label)}  # These keep their names.

    def positions(*names: str | None) -> list[int]:
        own = (name for name in names if name and folded(name) not in in_paths)
        return list(dict.fromkeys(k for name in own for index in indexes for k in index.matches(name)))

    unnamed = [k for k, column in enumerate(first) if column.content is Content.INDEX]
    ignored = [k for k in (*unnamed, *positions(*selection.ignore)) if k not in positions(*selection.reserved)]
    flags = {
        "time": positions(*selection.time),
        "target": positions(selection.target),
        "features": positions(*(selection.features or ())),
        "ignore": ignored if selection.features is None else [],
        "sensor-column": positions(selection.sensor),
        "weights": positions(selection.weights),
        "unpenalized": positions(*selection.unpenalized),
        "carry": positions(*selection.carry),
    }
    named = "".join(f" --{flag} {','.join(str(k + 1) for k in own)}" for flag, own in flags.items() if own)
    return f"{advice}name the columns of text files by position, with --header 0{named}"
