"""Full disks and removed keys in memory: chosen scenarios, and planted faults to show that their judges can fail."""

import errno
import itertools

import pytest
from cases import slow_case
from judges import Hang, Intruder, WrongResult, WrongRows
from schedules import schedule_of

from distsparse.network.zmq.admission import KeyFolder
from distsparse.nodes.coordinator.protocol import Coordinator
from distsparse.nodes.sensor.disk import DiskWatch
from distsparse.sources.live.feed import Feed
from distsparse.sources.live.journal import Journal


def long_run(kind, is_fit=lambda schedule, run: True):
    """Yield the first schedule that fits, outlasts a silence, and has no faults or commands. Its run has begun."""
    for seed in itertools.count():
        with schedule_of(seed) as schedule:
            run = schedule.config.run
            is_plain = schedule._last_row_at > 100 and run.checkpoint_every < 1 and not run.open
            if is_plain and len(schedule.live) > 1 and is_fit(schedule, run):
                schedule._inflict, schedule._commands = lambda: None, []
                schedule.hosts.kinds, schedule.hosts.sorting = [kind], set()
                schedule._start_all(but=[])
                yield schedule
                return


def has_begun(schedule):
    assert schedule.world.run(10, until=lambda: schedule.judge.record and schedule.judge.record.rows)
    return {sensor.name: sensor for sensor in schedule.judge.record.sensors}


def learns_while_it_reads(schedule, run, fusion):
    """Some live sensor has rows both in the first moments and in the seconds after."""
    return run.fusion == fusion and all(0 < one.rows_by(0.5) < one.rows_by(8) - 5 for one in schedule.live.values())


def fill_a_live_sensors_disk(fusion=False, number=errno.ENOSPC, kills=False):
    for schedule in long_run("disk", lambda schedule, run: learns_while_it_reads(schedule, run, fusion)):
        sensors, (victim, other, *_) = has_begun(schedule), schedule.live
        rows = sensors[other].rows
        schedule.hosts.fill_disk(victim, None, number, 8)
        schedule.world.run(7)
        if schedule.running["hub"].is_alive:
            assert (sensors[victim].status, sensors[victim].disk_up) == ("running", False)
            assert (sensors[other].rows > rows, sensors[other].disk_up) == (True, True)
            assert any(f"{victim} " in note.text and "cannot" in note.text for note in schedule.judge.record.notes)
        if kills:
            schedule.faults.append("kill")
            schedule.running[victim].kill()
            schedule.world.run(0.5)  # Its name is free only once its connection has ended.
            schedule.restart(schedule.running[victim], schedule.running["hub"])
        status = schedule._wait_for("hub")
        schedule.hosts.judge_ending(status)
        assert status == 0
        schedule.judge.judge_result(status)


@pytest.mark.parametrize(
    ("number", "kills"), [slow_case(errno.ENOSPC, False), (errno.EDQUOT, True)], ids=["full", "quota and a restart"]
)
@pytest.mark.parametrize("fusion", [False, slow_case(True)], ids=["links", "fusion"])
def test_the_others_go_on_while_a_sensors_disk_is_full_and_each_row_counts_once(compiled, fusion, number, kills):
    fill_a_live_sensors_disk(fusion, number, kills)


def fill_a_sorting_sensors_disk(fusion=False):
    for schedule in long_run("disk", lambda one, run: run.fusion == fusion and len(one.live) < len(one.parts)):
        victim = next(name for name in schedule.parts if name not in schedule.live)
        schedule.hosts.sorting = {victim}
        schedule.hosts.fill_disk(victim, None, errno.EDQUOT, 8)
        schedule.world.run(7)
        sensor = has_begun(schedule)[victim]
        assert (sensor.status, sensor.disk_up) == ("lost", False)
        (note,) = (note.text for note in schedule.judge.record.notes if f"lost {victim}" in note.text)
        assert "needs a temporary file" in note
        assert schedule._wait_for("hub") == 0
        schedule.judge.judge_result(0)


@pytest.mark.parametrize("fusion", [False, True], ids=["links", "fusion"])
def test_a_sensor_that_cannot_read_for_lack_of_room_is_out_says_why_once_and_comes_back(compiled, fusion):
    fill_a_sorting_sensors_disk(fusion)


@pytest.mark.parametrize("mode", ["fusion", slow_case("keep_lost")])
def test_the_coordinators_full_disk_is_named_and_loses_nothing(compiled, mode):
    def is_fit(schedule, run):
        return getattr(run, mode) and learns_while_it_reads(schedule, run, mode == "fusion")

    for schedule in long_run("disk", is_fit):
        has_begun(schedule)
        schedule.hosts.fill_disk("hub", None, errno.EDQUOT, 8)
        assert "cannot write" in str(status := schedule._wait_for("hub"))
        assert status.errno == errno.EDQUOT
        schedule._repair()
        assert schedule.play() == "went on"


def remove_a_key():
    for schedule in long_run("key", lambda _, run: not run.fusion):
        has_begun(schedule)
        schedule.hosts.remove_key("s1", 5)
        assert schedule._wait_for("hub") == 0
        assert schedule.removals_judged == 2
        schedule.judge.judge_result(0)


def test_a_sensor_is_out_while_its_key_is_and_each_row_counts_once(compiled):
    remove_a_key()


def _stops_the_run(self, error):
    self._client.fail(RuntimeError(error))


def _drops_refused_rows(self, additions):
    _try_to_append(self, additions)


def _stays_failed(self, additions):
    if self.failure is not None:
        raise self.failure
    _append(self, additions)


_try_to_append, _append = Feed._try_to_append, Journal.append


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "scenario", "verdict"),
    [
        (DiskWatch, "checkpoint_failed", _stops_the_run, fill_a_live_sensors_disk, WrongResult),
        (Journal, "append", _stays_failed, fill_a_live_sensors_disk, Hang),
        (Feed, "_try_to_append", _drops_refused_rows, fill_a_live_sensors_disk, (Hang, WrongRows)),
        (KeyFolder, "removed", lambda _: [], remove_a_key, Intruder),
        (
            KeyFolder,
            "__contains__",
            lambda self, key: self._trusted.setdefault(key, "") or True,
            remove_a_key,
            Intruder,
        ),
        (Coordinator, "_rekey", lambda *_: (), remove_a_key, Intruder),
    ],
    ids=[
        "a full disk stops the run",
        "a journal never recovers",
        "refused rows are dropped",
        "a removed key stays in",
        "a removed key gets in again",
        "the links keep their key",
    ],
)
def test_a_planted_fault_is_caught(compiled, monkeypatch, owner, name, fault, scenario, verdict):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(verdict):
        scenario()
