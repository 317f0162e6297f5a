"""Picking out of each round's results the instants that the tables of results show."""

import bisect

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.nodes.learning.estimate import estimates_after
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Estimate, Report


class Reports:
    """One process's reports that have not been sent yet."""

    def __init__(self) -> None:
        self._unsent: list[Report] = []
        self._squared_error, self._predicted = 0.0, 0  # These cover the rows since the last report.

    def add_round(self, model: Model, learned: RoundResults, sensors: int) -> None:
        """Make the reports that are due in this round. One that falls on an empty interval goes to the next instant."""
        numbers, instant, counts = learned.numbers.tolist(), learned.instants_before, []
        while (position := bisect.bisect_left(numbers, model.config.next_report(instant))) < len(numbers):
            instant = numbers[position]
            counts.append(position + 1)
        *reported, rest = np.split(learned.errors, learned.batch.bounds[counts])
        for count, since_last, estimate in zip(counts, reported, estimates_after(model, learned, counts), strict=True):
            self._count(since_last)
            self._add(numbers[count - 1], learned.own_rows_after(count), estimate, sensors)
        self._count(rest)

    def add_last(self, instant: int, rows: int, last: Estimate, sensors: int) -> None:
        """Make the run's last report, which replaces any other of its instant."""
        if self._unsent and self._unsent[-1].instant == instant:
            replaced = self._unsent.pop()
            self._squared_error, self._predicted = replaced.squared_error, replaced.predicted
        self._add(instant, rows, last, sensors)

    def take(self, up_to: int) -> list[Report]:
        """Hand over the reports of the instants up to this one."""
        due = [report for report in self._unsent if report.instant <= up_to]
        del self._unsent[: len(due)]
        return due

    def _count(self, errors: Reals) -> None:
        self._squared_error += float(errors @ errors)
        self._predicted += len(errors)

    def _add(self, instant: int, rows: int, estimate: Estimate, sensors: int) -> None:
        self._unsent.append(Report(instant, rows, self._squared_error, self._predicted, sensors, estimate))
        self._squared_error, self._predicted = 0.0, 0
