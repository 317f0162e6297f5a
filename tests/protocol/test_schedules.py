"""A sample of the seeded fault schedules, and planted faults to show that their judges can fail."""

import contextlib
import itertools
import math
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from cases import slow_case
from judges import Hang, Restless, WrongResult, WrongRows
from processes import ROOT
from schedules import schedule_of

from distsparse.network.control import LinkError
from distsparse.network.zmq.links import ZmqLinks
from distsparse.nodes.coordinator import clocks
from distsparse.nodes.coordinator.membership import Membership
from distsparse.nodes.learning import rounds
from distsparse.nodes.learning.forgetting import Forgotten
from distsparse.nodes.learning.predicting import Predictions
from distsparse.nodes.learning.timeline import ByCount, ByTime, Timeline
from distsparse.nodes.learning.trainer import Trainer
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.report.predictions.written import Written
from distsparse.solvers.pooled import PooledLearner
from distsparse.sources.live.deliveries import Deliveries
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.leaps import Verdict


def play(seed):
    with schedule_of(seed) as schedule:
        return schedule.play()


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in (50, 100, 150))])
def test_no_schedule_hangs_or_ends_wrong(compiled, first):
    outcomes = {play(seed) for seed in range(first, first + 50)}
    assert {"went on", "went on without some", "resumed"} <= outcomes


def without_faults(is_fit, count):
    """Yield the first schedules that fit a scenario, without their own faults and commands."""
    for seed in itertools.count():
        with schedule_of(seed) as schedule:
            if is_fit(schedule, schedule.config.run) and not schedule.config.run.open:
                schedule._inflict, schedule._commands = lambda: None, []
                yield schedule
                if not (count := count - 1):
                    return


@pytest.mark.parametrize("delay", [slow_case(0.1), slow_case(0.2), 0.4])
def test_a_first_row_that_comes_after_the_timetable_still_starts_the_run(compiled, delay):
    def is_fit(schedule, run):
        firsts = {name: seconds[0] for name, seconds in schedule.seconds.items() if len(seconds)}
        earliest = [name for name in firsts if firsts[name] == min(firsts.values())]
        return run.selection.time and run.wait < delay and len(earliest) == 1 and earliest[0] in schedule.live

    for schedule in without_faults(is_fit, 3):
        publisher = schedule.live[min(schedule.live, key=lambda name: schedule.seconds[name][0])]
        publisher.times = [time + delay for time in publisher.times]
        assert schedule.play() == "went on"


def lose_two_in_a_row():
    """The second has no rows, so their count does not show that its loss has cut short the solve after the first."""

    def is_fit(schedule, run):
        is_plain = run.settings.max_sweeps == 100 and not (run.fusion or run.keep_lost or run.timing.every)
        return (
            is_plain
            and not run.blocks
            and not schedule.live
            and len(schedule.parts) == 4
            and schedule.config.topology == "complete"
        )

    for schedule in without_faults(is_fit, 3):
        schedule.parts["s3"] = tuple(part[:0] for part in schedule.parts["s3"])

        def vote(network, ballot, schedule=schedule):
            if network.size == 4 and network.rank == 1 and schedule.judge.record and schedule.judge.record.instants > 5:
                schedule.running["s1"].sleep(0.2)  # The others finish their round, so none of them is partial.
                schedule.running["s1"].kill()
            return _vote(network, ballot)

        def solve(learner, batch, network, *arguments, schedule=schedule, **options):
            if (network.rank, network.size, options.get("ages")) == (2, 3, False):  # This is s3, after the first loss.
                first = network.collectives

                def sum_or_die(values, sum_=network.sum):
                    if network.collectives > first:
                        schedule.running["s3"].sleep(0.2)  # The others get its part of the first sum.
                        schedule.running["s3"].kill()
                    sum_(values)

                network.sum = sum_or_die
            _run(learner, batch, network, *arguments, **options)

        with mock.patch.object(PooledLearner, "_run", solve), mock.patch.object(rounds, "vote", vote):
            schedule._start_all(but=[])
            judge = schedule.judge
            assert schedule.world.run(
                60, until=lambda judge=judge: judge.record and judge.record.pooled_sensors == ["s0", "s2"]
            )
            if not judge.record.converged:
                raise WrongResult(f"the gap is {judge.record.gap} in the first status after the losses")
            assert schedule._wait_for("hub") == 3
        judge.judge_result(3)


def test_a_second_loss_during_the_solve_after_the_first_leaves_no_old_gap(compiled, monkeypatch):
    lose_two_in_a_row()
    monkeypatch.setattr(Trainer, "_solving_again", lambda _: contextlib.nullcontext())
    with pytest.raises(WrongResult, match="the gap is"):  # So the scenario does meet that case.
        lose_two_in_a_row()


def drop_the_last_frame_before_a_sleep():
    """Its sender has all that it needs, and falls asleep, while its neighbour waits."""

    def is_fit(schedule, run):
        return len(schedule.live) == len(schedule.parts) == 2 and schedule._last_row_at > 100 and not run.fusion

    for schedule in without_faults(is_fit, 3):

        def vote(network, ballot, schedule=schedule):
            outcome = _vote(network, ballot)
            if network.rank == 0 and not (outcome.needs_round or schedule.faults):
                for pipe in schedule.world.pipes:
                    if pipe.is_link and pipe.sockets[0].process.host == "s0" and pipe._queues[1]:
                        schedule.faults.append("NAT")
                        pipe.forget()
            return outcome

        with mock.patch.object(rounds, "vote", vote):
            assert schedule.play() == "went on"


