"""Reading all hosts' clocks, finding the time that most of them keep, and having the sensors' leaps judged.

The coordinator's own clock has one vote like any other. Only a run with a live source is asked, and then seldom,
unless a sensor reports a step of its clock or holds rows after a leap.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from distsparse.base.clock import Clock
from distsparse.base.machine import machine_id
from distsparse.nodes.config import RunConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.events import Instructions, Warn, tell
from distsparse.nodes.coordinator.leaps import LONGEST_WAIT, PATIENCE, Witness, verdict_on
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.messages import ClockReading, LeapJudged, ReadClock
from distsparse.sources.time.leaps import Leap, SourceTime, tolerance_of
from distsparse.sources.time.options import DAY, HOUR, SECOND, iso

_LONGEST_PAUSE = HOUR  # Clocks that drift apart without a step are seen after so long.
# While a leap is open, the pause between readings grows with its age within these bounds.
_SHORTEST_PAUSE, _PAUSE_WHILE_SKIPPING = SECOND // 50, 10 * SECOND
_PAUSE_BETWEEN_WARNINGS = HOUR  # A sensor whose stamps keep leaping is not named more often.
_log = logging.getLogger(__name__)


class _HostClock(NamedTuple):
    machine: str
    offset: int  # This is its time of day less the coordinator's monotonic time.


class Clocks:
    """The coordinator's reader of clocks. It asks all ready members at once, and judges when the last has answered."""

    def __init__(self, members: Sequence[Member], config: RunConfig, clock: Clock) -> None:
        self._members, self._clock = members, clock  # The list grows in an open run.
        self._tolerance = tolerance_of(config.timing.every, config.settings.forgetting)
        self._machine = machine_id()
        self._wait = round(config.wait * SECOND)
        self._next_at = 0  # The clocks are read again at this monotonic time.
        self._asked_at = 0
        self._awaited: set[Member] = set()  # These members owe a reading.
        self._readings: dict[Member, tuple[ClockReading, _HostClock]] = {}  # The others have given these.
        self._own_offset = self._offset()  # The coordinator's clock had this offset at the last reading.
        self._trusted: int | None = None  # This is the offset of the clock that most hosts keep.
        self._disputed_since: int | None = None  # Most hosts have kept another time since then.
        self._odd: set[str | None] = set()  # The user has been told of these sensors' clocks. None is the coordinator.
        self._warned_at: dict[tuple[str, str], int] = {}  # Each sensor was last named for each kind of verdict then.
        self._waited_in_vain: dict[str, int] = {}  # This has each sensor's ``Witness.waited_in_vain``.
        self._believed: int | None = None  # This is the offset of the last leap that was believed.

    def read_soon(self) -> None:
        """Have all clocks read at the next tick, or after the reading that is under way."""
        self._next_at = 0

    def take(self, member: Member, reading: ClockReading) -> None:
        """Note a member's answer."""
        if member in self._awaited and member.join is not None:
            self._awaited.remove(member)
            # The clock was read between the question and now. Of the offsets that allows, the least odd is taken.
            offset = min(max(self._offset(), reading.clock - self._now()), reading.clock - self._asked_at)
            self._readings[member] = reading, _HostClock(member.join.machine, offset)

    def tick(self) -> Instructions:
        """Judge a reading that is complete, or begin one that is due."""
        self._awaited = {member for member in self._awaited if member.stage is Stage.READY}
        if self._awaited:
            return
        if self._readings:
            yield from self._judge()
        elif self._now() >= self._next_at or abs(self._offset() - self._own_offset) > SECOND:
            self._asked_at, self._own_offset = self._now(), self._offset()
            self._next_at = self._asked_at + _LONGEST_PAUSE
            present = None if self._trusted is None or self._disputed_since else self._asked_at + self._trusted
            if any(member.description and member.description.live for member in self._members):
                for member in self._members:
                    if member.stage is Stage.READY:
                        self._awaited.add(member)
                        yield from tell(member, ReadClock(present))

    def _now(self) -> int:
        return round(self._clock.now() * SECOND)

    def _offset(self) -> int:
        return self._clock.stamp() - self._now()

    def _read_again_within(self, pause: int) -> None:
        self._next_at = min(self._next_at, self._now() + pause)

    def _judge(self) -> Instructions:
        readings = {member: read for member, read in self._readings.items() if member.stage is Stage.READY}
        self._readings = {}
        own, monotonic = _HostClock(self._machine, self._offset()), self._now()
        witnesses = {
            member: Witness(reading.source, monotonic + clock.offset, self._waited_in_vain.get(member.name))
            for member, (reading, clock) in readings.items()
            if reading.source is not None
        }
        stamped = [one.reached - monotonic for one in witnesses.values() if one.reached is not None]
        trusted = self._elect([own, *(clock for _, clock in readings.values())], stamped)
        yield from self._name_if_odd(None, own.offset - trusted)
        for member, (_, clock) in readings.items():
            yield from self._name_if_odd(member.name, clock.offset - trusted)
        for member, witness in witnesses.items():
            if (leap := witness.time.leap) is not None:
                others = [other for other in witnesses.values() if other is not witness]
                yield from self._judge_leap(member, leap, witness, others, monotonic + trusted)
        seconds = {
            member.name: round((clock.offset - own.offset) / SECOND, 1) + 0.0 for member, (_, clock) in readings.items()
        }
        latest = [witness.time.latest for witness in witnesses.values() if witness.time.latest is not None]
        yield events.RecordClocks(seconds, max([monotonic + trusted, *latest]), self._tolerance)

    def _elect(self, clocks: list[_HostClock], stamped: list[int]) -> int:
        """Return the offset to trust. ``stamped`` has the offsets of the stamps that have been believed so far.

        Each machine has one vote. Ties go to the time that was trusted before, to that of most processes, to the one
        nearest the stamps, and then to the first clock, which is the coordinator's.
        """

        def agree(offset: int, other: int | None) -> bool:
            return other is not None and abs(offset - other) <= self._tolerance

        def support(offset: int) -> tuple[int, bool, int, int]:
            machines = [clock.machine for clock in clocks if agree(offset, clock.offset)]
            distance = min((abs(offset - other) for other in stamped), default=0)
            return len(set(machines)), agree(offset, self._trusted), len(machines), -(distance // self._tolerance)

        winner = max((clock.offset for clock in clocks), key=support)
        if self._trusted is not None and not agree(winner, self._trusted):
            # Where all processes share one host, nothing but its coming back can show that its clock is wrong.
            if self._disputed_since is None:
                self._disputed_since = self._now()
            if self._now() - self._disputed_since < PATIENCE:
                self._read_again_within(PATIENCE // 4)
                return self._trusted
        self._trusted, self._disputed_since = winner, None
        return winner

    def _name_if_odd(self, name: str | None, error: int) -> Instructions:
        whose = "the coordinator's clock" if name is None else f"the clock of {name}'s host"
        if abs(error) > self._tolerance and name not in self._odd and self._disputed_since is None:
            self._odd.add(name)
            yield Warn(f"{whose} is {_off_by(error)} the time that the run keeps; set it, as NTP does")
        elif abs(error) <= self._tolerance and name in self._odd:
            self._odd.remove(name)
            yield events.Inform(f"{whose} agrees with the others again")

    def _judge_leap(self, member: Member, leap: Leap, own: Witness, others: list[Witness], now: int) -> Instructions:
        if self._believed is not None and all(one.reached is None for one in (own, *others)):
            others = [*others, self._witness_for_the_absent(self._believed, now)]
        verdict = verdict_on(leap, own, others, now, self._wait)
        if verdict is not None and verdict.action == "skip" and self._disputed_since is not None:
            verdict = None  # The time that it was judged by may be about to lose the vote.
        if verdict is not None:
            _log.info("the verdict on %s of %s is %s", leap, member.name, verdict.action)
            yield from tell(member, LeapJudged(verdict))
        if verdict is None or verdict.action == "wait":
            self._read_again_within(max(leap.age // 4, _SHORTEST_PAUSE))
        elif verdict.action == "skip":
            self._read_again_within(max(leap.age, _PAUSE_WHILE_SKIPPING))
        else:
            self._believed = leap.stamp + leap.age - self._now()
            if leap.age >= LONGEST_WAIT:
                self._waited_in_vain[member.name] = leap.stamp
        if verdict is not None and verdict.action != "believe":
            reached = max((one.reached for one in (own, *others) if one.reached is not None), default=now)
            yield from self._warn_of_leap(member.name, leap, verdict.action, reached)

    def _witness_for_the_absent(self, offset: int, now: int) -> Witness:
        """Stand in for the sensors that gave the run its time and are away, so that a newcomer is not alone."""
        stamp = self._now() + offset
        return Witness(SourceTime(stamp, stamp, 0, max(stamp - now, 0), self._tolerance, True, None), now)

    def _warn_of_leap(self, name: str, leap: Leap, action: str, reached: int) -> Instructions:
        """Name a sensor whose rows are now skipped, or have long been held. ``reached`` is the run's time."""
        is_news = not leap.is_skipped if action == "skip" else leap.age > LONGEST_WAIT
        if not is_news or self._now() < self._warned_at.get((name, action), -math.inf) + _PAUSE_BETWEEN_WARNINGS:
            return
        self._warned_at[name, action] = self._now()
        if action == "skip":
            fate = ", and the other clocks do not bear that out; its rows are skipped while that lasts, so check the "
            fate += "clock that stamps them"
        else:
            fate = "; its rows are held until the other sensors' next rows show whether that is right"
        error = _off_by(leap.stamp + leap.age - reached)
        yield Warn(f"{name} has stamps of {iso(leap.stamp)}, {error} the run's time{fate}")


def _off_by(error: int) -> str:
    """Return such words as "8 hours ahead of"."""
    units = (("days", DAY), ("hours", HOUR), ("minutes", 60 * SECOND), ("seconds", SECOND))
    unit, size = next((unit for unit in units if abs(error) >= 2 * unit[1]), units[-1])
    return f"{math.floor(abs(error) / size + 0.5):,} {unit} {'ahead of' if error > 0 else 'behind'}"
