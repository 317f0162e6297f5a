"""The files and the topics of --predictions, given lines directly."""

import csv
import errno
import json
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from broker import Broker
from hypothesis import given
from hypothesis import strategies as st
from processes import wait_for

from distsparse.base.errors import InputError, WriteError
from distsparse.network.mqtt import Topic
from distsparse.report.predictions import topics, written
from distsparse.report.predictions.files import Files, RunFacts
from distsparse.report.predictions.lines import Lines, value_names
from distsparse.report.predictions.names import level_for, stem_for
from distsparse.sources.predictable import NO_STAMP
from distsparse.sources.time.options import EARLIEST, LATEST, SECOND, iso

NAMES = value_names(is_tuned=False, has_horizon=False)
RUN = RunFacts("run", NAMES, overwrites=False, has_stamps=False, has_means=False)
TIMED = replace(RUN, has_stamps=True)


def lines(rows, seconds=None, value=1.0, **more):
    stamps = np.full(len(rows), NO_STAMP) if seconds is None else np.array(seconds) * SECOND
    return Lines(np.array(rows), stamps, np.full((len(rows), 3), value), **more)


def write(folder, *rounds, run=RUN, sensor="a"):
    """Write as a new process would, and return its warnings."""
    warnings = []
    files = Files(folder, run, warnings.append)
    files.open(sensor)
    for one in rounds:
        files.add(sensor, one)
    files.sync()
    return warnings


def column(folder, name="row"):
    with (folder / "a.csv").open(newline="") as stream:
        return [float(line[name]) for line in csv.DictReader(stream)]


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    monkeypatch.setattr(written, "_BLOCK_BYTES", 150)


STAMPS = st.builds(
    lambda stamp, unit: stamp - stamp % unit, st.integers(EARLIEST, LATEST), st.sampled_from([1, 1000, SECOND])
)


@given(st.lists(st.tuples(st.none() | STAMPS, *[st.floats(allow_infinity=False)] * 3), min_size=1, max_size=6))
def test_every_digit_and_each_time_is_written_in_both_forms(table):
    stamps = np.array([NO_STAMP if row[0] is None else row[0] for row in table])
    given = Lines(np.arange(len(table)), stamps, np.array([row[1:] for row in table]))
    cells = [line.split(",") for line in given.as_csv().decode().splitlines()]
    for number, ((stamp, *values), line, message) in enumerate(zip(table, cells, given.as_json(NAMES), strict=True)):
        expected = {
            "row": number,
            "time": None if stamp is None else iso(stamp),
            **dict(zip(NAMES, values, strict=True)),
        }
        known = {name: value for name, value in expected.items() if value is not None and value == value}
        assert json.loads(message) == known
        assert {name: type(known[name])(cell) for name, cell in zip(expected, line, strict=True) if cell} == known


def test_complex_lines_have_both_parts():
    given = Lines(np.array([7]), np.array([0]), np.array([[1.5 - 2j, np.nan, complex(np.nan, 2)]]))
    assert given.as_csv() == b"7,1970-01-01T00:00:00Z,1.5-2j,,\n"
    [message] = given.as_json(NAMES)
    assert json.loads(message) == {"row": 7, "time": "1970-01-01T00:00:00Z", "prediction": 1.5, "prediction_imag": -2}


def test_a_name_stays_text(tmp_path):
    names = ["../up", "a/b", "a%2Fb", "a\\b", ".a", "..", "-rf", "NUL", "c:d", "a\nb", "#", "+", "é" * 200, "é" * 199]
    for name in names:
        write(tmp_path / "in", lines([1]), sensor=name)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    assert len([path for path in (tmp_path / "in").glob("*.csv") if path.name[0] not in ".-"]) == len(names)
    assert len(set(map(level_for, names))) == len(names)
    assert not set("".join(map(level_for, names))) & set("/+#\n")
    assert (stem_for("Süd 2.b"), level_for("Süd 2.b"), stem_for("hall/2")) == ("Süd 2.b", "Süd 2.b", "hall%2F2")


