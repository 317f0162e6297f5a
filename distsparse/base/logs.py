"""Diagnostics. Modules log to ``logging.getLogger(__name__)``; only the command line decides where that goes.

INFO has each change of the protocol's state, and DEBUG each message. Neither ever has keys or rows.
"""

import logging
import sys

from distsparse.base.errors import printable

LEVELS = ("debug", "info", "warning", "error")


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))  # a sensor's name or a cell must not forge another line


def log_to_stderr(level: str | None, process: str) -> None:
    """Show the log from this level up, or nothing without a level.

    ``process`` tells apart the lines of processes that share a terminal.
    """
    if level is None:
        return
    handler = logging.StreamHandler(sys.stderr)
    layout = "{asctime} {levelname} {process_name}: {message}"
    handler.setFormatter(_OneLine(layout, style="{", defaults={"process_name": process}))
    logger = logging.getLogger("distsparse")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(level.upper())
