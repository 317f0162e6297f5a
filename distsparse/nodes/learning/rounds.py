"""A run goes in rounds: the sensors vote, and then learn as many instants as take about a quarter of a second.

They send their status, write checkpoints and stop only between rounds, so one vote is all that these cost. After a
vote that finds no instant, the sensors sleep until the coordinator sees that another would be worth taking.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from msgspec.structs import astuple, fields

from distsparse.base.arrays import Reals
from distsparse.base.clock import Clock
from distsparse.network.protocol import Network
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Ballot

# A round's vote and status take each sensor a few milliseconds, and a request to stop waits for the round's end.
_ROUND_SECONDS = 0.25
_PACED_SECONDS = 0.1  # --pace is for watching a run, so it shows the results more often.
_CELLS_A_ROUND = 1 << 17  # This bounds the memory for a round's rows.
# A network can only take maxima, so the fields that combine by their minimum are negated. A flag's maximum is "any".
_LEAST = ("limit", "wanted", "first", "unread", "open")
_SIGNS = np.array([-1.0 if name in _LEAST else 1.0 for name in Ballot.__struct_fields__])
_TYPES: list[Callable[[float], Any]] = [bool if field.type is bool else int for field in fields(Ballot)]


def vote(network: Network, ballot: Ballot) -> Ballot:
    """Return the outcome of all sensors' ballots, on each of them."""
    values = _as_vector(ballot)
    network.maximum(values)
    return _outcome(values)


def count(ballots: Iterable[Ballot]) -> Ballot:
    """Return the outcome of ballots that were sent to one place."""
    return _outcome((_SIGNS * np.array(list(map(astuple, ballots)), float)).max(axis=0))


def _as_vector(ballot: Ballot) -> Reals:
    return np.asarray(_SIGNS * astuple(ballot))


def _outcome(largest: Reals) -> Ballot:
    return Ballot(*(kind(value) for kind, value in zip(_TYPES, (_SIGNS * largest).tolist(), strict=True)))


def longest_round(rows_an_instant: int, n_features: int) -> int:
    """Return the most instants whose rows a round may hold."""
    return max(_CELLS_A_ROUND // (rows_an_instant * n_features), 1)


class RoundTimer:
    """A timer that sizes rounds by how long they take, and keeps them to ``--pace``."""

    def __init__(self, config: RunConfig, n_features: int, clock: Clock) -> None:
        self._pace, self._clock = config.pace, clock
        self._longest = longest_round(config.rows_per_instant, n_features)
        self._seconds = min(_ROUND_SECONDS, config.checkpoint_every or _ROUND_SECONDS)
        self._next_size = 1
        self.not_before = 0.0  # --pace lets the next round begin at this time.

    @property
    def instants(self) -> int:
        """How many instants the next round should have."""
        return min(self._next_size, self.paced_instants or self._next_size)

    @property
    def paced_instants(self) -> int | None:
        """The most instants that ``--pace`` lets one round show."""
        return None if self._pace is None else max(int(self._pace * _PACED_SECONDS), 1)

    def ran(self, instants: int, started: float) -> None:
        """Note a round that began at the time ``started``, and has just ended."""
        fitting = int(instants * self._seconds / max(self._clock.now() - started, 1e-6))
        self._next_size = max(min(fitting, 2 * max(self._next_size, instants), self._longest), 1)

    def showed(self, instants: int, started: float) -> None:
        """Note that the results have moved on by this many instants, in a round that began at ``started``."""
        if self._pace is not None:
            # A late round may be made up for, but only by one round's worth.
            self.not_before = max(self.not_before, started - _PACED_SECONDS) + instants / self._pace
