"""Which of a broker's deliveries are new rows, and how many it has dropped between them.

QoS 1 delivers *at least* once. A message comes again with its DUP flag set, the same packet id and the same payload.
An id alone says nothing, since ids are used again; nor does a payload, since readings repeat. Nor does the flag, which
is also set on a message whose first delivery never arrived. RabbitMQ sends messages again under new ids, and then only
a stamp in the payload tells a repeat from an equal reading.
"""

import hashlib
from collections import Counter, OrderedDict, deque
from collections.abc import Iterable
from typing import NamedTuple

from distsparse.sources.formats.options import LONGEST_LINE
from distsparse.sources.live.findings import Findings
from distsparse.sources.live.journal import TAGS_KEPT, Addition
from distsparse.sources.live.packet_ids import PacketIds
from distsparse.sources.live.topics import topic_prefix

# MQTT 5 lets a client ask for this many unacknowledged messages. Mosquitto's default of 20 would mean a sync of the
# disk for every 20, and its queue would overflow in a burst. All must fit among the journal's tags.
MOST_UNACKNOWLEDGED = TAGS_KEPT // 2
# A tag is the packet id, and below it a digest of the topic and the payload. A digest of 0 stands for no message.
_DIGEST_BITS = 48
_NEW_SESSION = 1  # This tag marks the start of a session, and no message.


class Delivery(NamedTuple):
    topic: bytes
    payload: bytes
    packet_id: int  # 0 at QoS 0
    is_duplicate: bool
    is_retained: bool


