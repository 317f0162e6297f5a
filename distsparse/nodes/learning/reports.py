"""Picking out of each round's results the instants that the tables of results show."""

import bisect

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Estimate, Report, ReportedEstimate


class Reports:
    """One process's reports that have not been sent yet."""

    def __init__(self) -> None:
        self._unsent: list[Report] = []
        self._squared_error, self._predicted = 0.0, 0  # since the last report

    def add_round(self, config: RunConfig, learned: RoundResults, origin: int | None) -> None:
        """A report that falls on an empty interval is made at the next instant."""
        numbers, instant, counts = learned.numbers.tolist(), learned.instants_before, []
        while (position := bisect.bisect_left(numbers, config.next_report(instant))) < len(numbers):
            instant = numbers[position]
            counts.append(position + 1)
        *reported, rest = np.split(learned.errors, learned.batch.bounds[counts])
        for count, since_last, estimate in zip(counts, reported, learned.estimates_after(counts), strict=True):
            self._count(since_last)
            self._add(numbers[count - 1], learned.own_rows_after(count), estimate, origin)
        self._count(rest)

    def add_last(self, instant: int, rows: int, last: Estimate, sensors: int) -> None:
        """The run's last line, which replaces any other of its instant."""
        if self._unsent and self._unsent[-1].instant == instant:
            replaced = self._unsent.pop()
            self._squared_error, self._predicted = replaced.squared_error, replaced.predicted
        figures = (last.gap, last.objective, last.regret, last.path_length)
        tuned = None if last.tuned is None else (last.tuned.forgetting, last.tuned.outliers, last.tuned.coverage)
        estimate = ReportedEstimate(last.values, last.sweeps, sensors, None, *figures, tuned)
        self._add(instant, rows, estimate, last.origin)

    def take(self, up_to: int) -> list[Report]:
        """Hand over the reports of the instants up to this one."""
        due = [report for report in self._unsent if report.instant <= up_to]
        del self._unsent[: len(due)]
        return due

    def _count(self, errors: Reals) -> None:
        self._squared_error += float(errors @ errors)
        self._predicted += len(errors)

    def _add(self, instant: int, rows: int, estimate: ReportedEstimate, origin: int | None) -> None:
        self._unsent.append(Report(instant, rows, self._squared_error, self._predicted, estimate, origin))
        self._squared_error, self._predicted = 0.0, 0
