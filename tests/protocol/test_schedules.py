"""A sample of the seeded fault schedules, and planted faults to show that their judges can fail."""

import contextlib
import math
import subprocess
import sys

import numpy as np
import pytest
from judges import Hang, Restless, WrongResult, WrongRows
from processes import ROOT
from schedules import schedule_of

from distsparse.network.control import LinkError
from distsparse.network.zmq.links import ZmqLinks
from distsparse.nodes.coordinator import commands
from distsparse.nodes.coordinator.membership import Membership
from distsparse.nodes.learning.forgetting import Forgotten
from distsparse.nodes.learning.timeline import ByCount, ByTime, Timeline
from distsparse.nodes.learning.trainer import Trainer
from distsparse.nodes.sensor.client import CoordinatorClient
from distsparse.solvers.pooled import PooledLearner
from distsparse.sources.live.deliveries import Deliveries
from distsparse.sources.time.intervals import IntervalBatcher


def play(seed):
    with schedule_of(seed) as schedule:
        return schedule.play()


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in (50, 100, 150))])
def test_no_schedule_hangs_or_ends_wrong(compiled, first):
    outcomes = {play(seed) for seed in range(first, first + 50)}
    assert {"went on", "went on without some", "resumed"} <= outcomes


@pytest.mark.parametrize("delay", [0.1, 0.2, 0.4])
def test_a_first_row_that_comes_after_the_timetable_still_starts_the_run(compiled, delay):
    with schedule_of(4) as schedule:
        publisher = schedule.live[min(schedule.live, key=lambda name: schedule.seconds[name][0])]
        publisher.times, schedule._inflict = [time + delay for time in publisher.times], lambda: None
        assert schedule.play() == "went on"


def test_a_second_loss_during_the_solve_after_the_first_leaves_no_old_gap(compiled, monkeypatch):
    """The second sensor had no rows yet, so the count of rows does not show that the solve was cut short."""
    assert play(4672) == "went on without some"
    monkeypatch.setattr(Trainer, "_solving_again", lambda _: contextlib.nullcontext())
    with pytest.raises(WrongResult, match="the gap is"):  # so the seed still meets that case
        play(4672)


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
        (commands, "forget_copies", lambda *_: None, WrongRows),
        (Deliveries, "addition_for", _takes_repeats_for_rows, (WrongRows, WrongResult)),
    ],
    ids=[
        "rows learned twice",
        "a gap from before the loss",
        "link failures ignored",
        "late rows as new",
        "forgotten rows read again",
        "forgotten rows in a copy",
        "repeats",
    ],
)
def test_a_planted_fault_is_caught(compiled, monkeypatch, owner, name, fault, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(verdict):  # noqa: PT012 - whichever seed meets it first
        for seed in range(100):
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


_take_ballot, _check = Membership._take_ballot, ZmqLinks.check


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "verdict"),
    [
        pytest.param(CoordinatorClient, "wake", lambda _: None, Hang, id="a row does not wake its sensor"),
        pytest.param(Membership, "_take_ballot", _drops_a_changed_ballot, Hang, id="a sensor does not wake the run"),
        pytest.param(ByTime, "changes_at", _misses_the_end_of_the_wait, Hang, id="no timer closes an interval"),
        pytest.param(ByCount, "changes_at", lambda *_: math.inf, Hang, id="no timer ends a wait"),
        pytest.param(ZmqLinks, "check", _checks_links_only_in_a_sum, Hang, id="a sleeper ignores its links"),
        pytest.param(Trainer, "has_unsaved", True, Restless, id="checkpoints without new rows"),
    ],
)
def test_a_planted_fault_of_sleeping_is_caught(compiled, monkeypatch, owner, name, fault, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(verdict):  # noqa: PT012 - whichever seed meets it first
        for seed in range(400):
            play(seed)
