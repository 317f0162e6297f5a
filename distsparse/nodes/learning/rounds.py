"""A run goes in rounds: the sensors vote, and then learn as many instants as take about 0.1 s.

They send their status, write checkpoints and stop only between rounds, so one vote is all that these cost.
"""

from collections.abc import Iterable

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.clock import Clock
from distsparse.network.protocol import Network
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Ballot

QUIET_SECONDS = 0.05  # between votes while no source has rows
_ROUND_SECONDS = 0.1
_CELLS_A_ROUND = 1 << 17  # bounds the memory for a round's rows


def vote(network: Network, ballot: Ballot) -> Ballot:
    """The outcome of all sensors' ballots, on each of them."""
    values = _as_vector(ballot)
    network.maximum(values)
    return _outcome(values)


def count(ballots: Iterable[Ballot]) -> Ballot:
    """The same, for ballots that were sent to one place."""
    return _outcome(np.max([_as_vector(ballot) for ballot in ballots], axis=0))


def _as_vector(ballot: Ballot) -> Reals:
    flags = (ballot.more_to_come, ballot.is_complex, ballot.checkpoint, ballot.stop, ballot.has_earlier_row)
    # Two are negated, so that a max-reduce gives their minimum. For a flag, the maximum means "any".
    return np.array([ballot.instants, -ballot.limit, -ballot.wanted, *flags], float)


def _outcome(largest: Reals) -> Ballot:
    instants, limit, wanted = int(largest[0]), -int(largest[1]), -int(largest[2])
    return Ballot(instants, limit, wanted, *map(bool, largest[3:]))


def instants_of(outcome: Ballot) -> int:
    return min(outcome.instants, outcome.limit)


class RoundTimer:
    """Sizes rounds by how long they take, keeps to ``--pace``, and knows when a checkpoint is due."""

    def __init__(self, config: RunConfig, n_features: int, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self.longest_round = max(_CELLS_A_ROUND // (config.rows_per_instant * n_features), 1)
        self._next_size, self._not_before = 1, 0.0
        self._saved_at = clock.now()

    @property
    def instants(self) -> int:
        """How many the next round should have."""
        return min(self._next_size, self.paced_instants or self._next_size)

    @property
    def paced_instants(self) -> int | None:
        """The most that ``--pace`` lets one round show."""
        return None if self._config.pace is None else max(int(self._config.pace * _ROUND_SECONDS), 1)

    def ran(self, instants: int, started: float) -> None:
        """Note a round that began at the time ``started``, and has just ended."""
        fitting = int(instants * _ROUND_SECONDS / max(self._clock.now() - started, 1e-6))
        self._next_size = max(min(fitting, 2 * max(self._next_size, instants), self.longest_round), 1)

    def showed(self, instants: int, started: float) -> None:
        """Note that the results have moved on by this many instants, in a round that began at ``started``."""
        if self._config.pace is not None:
            # A late round may be made up for, but only by one round's worth.
            self._not_before = max(self._not_before, started - _ROUND_SECONDS) + instants / self._config.pace

    @property
    def seconds_early(self) -> float:
        """How long the next round has to wait for ``--pace``."""
        return self._not_before - self._clock.now()

    @property
    def checkpoint_due(self) -> bool:
        every = self._config.checkpoint_every
        return every is not None and self._clock.now() - self._saved_at >= every

    def saved(self) -> None:
        self._saved_at = self._clock.now()
