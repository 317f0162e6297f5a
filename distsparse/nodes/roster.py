"""The coordinator's list of sensors: who has a seat, and how far each has come."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import PurePath

from distsparse.errors import InputError, listed, printable
from distsparse.network.lines import Hub, Peer
from distsparse.nodes.messages import LONGEST_NAME, PROTOCOL, Columns, Join, Message, encode

_DATA_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|npy|gz|pipe|fifo))+$", re.IGNORECASE)


class Stage(IntEnum):
    AWAITED = 0
    LOST = 1
    JOINED = 2
    DESCRIBED = 3
    PLANNED = 4
    READY = 5


@dataclass(eq=False)
class Seat:
    name: str
    source: str | None = None  # if the coordinator started the sensor
    stage: Stage = Stage.AWAITED
    peer: Peer | None = None
    greeting: Join | None = None
    columns: Columns | None = None
    address: str = ""

    @property
    def is_joining(self) -> bool:
        return Stage.JOINED <= self.stage < Stage.READY


class RefusedError(Exception):
    """Why a peer gets no seat."""


class Roster:
    def __init__(self, hub: Hub, size: int, seats: Sequence[Seat] = ()) -> None:
        """Without ``seats``, the first ``size`` names to come get one, in the order of the names."""
        self._hub, self.size, self.seats = hub, size, list(seats)
        self.is_closed = bool(seats)
        self._by_peer: dict[Peer, Seat] = {}

    @property
    def names(self) -> list[str]:
        return [seat.name for seat in self.seats]

    def at(self, *stages: Stage) -> list[Seat]:
        return [seat for seat in self.seats if seat.stage in stages]

    def seat_of(self, peer: Peer) -> Seat | None:
        return self._by_peer.get(peer)

    def send(self, seat: Seat, message: Message) -> None:
        if seat.peer is not None:
            self._hub.send(seat.peer, encode(message))

    def find_seat(self, peer: Peer, greeting: Join) -> Seat:
        """The seat may still be held by a connection that is dead. Raises RefusedError."""
        if greeting.protocol != PROTOCOL:
            raise RefusedError(
                f"it speaks protocol version {greeting.protocol} and the coordinator version {PROTOCOL}; "
                "install the same distsparse on both"
            )
        if isinstance(peer, int):  # an MPI rank's seat is its number
            return self.seats[peer]
        if not greeting.name or not greeting.name.isprintable():
            raise RefusedError("its name is empty or not printable")
        seat = next((seat for seat in self.seats if seat.name == greeting.name), None) or self._new_seat(greeting.name)
        holder = seat.greeting
        is_other = holder is not None and holder.incarnation != greeting.incarnation
        if holder is not None and is_other and seat.peer is not None and self._hub.is_connected(seat.peer):
            raise RefusedError(
                f'the name "{seat.name}" is in use by process {holder.pid} on {holder.host}; pass another --name'
            )
        return seat

    def occupy(self, seat: Seat, peer: Peer, greeting: Join) -> None:
        seat.stage, seat.peer, seat.greeting = Stage.JOINED, peer, greeting
        self._by_peer[peer] = seat

    def vacate(self, seat: Seat) -> None:
        self._by_peer.pop(seat.peer, None)
        seat.stage, seat.peer = Stage.LOST, None

    def withdraw(self, seat: Seat) -> None:
        """Free the seat of a sensor that was turned away before the run began."""
        self.vacate(seat)
        seat.stage, seat.columns = Stage.AWAITED, None
        if not self.is_closed:
            self.seats.remove(seat)

    def _new_seat(self, name: str) -> Seat:
        if not self.is_closed and len(self.seats) == self.size and (lost := self.at(Stage.LOST)):
            self.seats.remove(lost[0])
        if self.is_closed or len(self.seats) == self.size:
            raise RefusedError(f'"{name}" is not one of this run\'s {self.size} sensors: {listed(self.names)}')
        seat = Seat(name)
        self.seats = sorted([*self.seats, seat], key=lambda seat: _natural_order(seat.name))
        return seat


def names_for(sources: Sequence[str]) -> list[str]:
    """Each source's file name, with its folder or a number where that alone is not unique."""
    paths = [PurePath("stdin" if source == "-" else source) for source in sources]
    stems = [_DATA_SUFFIXES.sub("", path.name) or path.name or "sensor" for path in paths]
    names: list[str] = []
    for path, stem in zip(paths, stems, strict=True):
        wanted = f"{path.parent.name}-{stem}" if stems.count(stem) > 1 and path.parent.name else stem
        name = wanted = printable(wanted)[: LONGEST_NAME - 8]
        copy = 1
        while name in names:
            copy += 1
            name = f"{wanted}-{copy}"
        names.append(name)
    return names


def checked_name(name: str) -> str:
    if not (name.isprintable() and 0 < len(name) <= LONGEST_NAME):
        raise InputError(f"a sensor's name must be 1 to {LONGEST_NAME} printable characters, not {name!r}")
    return name


def _natural_order(name: str) -> list[str | int]:
    """So that sensor-2 comes before sensor-10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]
