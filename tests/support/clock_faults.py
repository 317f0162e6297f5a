"""Wrong clocks for the simulated schedules. Rows with a wrong stamp have wild values, so learning one shows.

Like the other faults of a host, these have a random generator of their own.
"""

import json
import logging
import random

from judges import WrongResult, WrongRows
from simulated_sources import NAMES, START

from distsparse.sources.time.options import seconds_of

HOUR, YEAR = 3600, 365 * 86_400
_log = logging.getLogger("distsparse.schedules")


def wrong_line(publisher, stamp):
    row = [stamp, *(1000 + k for k in range(len(NAMES) - 1))]
    return json.dumps(dict(zip(NAMES, row, strict=True))) if publisher.is_broker else str(row)[1:-1]


class ClockFaults:
    """At most one clock is wrong in a schedule: that of a device which stamps rows, or that of a host."""

    def __init__(self, schedule, seed):
        self._schedule, self._world = schedule, schedule.world
        self.dice, self._kind = random.Random(f"clocks {seed}"), None
        self.wrong_rows = {}  # The device of this sensor gives so many rows with a wrong stamp.
        self.feeds = {}  # This has each sensor's latest feed.

    def choose(self):
        """Decide which clock, if any, will be wrong."""
        dice, schedule = self.dice, self._schedule
        if schedule.live and schedule.config.run.timing.every:
            self._kind = dice.choice([None, "device", "host"])
        if self._kind and schedule.judge.is_by_arrival:
            self._kind = "host"
        if self._kind == "device":
            self._plan_wrong_stamps(dice.choice(list(schedule.live)))

    def inflict(self):
        """Perhaps set a host's clock wrong, for some seconds or until the run is repaired."""
        dice, schedule = self.dice, self._schedule
        if self._kind != "host":
            return
        host = dice.choice(["hub", *schedule.parts])
        stamps_rows = schedule.judge.is_by_arrival and host != "hub"
        # A run believes the first stamps of its only sensor, so there must have been right ones before.
        if stamps_rows and not (host in self.feeds and self.feeds[host].journal.heads):
            return
        self._kind = None
        self._world.clock_errors[host] = error = dice.choice([8 * HOUR, -8 * HOUR, YEAR, -YEAR])
        _log.info("wrong clock: %s by %d s", host, error)
        schedule.wrong_clocks.append("wrong coordinator clock" if host == "hub" else "wrong host clock")
        schedule.disturb()
        for process in schedule.running.values():
            process.interrupt_sleep()
        if stamps_rows or dice.random() < 0.7:
            self._world.after(dice.choice([0.05, 2, 12]), self.repair)
        if stamps_rows:
            self._append_wrong_row(host)

    def repair(self):
        if self._world.clock_errors:
            self._world.clock_errors.clear()
            self._schedule.disturb()
            for process in self._schedule.running.values():
                process.interrupt_sleep()

    def judge_result(self, record):
        latest = max(self._world.time, *(seconds[-1] for seconds in self._schedule.seconds.values() if len(seconds)))
        if (
            record.time
            and record.instants
            and not START - 2 <= seconds_of(record.start) < seconds_of(record.time) <= START + latest + 4
        ):
            raise WrongResult(f"the run's time goes from {record.start} to {record.time}")
        for sensor in record.sensors:
            wrong = self.wrong_rows.get(sensor.name, 0)
            is_known = sensor.status == "finished" and not self._schedule.judge.is_by_arrival
            if is_known and not sensor.wrong_clock_rows <= sensor.skipped - sensor.malformed == wrong:
                raise WrongRows(f"{sensor.name} has skipped {sensor.skipped} rows, and {wrong} had a wrong stamp")

    def _plan_wrong_stamps(self, name):
        """A source's own judge needs a few good rows to confirm that its stamps have come back, so those follow."""
        dice, publisher = self.dice, self._schedule.live[name]
        times = [publisher.times[line] for line in publisher.last_lines]
        if rows := [row for row in range(3, len(times) - 4) if times[row + 4] - times[row] < 1]:
            self.add_wrong_stamps(name, dice.choice(rows), dice.choice([3, 8, 40]), dice.choice([YEAR, 10 * YEAR]))

    def add_wrong_stamps(self, name, after_row, count, seconds_ahead):
        publisher, last_lines = self._schedule.live[name], self._schedule.live[name].last_lines
        at, first = last_lines[after_row] + 1, START + seconds_ahead
        publisher.lines[at:at] = [wrong_line(publisher, first + k) for k in range(count)]
        publisher.times[at:at] = [publisher.times[at - 1]] * count
        last_lines[:] = [line + count * (line >= at) for line in last_lines]
        self.wrong_rows[name] = count
        self._schedule.wrong_clocks.append("wrong stamps")

    def _append_wrong_row(self, host):
        """While its clock is wrong, a feed takes none of its publisher's rows, and gets these instead."""
        if host not in self._world.clock_errors:
            return
        self.feeds[host].add_other_line(wrong_line(self._schedule.live[host], START))
        self._world.after(self.dice.uniform(0.02, 0.8), self._append_wrong_row, host)
