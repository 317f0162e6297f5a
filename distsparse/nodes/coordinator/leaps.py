"""The rules by which the coordinator judges a leap of one live source's stamps. All times are microseconds.

A leap is believed if another sensor has got as far, if it lands on the present, or if most sensors have made it too.
Otherwise a leap into the future is a wrong clock. One within the past is a gap in old data, unless it comes back.
"""

from collections.abc import Sequence
from typing import NamedTuple

from distsparse.sources.time.leaps import Leap, SourceTime, Verdict
from distsparse.sources.time.options import DAY, SECOND

PATIENCE = 5 * SECOND  # The other sensors get so long to make the same leap, and a wrong clock to come back.
# Rows after a gap in old data wait at most so long for the other sensors. The rows of those then come late.
_LONGEST_WAIT = 60 * SECOND
_NEAR_FUTURE = 300 * SECOND  # A device's clock that stays ahead by less is not worth losing its rows for.
_SILENCE = 2 * SECOND  # After so long beyond --wait without a newer stamp, a sensor is not about to catch up.


class Witness(NamedTuple):
    """A sensor with a live source."""

    time: SourceTime
    clock: int  # its host's

    @property
    def reached(self) -> int | None:
        """The stamp that it would give now, if it has gone on since its newest at the pace of real time."""
        return None if self.time.newest is None else self.time.newest + self.time.silence

    def lead(self, now: int) -> int:
        return 0 if self.reached is None else self.reached - now


def verdict_on(leap: Leap, own: Witness, others: Sequence[Witness], now: int, wait: int) -> Verdict | None:
    """Return the verdict on this sensor's leap, or None if it is too early for one. ``now`` is the trusted time."""
    tolerance = own.time.tolerance
    # A simulation may give stamps of the future faster than time passes. The clocks then say little about them.
    is_fast = any(one.lead(now) > one.time.lead + tolerance for one in (own, *others))
    believe = Verdict(leap.number, "believe", leap.stamp, own.time.lead if is_fast else max(leap.stamp - now, 0))
    if now - leap.age - tolerance <= leap.stamp <= now + tolerance:
        return believe._replace(until=now + tolerance)
    follows_odd_clock = _follows_odd_clock(leap, own, now)
    reached = [other.reached for other in others if other.reached is not None]
    if follows_odd_clock:  # Others that are far beyond it do not bear out a clock that is behind.
        reached = [stamp for stamp in reached if stamp <= leap.stamp + leap.age + tolerance]
    if reached and leap.stamp <= max(reached) + tolerance:
        return believe._replace(until=max(reached) + tolerance)
    # Stamps that have always been ahead, as in local time without --timezone, are not wrong for staying so.
    ahead = leap.stamp - now - max(own.time.lead, own.lead(now))
    is_future = ahead > (DAY if is_fast else tolerance if leap.has_returned else max(tolerance, _NEAR_FUTURE))
    if not others and (own.time.newest is None or not (is_future or leap.is_step)):
        return believe._replace(until=max(leap.stamp, now + tolerance))
    if is_future or follows_odd_clock:
        return _on_suspect_leap(leap, own, others, now, believe)
    return _on_gap(leap, own, others, wait, believe)


def _follows_odd_clock(leap: Leap, own: Witness, now: int) -> bool:
    return leap.is_step or abs(leap.stamp + leap.age - own.clock) <= own.time.tolerance < abs(own.clock - now)


def _on_suspect_leap(leap: Leap, own: Witness, others: Sequence[Witness], now: int, believe: Verdict) -> Verdict | None:
    def leaps_alike(other: Leap | None) -> bool:
        if other is None or other.has_returned:
            return False
        return abs(other.stamp - leap.stamp) <= own.time.tolerance + other.age + leap.age

    everyone = [own, *others]
    alike = 1 + sum(leaps_alike(other.time.leap) for other in others)
    # Sensors that share a wrong host's clock leap together, so most of them are not enough then.
    needed = len(everyone) if _follows_odd_clock(leap, own, now) else len(everyone) // 2 + 1
    is_shared = alike >= max(needed, 2) and not leap.has_returned
    is_decided = leap.is_skipped or leap.has_returned or leap.age >= PATIENCE
    if is_decided or all(one.time.has_ended for one in everyone):
        return believe if is_shared else Verdict(leap.number, "skip")
    # Before the run's first row there is nothing that a wrong clock could age away.
    return believe if is_shared and all(one.reached is None for one in everyone) else None


def _on_gap(leap: Leap, own: Witness, others: Sequence[Witness], wait: int, believe: Verdict) -> Verdict | None:
    def has_leapt_as_far(other: SourceTime) -> bool:
        return other.leap is not None and other.leap.stamp >= leap.stamp - own.time.tolerance

    def may_catch_up(other: SourceTime) -> bool:
        if other.leap is not None:
            return not other.leap.is_skipped
        return not other.has_ended and other.silence < wait + _SILENCE

    behind = [other.time for other in others if not has_leapt_as_far(other.time)]
    if 2 * len(behind) <= len(others) and not (leap.has_returned and any(one.newest is not None for one in behind)):
        return believe
    if leap.has_returned:
        return Verdict(leap.number, "skip") if leap.is_far else believe
    if leap.age < _LONGEST_WAIT and any(map(may_catch_up, behind)):
        return Verdict(leap.number, "wait")
    return believe
