"""A sample of the seeded fault schedules, and planted faults to show that their judges can fail."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
from judges import Hang, WrongResult, WrongRows
from processes import ROOT
from schedules import schedule_of

from distsparse.nodes.coordinator.membership import Membership
from distsparse.nodes.sensor.learning import Learning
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
    monkeypatch.setattr(Learning, "_solving_again", lambda _: contextlib.nullcontext())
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
def _keeps_rows_after_a_fault(self, instants):
    peek = _next_batch(self, instants)
    try:
        yield peek.__enter__()
    except Exception:
        self._batcher.advance = lambda _: None
        raise
    finally:
        peek.__exit__(None, None, None)
        vars(self._batcher).pop("advance", None)


def _never_ages_late_rows(self, instants, after):
    return _peek_at(self, instants, after)._replace(weights=np.zeros(0))


def _never_solves_again(self, *arguments, ages=True, **options):
    if ages or options.get("exact"):
        _run(self, *arguments, ages=ages, **options)


def _takes_repeats_for_rows(self, delivery):
    return _addition_for(self, delivery._replace(is_duplicate=False))


_addition_for = Deliveries.entry_for
_run, _next_batch, _peek_at = PooledLearner._run, Learning._next_batch, IntervalBatcher.peek_at


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "verdict"),
    [
        (Learning, "_next_batch", _keeps_rows_after_a_fault, (WrongRows, WrongResult)),
        (PooledLearner, "_run", _never_solves_again, WrongResult),
        (Membership, "_take_link_failure", lambda *_: None, Hang),
        (IntervalBatcher, "peek_at", _never_ages_late_rows, WrongResult),
        (Deliveries, "addition_for", _takes_repeats_for_rows, (WrongRows, WrongResult)),
    ],
    ids=["rows learned twice", "a gap from before the loss", "link failures ignored", "late rows as new", "repeats"],
)
def test_a_planted_fault_is_caught(compiled, monkeypatch, owner, name, fault, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(verdict):  # noqa: PT012 - whichever seed meets it first
        for seed in range(100):
            play(seed)
