"""The journal, and going on from it: however often a sensor restarts, each row is learned once."""

import random
import time
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from cases import slow_case

from distsparse.base.errors import InputError
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.filters import filtered
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.inspection import Inspection
from distsparse.sources.live.deliveries import Deliveries, Delivery
from distsparse.sources.live.entries import STARTS_STREAM
from distsparse.sources.live.feed import Feed
from distsparse.sources.live.journal import Addition, Journal
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.position import Position
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.options import SECOND, Timing

START = 1_700_000_000
PLAIN = Design("y", ("a",))


class Process:
    """One life of a sensor, whose feed the test fills."""

    def __init__(self, folder, design=PLAIN, timing=None, position=None):
        timing, self.said = timing or Timing(), []
        self.journal = Journal(folder / "s.1.run.id.journal", limit=4000)
        self.feed, self._flags = Feed("pipe", self.journal, SimpleNamespace(wake=bool)), STARTS_STREAM
        self.source = JournalSource(self.feed, TextFormat(), ColumnSelection(time=design.time), self.said.append)
        self.source.start(design)
        source = filtered(self.source, design, timing, (), "s", Inspection("", design.columns), self.said.append)
        if timing.every:
            self.batcher = IntervalBatcher(source, design, timing, 1.0, 0, self.said.append)
        else:
            self.batcher = RowBatcher(source, design, 1, 0)
        if position is not None:
            self.batcher.seek(msgspec.json.decode(msgspec.json.encode(position), type=Position))

    def write(self, text):
        self.journal.append([Addition(text.encode(), flags=self._flags)])
        self._flags = 0

    def learn(self, most=1000, reached=None):
        """The rows, with their targets last, and under --every the last interval."""
        if not (count := self.batcher.offer(most)):
            return [], reached
        if isinstance(self.batcher, RowBatcher):
            batch = self.batcher.peek(count)
        else:
            intervals = np.unique(np.maximum(self.batcher.upcoming().intervals, reached or 0))
            batch, reached = self.batcher.peek_at(intervals, reached), int(intervals[-1])
        self.batcher.advance(batch.instants)
        return np.column_stack([batch.features, batch.targets]).tolist(), reached

    def end(self):
        self.feed.ended, rows = True, []
        while not self.batcher.ended:
            rows += self.learn()[0]
        self.journal.close()
        return rows


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


