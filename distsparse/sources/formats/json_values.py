"""Decoding JSON as devices write it, and naming the values that are nested in it."""

import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec

Path = tuple[str | int, ...]  # the keys and indices that lead to a value

# C's printf writes nan, -nan or -nan(ind), and inf. A string is matched too, so that nothing in it is changed.
_STRING_OR_NOT_FINITE = re.compile(r'"(?:[^"\\]++|\\.)*+"?|(?i:([-+]?nan(?:\(\w*\))?)|\+?(inf(?:inity)?))')


def decode(text: str) -> Any:
    """Return the value of JSON in which NaN and infinity may be spelled in any case. Raise ValueError if it is none."""
    try:
        return msgspec.json.decode(text)
    except msgspec.MsgspecError:
        pass
    try:
        return json.loads(text)  # Unlike msgspec, this takes the NaN that Python writes.
    except ValueError:
        return json.loads(_STRING_OR_NOT_FINITE.sub(lambda m: "NaN" if m[1] else "Infinity" if m[2] else m[0], text))


def leaves(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each value in an object or an array that is neither, with its path."""
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(inner, dict | list):
            yield from leaves(inner, (*path, key))
        else:
            yield (*path, key), inner


def name_of(path: Path) -> str:
    return ".".join(map(str, path)).encode(errors="replace").decode()
