"""The coordinator's list of the run's sensors, its *members*, and how far each has come in joining."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import PurePath

from distsparse.base.errors import InputError, listed, printable
from distsparse.base.files import natural_order
from distsparse.network.control import Peer, Secrets
from distsparse.nodes.messages import LONGEST_NAME, PROTOCOL, Description, Join
from distsparse.sources.schemes import remote_source

_DATA_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|npy|parquet|jsonl|ndjson|gz|pipe|fifo))+$", re.IGNORECASE)


class Stage(IntEnum):
    RETIRED = -1  # It is never admitted again.
    AWAITED = 0  # It has never connected.
    LOST = 1  # It was connected, or was given up on.
    JOINED = 2  # It has been sent its Job.
    DESCRIBED = 3  # It has described its source.
    PLANNED = 4  # It has been sent the Plan.
    READY = 5  # It can take part.


@dataclass(eq=False)
class Member:
    name: str
    source: str | None = None  # Only a sensor that the coordinator has started has one here.
    stage: Stage = Stage.AWAITED
    peer: Peer | None = None  # This is its connection, from JOINED on.
    join: Join | None = None  # This is its last Join, which is kept also while it is lost.
    description: Description | None = None  # This is its last Description, with the checkpoints saved since.
    address: str = ""  # Other sensors reach it here, once it is READY.
    secrets: Secrets | None = None  # It was last sent these, in its Job or in a Rekey.
    unanswered_rekeys: int = 0
    is_out_of_room: bool = False  # It has left for a full disk, and has not been ready since.
    is_new: bool = False  # It has come to an open run, and is not yet one of its sensors.

    @property
    def is_joining(self) -> bool:
        return Stage.JOINED <= self.stage < Stage.READY


class RefusedError(Exception):
    """A peer is not admitted, for the reason that this gives."""


class Roster:
    def __init__(self, size: int, members: Sequence[Member] = (), is_open: bool = False) -> None:
        """List ``size`` sensors. Without ``members``, the first ``size`` names to join become them, sorted by name.

        An open roster also admits further names, which come after those.
        """
        self.size, self.members, self._is_open = size, list(members), is_open
        self.is_settled = bool(members)  # The members so far keep their places.
        self._by_peer: dict[Peer, Member] = {}

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    def at(self, *stages: Stage) -> list[Member]:
        return [member for member in self.members if member.stage in stages]

    def member_of(self, peer: Peer) -> Member | None:
        return self._by_peer.get(peer)

    def find_or_add(self, peer: Peer, join: Join) -> Member:
        """Return the member that this peer asks to be, which may have another connection, or raise RefusedError."""
        if join.protocol != PROTOCOL:
            raise RefusedError(
                f"it speaks protocol version {join.protocol} and the coordinator version {PROTOCOL}; "
                "install the same distsparse on both"
            )
        if isinstance(peer, int):  # an MPI rank has no name of its own, and goes by its number
            return [member for member in self.members if member.source is not None][peer]
        if not join.name or not join.name.isprintable():
            raise RefusedError("its name is empty or not printable")
        return next((member for member in self.members if member.name == join.name), None) or self._add(join.name)

    def connect(self, member: Member, peer: Peer, join: Join, secrets: Secrets) -> None:
        member.stage, member.peer, member.join = Stage.JOINED, peer, join
        member.secrets = secrets
        self._by_peer[peer] = member

    def disconnect(self, member: Member) -> None:
        self._by_peer.pop(member.peer, None)
        member.stage, member.peer = Stage.LOST, None
        member.unanswered_rekeys = 0

    def retire(self, member: Member) -> None:
        self.disconnect(member)
        member.stage, member.description = Stage.RETIRED, None

    def withdraw(self, member: Member) -> None:
        """Forget a sensor that has not taken part, so that another can join instead."""
        self.disconnect(member)
        member.stage, member.description = Stage.AWAITED, None
        if member.is_new or not self.is_settled:
            self.members.remove(member)

    def _add(self, name: str) -> Member:
        if not self.is_settled and len(self.members) >= self.size and (lost := self.at(Stage.LOST)):
            self.members.remove(lost[0])
        if not self._is_open and (self.is_settled or len(self.members) == self.size):
            raise RefusedError(
                f'"{name}" is not one of this run\'s {self.size} sensors: {listed(self.names)}; '
                "a coordinator with --open admits further ones"
            )
        self.members.append(member := Member(name, is_new=self.is_settled))
        if not self.is_settled:
            self.members.sort(key=lambda member: natural_order(member.name))
        return member


def names_for(sources: Sequence[str]) -> list[str]:
    """Name each source's sensor after its file, and add the folder or a number where that is not unique."""
    paths = [PurePath("stdin" if source == "-" else _folder_or_path(source)) for source in sources]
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


def _folder_or_path(source: str) -> str:
    """Return the path that a sensor is named after. A folder that is given as "." gets its real name."""
    if remote := remote_source(source):
        return remote.path
    return os.path.abspath(source) if PurePath(source).name in ("", "..") else source  # noqa: PTH100 - resolve() follows links


def checked_name(name: str) -> str:
    if not (name.isprintable() and 0 < len(name) <= LONGEST_NAME):
        raise InputError(f"a sensor's name must be 1 to {LONGEST_NAME} printable characters, not {name!r}")
    return name
