"""Files, pipes and brokers for the simulated schedules. The journal and all that reads it are the real ones."""

import json

import numpy as np

from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import Column, Content
from distsparse.sources.live.deliveries import Deliveries, Delivery
from distsparse.sources.live.entries import STARTS_STREAM
from distsparse.sources.live.feed import Feed
from distsparse.sources.live.journal import Addition
from distsparse.sources.source import Source

COLUMNS = 4
NAMES = ["t", *(f"x{k}" for k in range(COLUMNS)), "y"]
START = 1_700_000_000  # seconds since 1970


class ArraySource(Source):
    """A file's rows, in chunks of uneven length."""

    def __init__(self, label, X, y, seconds, readings_a_row, spool=lambda label: None):
        """``spool`` is called before each chunk, and may raise as the temporary file of a sorted source does."""
        self.label, self.ended, self._length, self._spool = label, False, len(y), spool
        stamps = (START + seconds).astype("S")
        rows = Chunk(np.column_stack([X, y]), np.arange(len(y)), label, (stamps,))
        rows = rows.take(np.arange(len(y)).repeat(readings_a_row))
        self._chunks = (rows.take(part) for part in np.split(np.arange(len(rows.values)), np.arange(1, 12) ** 2))

    def columns(self, timeout):
        return [Column(name, Content.NUMBERS) for name in NAMES]

    def start(self, design):
        assert (design.target, design.n_features) == ("y", COLUMNS)

    def next_chunk(self, timeout):
        self._spool(self.label)
        chunk = next(self._chunks, None)
        self.ended = chunk is None
        return chunk

    def expected_rows(self):
        return self._length

    def close(self):
        self._chunks = None


class Publisher:
    """One sensor's rows as they come over time, and the pipe or the broker that holds them until they are taken."""

    def __init__(self, dice, X, y, seconds, readings_a_row, is_broker=None):
        self.is_broker, self.malformed = dice.random() < 0.6 if is_broker is None else is_broker, 0
        self.taken = self.acknowledged = 0  # a broker sends those between the two again
        self.lines, self.times, gap = [], [], dice.choice([0.002, 0.02, 0.1])
        lines = []
        for row in np.column_stack([START + seconds, X, y]).repeat(readings_a_row, axis=0).tolist():
            row[0] = int(row[0])
            if self.is_broker and dice.random() < 0.05:
                self.malformed += 1
                self.lines.append(
                    dice.choice(["", "{", "[1]", '{"t": 1700000000, "y": 1e99}'][: 4 if self.times else 3])
                )
            self.lines.append(json.dumps(dict(zip(NAMES, row, strict=True))) if self.is_broker else str(row)[1:-1])
            now = (self.times or [0])[-1] + gap * dice.expovariate(1)
            self.times += [now] * (len(self.lines) - len(self.times))
            lines.append(len(self.lines) - 1)
        self.last_lines = lines[readings_a_row - 1 :: readings_a_row]  # of each row

    def fall_silent(self, start, seconds):
        self.times = [time + seconds if time > start else time for time in self.times]

    def rows_by(self, time):
        """Return how many rows have been published whole by then."""
        return sum(self.times[line] <= time for line in self.last_lines)


class SimulatedFeed(Feed):
    def __init__(self, process, publisher, journal, notices, is_by_arrival):
        super().__init__(process.host, journal, notices)
        self.is_by_arrival = is_by_arrival
        self._process, self._publisher, self.has_messages = process, publisher, publisher.is_broker
        self._deliveries, self._next, self._has_started = Deliveries(journal.tags), publisher.acknowledged, False
        self._held = None  # These are additions that the journal has refused, and the number of the line after them.
        self._poll()

    def add_other_line(self, line):
        """Journal a line that is not the publisher's, if the feed is at work and between two of its own appends."""
        is_at_work = self._process.is_alive and not (self._process.is_frozen or self._stopping.is_set() or self.ended)
        if is_at_work and (self._has_started or self.has_messages) and not (self._held or self.journal.is_full):
            at_qos_0 = Delivery(b"t", line.encode(), 0, False, False)
            addition = self._deliveries.addition_for(at_qos_0) if self.has_messages else Addition(f"{line}\n".encode())
            self._try_to_append([addition])

    def _poll(self):
        process, publisher, world = self._process, self._publisher, self._process.world
        if not process.is_alive or self._stopping.is_set():
            return
        is_paused = self.is_by_arrival and process.host in world.clock_errors  # Its rows would rightly be skipped.
        if not (process.is_frozen or self.journal.is_full or is_paused):
            due = min(int(np.searchsorted(publisher.times, world.time, "right")), self._next + 20)
            additions, due = self._held or (self._additions(range(self._next, due)), due)
            self._held = (additions, due) if additions and self._try_to_append(additions) else None
            if self._held:
                world.after(0.05, self._poll)
                return
            self._next, publisher.taken = due, max(publisher.taken, due)
            if not publisher.is_broker or world.dice.random() < 0.3:  # acknowledgements are slow to arrive
                publisher.acknowledged = due
            if self._next == len(publisher.lines):
                self._end()
                return
        silence = max(publisher.times[self._next] - world.time, 0) if self._next < len(publisher.times) else 0
        world.after(silence + world.dice.uniform(0.005, 0.05), self._poll)

    def _additions(self, numbers):
        publisher = self._publisher
        if publisher.is_broker:
            sent = (Delivery(b"t", publisher.lines[k].encode(), k + 1, k < publisher.taken, False) for k in numbers)
            return list(filter(None, map(self._deliveries.addition_for, sent)))
        if not numbers:
            return []
        # After a restart the writer may be the same one, which does not repeat its header.
        has_header = not self._has_started and (not numbers[0] or self._process.world.dice.random() < 0.5)
        lines = [*([",".join(NAMES)] if has_header else []), *(publisher.lines[k] for k in numbers)]
        flags, self._has_started = 0 if self._has_started else STARTS_STREAM, True
        return [Addition("".join(f"{line}\n" for line in lines).encode(), flags=flags)]
