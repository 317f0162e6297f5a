"""The verdicts on a leap of stamps, and the vote among the hosts' clocks."""

from types import SimpleNamespace

import numpy as np
import pytest

from distsparse.nodes.coordinator import clocks, events, frozen
from distsparse.nodes.coordinator.leaps import Witness, verdict_on
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.messages import ClockReading, Join, ReadClock
from distsparse.settings import Settings
from distsparse.sources.chunk import Chunk
from distsparse.sources.position import Bookmark
from distsparse.sources.time.leaps import Leap, LeapGuard, SourceTime, tolerance_of
from distsparse.sources.time.options import DAY, HOUR, SECOND, Timing, iso

NOW, YEAR = 1_800_000_000 * SECOND, 365 * DAY
OLD = -3 * YEAR  # A replay has such stamps. All times here are counted from NOW.


def sensor(newest=0, leap=None, age=6, silence=0, lead=0, clock=0, returned=False, step=False, in_vain=None, **more):
    if leap is not None:
        is_far = newest is not None and abs(leap - newest) > HOUR
        leap = Leap(1, NOW + leap - age * SECOND, age * SECOND, False, returned, is_far, step, more.get("full", False))
    newest = None if newest is None else NOW + newest
    tolerance, ended, racing = more.get("tolerance", 10 * SECOND), more.get("ended", False), more.get("racing", False)
    time = SourceTime(newest, newest, silence * SECOND, lead, tolerance, ended, leap, racing)
    return Witness(time, NOW + clock, in_vain and NOW + in_vain)


