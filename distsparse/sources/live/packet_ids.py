"""What the packet ids of a broker's deliveries say about messages that have not come.

MQTT promises only that two unacknowledged messages have different ids. Mosquitto counts them up through a session,
also for a message that it then drops from a full queue. RabbitMQ starts at 1 on each connection, and HiveMQ takes the
lowest id that is free. So this module only finds the leaps, and its caller decides what they prove.
"""

from typing import NamedTuple

_IDS = 65535  # MQTT has this many packet ids, and 0 is not one of them.
_IDS_IN_A_ROW = 16  # A leap is measured only where the broker has counted up so many ids before it.


class Leap(NamedTuple):
    skipped: int | None  # This many ids were passed over. It is None if the ids have gone back or begun anew.


class PacketIds:
    def __init__(self, last: int | None = None) -> None:
        self.last = last  # It is 0 at the start of a session, and None if nothing is known.
        self.have_gone_back = False  # A broker that has done this may leap over ids that are merely still in use.
        self._in_a_row = 0

    def follow(self, packet_id: int, is_first: bool = False) -> Leap | None:
        """Take the id of a new message, and return None if it is the next one. ``is_first`` is of its connection."""
        last, self.last = self.last, packet_id
        if last is None or not (skipped := (packet_id - last - 1) % _IDS):
            self._in_a_row += 1
            return None
        # After more than half of the ids, starting at 1 again would look like a leap ahead.
        goes_back = skipped > _IDS // 2 or (is_first and packet_id == 1)
        self.have_gone_back |= goes_back
        if goes_back or self._in_a_row < _IDS_IN_A_ROW:
            self._in_a_row = 0
            return Leap(None)
        return Leap(skipped)
