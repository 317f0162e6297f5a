"""Which links between sensors are *cut*: not used directly, until both ends have got through again."""

from collections import defaultdict
from dataclasses import dataclass, field

from distsparse.base.clock import Clock
from distsparse.network.topology import Edge

# A link that breaks this often within this many timeouts is cut, even if it keeps coming back.
_BREAKS_THAT_CUT, _TIMEOUTS_REMEMBERED = 3, 6
_LONGEST_PAUSE = 60  # A link that is cut again and again stays out of use for at most so many timeouts.


@dataclass
class _History:
    breaks: list[float] = field(default_factory=list)  # The link broke at these times.
    cuts: int = 0
    cut_at: float | None = None  # This is None while the link is in use.
    got_through: set[int] = field(default_factory=set)  # These ends' probes have connected since the cut.


class Cuts:
    """This keeps each link's history of failures. Sensors go by their numbers on the roster."""

    def __init__(self, timeout: float, clock: Clock) -> None:
        self._timeout, self._clock = timeout, clock
        self._links: dict[Edge, _History] = defaultdict(_History)

    @property
    def edges(self) -> set[Edge]:
        return {edge for edge, link in self._links.items() if link.cut_at is not None}

    def has_had_failure(self, number: int) -> bool:
        return any(number in edge and link.breaks for edge, link in self._links.items())

    def failed(self, one: int, other: int, was_established: bool, is_repeat: bool) -> None:
        """Note that a link has failed. ``is_repeat`` says that this may be the other end's report of the same break."""
        link, now = self._links[edge_of(one, other)], self._clock.now()
        link.breaks = [at for at in link.breaks if now - at < _TIMEOUTS_REMEMBERED * self._timeout]
        if not (link.breaks and is_repeat):
            link.breaks.append(now)
        if link.cut_at is None and (not was_established or len(link.breaks) >= _BREAKS_THAT_CUT):
            link.cuts, link.cut_at, link.got_through = link.cuts + 1, now, set()

    def got_through(self, start: int, end: int) -> None:
        if (link := self._links.get(edge_of(start, end))) is not None:
            link.got_through.add(start)

    def restore(self) -> list[Edge]:
        """Take back into use the links that work in both directions, and return them."""
        now, restored = self._clock.now(), []
        for edge, link in self._links.items():
            pause = min(2 ** min(link.cuts - 1, 30) - 1, _LONGEST_PAUSE) * self._timeout
            if link.cut_at is not None and len(link.got_through) == 2 and now >= link.cut_at + pause:
                link.cut_at = None
                restored.append(edge)
        return restored

    def forget(self, number: int) -> None:
        """Forget the latest failures of a sensor's links. It has left or come back, which explains them.

        An older cut stays, since a firewall outlasts a restart, and finding it again would hold everyone up.
        """
        for edge, link in [(edge, link) for edge, link in self._links.items() if number in edge]:
            link.got_through.clear()
            if link.cut_at is None or self._clock.now() - link.cut_at < self._timeout:
                del self._links[edge]


def edge_of(one: int, other: int) -> Edge:
    return min(one, other), max(one, other)