@pytest.mark.parametrize("mode", ["rows", "intervals", "means"])
@pytest.mark.parametrize("seed", [*range(10), *map(slow_case, range(10, 25))])
def test_restarts_change_nothing(tmp_path, mode, seed):
    """With rows out of order, wild or missing stamps, and lags where those do not depend on when rows come."""
    dice = random.Random(seed)
    is_shuffled = mode == "intervals" and seed % 2
    design = Design("y", ("a",), lags=None if is_shuffled else (0, 1), time=("t",))
    timing = Timing() if mode == "rows" else Timing(every=3 * SECOND, average=mode == "means")
    seconds = [k + (dice.randint(-9, 9) if is_shuffled else 0) for k in range(90)]
    lines, bad = [f"{START + second},{k},{k * k}\n" for k, second in enumerate(seconds)], 6
    for _ in range(bad // 2):
        at = dice.randrange(3, 80)
        lines[at] += f"{START + 10**6 * at},-1,-1\n{'' if dice.random() < 0.5 else START - 10**7},-1,-1\n"

    process, learned, reached, saved = Process(tmp_path, design, timing), [], None, (Position(), [], None)
    process.write("t,a,y\n")
    while lines:
        count = dice.randint(1, 12)
        process.write("".join(lines[:count]))
        del lines[:count]
        rows, reached = process.learn(dice.randint(1, 4), reached)
        learned = learned + rows
        if dice.random() < 0.4:
            saved = (process.batcher.position, learned, reached)
            process.journal.trim(saved[0].first_needed)
        if dice.random() < 0.4:
            process.journal.close()
            process, (_, learned, reached) = Process(tmp_path, design, timing, saved[0]), saved
            if dice.random() < 0.5 and lines:
                process.write("t,a,y\n")
    process.feed.ended = True
    while not process.batcher.ended:
        rows, reached = process.learn(5, reached)
        learned = learned + rows
    process.journal.close()

    a = np.arange(90.0)
    columns = [a, a * a]
    if mode == "means":
        groups = (START + np.arange(90)) // 3 - START // 3
        columns = [np.bincount(groups, column) / np.bincount(groups) for column in columns]
    expected = columns if is_shuffled else [columns[0][1:], columns[0][:-1], columns[1][1:]]
    np.testing.assert_allclose(sorted(learned), np.transpose(expected))
    assert (process.batcher.skipped, process.source.lost) == (bad + (not is_shuffled), 0)


def test_a_late_row_is_left_out_only_if_its_intervals_mean_was_given(tmp_path):
    design, timing = Design("y", ("a",), time=("t",)), Timing(every=SECOND, average=True)
    process = Process(tmp_path, design, timing)
    process.write(f"t,a,y\n{START},1,1\n{START + 2},2,2\n{START + 3},3,3\n")
    rows, reached = process.learn()
    assert rows == [[1, 1], [2, 2]]
    process.journal.close()
    process = Process(tmp_path, design, timing, process.batcher.position)
    process.write(f"{START + 1},4,4\n{START + 2},9,9\n{START + 1},6,6\n")
    assert process.learn(reached=reached)[0] == [[5, 5]]
    assert (process.end(), process.batcher.position.late) == ([[3, 3]], 3)


def test_a_later_stream_may_have_its_columns_in_another_order_but_not_others(tmp_path):
    process = Process(tmp_path)
    process.write("a,y\n1,2\n")
    process.end()
    process = Process(tmp_path, position=process.batcher.position)
    process.write("b,y\n7,7\n8,8\n")
    with pytest.raises(InputError, match='has no column "a"'):
        process.learn()
    process.journal.close()
    process = Process(tmp_path, position=process.batcher.position)
    process.write("Logger 7 started\ny,a\n4,3\n")
    assert (process.end(), process.source.lost) == ([[3, 4]], 3)


def test_a_quoted_cell_may_go_on_in_lines_that_come_later(tmp_path):
    process = Process(tmp_path)
    process.write('a,note,y\n1,x,2\n3,"two\n')
    assert process.learn()[0] == [[1, 2]]
    process.write('lines",4\n')
    assert process.end() == [[3, 4]]


def test_any_damaged_byte_costs_one_entry_and_is_counted(tmp_path):
    process = Process(tmp_path / "whole")
    process.write("a,y\n0,0\n")
    process.learn()
    position = process.batcher.position
    for k in (1, 3):
        process.write(f"{k},1\n{k + 1},1\n")
    process.journal.close()
    (segment,), (head,) = (list(process.journal.folder.glob(pattern)) for pattern in ("*.log", "*.head"))
    whole = segment.read_bytes()
    for at in range(whole.index(b"0,0\n") + 4, len(whole)):
        (folder := tmp_path / str(at) / segment.parent.name).mkdir(parents=True)
        (folder / head.name).write_bytes(head.read_bytes())
        (folder / segment.name).write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        process = Process(folder.parent, position=position)
        process.write("5,1\n")
        assert [row[0] for row in process.end()] in ([1, 2, 5], [3, 4, 5])
        assert process.source.lost == 2


def test_a_journal_of_a_later_release_is_refused(tmp_path):
    process = Process(tmp_path)
    process.write("a,y\n")
    process.journal.close()
    (segment,) = process.journal.folder.glob("*.log")
    segment.write_bytes(segment.read_bytes().replace(b"journal 2", b"journal 3"))
    with pytest.raises(InputError, match="has format 3"):
        Process(tmp_path)


def test_a_repeat_needs_the_flag_the_id_and_the_payload_also_after_trimming(tmp_path):
    def message(packet_id, payload=b"{}" + b" " * 5000 + b"1", duplicate=False, retained=False):
        return Delivery(b"t", payload, packet_id, duplicate, retained)

    journal = Journal(tmp_path / "s.1.run.id.journal", limit=4000)
    journal.append([Deliveries([]).addition_for(message(7))])
    journal.trim(journal.end)
    journal.close()
    journal = Journal(journal.folder, limit=4000)
    journal.close()
    assert journal.size < 100
    repeats = [message(7, duplicate=True), message(9, retained=True)]
    rows = [message(7), message(8, duplicate=True), message(7, b"{}", duplicate=True), message(9, b"{}", retained=True)]
    is_row = [Deliveries(journal.tags).addition_for(delivery) is not None for delivery in (*repeats, *rows)]
    assert is_row == [False] * 2 + [True] * 4


@pytest.mark.parametrize(
    ("ids", "lost"),
    [
        ([*range(1, 30), 40], 10),
        ([*range(65_500, 65_536), 1, 5], 3),
        ([1, 2, 9, 1, 1, 30], 0),
        ([*range(50, 90), 3], 0),
    ],
)
def test_a_leap_of_packet_ids_is_a_loss_only_where_the_broker_counts_them_up(ids, lost):
    deliveries = Deliveries([])
    assert sum(deliveries.addition_for(Delivery(b"t", b"{}", k, False, False)).lost_before for k in ids) == lost


def test_live_stamps_from_months_ahead_are_skipped_however_many(tmp_path):
    now, design = int(time.time()), Design("y", ("a",), time=("t",))
    process = Process(tmp_path, design, Timing())
    seconds = [*range(now - 20, now - 10), *range(now + 10**7, now + 10**7 + 6), *range(now - 10, now)]
    process.write("t,a,y\n" + "".join(f"{second},{int(second > now)},1\n" for second in seconds))
    assert process.end() == [[0, 1]] * 20
    assert process.batcher.skipped == 6


def test_an_open_interval_at_the_end_of_a_long_read_does_not_stop_the_reading(tmp_path):
    process = Process(tmp_path, Design("y", ("a",), time=("t",)), Timing(every=SECOND, average=True))
    process.write("t,a,y\n" + "".join(f"{START + second},1,1\n" for second in range(300)))
    process.write(f"{START + 299},1,1\n")
    assert process.journal.size > process.journal.limit
    assert not process.journal.is_full  # only a later row can close that interval
    process.write("".join(f"{START + second},1,1\n" for second in range(300, 450)))
    assert process.journal.is_full
    assert len(process.end()) == 450
