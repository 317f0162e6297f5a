"""A sensor under fusion: it sends its rows to the centre, and gets the estimate back."""

from distsparse.errors import InputError
from distsparse.nodes.duty import Duty
from distsparse.nodes.messages import Ask, Estimate, Numbers, Offer, Plan, Rows, Take
from distsparse.nodes.options import Task
from distsparse.nodes.rounds import QUIET_SECONDS


class Forwarding(Duty):
    _estimate: Estimate | None = None

    def prepare(self, task: Task, plan: Plan) -> None:
        super().prepare(task, plan)
        self._feed.seek(plan.position)
        self._feed.check_start()

    def serve(self) -> None:
        while True:
            request: Ask | Take = self._line.expect(Ask, Take)  # type: ignore[assignment]
            if isinstance(request, Take):
                self._send_rows(request.instants)
                continue
            if request.estimate is None:
                self._feed.listen(QUIET_SECONDS)
            self._estimate = request.estimate or self._estimate
            if request.most:
                self._line.send(Offer(self._ballot(request.most)))

    def estimate(self) -> Estimate | None:
        return self._estimate

    def secure(self) -> None:
        """The centre's checkpoint holds everything."""

    def _send_rows(self, instants: int) -> None:
        had_ended, chunk = self._feed.ended, self._feed.peek(instants)
        self._feed.advance(instants)
        self._rounds += 2
        if self._feed.ended and not had_ended:
            self._warn_if_unused()
        numbers = Numbers.of(chunk.features), Numbers.of(chunk.targets)
        try:
            self._line.send(Rows(*numbers, chunk.bounds.tolist(), self._feed.position, self._counts()))
        except InputError as error:
            self._line.fail(error)
