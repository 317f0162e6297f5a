"""A pivot of a pipe or of MQTT topics, through the journal and its restarts."""

import json
import random
import shutil
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from long_tables import MEANS, long_table, pandas_means

from distsparse.base.errors import InputError
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.filters import filtered
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.inspection import Inspection
from distsparse.sources.live.deliveries import Deliveries, Delivery
from distsparse.sources.live.entries import STARTS_STREAM
from distsparse.sources.live.feed import Feed
from distsparse.sources.live.journal import Addition, Journal
from distsparse.sources.live.journal_source import JournalSource
from distsparse.sources.live.topics import topic_prefix
from distsparse.sources.position import Position
from distsparse.sources.time.intervals import IntervalBatcher

TOPICS = ("@topic", "value")
JOURNAL = "s.1.run.id.journal"


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


class Sensor:
    """One life of a sensor, whose feed the test fills. Without a subscription it reads a pipe."""

    def __init__(self, folder, subscription="shed/#", **selection):
        self.selection, self.said = ColumnSelection(**selection), []
        self.journal = Journal(folder / JOURNAL, limit=100_000)
        self.feed = Feed(f"mqtt://hub/{subscription}" if subscription else "pipe", self.journal, SimpleNamespace())
        self.feed.has_messages, self._flags = bool(subscription), STARTS_STREAM
        self._deliveries = Deliveries([], subscription)
        self.source = JournalSource(self.feed, TextFormat(), self.selection, self.said.append)

    def publish(self, *messages):
        """Each message is its topic below shed, a space and its payload."""
        for message in messages:
            topic, payload = f"shed/{message}".encode().split(b" ", 1)
            self.journal.append([self._deliveries.addition_for(Delivery(topic, payload, 0, False, False))])

    def write(self, *lines):
        self.journal.append([Addition("".join(f"{line}\n" for line in lines).encode(), flags=self._flags)])
        self._flags = 0

    def design(self):
        columns = self.source.columns(0)
        return columns and SourceColumns({"": columns}).design(self.selection)

    def rows(self):
        self.source.start(self.design())
        return np.concatenate([chunk.values for chunk in iter(lambda: self.source.next_chunk(0), None)])

    def start(self, design, position=None):
        self.source.start(design)
        self.inspection = Inspection("", design.columns, averages=True)
        source = filtered(self.source, design, MEANS, (), "s", self.inspection, self.said.append)
        self.batcher = IntervalBatcher(source, design, MEANS, 1.0, 0, self.said.append)
        if position is not None:
            self.batcher.seek(msgspec.json.decode(msgspec.json.encode(position), type=Position))

    def learn(self):
        if not self.batcher.offer(1000):
            return []
        batch = self.batcher.peek_at(np.array(self.batcher.upcoming().intervals), None)
        self.batcher.advance(batch.instants)
        return np.column_stack([batch.features, batch.targets]).tolist()


@pytest.fixture
def sensor(tmp_path):
    made = []

    def make(*arguments, **selection):
        for earlier in made:
            earlier.journal.close()
        made.append(Sensor(tmp_path, *arguments, **selection))
        return made[-1]

    yield make
    for one in made:
        one.journal.close()


@pytest.mark.parametrize(
    ("subscription", "topic", "matched"),
    [
        ("shed/#", "shed/a b/c", "a b/c"),
        ("plant/+/raw/#", "plant/a/raw/power", "a/power"),
        ("+/power", "north/power", "north"),
        ("$share/group/shed/+", "shed/wind", "wind"),
        ("shed/#", "shed", ""),
        ("#", "a\nb", "a b"),
    ],
)
def test_the_topic_is_what_the_wildcards_matched(subscription, topic, matched):
    assert topic_prefix(subscription, topic.encode()) == f"\0{matched}\0".encode()