class Deliveries:
    """A memory of a sensor's latest messages, by which each delivery is judged.

    The caller reads ``findings``, and replaces it once it has told the user.
    """

    def __init__(self, tags: Iterable[int], subscription: str = "", has_stamps: bool = False) -> None:
        """Go on from the ``tags`` of the journal's latest entries, oldest first.

        ``subscription`` is the topic that was subscribed to, with its wildcards. ``has_stamps`` says that each payload
        holds the time of its reading.
        """
        self._subscription, self._has_stamps = subscription, has_stamps
        self.findings = Findings()
        self._recent: deque[int] = deque()  # These are the tags that the journal keeps.
        self._digests: Counter[int] = Counter()  # This counts the digests among them.
        self._latest: OrderedDict[int, int] = OrderedDict()  # This has each recent packet id's last digest.
        self._ids, self._follows_retained = PacketIds(), False
        for tag in tags:
            self._remember(tag)
            if packet_id := _split(tag)[0]:
                self._ids.follow(packet_id)
        self.new_connection(is_mosquitto=True, repeats_retained=False)

    @property
    def has_had_session(self) -> bool:
        return bool(self._recent)

    def new_session(self) -> Addition:
        self._remember(_NEW_SESSION)
        return Addition(b"", _NEW_SESSION)

    def new_connection(self, is_mosquitto: bool, repeats_retained: bool) -> None:
        """Prepare for a connection's first delivery.

        ``repeats_retained`` says that the broker sends its retained messages even if the subscription is not new.
        """
        self._is_mosquitto, self._first_id = is_mosquitto, 0
        # Any of these may be unacknowledged, and so come once more.
        latest = [digest for packet_id, digest in map(_split, self._recent) if packet_id and digest]
        self._may_come_again = Counter(latest[-MOST_UNACKNOWLEDGED:])
        # Retained messages are judged by what was known here, since very many of them push that out of the tags.
        self._known = set(self._digests)
        self._knows_all = len(self._recent) < TAGS_KEPT
        self._is_first_subscription = self._known <= {_NEW_SESSION}
        # Retained messages that were learned before use up ids too, and it is no loss if the broker drops those.
        self._may_leap_over_old = repeats_retained and not self._is_first_subscription

    def additions_for(self, deliveries: Iterable[Delivery]) -> list[Addition]:
        """Return what to append to the journal before these deliveries are acknowledged."""
        additions, journaled_id = [], self._ids.last
        for delivery in deliveries:
            if (addition := self.addition_for(delivery)) is not None:
                additions.append(addition)
                journaled_id = delivery.packet_id or journaled_id
        # Messages that were passed over have used up ids, which the next process must not take for lost ones.
        if self._ids.last and self._ids.last != journaled_id:
            additions.append(Addition(b"", self._ids.last << _DIGEST_BITS))
            self._remember(additions[-1].tag)
        return additions

    def addition_for(self, delivery: Delivery) -> Addition | None:
        """Return what to append to the journal for a delivery, or None if its message has been journaled before."""
        whole = hashlib.blake2b(delivery.topic + b"\0" + delivery.payload, digest_size=_DIGEST_BITS // 8)
        digest, packet_id = int.from_bytes(whole.digest(), "little"), delivery.packet_id
        is_first = not self._first_id
        self._first_id = self._first_id or packet_id
        if delivery.is_duplicate and self._has_come_under(packet_id, digest):
            self._drop_repeat(digest)
            return None
        lost = self._lost_before(delivery, is_first) if packet_id else 0
        if delivery.is_retained and self._passes_over_retained(digest):
            self.findings.maybe_lost += lost  # No entry is written that could hold the count.
            self._note_use(packet_id, digest)
            return None
        if delivery.is_duplicate and self._may_come_again[digest] > 0 and self._may_renumber:
            if self._has_stamps:
                self._drop_repeat(digest)
                return None
            self.findings.maybe_repeats += 1
            self._may_come_again[digest] -= 1
        self.findings.lost += lost
        self._remember(tag := packet_id << _DIGEST_BITS | digest)
        # A wildcard may cover the topic of --publish, and each estimate would then bring about another.
        line = b"" if _is_estimate(delivery.payload) else _as_line(delivery.payload)
        line = line and topic_prefix(self._subscription, delivery.topic) + line
        return Addition(line, tag, lost_before=lost)

    @property
    def _may_renumber(self) -> bool:
        """Return whether the broker may send a message again under a new id, as a proxy in front of any may."""
        return not self._is_mosquitto or self._first_id == 1

    def _has_come_under(self, packet_id: int, digest: int) -> bool:
        """Return whether this is the message that last had this id, and not merely an equal one."""
        if self._latest.get(packet_id) != digest:
            return False
        # Where ids begin anew, a reading that often repeats meets its earlier id by chance.
        return self._is_mosquitto or self._first_id != 1 or self._digests[digest] == 1

    def _drop_repeat(self, digest: int) -> None:
        self.findings.repeats += 1
        self._may_come_again[digest] -= 1

    def _passes_over_retained(self, digest: int) -> bool:
        """Return whether a retained message may have been journaled before. Each new subscription brings it again."""
        if digest in self._known or digest in self._digests:
            return True
        self.findings.maybe_old += not self._knows_all
        return not self._knows_all

    def _lost_before(self, delivery: Delivery, is_first: bool) -> int:
        """Follow the packet ids, and return how many messages the broker has provably dropped before this one."""
        may_be_old = self._may_leap_over_old or (self._follows_retained and not self._is_first_subscription)
        self._follows_retained = delivery.is_retained
        if (leap := self._ids.follow(delivery.packet_id, is_first)) is None:
            return 0
        self._may_leap_over_old = False
        if leap.skipped is None:
            self.findings.has_broken_off |= self._is_mosquitto
        elif self._is_mosquitto and not may_be_old:
            return leap.skipped
        elif self._is_mosquitto or not self._ids.have_gone_back:
            self.findings.maybe_lost += leap.skipped
        return 0

    def _remember(self, tag: int) -> None:
        """Note a tag that the journal has or is about to get, and forget the one that the journal then drops."""
        if tag == _NEW_SESSION:
            self._ids = PacketIds(last=0)
            self._latest.clear()
        packet_id, digest = _split(tag)
        self._recent.append(tag)
        self._digests[digest] += 1
        self._note_use(packet_id, digest)
        if len(self._recent) > TAGS_KEPT:
            oldest = _split(self._recent.popleft())[1]
            self._digests[oldest] -= 1
            if not self._digests[oldest]:
                del self._digests[oldest]

    def _note_use(self, packet_id: int, digest: int) -> None:
        """Note which message a packet id stands for. An old id is forgotten before the broker comes round to it."""
        if packet_id and digest:
            self._latest[packet_id] = digest
            self._latest.move_to_end(packet_id)
            if len(self._latest) > TAGS_KEPT:
                self._latest.popitem(last=False)


def _split(tag: int) -> tuple[int, int]:
    """Return a tag's packet id and its digest."""
    return divmod(tag, 1 << _DIGEST_BITS)


def _is_estimate(payload: bytes) -> bool:
    """Return whether this payload is one that --publish has sent."""
    return payload.startswith(b'{"features":[') and all(key in payload for key in (b'],"coef":[', b',"instants":'))


def _as_line(payload: bytes) -> bytes:
    """Turn a message's payload into one line that is never blank, since a blank line would be passed over uncounted.

    JSON allows a line end only where a space means the same. C programs often send their string's last NUL too.
    """
    if len(payload) > LONGEST_LINE:
        return b"(too long)\n"
    line = payload.decode(errors="replace").replace("\r", " ").replace("\n", " ").strip("\0 \t")
    return (line or "(empty)").encode() + b"\n"
