"""The verdicts on a leap of stamps, and the vote among the hosts' clocks."""

from types import SimpleNamespace

import pytest

from distsparse.nodes.coordinator import clocks, events
from distsparse.nodes.coordinator.leaps import Witness, verdict_on
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.messages import ClockReading, Join, ReadClock
from distsparse.settings import Settings
from distsparse.sources.time.leaps import Leap, SourceTime, tolerance_of
from distsparse.sources.time.options import DAY, HOUR, SECOND, Timing

NOW, YEAR = 1_800_000_000 * SECOND, 365 * DAY
OLD = -3 * YEAR  # A replay has such stamps. All times here are counted from NOW.


def sensor(newest=0, leap=None, age=6, silence=0, lead=0, clock=0, returned=False, ended=False, step=False):
    if leap is not None:
        is_far = newest is not None and abs(leap - newest) > HOUR
        leap = Leap(1, NOW + leap - age * SECOND, age * SECOND, False, returned, is_far, step)
    newest = None if newest is None else NOW + newest
    return Witness(SourceTime(newest, newest, silence * SECOND, lead, 10 * SECOND, ended, leap), NOW + clock)


LOCAL = {"newest": 8 * HOUR, "lead": 8 * HOUR}  # These stamps are in local time, without --timezone.
CASES = {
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


def test_a_short_half_life_tolerates_less():
    half_lives = [1, 120, 3600, 10**6]
    assert [tolerance_of(SECOND, 0.5 ** (1 / seconds)) // SECOND for seconds in half_lives] == [10, 30, 300, 300]
    assert tolerance_of(DAY, 1.0) == 2 * DAY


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