@pytest.mark.parametrize("is_pipe", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_restarts_change_no_pivot_and_no_carried_reading(sensor, is_pipe, seed):
    """The carried name comes late and seldom, and only the first life is told the features."""
    dice, names = random.Random(seed), ["a/set", "b", "y"]
    table = long_table(seed, 60, names)
    table = table[(table.name != "a/set") | (table.index % 40 > 30)]
    rows = [(time.isoformat(), name, value) for time, name, value in table.itertuples(index=False)]
    flags = {"pivot": ("name", "value") if is_pipe else TOPICS, "time": ("t",), "target": "y", "carry": ("a/set",)}

    def send(rows):
        if is_pipe:
            one.write(*(",".join(map(str, row)) for row in rows))
        else:
            one.publish(*(f"{name} {json.dumps({'t': time, 'value': value})}" for time, name, value in rows))

    one = sensor(subscription := "" if is_pipe else "shed/#", features=tuple(names[:2]), **flags)
    send([("t", "name", "value")] * is_pipe + [rows.pop(0)])
    one.start(design := one.design())
    learned, saved = [], (Position(), [])
    while rows:
        send(rows[: (count := dice.randint(1, 12))])
        del rows[:count]
        learned = learned + one.learn()
        if dice.random() < 0.5:
            saved = one.batcher.position, learned
            one.journal.trim(saved[0].first_needed)
        if dice.random() < 0.4:
            one, learned = sensor(subscription, stored=tuple(design.columns), **flags), saved[1]
            SourceColumns({"": one.source.columns(0)}).check_has(design)
            one.start(design, saved[0])
            if is_pipe and dice.random() < 0.5:
                one.write("t,name,value")
    one.feed.ended = True
    while not one.batcher.ended:
        learned = learned + one.learn()
    np.testing.assert_allclose(learned, pandas_means(table, ["a/set"]).dropna().to_numpy())


def test_a_reading_that_is_too_late_for_its_mean_is_still_carried(sensor):
    one = sensor("", pivot=("name", "value"), time=("t",), target="y", features=("set",), carry=("set",))
    start = 1_700_000_400
    one.write("t,name,value", f"{start},set,1", f"{start},y,10", f"{start + 600},y,11")
    one.start(one.design())
    assert one.learn() == [[1, 10]]
    one.write(f"{start + 599},set,2", f"{start + 1200},y,12")
    assert (one.learn(), one.batcher.position.late) == ([[2, 11]], 1)


@pytest.mark.parametrize("width", [2, 20])
def test_each_late_reading_is_counted_however_wide_the_pivot(sensor, width):
    names = [*(f"x{k}" for k in range(1, width)), "y"]
    one = sensor("", pivot=("name", "value"), time=("t",), target="y", features=tuple(names[:-1]))
    start = 1_700_000_400
    one.write("t,name,value", *(f"{start + seconds},{name},1" for seconds in (0, 600) for name in names))
    one.start(one.design())
    assert one.learn() == [[1] * width]
    one.write(*(f"{start + 599},{name},2" for name in names), f"{start + 1200},y,3")
    assert (one.learn(), one.batcher.position.late) == ([[1] * width], width)


@pytest.mark.parametrize("place", [0, 2])
def test_a_reading_from_long_ago_is_carried(sensor, place):
    one = sensor("", pivot=("name", "value"), time=("t",), target="y", features=("set",), carry=("set",))
    start = 1_700_000_400
    lines = [f"{start + 600 * k},y,{k}" for k in range(4)]
    lines[place:place] = [f"{start - 9_000_000},set,21", "5,set,99"]
    one.write("t,name,value", *lines)
    one.start(one.design())
    assert one.learn() == [[21, 0], [21, 1], [21, 2]]
    (warning,) = one.said
    assert "1970-01-01T00:00:05Z is far from the other stamps" in warning


@pytest.mark.parametrize("pivot", [(), ("name", "value")])
@pytest.mark.parametrize("lines_at_once", [1, 4, 1000])
def test_a_pipe_may_go_on_with_another_header(sensor, pivot, lines_at_once):
    table = long_table(0, 12, ["a", "y"]).assign(time=lambda table: table.index, tag="x")
    headers = [["time", "name", "value"], ["value", "name", "time"], ["tag", "time", "value", "name"]]
    parts = (table[8 * k :][:8][names].to_csv(index=False) for k, names in enumerate(headers))
    lines = "".join(parts).splitlines()
    flags = {"pivot": pivot, "target": "y", "features": ("a",)} if pivot else {"target": "value", "features": ("time",)}
    expected = (table.pivot(columns="name", values="value") if pivot else table[["time", "value"]]).to_numpy()
    one = sensor("", **flags)
    one.write(*lines[:3])
    found = [one.rows()]
    for start in range(3, len(lines), lines_at_once):
        one.write(*lines[start : start + lines_at_once])
        found += [chunk.values for chunk in iter(lambda: one.source.next_chunk(0), None)]
    np.testing.assert_array_equal(np.concatenate(found), expected)

    for first, rows in ((2, 0), (10, 8), (12, 9)):  # A sensor may start again before, at or after a header.
        one.source.resume(one.source.bookmark(first, first - 1))
        found = [chunk.values for chunk in iter(lambda: one.source.next_chunk(0), None)]
        np.testing.assert_array_equal(np.concatenate(found), expected[rows:])
    assert (one.source.malformed, one.said, len(one.journal.heads)) == (0, [], 3)


def test_the_columns_are_chosen_once_each_name_has_come_twice(sensor):
    one = sensor(pivot=TOPICS, target="y")
    for message in ("status online", 'state {"uptime": 3}', "y 1", "y 2", "1 3", "b 4", "1 5"):
        one.publish(message)
        assert one.design() is None
    one.publish('b "6"')
    design = one.design()
    assert (design.inputs, design.left_out, design.empty) == (("1", "b"), ("status",), ("state",))
    one.source.start(design)
    one.source.next_chunk(0)
    one.publish("late 1", "b broken", "y {", "y 7")
    *_, last = iter(lambda: one.source.next_chunk(0), None)
    np.testing.assert_array_equal(last.values, [[np.nan, np.nan, 7]])
    assert one.source.malformed == 2
    assert "late came after the columns were chosen" in one.said[0]


def test_a_key_that_comes_while_the_run_starts_is_reported(sensor):
    one = sensor(None, target="y")
    one.write('{"a": 1, "y": 2}')
    design = one.design()
    one.write('{"a": 3, "late": 5, "y": 4}')
    one.source.start(design)
    assert one.source.next_chunk(0).values.tolist() == [[1, 2], [3, 4]]
    assert [text.partition(";")[0] for text in one.said] == ["pipe: late came after the columns were chosen"]


def test_a_name_that_never_comes_is_reported(sensor):
    one = sensor(pivot=TOPICS, target="y", features=("wnd",))
    one.publish(*["wind 1", "y 2"] * 20)
    one.rows()
    assert one.said == ["mqtt://hub/shed/#: no row so far has wnd; they have wind, y"]


def test_a_pipe_that_is_sorted_by_name_gets_the_cure(sensor):
    one = sensor("", pivot=("name", "value"), target="y")
    one.write("name,value", *["wind,1"] * 20)
    one.rows()
    assert one.said[0].endswith("sorted by name must be given as a file")


@pytest.mark.parametrize("target", ["value", None])
def test_a_bare_number_is_the_column_value(sensor, target):
    one = sensor("shed/t", target=target, target_lags=1)
    one.publish("t online", "t 1", "t -2.5e1", "t 3", "t offline")
    assert (one.rows().tolist(), one.source.malformed) == ([[1], [-25], [3]], 2)


@pytest.mark.parametrize("selection", [{"target": "y"}, {}, {"target_lags": 1}], ids=str)
def test_objects_have_no_further_column_for_their_topics_or_for_bare_numbers(sensor, selection):
    one = sensor(**selection)
    one.publish("y 55", '1 {"a": 1, "y": 2}', "rssi 56", '2 {"a": 3, "y": 4}')
    assert (one.rows().tolist(), one.design().left_out, one.source.malformed) == ([[1, 2], [3, 4]], (), 2)


@pytest.mark.parametrize("payload", ["1.5", '{"time": 3, "value": 1.5}'])
def test_a_target_that_is_a_topic_gets_the_flag(sensor, payload):
    one = sensor(target="power")
    one.publish(f"wind {payload}", f"power {payload}")
    assert one.design() is None
    assert any("but that is a topic" in text for text in one.said)
    one.publish(*[f"power {payload}"] * 4)
    with pytest.raises(InputError, match="pass --pivot @topic,value"):
        one.design()


def test_a_topic_needs_a_wildcard(tmp_path):
    feed = Feed("mqtt://hub/shed", None, SimpleNamespace())
    feed.has_messages = True
    with pytest.raises(InputError, match="this address has none"):
        JournalSource(feed, TextFormat(), ColumnSelection(pivot=TOPICS), print)


def test_a_mean_of_several_topics_is_doubted(sensor):
    one = sensor(target="value", target_lags=1, time=("t",))
    one.publish(*(f'{k % 3} {{"t": {1_700_000_000 + 200 * k}, "value": {k % 7}}}' for k in range(40)))
    one.start(one.design())
    assert len(one.learn()) == 12  # The first of 14 intervals has no lag, and the last is open.
    assert [(doubt.kind, doubt.label) for doubt in one.inspection.doubts()] == [("mixed", "@topic")]


def test_a_mean_of_many_topics_is_doubted_once_they_have_taken_turns(sensor):
    one = sensor(target="value", target_lags=1, time=("t",))
    messages = [f'{k % 20} {{"t": {1_700_000_000 + 20 * k}, "value": {k % 7}}}' for k in range(200)]
    one.publish(*messages[:40])
    one.start(one.design())
    one.learn()
    assert not one.inspection.mixed
    one.publish(*messages[40:])
    one.learn()
    assert ([doubt.label for doubt in one.inspection.mixed], len(one.journal.heads)) == (["@topic"], 1)


def test_a_stored_journal_with_topics_is_read(sensor, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "2-topics" / JOURNAL, tmp_path / JOURNAL)
    rows = sensor(pivot=TOPICS, target="power").rows()
    np.testing.assert_array_equal(rows, [[6, np.nan], [np.nan, 665], [6.9, np.nan], [np.nan, 690]])
