"""What a broker's deliveries have shown about lost and repeated messages, and the warnings that say so."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass
class Findings:
    """What the user should be told of some deliveries. Each figure counts messages."""

    lost: int = 0  # The broker has dropped these.
    maybe_lost: int = 0  # So many packet ids were passed over, but that proves nothing here.
    repeats: int = 0  # These came a second time, and were dropped.
    maybe_repeats: int = 0  # These may have come a second time, and were kept.
    maybe_old: int = 0  # These retained messages may have been learned long ago, and were passed over.
    has_broken_off: bool = False  # Mosquitto's ids do not go on from the last, so it has lost some of its state.

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each finding."""
        longer_queue = "raise its limit (Mosquitto's max_queued_messages)"
        if self.lost:
            yield (
                f"the broker has dropped {_messages(self.lost)}, by their packet ids; its queue for this sensor was "
                f"probably full, so {longer_queue}"
            )
        if self.maybe_lost:
            yield (
                f"the broker has skipped packet ids, so up to {_messages(self.maybe_lost)} may be missing, "
                f"which are not counted; if its queue for this sensor was full, {longer_queue}"
            )
        if self.has_broken_off:
            yield (
                "the broker's packet ids have jumped, as after a crash, a forgotten session or a very long queue; "
                "an unknown number of messages may be lost or repeated"
            )
        if self.repeats:
            yield f"passed over {_messages(self.repeats)} that the broker sent again after a reconnection"
        if self.maybe_repeats:
            yield (
                f"{_messages(self.maybe_repeats)} may be learned twice: after a reconnection this broker may send "
                "messages again under new packet ids, and without a stamp a repeat looks like an equal reading; put "
                "a stamp into each message, and name it with --time in a new run"
            )
        if self.maybe_old:
            yield (
                f"passed over {_messages(self.maybe_old)} that the broker had retained, and that may have been "
                "learned long ago"
            )


def _messages(count: int) -> str:
    return f"{count:,} message{'' if count == 1 else 's'}"
