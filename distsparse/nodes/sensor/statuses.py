"""The statuses that a learning sensor sends its coordinator in one view.

A block may be longer than --pace lets a round be, since results must not depend on the pace. Its instants are then
shown over several rounds.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from distsparse.base.arrays import Indices
from distsparse.nodes.learning.estimate import estimates_after, with_deviations
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.reports import Reports
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.nodes.messages import Counts, Estimate, Status, ViewEnding


class Shown(NamedTuple):
    """What a status says of one instant."""

    instant: int
    steps: int  # So many instants were learned since the status before. Under --every their numbers may leap.
    counts: Counts
    estimate: Estimate


class Statuses:
    def __init__(self, epoch: int, reports: Reports, sends_estimate: bool) -> None:
        self._epoch, self._reports = epoch, reports
        self._sends_estimate = sends_estimate  # Where all sensors hold the same estimate, only rank 0 sends it.
        self._serial = 0  # So many have been sent.
        self.unshown: deque[Shown] = deque()  # These instants are learned, and wait for --pace.

    def next(self, shown: Shown, ending: ViewEnding | None = None) -> Status:
        """Return the status of this instant, with the reports up to it."""
        reports = self._reports.take(up_to=shown.instant)
        # A view's first reports are from before the fault, and rank 0 may not have them.
        if not self._sends_estimate and self._serial > 0:
            reports = [replace(report, estimate=None) for report in reports]
        estimate = shown.estimate if self._sends_estimate else None
        self._serial += 1
        return Status(self._epoch, self._serial - 1, shown.instant, shown.counts, reports, estimate, ending)


def paced(
    model: Model, learned: RoundResults, left_out: Indices, step: int, before: Counts, after: Counts
) -> Iterator[Shown]:
    """Yield every ``step``-th instant of the model's last round, short of its end, given the totals around it.

    ``left_out`` counts the forgotten rows that were read again, before each of the round's instants.
    """
    ends = range(step, learned.finished, step)
    for end, estimate in zip(ends, estimates_after(model, learned, ends), strict=True):
        rows, forgotten = int(learned.batch.bounds[end]), int(left_out[end])
        counts = replace(
            after,
            rows=before.rows + rows,
            forgotten_rows=before.forgotten_rows + forgotten,
            skipped=min(before.skipped + max(end * model.config.rows_per_instant - rows - forgotten, 0), after.skipped),
            instants_left=None if before.instants_left is None else max(before.instants_left - end, 0),
            late=before.late,
            spans=before.spans,
        )
        yield Shown(int(learned.numbers[end - 1]), step, counts, with_deviations(estimate, model))