def test_a_file_cut_at_any_byte_is_mended_and_keeps_its_whole_lines(tmp_path):
    write(tmp_path, lines([1, 2, 5, 9, 10, 11]))
    whole = (tmp_path / "a.csv").read_bytes()
    for end in range(0, len(whole), 3):
        (tmp_path / "a.csv").write_bytes(whole[:end] + b"\0" * 9 * (end % 2))  # A power cut may leave zeros.
        kept = max(whole[:end].count(b"\n") - 1, 0)
        write(tmp_path, lines([1, 2, 5], value=2.0), lines([9, 10, 11, 12], value=2.0))
        assert column(tmp_path) == [1, 2, 5, 9, 10, 11, 12]
        assert column(tmp_path, "prediction") == [1] * kept + [2] * (7 - kept)


@pytest.mark.parametrize("written_before", [1, 7, 22, 38])
def test_a_sorted_file_goes_on_among_rows_with_one_stamp(tmp_path, written_before):
    rows, seconds = list(range(40, 0, -1)), [k // 15 for k in range(40)]
    write(tmp_path, lines(rows[:written_before], seconds[:written_before]), run=TIMED)
    write(tmp_path, *(lines(rows[k : k + 4], seconds[k : k + 4]) for k in range(0, 40, 4)), run=TIMED)
    assert column(tmp_path) == rows


def test_a_live_row_that_was_overtaken_still_gets_its_line(tmp_path):
    first = [row for row in range(1, 40) if row != 4]
    write(tmp_path, lines(first, first, journal="j"), run=TIMED)
    again = [2, 3, *range(5, 42), 4]
    write(tmp_path, *(lines([row], [row], journal="j") for row in again), run=TIMED)
    assert column(tmp_path) == [*first, 40, 41, 4]


def test_a_late_mean_that_is_learned_in_its_place_gets_a_number_of_its_own(tmp_path):
    run = replace(TIMED, has_means=True)
    write(tmp_path, lines([1, 2], [10, 30], journal="j"), run=run)
    write(tmp_path, lines([1, 2, 3, 4], [10, 20, 30, 40], journal="j", value=2.0), run=run)
    assert (column(tmp_path), column(tmp_path, "prediction")) == ([1, 2, 3, 4], [1, 1, 2, 2])


def test_the_rows_of_a_new_journal_are_not_taken_for_those_of_a_lost_one(tmp_path):
    write(tmp_path, lines([1, 2, 3, 4], journal="lost"))
    write(tmp_path, lines([3, 4], value=2.0, taken_before=2, journal="new"))
    write(tmp_path, lines([3, 4, 5], value=3.0, taken_before=2, journal="new"))
    assert (column(tmp_path), column(tmp_path, "prediction")) == ([1, 2, 3, 4, 5, 6, 7], [1, 1, 1, 1, 2, 2, 3])


@pytest.mark.parametrize("run", [RUN, TIMED], ids=["by arrival", "by stamp"])
def test_a_sensor_that_has_lost_its_count_loses_no_new_row(tmp_path, run):
    write(tmp_path, lines(range(1, 31), range(1, 31), journal="j"), run=run)
    for last in (32, 34):  # Its checkpoints are gone, and its journal starts with row 28.
        rounds = lines([1, 2], [28, 29], journal="j"), lines(range(3, last - 26), range(30, last + 1), journal="j")
        write(tmp_path, *rounds, run=run)
        assert column(tmp_path) == list(range(1, last + 1))


def test_only_predictions_are_replaced_and_only_if_that_is_asked_for(tmp_path):
    write(tmp_path, run=replace(RUN, id="failed at its start"))
    write(tmp_path, lines([1, 2]))
    with pytest.raises(InputError, match="another run's predictions"):
        write(tmp_path, run=replace(RUN, id="next"))
    for rows in ([1], [1, 3]):  # The second is a sensor of that run which has been started again.
        write(tmp_path, lines(rows), run=replace(RUN, id="next", overwrites=True))
    assert column(tmp_path) == [1, 3]
    (tmp_path / "b.csv").write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="holds no predictions"):
        write(tmp_path, run=replace(RUN, overwrites=True), sensor="b")
    assert (tmp_path / "b.csv").read_text() == "x,y\n1,2\n"


