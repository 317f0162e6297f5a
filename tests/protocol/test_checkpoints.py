"""Which checkpoints a sensor keeps when it is short of room, and which one it goes on from."""

import errno
import os

import numpy as np
import pytest

from distsparse.base.batch import Batch
from distsparse.base.errors import WriteError
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.checkpoints import Checkpoints
from distsparse.nodes.learning.model import Model
from distsparse.settings import Settings
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.formats.options import TextFormat


class Sensor:
    """One life of a sensor, whose checkpoints note how many rows it has read."""

    def __init__(self, folder):
        run = RunConfig(Settings(0.1), ColumnSelection(), TextFormat(), 1, 1.0, None, False, False, False, None, 1, 2.0)
        self.model = Model(run, Design("y", ("a", "b")), (0, 2))
        self.checkpoints = Checkpoints(folder, "s", "0123abcd", warn=pytest.fail)
        self.read = (self.checkpoints.restore(self.model, None, dict) or {"read": 0})["read"]

    def learn(self):
        self.model.absorb(Batch.one_instant(np.array([[1.0, self.read]]), np.array([3.0])))
        self.read += 1

    def save(self, partial=False):
        self.checkpoints.save(self.model, {"read": self.read}, partial, time=self.read)


@pytest.mark.parametrize("is_partial_later", [True, False])
def test_a_restart_takes_the_later_of_an_instants_two_checkpoints(compiled, tmp_path, is_partial_later):
    """Late rows start no new instant, and the journal may have dropped them."""
    sensor = Sensor(tmp_path)
    sensor.learn()
    sensor.save(partial=not is_partial_later)
    sensor.read += 5
    sensor.save(partial=is_partial_later)
    assert Sensor(tmp_path).read == 6


def limit_files(monkeypatch, folder, most, number):
    def sync(_):
        if sum(path.is_file() for path in folder.rglob("*")) > most:
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", sync)


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
def test_room_for_two_checkpoints_is_enough_for_good(compiled, tmp_path, monkeypatch, number):
    limit_files(monkeypatch, tmp_path, 2, number)
    sensor = Sensor(tmp_path)
    for _ in range(6):
        sensor.learn()
        sensor.save()
    assert sensor.checkpoints.on_disk == sensor.checkpoints.whole_instants() == [6, 5]


@pytest.mark.parametrize(("number", "left"), [(errno.ENOSPC, [3]), (errno.EIO, [3, 2, 1])])
def test_a_failed_checkpoint_leaves_the_newest_and_is_still_owed(compiled, tmp_path, monkeypatch, number, left):
    sensor = Sensor(tmp_path)
    for _ in range(3):
        sensor.learn()
        sensor.save()
    limit_files(monkeypatch, tmp_path, 0, number)
    sensor.learn()
    for _ in range(2):
        with pytest.raises(WriteError, match=os.strerror(number)):
            sensor.save()
    assert not sensor.checkpoints.has(sensor.model)
    assert (sensor.checkpoints.on_disk, len(list(tmp_path.iterdir())), Sensor(tmp_path).read) == (left, len(left), 3)
