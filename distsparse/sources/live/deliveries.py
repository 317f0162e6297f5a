"""Which of a broker's deliveries are new rows, and how many it has dropped between them.

QoS 1 delivers *at least* once. A message comes again with its DUP flag set, the same packet id and the same payload.
An id alone says nothing, since ids are used again; nor does a payload, since readings repeat.
"""

import hashlib
from collections import Counter, deque
from collections.abc import Iterable
from typing import NamedTuple

from distsparse.sources.formats.options import LONGEST_LINE
from distsparse.sources.live.journal import TAGS_KEPT, Addition

# A tag is the packet id, and below it a digest of the topic and the payload.
_DIGEST_BITS = 48
_IDS = 65535  # MQTT has this many packet ids.
_NEW_SESSION = 1  # This tag marks the start of a session, and no message.
# MQTT promises nothing about ids. But Mosquitto counts them up, also for a message that it then drops from a full
# queue. So a leap is taken for a loss only after this many ids in a row.
_IDS_IN_A_ROW = 16


class Delivery(NamedTuple):
    topic: bytes
    payload: bytes
    packet_id: int  # 0 at QoS 0
    is_duplicate: bool
    is_retained: bool


class Deliveries:
    def __init__(self, tags: Iterable[int], subscription: str = "") -> None:
        """Go on from the ``tags`` of the journal's latest entries, oldest first.

        ``subscription`` is the topic that was subscribed to, with its wildcards.
        """
        self._subscription = subscription
        self._recent: deque[int] = deque()
        self._counts: Counter[int] = Counter()
        self._last_id = self._in_a_row = 0
        self.has_had_session = self.session_has_delivered = False
        self.has_gone_back = False  # If the ids have gone back, the broker has lost its latest state.
        for tag in tags:
            self._note(tag)
        self.has_gone_back = False

    def new_session(self) -> Addition:
        self._note(_NEW_SESSION)
        return Addition(b"", _NEW_SESSION)

    def addition_for(self, delivery: Delivery) -> Addition | None:
        """Return what to append to the journal for a delivery, or None if its message has been journaled before."""
        whole = hashlib.blake2b(delivery.topic + b"\0" + delivery.payload, digest_size=_DIGEST_BITS // 8)
        digest = int.from_bytes(whole.digest(), "little")
        tag = delivery.packet_id << _DIGEST_BITS | digest
        if delivery.is_duplicate and self._counts[tag]:
            return None
        if delivery.is_retained and self._may_have_had(digest):
            self._last_id = delivery.packet_id or self._last_id
            return None
        # A wildcard may cover the topic of --publish, and each estimate would then bring about another.
        line = b"" if is_estimate(delivery.payload) else _as_line(delivery.payload)
        return Addition(line, tag, lost_before=self._note(tag))

    def _may_have_had(self, digest: int) -> bool:
        """Return whether a retained message with this digest may have been journaled before.

        Each subscription brings it again, and it may be older than all the tags that are kept.
        """
        return len(self._recent) == TAGS_KEPT or any(tag % (1 << _DIGEST_BITS) == digest for tag in self._recent)

    def _note(self, tag: int) -> int:
        """Remember a message's tag, and return how many messages the broker dropped before it."""
        self._recent.append(tag)
        self._counts[tag] += 1
        if len(self._recent) > TAGS_KEPT:
            self._counts[oldest := self._recent.popleft()] -= 1
            if not self._counts[oldest]:
                del self._counts[oldest]
        self.has_had_session = True
        self.session_has_delivered = tag != _NEW_SESSION
        if tag == _NEW_SESSION:
            self._last_id = self._in_a_row = 0
        if not (packet_id := tag >> _DIGEST_BITS):
            return 0
        leap = (packet_id - self._last_id - 1) % _IDS
        self._last_id = packet_id
        if self._in_a_row < _IDS_IN_A_ROW:
            self._in_a_row = 0 if leap else self._in_a_row + 1
            return 0
        if leap > _IDS // 2:
            self.has_gone_back = True
            self._in_a_row = 0
            return 0
        return leap


def is_estimate(payload: bytes) -> bool:
    return payload.startswith(b'{"features":[') and all(key in payload for key in (b'],"coef":[', b',"instants":'))


def _as_line(payload: bytes) -> bytes:
    """Turn a message's payload into one line that is never blank, since a blank line would be passed over uncounted.

    JSON allows a line end only where a space means the same. C programs often send their string's last NUL too.
    """
    if len(payload) > LONGEST_LINE:
        return b"(too long)\n"
    line = payload.decode(errors="replace").replace("\r", " ").replace("\n", " ").strip("\0 \t")
    return (line or "(empty)").encode() + b"\n"
