"""The cures for a backlog under --every, followed in simulated runs whose sensors have slow processors."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scenarios import scenario

from distsparse.nodes.learning.trainer import Trainer
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.time.options import SECOND, Timing

TIMES = np.arange(600) / 10  # Each sensor gets 10 rows a second.
TOO_OFTEN = Timing(every=SECOND)
CURES = "try fewer columns, or in a new run a longer --every, --average"


@pytest.fixture(autouse=True)
def slow_processors():
    """A row costs 5 ms for each entry of the Gram matrix, and an instant's sweeps as much as ten rows.

    With four columns, a second's 10 rows and their instant then take 1.6 s.
    """
    step = Trainer.step

    def slow_step(trainer, batch, *arguments):
        learned = step(trainer, batch, *arguments)
        rows = batch.bounds[learned.finished] - batch.bounds[0]  # A round may leave some of its instants for the next.
        trainer._clock.sleep(5e-3 * trainer.model.design.n_features**2 * float(rows + 10 * learned.finished))
        return learned

    with mock.patch.object(Trainer, "step", slow_step):
        yield


def start(run):
    """Start with a judge that only keeps the record, since it knows neither means by arrival nor dropped columns."""
    run.judge.judge_progress = lambda record, *_: setattr(run.judge, "record", record)
    run.start()


def warnings(record):
    return [note.text for note in record.notes if "falling behind" in note.text]


def seconds_behind_near_the_end(run):
    run.world.run(TIMES[-1] - 1 - run.world.time)
    assert min(sensor.rows for sensor in run.record.sensors) > 20
    return run.record.backlog[1]


@pytest.mark.slow
def test_a_resume_with_fewer_columns_catches_up():
    with scenario(TIMES, timing=TOO_OFTEN, checkpoint_every=30.0) as run:
        start(run)
        run.wait_until(warnings, seconds=TIMES[-1])
        assert warnings(run.record)[0].endswith(CURES)
        assert run.record.backlog[1] > 4
        run.running["hub"].interruption.request()
        run.wait_until(lambda _: not any(process.is_alive for process in run.running.values()))
        fewer = replace(run.config.run, selection=ColumnSelection(ignore=("t", "x2", "x3")))
        run.config = replace(run.config, run=fewer)
        run.start()
        assert seconds_behind_near_the_end(run) < 3
        assert run.record.features == ["x0", "x1"]
        assert [sensor.lost_rows for sensor in run.record.sensors] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "timing", [Timing(every=5 * SECOND), replace(TOO_OFTEN, average=True)], ids=["a longer --every", "--average"]
)
def test_a_new_run_keeps_up(timing):
    with scenario(TIMES, timing=timing, checkpoint_every=30.0) as run:
        start(run)
        assert seconds_behind_near_the_end(run) < 2 * timing.every / SECOND + 1
        assert not warnings(run.record)