LOCAL = {"newest": 8 * HOUR, "lead": 8 * HOUR}  # These stamps are in local time, without --timezone.
SLOW = {"newest": -300 * SECOND, "silence": 300, "tolerance": 2400 * SECOND}  # It gives a row every ten minutes.
CASES = {
    "summer time at the only sensor": ([sensor(leap=9 * HOUR, **LOCAL)], "believe"),
    "an hour ahead of another sensor": ([sensor(leap=HOUR), sensor()], "skip"),
    "an hour ahead, and back": ([sensor(leap=HOUR, returned=True)], "skip"),
    "slow sensors may still follow": ([sensor(leap=HOUR, age=200), sensor(**SLOW), sensor(**SLOW)], "wait"),
    "a full journal cannot wait for them": ([sensor(leap=YEAR, age=200, full=True), sensor(**SLOW)], "skip"),
    "summer time waits with a full journal": ([sensor(leap=HOUR, age=200, full=True), sensor(**SLOW)], "wait"),
    "all leap with full journals": ([sensor(leap=8 * HOUR, full=True)] * 2, "believe"),
    "slow sensors have not followed": ([sensor(leap=HOUR, age=400), sensor(**SLOW), sensor(**SLOW)], "skip"),
    "one slow sensor is no majority": ([sensor(leap=HOUR), sensor(**SLOW), sensor(), sensor()], "skip"),
    "the first to start in local time": ([sensor(None, leap=8 * HOUR, age=99), sensor(None, silence=99)], "wait"),
    "the other never starts": ([sensor(None, leap=8 * HOUR, age=3601), sensor(None, silence=3601)], "believe"),
    "the other has no rows": ([sensor(None, leap=YEAR, age=0), sensor(None, ended=True)], "believe"),
    "the earlier of two simulations": ([sensor(None, leap=YEAR), sensor(None, leap=YEAR + DAY)], "believe"),
    "the later of two simulations": ([sensor(None, leap=YEAR + DAY), sensor(None, leap=YEAR)], "wait"),
    "the later one follows": ([sensor(None, leap=YEAR + DAY), sensor(YEAR, lead=YEAR, ended=True)], "believe"),
    "a week's gap in a simulation": ([sensor(YEAR, leap=YEAR + 7 * DAY, lead=YEAR, age=0)], "believe"),
    "a host is a minute behind": ([sensor(None, leap=-60 * SECOND, clock=-60 * SECOND), sensor()], "believe"),
    "the others never catch up": ([sensor(OLD + DAY, leap=OLD + 2 * DAY, in_vain=OLD + DAY), sensor(OLD)], "believe"),
    "newest first in a backlog": ([sensor(-DAY, leap=-HOUR, returned=True), sensor(-DAY, racing=True)], "wait"),
    "one of three is ahead": ([sensor(leap=8 * HOUR), sensor(), sensor()], "skip"),
    "the others may still follow": ([sensor(leap=8 * HOUR, age=1), sensor(), sensor()], None),
    "it has come back": ([sensor(leap=8 * HOUR, age=1, returned=True), sensor()], "skip"),
    "a minute ahead, and back": ([sensor(leap=60 * SECOND, age=1, returned=True), sensor()], "skip"),
    "a minute ahead for good": ([sensor(leap=60 * SECOND, age=61), sensor()], "believe"),
    "the others are silent": ([sensor(leap=8 * HOUR), sensor(-HOUR, silence=3600)], "skip"),
    "the only sensor is ahead": ([sensor(leap=YEAR)], "skip"),
    "ahead from the start": ([sensor(None, leap=8 * HOUR), sensor(), sensor(None)], "skip"),
    "two are wrong in different ways": ([sensor(leap=8 * HOUR), sensor(leap=YEAR), sensor()], "skip"),
    "two share a wrong host": ([*[sensor(leap=YEAR, clock=YEAR)] * 2, sensor()], "skip"),
    "a host is behind": ([sensor(leap=-YEAR, clock=-YEAR), sensor()], "skip"),
    "the only host steps back": ([sensor(leap=-YEAR, clock=-YEAR, step=True)], "skip"),
    "a host was behind for a moment": ([sensor(leap=-YEAR, age=1, returned=True, step=True), sensor()], "skip"),
    "all leap": ([sensor(leap=8 * HOUR)] * 2, "believe"),
    "all but a dead one leap": ([*[sensor(leap=8 * HOUR)] * 2, sensor(silence=99)], "believe"),
    "the first back after an outage": ([sensor(-DAY, leap=0, age=0), sensor(-DAY)], "believe"),
    "the only right clock": ([sensor(None, leap=0, age=0), sensor(-8 * HOUR), sensor(-8 * HOUR)], "believe"),
    "all start in local time": ([sensor(None, leap=8 * HOUR, age=0)] * 2, "believe"),
    "local time after an outage": ([sensor(-DAY, leap=8 * HOUR, age=0, lead=8 * HOUR)], "believe"),
    "one is ahead of local time": ([sensor(leap=16 * HOUR, **LOCAL), sensor(**LOCAL)], "skip"),
    "a gap in a simulation of the future": ([sensor(HOUR, leap=3 * HOUR, age=0)], "believe"),
    "a gap in a replay": ([sensor(OLD, leap=OLD + DAY), sensor(OLD)], "wait"),
    "the others have caught up": ([sensor(OLD, leap=OLD + DAY), sensor(OLD + DAY)], "believe"),
    "the others have stopped": ([sensor(OLD, leap=OLD + DAY), sensor(OLD, silence=9)], "believe"),
    "the others have ended": ([sensor(OLD, leap=OLD + DAY), sensor(OLD, ended=True)], "believe"),
    "the others take too long": ([sensor(OLD, leap=OLD + DAY, age=61), sensor(OLD)], "believe"),
    "a gap in all replays": ([sensor(OLD, leap=OLD + DAY, age=0), sensor(OLD, leap=OLD + 2 * DAY)], "believe"),
    "a wrong clock in a replay": ([sensor(OLD, leap=OLD + 8 * HOUR, returned=True), sensor(OLD)], "skip"),
    "a replay out of order": ([sensor(OLD, leap=OLD + HOUR // 2, returned=True), sensor(OLD)], "believe"),
}


@pytest.mark.parametrize(("sensors", "action"), CASES.values(), ids=CASES)
def test_the_verdict(sensors, action):
    own, *others = sensors
    for order in (others, others[::-1]):
        verdict = verdict_on(own.time.leap, own, order, NOW, SECOND)
        assert (verdict and verdict.action) == action


def test_a_gap_in_a_backlog_leaves_the_lead_of_local_stamps():
    own = sensor(-DAY, leap=-HOUR, lead=8 * HOUR)
    assert verdict_on(own.time.leap, own, [], NOW, SECOND).lead == 8 * HOUR


class Guarded:
    """A run's only sensor: a LeapGuard whose leaps are judged at once, on a clock that the test moves."""

    label, live, is_journaled, ended, held, set_aside, usual_gap = "pipe", True, True, False, 0, 0, 0

    def __init__(self, bookmark=None):
        self.verdicts = 0
        self.seconds, self.warnings, self._lines, self._chunk = 0, [], 0, None
        self.guard = LeapGuard(self, Timing(every=SECOND), False, self.warnings.append, self)
        if bookmark is not None:
            self.guard.resume(bookmark)

    def now(self):
        return self.seconds

    def passed(self):
        return None

    def resume(self, bookmark):
        return bookmark

    def next_chunk(self, timeout):
        chunk, self._chunk = self._chunk, None
        return chunk

    def give(self, errors, pause=10):
        """Give a row for each of these errors of the clock, so many seconds apart."""
        for error in errors:
            self.seconds, self._lines = self.seconds + pause, self._lines + 1
            now = NOW + self.seconds * SECOND
            self._chunk = Chunk(np.zeros((1, 1)), np.array([self._lines]), "", (), np.array([now + error]))
            for _ in range(3):
                self.guard.next_chunk(0)
                self.guard.take_present(now)
                own = Witness(self.guard.time(), now)
                if own.time.leap and (verdict := verdict_on(own.time.leap, own, [], now, SECOND)):
                    self.guard.take(verdict._replace(until=own.time.leap.stamp))  # That is so beside other sensors.
                    self.verdicts += 1
        return self.guard.wrong_clock


@pytest.mark.parametrize("history", ["a drift", "an earlier release", "a frozen time", "a cure before any right row"])
def test_a_wrong_clock_is_still_skipped_after(history):
    source = Guarded(Bookmark("", 1, 0, stamp=NOW) if history == "an earlier release" else None)
    if history == "a frozen time":
        source.give([YEAR, YEAR, 0])
        source.guard.rewind()
    elif history == "a cure before any right row":
        source.give([YEAR, YEAR])
        source.guard.rewind()
        source.give([0])
    else:
        assert source.give([k * SECOND for k in range(60)], pause=3600) == 0
    assert source.give([8 * HOUR] * 5) == 5


@pytest.mark.parametrize("start", [OLD, YEAR])
def test_the_many_gaps_of_a_fast_replay_need_few_verdicts(start):
    source = Guarded()
    assert source.give([start + k * HOUR for k in range(100)], pause=0) == 0
    assert source.verdicts == 4
    source.give([start + 200 * HOUR], pause=0)
    assert source.verdicts == 5


def test_a_backlogs_usual_gaps_do_not_lead_into_the_future():
    assert Guarded().give([k * 8 * HOUR for k in [*range(-9, 2), 0]], pause=0) == 1


def test_a_clock_that_keeps_going_wrong_gets_few_warnings():
    source = Guarded()
    assert source.give([0, 8 * HOUR] * 30 + [0]) == 30
    assert ["only counted" in text for text in source.warnings] == [False] * 9 + [True]
    source.give([0], pause=86_400)
    source.give([8 * HOUR, 0])
    assert len(source.warnings) == 11


def test_rows_that_are_out_of_order_seldom_have_the_clocks_read():
    source, states = Guarded(), set()
    for error in [0, -2 * HOUR] * 30:
        source.give([error], pause=1)
        states.add(source.guard.state)
    assert len(states) == 2


def test_a_short_half_life_tolerates_less():
    half_lives = [1, 120, 3600, 10**6]
    assert [tolerance_of(SECOND, 0.5 ** (1 / seconds)) // SECOND for seconds in half_lives] == [10, 30, 300, 300]
    assert tolerance_of(DAY, 1.0) == 2 * DAY


def record_at(seconds, offset=None):
    sensors = [SimpleNamespace(name="a", clock_offset_seconds=offset, seconds_behind=0.0)]
    return SimpleNamespace(time=iso(NOW + seconds * SECOND), frozen=False, sensors=sensors)


@pytest.mark.parametrize(("instant", "warnings"), [(7, 0), (6, 1)])
def test_the_cure_is_not_offered_while_it_is_carried_out(instant, warnings):
    record, said = record_at(8 * 3600), []
    record.instants, record.has_checkpoints = 7, False
    record.run = SimpleNamespace(commands=[SimpleNamespace(rewinds=True, instant=instant)])
    frozen.ClockRecords(None, said.append, SimpleNamespace(now=float)).take(record, events.RecordClocks({}, NOW, 0))
    assert (record.frozen, len(said)) == (True, warnings)


def test_the_clocks_are_read_again_if_the_runs_time_outruns_the_last_reading():
    clock = SimpleNamespace(now=lambda: 0.0)
    records = frozen.ClockRecords(None, None, clock)
    records.take(record_at(0), events.RecordClocks({}, NOW, 10 * SECOND))
    clock.now = lambda: 100.0
    assert not records.wants_reading(record_at(100))
    clock.now = lambda: 200.0
    assert records.wants_reading(record_at(8 * 3600))
    assert not records.wants_reading(record_at(9 * 3600))


@pytest.mark.parametrize(
    ("record", "since", "goes_back"),
    [
        (record_at(8 * 3600), 0, True),
        (record_at(1), -HOUR, False),
        (record_at(8 * 3600), 7 * HOUR, False),
        (record_at(8 * 3600, offset=0.0), 0, False),
    ],
    ids=["frozen", "healthy", "local time", "found not to be frozen"],
)
def test_a_forget_before_the_first_reading_frees_an_earlier_releases_run(record, since, goes_back):
    config = SimpleNamespace(timing=Timing(every=SECOND), settings=Settings(0.1))
    command, clock = SimpleNamespace(name=None, since=NOW + since), SimpleNamespace(stamp=lambda: NOW)
    assert frozen.sets_time_back(command, record, config, clock) == goes_back


class Hosts:
    """The coordinator's clock is on the machine "hub", and each sensor's on the one that it is given."""

    def __init__(self, monkeypatch, machines):
        monkeypatch.setattr(clocks, "machine_id", lambda: "hub")
        self.seconds, self.errors = 0.0, {}
        live = SimpleNamespace(live=True)
        self._members = [
            Member(name, None, Stage.READY, name, Join(0, name, "", 0, "", machine), live)
            for name, machine in machines.items()
        ]
        config = SimpleNamespace(timing=Timing(every=SECOND), settings=Settings(0.1), wait=1.0)
        self._clocks = clocks.Clocks(self._members, config, self)

    def now(self):
        return self.seconds

    def stamp(self, name="hub"):
        return NOW + round(self.seconds * SECOND) + self.errors.get(name, 0)

    def read(self, delay=0.0):
        """Return the warnings and the offsets of one reading, whose answers take so many seconds to be handled."""
        self._clocks.read_soon()
        assert [type(sent.message) for sent in self._clocks.tick()] == [ReadClock] * len(self._members)
        readings = [ClockReading(self.stamp(member.name), None) for member in self._members]
        self.seconds += delay
        for member, reading in zip(self._members, readings, strict=True):
            self._clocks.take(member, reading)
        *told, record = self._clocks.tick()
        return [one.text.partition(" is ")[0] for one in told if isinstance(one, events.Warn)], record.offsets


@pytest.mark.parametrize(
    ("machines", "wrong", "named"),
    [
        ({"a": "A", "b": "B"}, ["hub"], ["the coordinator's clock"]),
        ({"a": "A", "b": "B"}, ["b"], ["the clock of b's host"]),
        ({"a": "hub", "b": "B", "c": "C"}, ["hub", "a"], ["the coordinator's clock", "the clock of a's host"]),
        ({"a": "A", "b": "A", "c": "A", "d": "D"}, "abc", [f"the clock of {name}'s host" for name in "abc"]),
    ],
)
@pytest.mark.parametrize("from_the_start", [True, False])
def test_each_machine_has_one_vote(monkeypatch, machines, wrong, named, from_the_start):
    hosts = Hosts(monkeypatch, machines)
    assert from_the_start or hosts.read()[0] == []
    hosts.errors = dict.fromkeys(wrong, YEAR)
    assert hosts.read()[0] == named


def test_of_two_machines_the_one_whose_clock_has_stepped_is_wrong(monkeypatch):
    hosts = Hosts(monkeypatch, {"a": "hub", "b": "B"})
    hosts.read()
    hosts.errors = {"hub": HOUR, "a": HOUR}
    assert hosts.read() == (["the coordinator's clock", "the clock of a's host"], {"a": 0, "b": -3600})


def test_a_coordinator_that_was_busy_finds_no_offset(monkeypatch):
    assert Hosts(monkeypatch, {"a": "A", "b": "B"}).read(delay=900) == ([], {"a": 0, "b": 0})
