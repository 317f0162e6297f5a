"""A sensor under fusion: it sends its rows to the centre, and gets the estimate back."""

import contextlib

import numpy as np

from distsparse.base.errors import InputError
from distsparse.nodes import forwarded
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Ask, Ballot, Estimate, Numbers, Offer, Plan, Rows, Sleep, Take
from distsparse.nodes.sensor.client import Preempted
from distsparse.nodes.sensor.role import Role
from distsparse.sources.position import Bookmark


class Forwarding(Role):
    """A forwarding sensor on one connection. Rows under way may be lost with that, so the next one starts anew."""

    _ask = Ask(0, None)  # This is the centre's last request for an offer.
    _estimate: Estimate | None = None
    _delivered: Bookmark | None = None  # The centre has been sent the journal's rows up to here.
    _collectives = 0  # Each offer that led to rows counts as one, and so do those rows.

    def prepare(self, config: RunConfig, plan: Plan) -> None:
        self._seek(plan.position)
        self._batcher.check_start()
        self._delivered = plan.position.bookmark
        if self._journal is not None and not self._client.is_guest:  # The centre's checkpoints are beside the journal.
            self._journal.bytes_for_others = 16 * plan.design.n_features**2  # This is twice the Gram matrix.
        super().prepare(config, plan)

    def serve(self) -> None:
        while True:
            request = self._client.expect(Ask, Take, Sleep)
            self.has_begun = True
            with contextlib.suppress(Preempted):  # The next Ask ends a sleep, and the last one also a wait for rows.
                match request:
                    case Ask():
                        self._answer(request)
                    case Take():
                        self._send_rows(request)
                    case Sleep(outcome):
                        self._sleep(outcome)

    def estimate(self) -> Estimate | None:
        return self._estimate

    def checkpoint(self) -> None:
        """Do nothing, since the centre's checkpoint holds everything."""

    def _answer(self, ask: Ask) -> None:
        self._trim(ask.journal, ask.first_needed)
        self._ask = ask
        self._estimate = ask.estimate or self._estimate
        if ask.most:
            self._client.send(Offer(self._next_ballot(), self._timeline.offered))

    def _offer(self) -> Ballot | None:
        return self._timeline.ballot(self._ask.most, longest_block=1, last=self._ask.last)

    @property
    def _checkpointable(self) -> Bookmark | None:
        return self._delivered

    def _send_rows(self, take: Take) -> None:
        batcher = self._batcher
        had_ended = batcher.ended
        batch = self._timeline.take(take.instants, take.intervals, self._ask.last)
        self._delivered = batcher.position.bookmark
        self._collectives += 2
        if batcher.ended and not had_ended:
            self._warn_if_all_skipped()
        numbers = Numbers.of(batch.features), Numbers.of(batch.targets)
        weights = Numbers.of(batch.weights) if len(batch.weights) else None
        self._news.send_after_round()
        were_complete = b"" if batcher.were_complete.all() else np.packbits(batcher.were_complete).tobytes()
        counts = self._counts(0, self._collectives)
        to_predict = forwarded.packed(self._timeline.to_predict[self._name]) if self._timeline.predicts else None
        earlier = Numbers.of(batcher.earlier_targets) if self.design.horizon else None
        bounds = batch.bounds.tolist()
        rows = Rows(*numbers, bounds, batcher.position, counts, weights, were_complete, to_predict, earlier)
        try:
            self._client.send(rows)
        except InputError as error:
            self._client.fail(error)