def test_a_sleeping_sender_notices_that_its_last_frame_has_not_arrived(compiled, monkeypatch):
    drop_the_last_frame_before_a_sleep()
    monkeypatch.setattr(ZmqLinks, "check", _checks_links_only_in_a_sum)
    with pytest.raises(Hang):
        drop_the_last_frame_before_a_sleep()


@pytest.mark.slow
def test_a_seed_replays_exactly_in_another_process(compiled):
    code = """
from schedules import schedule_of
for seed in range(8):
    with schedule_of(seed) as schedule:
        print(schedule.play(), schedule.faults, schedule.world.time, schedule.world.digest, schedule.judge.record.coef)
"""
    command, folder = [sys.executable, "-c", code], ROOT / "tests" / "support"
    first, second = (subprocess.check_output(command, cwd=folder, timeout=120).splitlines() for _ in range(2))
    assert first == second
    assert len(set(first)) == 8


@contextlib.contextmanager
def _keeps_rows_after_a_fault(self, instants, trainer):
    peek = _taking(self, instants, trainer)
    try:
        yield peek.__enter__()
    except Exception:
        self.batcher.advance = lambda _: None
        raise
    finally:
        peek.__exit__(None, None, None)
        vars(self.batcher).pop("advance", None)


def _never_ages_late_rows(self, instants, after):
    return _peek_at(self, instants, after)._replace(weights=np.zeros(0))


def _never_solves_again(self, *arguments, ages=True, **options):
    if ages or options.get("exact"):
        _run(self, *arguments, ages=ages, **options)


def _takes_repeats_for_rows(self, delivery):
    return _addition_for(self, delivery._replace(is_duplicate=False))


def _finds_no_line(self, lines, *_, **__):
    return np.zeros(len(lines.rows), bool)


_addition_for = Deliveries.addition_for
_run, _taking, _peek_at = PooledLearner._run, Timeline.taking, IntervalBatcher.peek_at


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "verdict"),
    [
        (Timeline, "taking", _keeps_rows_after_a_fault, (WrongRows, WrongResult)),
        (PooledLearner, "_run", _never_solves_again, WrongResult),
        (Membership, "_take_link_failure", lambda *_: None, Hang),
        (IntervalBatcher, "peek_at", _never_ages_late_rows, WrongResult),
        (Forgotten, "left_out_of", lambda _, batch, *__: batch, (WrongRows, WrongResult)),
        (Deliveries, "addition_for", _takes_repeats_for_rows, (WrongRows, WrongResult)),
        (Written, "has", _finds_no_line, WrongRows),
        (Predictions, "borrow", lambda *_: None, WrongRows),
    ],
    ids=[
        "rows learned twice",
        "a gap from before the loss",
        "link failures ignored",
        "late rows as new",
        "forgotten rows read again",
        "repeats",
        "rows predicted twice",
        "missed rows not predicted",
    ],
)
def test_a_planted_fault_is_caught(compiled, monkeypatch, owner, name, fault, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(verdict):  # noqa: PT012 - whichever seed meets it first
        for seed in range(200):
            play(seed)


def _drops_a_changed_ballot(self, member, asleep):
    return () if member in self._sleepers else _take_ballot(self, member, asleep)


def _misses_the_end_of_the_wait(self, outcome):
    return self._clock.now() if self.batcher.has_more_to_read else math.inf


def _checks_links_only_in_a_sum(self):
    try:
        return _check(self)
    except LinkError:
        if sys._getframe(1).f_code.co_name == "sleep":
            return math.inf
        raise


_take_ballot, _check, _vote = Membership._take_ballot, ZmqLinks.check, rounds.vote


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "verdict"),
    [
        pytest.param(CoordinatorClient, "wake", lambda _: None, Hang, id="a row does not wake its sensor"),
        pytest.param(Membership, "_take_ballot", _drops_a_changed_ballot, Hang, id="a sensor does not wake the run"),
        pytest.param(ByTime, "changes_at", _misses_the_end_of_the_wait, Hang, id="no timer closes an interval"),
        pytest.param(ByCount, "changes_at", lambda *_: math.inf, Hang, id="no timer ends a wait"),
        pytest.param(Trainer, "has_unsaved", True, Restless, id="checkpoints without new rows"),
    ],
)
def test_a_planted_fault_of_sleeping_is_caught(compiled, monkeypatch, owner, name, fault, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(verdict):  # noqa: PT012 - whichever seed meets it first
        for seed in range(200):
            play(seed)


def _judged_always(action):
    return lambda leap, *_: Verdict(leap.number, action if leap.number > 1 else "believe", leap.stamp)


@pytest.mark.slow
@pytest.mark.parametrize("action", ["believe", "wait"])
def test_a_planted_verdict_on_every_leap_is_caught(compiled, monkeypatch, action):
    monkeypatch.setattr(clocks, "verdict_on", _judged_always(action))
    with pytest.raises((WrongRows, WrongResult) if action == "believe" else (Hang, Restless)):  # noqa: PT012
        for schedule in without_faults(lambda schedule, _: schedule.clocks.wrong_rows, 3):
            schedule.play()