@pytest.mark.parametrize(("old", "new", "words"), [(b",", b";", "no longer starts"), (b"2,", b"sum,", "did not write")])
def test_a_file_that_someone_has_changed_is_refused_and_left_alone(tmp_path, old, new, words):
    write(tmp_path, lines([1, 2]))
    (tmp_path / "a.csv").write_bytes(changed := (tmp_path / "a.csv").read_bytes().replace(old, new))
    with pytest.raises(InputError, match=words):
        write(tmp_path, lines([3]))
    assert (tmp_path / "a.csv").read_bytes() == changed


def test_a_file_may_be_moved_away_or_written_by_a_twin(tmp_path):
    files = Files(tmp_path, RUN, pytest.fail)
    files.add("a", lines([1]))
    files.flush()
    (tmp_path / "a.csv").rename(tmp_path / "old.csv")
    write(tmp_path, lines([2, 3]))
    files.add("a", lines([2, 3, 4]))
    files.flush()
    assert column(tmp_path) == [2, 3, 4]
    (tmp_path / "a.csv").unlink()
    files.add("a", lines([5]))
    files.sync()
    assert column(tmp_path) == [5]


def test_lines_that_a_full_disk_has_refused_are_written_once_there_is_room(tmp_path, monkeypatch):
    files, opening = Files(tmp_path, RUN, pytest.fail), Path.open
    files.open("a")

    def filling(path, mode):
        with opening(path, mode) as stream:
            stream.write(b"1,,1.0,1.0,1.0\n2,,1")
        raise OSError(errno.ENOSPC, "No space left on device")

    files.add("a", lines([1, 2]))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", filling)
        with pytest.raises(WriteError, match=r"cannot write .*a\.csv: No space"):
            files.flush()
    files.sync()
    assert column(tmp_path) == [1, 2]


def test_messages_wait_for_a_broker_up_to_a_limit_and_the_rest_are_counted(processes, monkeypatch):
    monkeypatch.setattr(topics, "MOST_KEPT", 300)
    monkeypatch.setattr(topics, "PATIENCE", 0.1)
    broker, warnings = Broker(processes).start(), []
    outlet = topics.Topics(Topic.parse(broker.url("out")), None, NAMES, warnings.append)

    def send(first, end):
        outlet.add("hall/2", lines(range(first, end)))
        outlet.finish()

    with broker.listening("out/hall%2F2") as heard:
        send(1, 901)  # These are more than are kept, so the broker has to be waited for.
        assert not warnings
        wait_for(lambda: len(heard) == 900)  # The broker queues only 1,000 for a listener that is slow.
        with monkeypatch.context() as patch:
            patch.setattr(topics, "_SILENT_SECONDS", 0.2)
            broker.process.signal(signal.SIGSTOP)
            send(901, 1251)
            broker.process.signal(signal.SIGCONT)
        wait_for(lambda: len(heard) == 1200)
        send(1251, 1252)
        wait_for(lambda: len(heard) == 1201)
    outlet.close()
    assert [json.loads(message.payload)["row"] for message in heard] == [*range(1, 1201), 1251]
    expected = (
        "does not answer",
        "are left out until",
        "left out 50 predictions of hall/2, from row 1,201",
        "last 300",
    )
    for words, warning in zip(expected, warnings, strict=True):
        assert words in warning


def test_messages_from_before_the_broker_was_there_arrive(processes):
    broker, warnings = Broker(processes, "log_type all"), []
    outlet = topics.Topics(Topic.parse(broker.url("out")), None, NAMES, warnings.append)
    outlet.add("a", lines(range(500)))
    outlet.sync()
    broker.start()
    wait_for(lambda: broker.process.err.count("Received PUBLISH") == 500)
    outlet.close()
    [warning] = warnings
    assert "cannot reach the broker (connection refused)" in warning
