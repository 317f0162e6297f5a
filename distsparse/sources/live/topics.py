"""A message's topic in its line of the journal, and a payload that is a bare number.

Where a subscription has wildcards, a line starts with the part of the topic that they matched, between two zero bytes.
No topic holds that byte, and no line of format 1 starts with it.
"""

import json
import re

TOPIC = "@topic"
VALUE = "value"  # A payload that is not an object is a cell of this column.
_WITH_TOPIC = re.compile(rb"^\0[^\0\n]*\0", re.MULTILINE)
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\n?")


def has_wildcards(subscription: str) -> bool:
    return not {"+", "#"}.isdisjoint(subscription.split("/"))


def topic_prefix(subscription: str, topic: bytes) -> bytes:
    """Return what comes before the payload in the line of a message with this topic."""
    if not has_wildcards(subscription):
        return b""
    wanted = re.sub(r"^\$(share/[^/]+|queue)/", "", subscription).split("/")  # A shared one has a prefix of its own.
    levels = topic.replace(b"\0", b" ").replace(b"\r", b" ").replace(b"\n", b" ").split(b"/")
    matched = [level for at, level in enumerate(levels) if wanted[min(at, len(wanted) - 1)] in ("+", "#")]
    return b"\0%s\0" % b"/".join(matched)


def payloads(lines: bytes) -> bytes:
    return _WITH_TOPIC.sub(b"", lines) if b"\0" in lines else lines


def is_bare_number(line: bytes) -> bool:
    return _NUMBER.fullmatch(payloads(line)) is not None


def as_objects(lines: bytes, with_topics: bool, with_values: bool) -> bytes:
    """Return a journal's lines as JSON Lines.

    ``with_topics`` gives each object the key @topic, and ``with_values`` makes an object of a payload that is one cell.
    """
    if not (with_topics or with_values):
        return payloads(lines)
    objects = []
    for line in lines.split(b"\n")[:-1]:
        _, topic, payload = line.split(b"\0", 2) if _WITH_TOPIC.match(line) else (b"", b"", line)
        start = payload.removeprefix(b"\xef\xbb\xbf").lstrip()
        if with_values and not start.startswith((b"{", b"[")):
            payload = start = b"{%s}" % _member(VALUE, start.strip(b'"'))
        if with_topics and start.startswith(b"{"):
            rest = start[1:].lstrip()
            payload = b"{%s%s%s" % (_member(TOPIC, topic), b"" if rest.startswith(b"}") else b",", rest)
        objects.append(payload + b"\n")
    return b"".join(objects)


def _member(key: str, text: bytes) -> bytes:
    return f'"{key}":{json.dumps(text.decode(errors="replace"))}'.encode()
