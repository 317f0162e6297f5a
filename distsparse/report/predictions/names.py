"""A sensor's name as the name of a file, and as a level of an MQTT topic.

A character with a meaning in that place is written as in a URL, so that "hall/2" becomes "hall%2F2". The percent sign
is one of those, so no two names become the same.
"""

import re
import zlib

_LONGEST_STEM = 200  # bytes; file systems allow 255, and the note's draft needs some of those
# Besides the characters that some system forbids, a first one is escaped if it would hide the file, pass for a
# command's flag, or spell one of Windows's devices.
_IN_A_FILE_NAME = re.compile(r'[%/\\:*?"<>|]|^[.-]|^(?=(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)).', re.IGNORECASE)
_IN_A_TOPIC = re.compile("[%/+#]")


def stem_for(sensor: str) -> str:
    """Return the name of the sensor's file, without its ending."""
    stem = _escaped(sensor, _IN_A_FILE_NAME).encode()
    if len(stem) > _LONGEST_STEM:
        stem = b"%s.%08x" % (stem[: _LONGEST_STEM - 9], zlib.crc32(stem))
    return stem.decode(errors="ignore")


def level_for(sensor: str) -> str:
    """Return the last level of the sensor's topic."""
    return _escaped(sensor, _IN_A_TOPIC)


def _escaped(name: str, special: re.Pattern[str]) -> str:
    name = special.sub(lambda match: _in_percent(match[0]), name)
    return "".join(char if char.isprintable() else _in_percent(char) for char in name)


def _in_percent(char: str) -> str:
    return "".join(f"%{byte:02X}" for byte in char.encode(errors="surrogatepass"))
