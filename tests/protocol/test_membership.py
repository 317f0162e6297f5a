"""The membership protocol alone: events in, instructions out, and a clock that the test moves."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from distsparse.network.topology import Graph, named_edges
from distsparse.nodes.coordinator.events import Arrived, Left, RecordProgress, RecordReports, Said, Send, Tick, Warn
from distsparse.nodes.coordinator.membership import Membership
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.learning import rounds
from distsparse.nodes.learning.timeline import ByTime
from distsparse.nodes.messages import (
    Asleep,
    Ballot,
    Counts,
    Estimate,
    LinkFailure,
    MalformedError,
    Numbers,
    Report,
    Status,
    Wake,
)
from distsparse.settings import Settings
from distsparse.sources.columns import Design
from distsparse.sources.time.upcoming import NEVER

VALUES = Numbers.of(np.ones(2))


class Rig:
    """Three members in a line, in their first view."""

    def __init__(self, relays=False):
        self.time = 0.0
        self.members = [Member(name, stage=Stage.READY, peer=name) for name in "abc"]
        config = SimpleNamespace(timeout=10.0, settings=Settings())
        self.membership = Membership(self.members, Graph(3, named_edges("line", 3)), 1, config, self, relays, {})
        assert self.ranks_after(0) == {"a": 0, "b": 1, "c": 2}

    def now(self):
        return self.time

    def handle(self, event):
        return list(self.membership.handle(event))

    def ranks_after(self, seconds):
        """The ranks in the views that are sent then. A member that is left out has None."""
        self.time += seconds
        self.last = self.handle(Tick())
        return {i.peer: i.message.local and i.message.local.rank for i in self.last if isinstance(i, Send)}

    def warnings(self):
        return [instruction.text for instruction in self.last if isinstance(instruction, Warn)]

    def leave(self, number):
        self.members[number].stage = Stage.LOST
        self.handle(Left(self.members[number]))

    def status(self, number, epoch=1, serial=1, reported=()):
        estimate = Estimate(VALUES, 1, True, rows=30) if number == 0 else None
        reports = [Report(instant, 10, 1.0, 1, 3, estimate) for instant in reported]
        return self.handle(Said(self.members[number], Status(epoch, serial, 9, Counts(rows=9), reports, estimate)))

    def woken_by(self, number, ballot, epoch=1, wakes=0):
        sent = self.handle(Said(self.members[number], Asleep(ballot, epoch, wakes)))
        assert all(instruction.message == Wake() for instruction in sent)
        return "".join(instruction.peer for instruction in sent)


def test_a_new_view_waits_for_the_other_reports_of_a_fault():
    rig = Rig()
    rig.leave(2)
    assert rig.ranks_after(0.05) == {}
    assert rig.ranks_after(0.06) == {"a": 0, "b": 1}


def test_a_link_is_given_up_at_its_third_break_and_tried_again_after_a_return():
    rig = Rig()
    for epoch, expected in enumerate([{"a": 0, "b": 1, "c": 2}] * 2 + [{"b": 0, "c": 1, "a": None}], 1):
        rig.handle(Said(rig.members[0], LinkFailure(epoch, [1], [])))
        rig.handle(Said(rig.members[1], LinkFailure(epoch, [0], [])))  # the same break, from its other end
        assert rig.ranks_after(1) == expected
    assert "no connection between a and b; if a firewall" in rig.warnings()[0]
    rig.handle(Arrived(rig.members[0]))
    assert rig.ranks_after(1) == {"a": 0, "b": 1, "c": 2}


def test_progress_needs_every_members_status_of_this_epoch():
    rig = Rig()
    assert rig.status(0) == rig.status(1) == rig.status(2, epoch=0) == rig.status(2, serial=2) == []
    (progress,) = rig.status(2)
    assert isinstance(progress, RecordProgress)
    assert (progress.instant, list(progress.counts), list(progress.estimates)) == (9, ["a", "b", "c"], ["a"])


def test_the_survivors_reports_outlast_a_loss_and_stale_ones_do_not_replace_them():
    rig = Rig()
    rig.status(0, reported=[4, 8])
    rig.status(1, reported=[4])
    rig.leave(2)
    rig.ranks_after(1)
    (recorded,) = [instruction for instruction in rig.last if isinstance(instruction, RecordReports)]
    assert [[report.instant for report in line] for line in recorded.lines] == [[4, 4], [8]]
    rig.status(0, epoch=2, serial=0, reported=[8, 9])
    _, recorded = rig.status(1, epoch=2, serial=0, reported=[8, 9])
    assert [line[0].instant for line in recorded.lines] == [9]


def test_when_all_have_left_the_first_to_return_waits_for_the_rest():
    rig = Rig()
    for number in range(3):
        rig.leave(number)
    rig.members[1].stage = Stage.READY
    rig.handle(Arrived(rig.members[1]))
    assert rig.ranks_after(4.9) == {}
    assert rig.ranks_after(0.2) == {"b": 0}


NOTHING, A_ROW = Ballot(0, 1, 1, True), Ballot(1, 1, 1, True)


def test_sleepers_are_woken_once_all_have_said_how_they_would_vote():
    rig = Rig()
    assert rig.woken_by(1, A_ROW) == rig.woken_by(0, NOTHING) == rig.woken_by(2, NOTHING, epoch=0) == ""
    assert rig.woken_by(2, NOTHING) == "abc"
    assert rig.woken_by(1, A_ROW) == ""  # It has crossed the wake-up, and its row is learned by now.
    assert [rig.woken_by(number, NOTHING, wakes=1) for number in range(3)] == ["", "", ""]
    assert rig.woken_by(0, A_ROW, wakes=1) == "abc"


@pytest.mark.parametrize("last", [{"open": 8}, {"overdue": 8}, {"stop": True}, {"checkpoint": True}], ids=str)
def test_an_open_interval_wakes_nobody(last):
    rig = Rig()
    for number, still_open in enumerate([8, 9, 7]):
        assert rig.woken_by(number, Ballot(1, 1, 1, True, first=7, open=still_open)) == ""
    assert rig.woken_by(2, Ballot(1, 1, 1, True, **{"first": 7, "open": 7, **last})) == "abc"


def test_a_failure_that_names_no_member_is_malformed():
    rig = Rig()
    with pytest.raises(MalformedError):
        rig.handle(Said(rig.members[0], LinkFailure(1, [3], [])))


@settings(max_examples=500)
@given(st.data())
def test_sleepers_by_their_own_clocks_are_not_woken_for_what_a_vote_has_just_found(data):
    """Each clock may lag, also behind the last instant, and under --average a row waits before it is offered."""
    intervals, timelines, ballots = st.integers(0, 6), [], []
    closed = data.draw(intervals)
    for _ in range(3):
        clock, waiting = data.draw(intervals), data.draw(intervals | st.just(NEVER))
        first, overdue = waiting if waiting < clock else NEVER, clock - data.draw(st.integers(0, 2))
        ballots.append(Ballot(first < NEVER, 1, 1, True, first=first, open=max(clock, closed), overdue=overdue))
        batcher, config = (
            SimpleNamespace(live=True, first_waiting=waiting),
            SimpleNamespace(rows_per_instant=1, fusion=0),
        )
        timelines.append(ByTime(batcher, "", config, Design("y", ("x",)), None))
    outcome = rounds.count(ballots)
    assume(not outcome.needs_round)
    told = [timeline.while_asleep(ballot, outcome) for timeline, ballot in zip(timelines, ballots, strict=True)]
    assert not rounds.count(told).needs_round
