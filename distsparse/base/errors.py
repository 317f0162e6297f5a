"""The errors whose text is meant for the user, and helpers to write that text."""

import errno
from collections.abc import Sequence

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
COMPILING = "compiling for this machine; that happens once, and takes some seconds"
START_OVER = "start over with --overwrite in place of --resume"  # The two flags are refused together.


class InputError(ValueError):
    """The data or the usage is bad. The message names the place, the cause and, where there is one, the cure."""


class LineError(InputError):
    """The fault is in one line or row, and those after it could still be read."""

    def __init__(self, where: str, number: int, cause: str) -> None:
        super().__init__(f"{where} {number}: {cause}")
        self.number = number


class MissingSourceError(InputError):
    """A source does not exist. ``similar`` is the name of a file beside it, if the advice suggests one."""

    def __init__(self, cause: str, advice: str, similar: str) -> None:
        super().__init__(cause + advice)
        self.cause, self.similar = cause, similar


class RunError(RuntimeError):
    """A failure that is not the input's fault and needs no traceback, such as a lost coordinator."""


class CompileError(RunError):
    """A kernel could not be compiled, or its machine code could not be loaded."""


class WriteError(OSError):
    """A file could not be written. The earlier one, if there was one, is still there."""

    def __str__(self) -> str:
        return str(self.strerror)

    @property
    def lacks_room(self) -> bool:
        """Whether a disk is full or a quota is used up, so that the same write may succeed later."""
        return self.errno in NO_ROOM


USER_ERRORS = (InputError, RunError, WriteError)  # These are shown as one line, without a traceback.


def listed(names: Sequence[str], most: int = 8) -> str:
    """Join names for a message, as in "a, b and 3 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def printable(text: str) -> str:
    """Spell out control characters and undecodable bytes, so that a user's text stays text anywhere."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
