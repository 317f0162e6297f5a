"""What a source that is given as a URL must do, and the table that chooses its class by the URL's scheme."""

from collections.abc import Callable
from typing import Protocol

from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import Journal
from distsparse.sources.live.mqtt_source import MqttSource


class RemoteSource(Protocol):
    """A live source on another server. Making one checks its URL, and connects to nothing."""

    pipe_command: str  # This program prints the source's rows, for a command that reads only files and pipes.
    keeps_rows: bool  # The server keeps rows while the sensor is away, so the sensor should outwait its coordinator.
    uses_tls: bool

    @property
    def path(self) -> str:
        """Return the part of the URL that a sensor is named after, with slashes between its levels."""

    def feed(
        self, journal: Journal, notices: Notices, authority: str | None, patience: float, has_stamps: bool
    ) -> Feed:
        """Return a feed, not yet started, that reads this source into the journal.

        ``authority`` is a file of certificates to trust. A server that never answers is given up after ``patience``
        seconds. ``has_stamps`` says that each row holds the time of its reading.
        """


# The keys are in lower case. Any other source is a path, or "-" for standard input.
SCHEMES: dict[str, Callable[[str], RemoteSource]] = {
    "mqtt": MqttSource,
    "mqtts": MqttSource,
}


def is_remote(source: str) -> bool:
    """Return whether the source starts with a known scheme, even if the rest of its URL is wrong."""
    return _scheme(source) in SCHEMES


def remote_source(source: str) -> RemoteSource | None:
    """Return the source that a URL names, or None for a path. Raise InputError if the URL is wrong."""
    return SCHEMES[_scheme(source)](source) if is_remote(source) else None


def _scheme(source: str) -> str:
    scheme, separator, _ = source.partition("://")
    return scheme.lower() if separator else ""
