"""The rules by which the coordinator judges a leap of one live source's stamps. All times are microseconds.

A leap is believed if it lands on the present, or if another sensor has got as far. Any other is of one of two kinds.
A *suspect* leap goes into the future, or follows a host's odd clock. It is skipped unless most sensors make it too.
A *gap* lies in data that the clocks say nothing about, as in a replay. It is believed unless the stamps come back.
"""

from collections.abc import Sequence
from typing import NamedTuple

from distsparse.sources.time.leaps import Action, Leap, SourceTime, Verdict
from distsparse.sources.time.options import DAY, HOUR, SECOND

PATIENCE = 5 * SECOND  # The other sensors get so long to make the same leap, and a wrong clock to come back.
# Rows after a gap wait at most so long for the other sensors to catch up. The rows of those then come late.
LONGEST_WAIT = 60 * SECOND
_LONGEST_WAIT_AT_START = HOUR  # A run's first stamps, if they are in the future, wait so long for the others' first.
_SMALL_ERROR = 300 * SECOND  # A clock that stays off by less is not worth losing its rows for.
_SILENCE = 2 * SECOND  # After so long beyond --wait without a newer stamp, a sensor is not about to catch up.


class Witness(NamedTuple):
    """What the coordinator knows of a sensor with a live source."""

    time: SourceTime
    clock: int  # This is the time of day on its host.
    waited_in_vain: int | None = None  # The others have once failed to catch up with this stamp of it.

    @property
    def reached(self) -> int | None:
        """The stamp that it would give now, if it has gone on since its newest at the pace of real time."""
        return None if self.time.newest is None else self.time.newest + self.time.silence

    def lead(self, now: int) -> int:
        """Return how far its believed stamps are ahead of the present."""
        return 0 if self.reached is None else self.reached - now


def verdict_on(leap: Leap, own: Witness, others: Sequence[Witness], now: int, wait: int) -> Verdict | None:
    """Return the verdict on a sensor's leap, or None if it is too early for one.

    ``own`` is that sensor, ``now`` is the time that most hosts keep, and ``wait`` is --wait.
    """
    tolerance = own.time.tolerance
    others = [other for other in others if not _has_ended_empty(other.time)]
    # A simulation may give stamps of the future faster than time passes. The clocks then say little about them.
    is_fast = any(one.lead(now) > one.time.lead + tolerance for one in (own, *others))
    # A leap within a backlog lands before the stamps' usual lead, so no leap makes that smaller.
    lead = own.time.lead if is_fast else max(own.time.lead, leap.stamp - now)

    def believe(until: int) -> Verdict:
        return Verdict(leap.number, "believe", until, lead)

    if now - leap.age - tolerance <= leap.stamp <= now + tolerance:
        return believe(until=now + tolerance)
    follows_odd_clock = _follows_odd_clock(leap, own, now)
    reached = [other.reached for other in others if other.reached is not None]
    if follows_odd_clock:  # Others that are far beyond it do not bear out a clock that is behind.
        reached = [stamp for stamp in reached if stamp <= leap.stamp + leap.age + tolerance]
    if reached and leap.stamp <= max(reached) + tolerance:
        return believe(until=max(reached) + tolerance)
    # Stamps that have always been ahead, as in local time without --timezone, are not wrong for staying so.
    ahead = leap.stamp - now - max(own.time.lead, own.lead(now))
    allowed = DAY if is_fast else tolerance if leap.has_returned else max(tolerance, _SMALL_ERROR)
    is_simulation = any(one.lead(now) > DAY for one in (own, *others))  # No time zone is that far ahead.
    is_future = ahead > allowed and not is_simulation
    if not others and (own.time.newest is None or not (is_future or leap.is_step)):
        return believe(until=max(leap.stamp, now + tolerance))
    action: Action | None
    if not (is_future or follows_odd_clock):
        action = _on_gap(leap, own, others, wait)
    elif follows_odd_clock or leap.has_returned:
        # Sensors that share a wrong host's clock leap together, so most of them are not enough.
        action = _by_count(leap, own, others, needed=len(others) + 1)
    elif all(one.reached is None for one in (own, *others)):
        action = _on_start_in_future(leap, own, others)
    else:
        action = _on_leap_into_future(leap, own, others, is_one_hour=abs(ahead + leap.age - HOUR) <= tolerance)
    return believe(until=leap.stamp) if action == "believe" else action and Verdict(leap.number, action)


def _has_ended_empty(time: SourceTime) -> bool:
    return time.has_ended and time.newest is None and time.leap is None


