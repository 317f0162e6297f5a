"""Cases that few seeded schedules meet, each stated outright. A planted fault shows that a scenario meets its case."""

import dataclasses

import numpy as np
import pytest
from clock_faults import YEAR
from judges import ALPHA, Hang, WrongRows
from msgspec.structs import replace
from scenarios import PLAIN_RUN, scenario
from schedules import rows_of_sensor
from simulated_sources import NAMES, ArraySource

from distsparse.base.batch import Batch
from distsparse.base.clock import SYSTEM_CLOCK
from distsparse.nodes.coordinator import commands
from distsparse.nodes.learning.forgetting import Forgotten
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.timeline import ByCount
from distsparse.nodes.learning.trainer import Trainer
from distsparse.report import requests
from distsparse.settings import Settings
from distsparse.solvers.dista.learner import DistaLearner
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.time.leaps import LeapGuard
from distsparse.sources.time.options import SECOND, Timing

pytestmark = pytest.mark.usefixtures("compiled")
DISTA = Settings(ALPHA, solver="dista", max_sweeps=1)
UNSETTLED = "have not settled"


def test_a_restart_from_the_first_row_keeps_the_forgotten_rows_out(monkeypatch):
    """The sensors have no checkpoint in common, and the one to go back to was written after the command."""

    def play():
        with scenario(pace=10.0, polish=False, blocks=False) as run:
            run.start()
            run.wait_until(lambda record: record.instants >= 10)
            since = run.stamp
            run.wait_until(lambda record: record.instants >= 30)
            run.give("forget", "s0", since)
            run.wait_until(lambda record: record.sensors[0].forgotten_rows)
            run.kill()
            for path in run.config.out.glob("checkpoint/s1.*.npz"):
                path.unlink()
            run.start()
            return run.finish()

    assert 20 <= play().sensors[0].forgotten_rows < 40
    after = Forgotten.after
    monkeypatch.setattr(Forgotten, "after", lambda forgotten, more, _: after(forgotten, more, Forgotten()))
    with pytest.raises(WrongRows):
        play()


def test_a_waiting_forget_keeps_its_reach_when_a_resumed_run_goes_back(monkeypatch):
    def play():
        with scenario(pace=20.0, blocks=False, checkpoint_every=30.0) as run, monkeypatch.context() as patch:
            run.start()
            run.wait_until(lambda record: record.instants >= 50)
            run.kill()
            run.give("forget", "s0")
            patch.setattr(commands.Commands, "look", lambda *_: None)
            run.start()
            run.wait_until(lambda record: record.instants >= 5)
            patch.undo()  # The coordinator notices the command only now.
            return run.finish()

    assert play().sensors[0].forgotten_rows >= 30
    reached_by = requests.reached_by
    monkeypatch.setattr(requests, "reached_by", lambda one, record: reached_by(replace(one, reached={}), record))
    with pytest.raises(WrongRows, match="the forgotten rows"):
        play()


def test_a_lost_sensors_copy_keeps_no_forgotten_row(monkeypatch):
    def play():
        with scenario(pace=20.0, blocks=False, keep_lost=True) as run:
            run.start()
            run.wait_until(lambda record: record.instants >= 10)
            run.kill("s1")
            run.wait_until(lambda record: record.sensors[1].kept_until)
            run.give("forget", "s1")
            return run.finish(status=3)

    assert play().pooled_sensors == ["s0"]
    monkeypatch.setattr(commands, "forget_copies", lambda *_: None)
    with pytest.raises(WrongRows):
        play()


@pytest.mark.parametrize("settings", [Settings(ALPHA), DISTA], ids=["parallel", "dista"])
@pytest.mark.parametrize("real_instants", [1, 3])
def test_rows_count_once_when_a_model_turns_complex_while_it_catches_up(settings, real_instants):
    config, design = dataclasses.replace(PLAIN_RUN, settings=settings), Design("y", tuple(NAMES[1:-1]))
    source = ArraySource("s", *rows_of_sensor(0, 20, seed=0, is_complex=True), np.arange(20), 1)
    batcher = RowBatcher(source, design, 1, config.wait, SYSTEM_CLOCK, pytest.fail)
    model = Model(config, design, (0, 2))
    model.absorb(Batch.without_rows(real_instants, design.n_features))
    trainer = Trainer(model, None, None, pytest.fail, SYSTEM_CLOCK)
    ByCount(batcher, "s", config, design, SYSTEM_CLOCK).catch_up(trainer, real_instants + 7, lambda: None)
    assert (model.is_complex, model.own_rows, batcher.position.rows) == (True, 7, 7)


def warnings_in(record):
    return " ".join(note.text for note in record.notes)


def test_dista_holds_a_live_run_up_for_seconds_at_most_and_says_if_it_has_not_settled():
    times = [0, 0, 0, *np.linspace(5, 6, 20), 60]
    with scenario(times, latency=0.02, settings=DISTA) as run:
        run.start()
        run.wait_until(lambda record: record.rows == 6)
        run.give("forget", "s1")
        run.wait_until(lambda record: record.sensors[0].rows == 23, seconds=12)
        assert UNSETTLED in warnings_in(run.finish())


def test_dista_on_files_gives_up_settling_after_a_minute():
    with scenario(rows=3, latency=0.05, settings=DISTA) as run:
        run.start()
        run.finish()
        run.give("forget", "s1")
        run.start()
        started = run.world.time
        assert UNSETTLED in warnings_in(run.finish())
        assert 60 < run.world.time - started < 70


@pytest.mark.parametrize("fault", [None, "a lost sensor", "a restart"])
def test_dista_settles_after_forget_whatever_comes_between(monkeypatch, fault):
    settle, began, ended = DistaLearner._settle, [], []

    def noting(learner, *arguments):
        began.append(learner)
        ended.append(settle(learner, *arguments))
        return ended[-1]

    monkeypatch.setattr(DistaLearner, "_settle", noting)
    with scenario([*[0] * 59, 30], settings=DISTA) as run:
        run.start()
        run.wait_until(lambda record: record.rows == 118)
        run.give("forget", "s1")
        assert run.world.run(20, until=lambda: len(began) == 2)
        if fault == "a lost sensor":
            run.kill("s1")
        elif fault == "a restart":
            run.world.cut("s0", "s1")
            run.kill("hub")  # The sensors write a checkpoint by themselves, and exit.
            assert run.world.run(20, until=lambda: not any(one.is_alive for one in run.running.values()))
            assert not ended
            run.world.mend("s0", "s1")
            run.start()
        record = run.finish(status=3 if fault == "a lost sensor" else 0)
    assert ended == [True] * len(record.pooled_sensors)
    assert UNSETTLED not in warnings_in(record)


@pytest.mark.parametrize("average", [False, True])
def test_wrong_stamps_that_fill_the_journal_do_not_hold_up_the_rows_after_them(monkeypatch, average):
    """The other sensor is silent meanwhile, so it might still make the same leap."""

    def play():
        stamped = {"selection": ColumnSelection(time=("t",)), "timing": Timing(every=SECOND, average=average)}
        with scenario([*range(10), *[30] * 20], journal_limit=4000, **stamped) as run:
            run.live["s1"].times[10:25] = [10] * 15
            run.clocks.add_wrong_stamps("s1", after_row=12, count=200, seconds_ahead=YEAR)
            run.start()
            run.wait_until(lambda record: record.sensors[1].taken_rows >= 24, seconds=25)
            return run.finish()

    assert play().sensors[1].wrong_clock_rows == 200
    monkeypatch.setattr(LeapGuard, "_fills_journal", False)
    with pytest.raises(Hang):
        play()
