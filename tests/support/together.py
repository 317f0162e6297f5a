"""Several sensors' learners in one process. They take turns, and meet at each sum."""

import numpy as np
from greenlet import getcurrent, greenlet


class CutError(Exception):
    """Raised in every sensor in place of a sum."""


class Member:
    """One sensor's view of the network. ``fails_at`` is the number of the sum that breaks."""

    diameter = 1

    def __init__(self, rank, size, fails_at):
        self.rank, self.size, self._fails_at = rank, size, fails_at
        self.bytes_sent = self.collectives = 0

    def sum(self, values):
        self._combine(values, np.sum)

    def maximum(self, values):
        self._combine(values, np.max)

    def _combine(self, values, operation):
        self.collectives += 1
        self.bytes_sent += values.nbytes
        if self.collectives == self._fails_at:
            raise CutError
        values[:] = getcurrent().parent.switch((operation, values))


def together(size, work, fails_at=None):
    """Run ``work(network)`` for each sensor. Returns what each returned."""
    sensors = [greenlet(work) for _ in range(size)]
    answers = [sensor.switch(Member(rank, size, fails_at)) for rank, sensor in enumerate(sensors)]
    while not any(sensor.dead for sensor in sensors):
        operations, parts = zip(*answers, strict=True)
        assert len(set(operations)) == len({len(part) for part in parts}) == 1, "the sensors are out of step"
        combined = operations[0](parts, axis=0)
        answers = [sensor.switch(combined) for sensor in sensors]
    assert all(sensor.dead for sensor in sensors), "some sensors still wait for a sum"
    return answers