def _follows_odd_clock(leap: Leap, own: Witness, now: int) -> bool:
    """Return whether the stamps have leapt along with their host's clock, and that disagrees with the other hosts."""
    tolerance = own.time.tolerance
    is_odd = not -max(tolerance, _SMALL_ERROR) <= own.clock - now <= tolerance  # One that is behind ages no row.
    return leap.is_step or (is_odd and abs(leap.stamp + leap.age - own.clock) <= tolerance)


def _most_of(others: Sequence[Witness]) -> int:
    """Return how many sensors are a majority of these and one more. One alone never is."""
    return max((len(others) + 1) // 2 + 1, 2)


def _leaps_alike(leap: Leap, own: Witness, other: Witness) -> bool:
    if (its := other.time.leap) is None or its.has_returned:
        return False
    return abs(its.stamp - leap.stamp) <= own.time.tolerance + its.age + leap.age


def _by_count(leap: Leap, own: Witness, others: Sequence[Witness], needed: int) -> Action | None:
    """Believe a suspect leap if ``needed`` sensors make it, this one included, and else skip it."""
    everyone = [own, *others]
    alike = 1 + sum(_leaps_alike(leap, own, other) for other in others)
    is_shared = alike >= max(needed, 2) and not leap.has_returned
    if leap.is_skipped or leap.has_returned or leap.age >= PATIENCE or all(one.time.has_ended for one in everyone):
        return "believe" if is_shared else "skip"
    # Before the run's first row there is nothing that a wrong clock could age away.
    return "believe" if is_shared and all(one.reached is None for one in everyone) else None


def _on_start_in_future(leap: Leap, own: Witness, others: Sequence[Witness]) -> Action | None:
    """Judge a first stamp while no sensor has been believed. Local times and simulations start in the future."""
    if (action := _by_count(leap, own, others, _most_of(others))) != "skip" or leap.is_skipped:
        return action
    if leap.age < _LONGEST_WAIT_AT_START and any(other.time.leap is None for other in others):
        return "wait"
    # Nothing speaks for the present. The earliest stamps can do the least harm, and the others are judged by them.
    firsts = [its.stamp for other in others if (its := other.time.leap) is not None and not its.is_skipped]
    return "believe" if leap.stamp <= min(firsts, default=leap.stamp) else "wait"


def _on_leap_into_future(leap: Leap, own: Witness, others: Sequence[Witness], is_one_hour: bool) -> Action | None:
    """Judge a leap that has not come back. A sensor speaks against it only by a row that it has given since."""
    if (action := _by_count(leap, own, others, _most_of(others))) != "skip" or leap.is_skipped:
        return action
    unlike = [other.time for other in others if not _leaps_alike(leap, own, other)]
    silent = [other for other in unlike if other.leap is None and other.silence > leap.age - PATIENCE // 2]
    # A slow sensor can follow only with its next row. One that has been silent for several of its gaps has stopped.
    may_follow = [other for other in silent if not other.has_ended and other.silence < other.tolerance]
    if 1 + len(others) - len(unlike) + len(may_follow) >= _most_of(others):
        # Behind a full journal the stamps may long be right again, and a broker may be dropping those rows.
        return "skip" if leap.fills_journal and not is_one_hour else "wait"
    # Local stamps without --timezone leap so when summer time begins, and would be skipped until it ends.
    return "believe" if is_one_hour and len(silent) == len(unlike) else "skip"


def _on_gap(leap: Leap, own: Witness, others: Sequence[Witness], wait: int) -> Action:
    """Hold the rows after a gap while the others catch up, so that those are not made late."""

    def has_leapt_as_far(other: SourceTime) -> bool:
        return other.leap is not None and other.leap.stamp >= leap.stamp - own.time.tolerance

    def may_catch_up(other: SourceTime) -> bool:
        if own.waited_in_vain is not None and (other.newest or 0) < own.waited_in_vain:
            return False
        if other.leap is not None:
            return not other.leap.is_skipped
        # After a return, the rows that follow wait too. That is only worth it for a sensor that is about to be there.
        return not other.has_ended and other.silence < wait + _SILENCE and (other.is_racing or not leap.has_returned)

    behind = [other.time for other in others if not has_leapt_as_far(other.time)]
    if 2 * len(behind) <= len(others) and not (leap.has_returned and any(one.newest is not None for one in behind)):
        return "believe"
    if leap.has_returned and not leap.is_far:  # The rows are merely out of order.
        return "believe"
    if leap.age < LONGEST_WAIT and any(map(may_catch_up, behind)):
        return "wait"
    return "skip" if leap.has_returned else "believe"
