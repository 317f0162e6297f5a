"""A sensor under fusion: it sends its rows to the centre, and gets the estimate back."""

import contextlib

import numpy as np

from distsparse.base.errors import InputError
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.rounds import QUIET_SECONDS
from distsparse.nodes.learning.timetable import instants_ahead
from distsparse.nodes.messages import Ask, Estimate, Numbers, Offer, Plan, Rows, Take
from distsparse.nodes.sensor.client import Preempted
from distsparse.nodes.sensor.role import Role
from distsparse.sources.batcher import RowBatcher


class Forwarding(Role):
    _estimate: Estimate | None = None
    _trimmed_to = 1

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        super().prepare(config, plan)
        self._batcher.seek(plan.position)
        self._batcher.check_start()

    def serve(self) -> None:
        while True:
            request: Ask | Take = self._client.expect(Ask, Take)  # type: ignore[assignment]
            self.has_begun = True
            if isinstance(request, Take):
                self._send_rows(request)
                continue
            if self._live is not None and request.first_needed > self._trimmed_to:
                self._trimmed_to = request.first_needed
                self._live.journal.trim(request.first_needed)
            if request.estimate is None:  # no source had rows last time, so do not ask them again at once
                self._batcher.listen(QUIET_SECONDS)
            self._estimate = request.estimate or self._estimate
            if request.most:
                with contextlib.suppress(Preempted):  # by the last estimate, while it waited for a live source
                    self._client.send(self._offer_for(request.most))

    def estimate(self) -> Estimate | None:
        return self._estimate

    def checkpoint(self) -> None:
        """The centre's checkpoint holds everything."""

    def _offer_for(self, most: int) -> Offer:
        if isinstance(batcher := self._batcher, RowBatcher):
            return Offer(self._ballot(most))
        ballot = self._ballot(min(most, instants_ahead(batcher.rows_an_instant, self._design.n_features)))
        return Offer(ballot, batcher.upcoming())

    def _send_rows(self, take: Take) -> None:
        batcher, had_ended = self._batcher, self._batcher.ended
        if isinstance(batcher, RowBatcher):
            batch = batcher.peek(take.instants)
        else:
            batch = batcher.peek_at(np.array(take.intervals, np.int64), take.after)
        batcher.advance(take.instants)
        self._collectives += 2  # the offer and the rows
        if self._batcher.ended and not had_ended:
            self._warn_if_all_skipped()
        numbers = Numbers.of(batch.features), Numbers.of(batch.targets)
        weights = Numbers.of(batch.weights) if len(batch.weights) else None
        self._send_backlog(is_due=True)
        try:
            self._client.send(Rows(*numbers, batch.bounds.tolist(), batcher.position, self._counts(), weights))
        except InputError as error:
            self._client.fail(error)
