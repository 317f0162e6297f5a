"""Stamps as people save them, rows in any order, and the stamps of bad clocks."""

import shlex
import tracemalloc
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from tables import saved

from distsparse.base.errors import InputError
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.chunk import Chunk, as_texts
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.text import reader
from distsparse.sources.time import sorting
from distsparse.sources.time.options import DAY, HOUR, SECOND, Timing
from distsparse.sources.time.ordered import stamped
from distsparse.sources.time.passes import LivePasses
from distsparse.sources.time.sorting import StampedRows
from distsparse.sources.time.wild import LiveJudge
from distsparse.sources.time.zones import in_utc

# From the 1st of a month on, so that only later rows tell the day from the month.
TIMES = pd.date_range("2024-02-01", periods=400, freq="97min", unit="us")
BERLIN = "Europe/Berlin"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Reads these stamps from a file, in small chunks. Returns them in microseconds, their rows, and the notices."""
    monkeypatch.setattr(reader, "CHUNK_CELLS", 200)

    def read(cells, missing=(), skip_damaged=False, **timing):
        names = tuple(f"t{k}" for k in range(cells[0].count(";") + 1))
        lines = [";".join([*names, "a", "y"]), *(f"{cell};{k}.0;1.5" for k, cell in enumerate(cells))]
        selection, notices = ColumnSelection(time=names), []
        path = saved(tmp_path / "north.csv", "\n".join(lines))
        source = open_source(
            [str(path)], TextFormat(missing=missing, skip_damaged=skip_damaged), selection, notices.append
        )
        source.start(SourceColumns({"north": source.columns(0)}).design(selection))
        source = stamped(source, names, Timing(**timing), missing, notices.append)
        try:
            chunks = list(iter(lambda: source.next_chunk(0), None))
        finally:
            source.close()
        rows = np.concatenate([chunk.values[:, 0] for chunk in chunks]).astype(int)
        if not skip_damaged:
            assert_array_equal(np.concatenate([chunk.numbers for chunk in chunks]), rows + 1)
            assert source.set_aside == len(cells) - len(rows)
        return np.concatenate([chunk.stamps for chunk in chunks]), rows, notices

    return read


def microseconds(times):
    return times.as_unit("us").asi8


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S UTC", '"%F %T"'),
        *("%Y%m%dT%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d;%H%M", "%Y-%m-%d;%H:%M:%S", "%Y-%m-%d_%H.%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%Y;%H.%M.%S", "%-m/%-d/%y %-I:%M %p", "%d-%m-%y %H:%M:%S,000"),
        *("%m/%d/%Y;%I:%M:%S %p", "%d-%b-%Y %H:%M", "%B %-d, %Y %-I:%M%p", "%a, %d %b %Y %H:%M:%S GMT"),
        *("%Y;%-m;%-d;%-H;%-M", "%Y.0;%-m.0;%-d.0;%-H.0;%-M.0;0.0", "%y;%m;%d;%H;%M", "%Y;%b;%d;%H:%M"),
        *("%-m/%-d/%Y, %-I:%M:%S\u202f%p", "%d.%m.%Y\u00a0%H:%M"),
    ],
)
def test_dates_without_a_flag(read, pattern):
    stamps, _, notices = read(list(TIMES.strftime(pattern)))
    assert_array_equal(stamps, microseconds(TIMES))
    assert notices == []


@pytest.mark.parametrize("pattern", ["%FT%T%z", "%F %T %z", "%FT%T%:z"])
@pytest.mark.parametrize("zone", ["Asia/Kathmandu", "America/St_Johns"])
def test_an_offset_counts_and_not_the_zone_given(read, pattern, zone):
    local = TIMES.tz_localize("UTC").tz_convert(zone)
    cells = [time.isoformat() for time in local] if ":z" in pattern else list(local.strftime(pattern))
    assert_array_equal(read(cells, timezone=BERLIN)[0], microseconds(TIMES))


@pytest.mark.parametrize(
    ("write", "flag"),
    [
        (lambda us: f"{us // SECOND}.{us % SECOND:06}", None),
        (lambda us: f"{us / SECOND:.16e}", None),
        (lambda us: f"{us / 1000:.3f}".replace(".", ","), None),
        (lambda us: f"{us}", None),
        (lambda us: f"{us}999", None),
        (lambda us: f"{us}", "us"),
    ],
    ids=["s", "exponent", "ms with a comma", "us", "ns", "told"],
)
def test_counts_since_1970_keep_every_microsecond(read, write, flag):
    expected = microseconds(TIMES) + np.arange(400) * 2501
    assert_array_equal(read(list(map(write, expected.tolist())), time_format=flag)[0], expected)


@pytest.mark.parametrize(
    ("cells", "pattern"),
    [
        (TIMES.strftime("day %j of %Y, %Hh%M"), "day %j of %Y, %Hh%M"),
        (TIMES.strftime("%Y;%j;%H%M"), "%Y %j %H%M"),
        (TIMES.strftime("%G-W%V-%u %H:%M"), "%G-W%V-%u %H:%M"),
        ([f"{day:.8f}" for day in (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")], "excel"),
    ],
    ids=["day of the year", "in columns", "weeks", "spreadsheet"],
)
def test_a_format_that_is_given(read, cells, pattern):
    assert_array_equal(read(list(cells), time_format=pattern)[0], microseconds(TIMES))


@pytest.mark.parametrize(
    ("pattern", "line"),
    [
        ("%d/%m/%Y %H:%M", 2),
        ("%m/%d/%y %I:%M:%S %p", 2),
        ("%d.%m.%Y;%H.%M", 2),
        ("%y-%m-%d %H:%M", 2),
        ("%Y%m%d%H", 2),
        ("%y%m%d%H%M%S", 35),
        ("%y%m%d%H%M", 35),
    ],
)
def test_doubt_names_the_line_and_formats_of_which_one_works(read, pattern, line):
    times = pd.date_range("2024-02-01", periods=200, freq="h")
    cells = list(times.strftime(pattern))
    with pytest.raises(InputError, match=rf"north\.csv, line {line}: .* more than one way") as refusal:
        read(cells)
    formats = [
        word for word in shlex.split(str(refusal.value).partition("pass ")[2]) if word not in ("or", "--time-format")
    ]
    results = [read(cells, time_format=text)[0] for text in formats]
    assert [np.array_equal(stamps, microseconds(times)) for stamps in results].count(True) == 1


@pytest.mark.parametrize("cell", ["2024-02-30 10:00", "2024-02-03 25:00", "2024-02-03 10:00 CET", "soon", "0000-00-00"])
def test_a_cell_that_is_no_stamp_is_refused_until_it_is_called_missing(read, cell):
    cells = list(TIMES.strftime("%F %R"))
    cells[300], cells[310], cells[320] = cell, "", "NA"
    with pytest.raises(InputError, match=r"north\.csv, line 302: the stamp .* --missing"):
        read(cells)
    _, rows, notices = read(cells, missing=(cell,))
    assert sorted({*range(400)} - {*rows}) == [300, 310, 320]
    assert ["line 302: rows without a stamp" in text for text in notices] == [True]


def test_damaged_stamps_are_skipped_but_a_wrong_format_is_refused(read):
    cells = list(TIMES.strftime("%d/%m/%Y %R"))
    cells[3], cells[4], cells[300] = "01/0" + cells[3], "0" + cells[4], cells[300][:-2] + cells[300]
    with pytest.raises(InputError, match=r"line 5: .* pass --skip-damaged"):
        read(cells)
    _, rows, notices = read(cells, skip_damaged=True)
    assert (sorted({*range(400)} - {*rows}), len(notices)) == ([3, 4, 300], 3)
    with pytest.raises(InputError, match="does not fit --time-format"):
        read(cells, skip_damaged=True, time_format="%F %R")


def test_day_first_and_month_first_in_one_file_are_refused(read):
    with pytest.raises(InputError, match='line 4: the stamp "01/14/2024"'):
        read(["01/02/2024", "13/01/2024", "01/14/2024"])


@pytest.mark.parametrize("step", ["7min", "30min", "1h"])
@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
def test_summer_time_comes_and_goes(read, step, direction):
    days = [pd.date_range(day, periods=300, freq=step, tz="UTC") for day in ("2024-03-30", "2024-10-26", "2025-10-25")]
    times = days[0].append(days[1:])
    cells = list(times.tz_convert(BERLIN).strftime("%F %R"))[::direction]
    stamps, rows, notices = read(cells, timezone=BERLIN)
    assert_array_equal(stamps, microseconds(times))
    assert (list(rows), notices) == (list(range(900))[::direction], [])


def autumn(step, ends=False):
    """Return times around Berlin's repeated hour, and their local times as the starts or the ends of intervals."""
    times = pd.date_range("2024-10-26 20:00", periods=60, freq=step, tz="UTC")
    back = pd.Timedelta(step if ends else 0)
    return times, (times - back).tz_convert(BERLIN).tz_localize(None) + back


@pytest.mark.parametrize("step", ["15min", "30min", "1h"])
@pytest.mark.parametrize("ends", [False, True], ids=["starts", "ends"])
@pytest.mark.parametrize("is_sorted", [False, True], ids=["as logged", "sorted"])
@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
def test_the_repeated_hour_of_intervals_in_either_order(read, step, ends, is_sorted, direction):
    times, local = autumn(step, ends)
    order = (np.argsort(local, kind="stable") if is_sorted else np.arange(60))[::direction]
    stamps, rows, _ = read(list(local[order].strftime("%F %R")), timezone=BERLIN)
    assert_array_equal(stamps, microseconds(times))
    assert_array_equal(order[rows], range(60))


def test_sorted_pairs_are_a_guess_that_is_told_and_that_the_flag_overrides(read):
    cells = sorted(autumn("15min")[1].strftime("%F %R"))
    assert ["line 18: as clocks go back" in text for text in read(cells, timezone=BERLIN)[2]] == [True]
    stamps, _, notices = read(cells, timezone=BERLIN, repeated_hour="first")
    assert (len(set(stamps)), ["without that flag" in text for text in notices]) == (56, [True])
    with pytest.raises(InputError, match="--repeated-hour"):  # Here all stamps come in pairs.
        read(sorted([*set(cells)] * 2), timezone=BERLIN)


@pytest.mark.parametrize("ends", [False, True], ids=["starts", "ends"])
@pytest.mark.parametrize("size", [1, 7])
def test_the_ends_of_intervals_as_they_arrive(ends, size):
    (times, local), passes, zone = autumn("15min", ends), LivePasses(), Timing(timezone=BERLIN).zone()
    chosen = [passes.choose(in_utc(microseconds(local[k : k + size]), zone)) for k in range(0, 60, size)]
    assert_array_equal(np.concatenate(chosen), microseconds(times))


def arriving(local, size, names=0):
    """Return a live source's stamps and notices. With ``names``, it has a row for each of so many at every time."""
    cells = np.repeat(as_texts(local.strftime("%F %R")), names or 1)
    values = np.tile(np.where(np.eye(names or 1), 1.0, np.nan), (len(local), 1))
    rows = Chunk(values, 2 + np.arange(len(cells)), "pipe, line", (cells,))
    chunks, notices = (rows.take(slice(k, k + size)) for k in range(0, len(cells), size)), []
    pipe = SimpleNamespace(label="pipe", live=True, is_journaled=False, ended=False)
    pipe.next_chunk = lambda _: next(chunks, None)
    source = stamped(pipe, ["time"], Timing(timezone=BERLIN), (), notices.append)
    source.quantities = names
    return np.concatenate([chunk.stamps for chunk in iter(lambda: source.next_chunk(0), None)]), notices


@pytest.mark.parametrize(("step", "ends"), [("1h", False), ("15min", False), ("15min", True)])
@pytest.mark.parametrize("size", [1, 7])
def test_a_live_pivot_has_both_passes_for_each_name(step, ends, size):
    times, local = autumn(step, ends)
    stamps, notices = arriving(local, size, names=3)
    assert_array_equal(stamps, np.repeat(microseconds(times), 3))
    assert notices == []


@pytest.mark.parametrize(("names", "line"), [(0, 8), (3, 20)])
@pytest.mark.parametrize("size", [1, 7])
def test_live_hourly_ends_that_are_merged_get_a_warning(names, line, size):
    stamps, (notice,) = arriving(autumn("1h", ends=True)[1], size, names)
    assert len(set(stamps)) == 59
    assert notice.startswith(f"pipe, line {line}: as clocks go back, this time comes twice")


@pytest.mark.parametrize("zone", [BERLIN, "Europe/London", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("pattern", ["%F %T %Z", "%m/%d/%Y %I:%M %p %Z", "%a %b %d %T %Z %Y"])
def test_abbreviations_of_the_zone_given(read, zone, pattern):
    times = pd.date_range("2024-10-03", "2024-11-05", freq="1h", tz="UTC")
    cells, time_format = list(times.tz_convert(zone).strftime(pattern)), pattern if "%a" in pattern else None
    assert_array_equal(read(cells, timezone=zone, time_format=time_format)[0], microseconds(times))
    with pytest.raises(InputError, match=r"line 2: .* no abbreviation of Asia/Tokyo; .*--timezone"):
        read(cells, timezone="Asia/Tokyo", time_format=time_format)


def test_a_logger_that_keeps_winter_time(read):
    assert read(["2024-07-01 12:00 CET"], timezone=BERLIN)[0] == pd.Timestamp("2024-07-01 11:00").value // 1000


@pytest.mark.parametrize("step", ["7min", "1h"])
@pytest.mark.parametrize("size", [1, 4, 500])
def test_the_repeated_hour_as_it_arrives(step, size):
    times = pd.date_range("2024-10-26 20:00", periods=100, freq=step, tz="UTC")
    local, passes, zone = (
        microseconds(times.tz_convert(BERLIN).tz_localize(None)),
        LivePasses(),
        Timing(timezone=BERLIN).zone(),
    )
    chosen = [passes.choose(in_utc(local[start : start + size], zone)) for start in range(0, 100, size)]
    assert_array_equal(np.concatenate(chosen), microseconds(times))


def test_a_repeated_hour_that_the_order_does_not_settle(read):
    cells = ["2024-10-27 01:50", "2024-10-27 02:20", "2024-10-27 03:10"]
    with pytest.raises(InputError, match=r"line 3: this time comes twice .* --repeated-hour"):
        read(cells, timezone=BERLIN)
    first, second = (read(cells, timezone=BERLIN, repeated_hour=which)[0] for which in ("first", "second"))
    assert (first[1], second[1]) == (pd.Timestamp("2024-10-27 00:20").value // 1000, first[1] + HOUR)
    assert "line 2: clocks in Europe/Berlin skip this time" in read(["2024-03-31 02:30"], timezone=BERLIN)[2][0]


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled"])
@pytest.mark.parametrize("run_bytes", [1, 20_000, 1 << 30])
def test_sorting_is_stable(read, monkeypatch, order, run_bytes):
    monkeypatch.setattr(sorting, "_RUN_BYTES", run_bytes)
    random = np.random.default_rng(0)
    seconds = 1_700_000_000 + (np.arange(3000)[::-1] if order == "reversed" else random.integers(0, 500, 3000))
    seconds = np.sort(seconds) if order == "sorted" else seconds
    assert_array_equal(read(list(map(str, seconds)))[1], np.argsort(seconds, kind="stable"))


def test_sorting_takes_bounded_memory(monkeypatch):
    monkeypatch.setattr(sorting, "_RUN_BYTES", 1 << 20)
    random, spool = np.random.default_rng(0), sorting.Spool("north.csv")
    sorter, count, last = sorting.Sorter(spool), 0, 0
    tracemalloc.start()
    for _ in range(200):  # 22 MB
        sorter.add(StampedRows(random.integers(0, 10**9, (1000, 4)), np.ones((1000, 10))))
    for rows in sorter.finish():
        assert (np.diff(rows.stamps, prepend=last) >= 0).all()
        count, last = count + len(rows.keys), rows.stamps[-1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    spool.close()
    assert (count, peak < 5e6) == (200_000, True)


NOW = int(datetime(2025, 3, 4).timestamp())
MINUTES = [NOW + 60 * k for k in range(40)]
YEAR = 365 * DAY // SECOND
# Stamps in seconds, and the rows that are wild.
CLOCKS = {
    "1970 first": ([0, *MINUTES], [0]),
    "1970 in between": ([*MINUTES[:9], 5, *MINUTES[9:]], [9]),
    "a boot without a clock": ([*MINUTES[:9], *range(5, 600, 60), *MINUTES[9:]], list(range(9, 19))),
    "ten years ahead, last": ([*MINUTES, NOW + 10 * YEAR], [40]),
    "a year ahead, twice": ([*MINUTES[:9], NOW + YEAR, NOW + YEAR + 60, *MINUTES[9:]], [9, 10]),
    "one ahead and one behind": ([*MINUTES[:9], NOW + YEAR, NOW - YEAR, *MINUTES[9:]], [9, 10]),
    "ahead first": ([NOW + YEAR, *MINUTES], [0]),
    "an outage of a year": ([*MINUTES, *(YEAR + k for k in MINUTES[:3])], []),
    "a row a day": ([NOW + 86_400 * k for k in range(30)], []),
    "a row a month": ([NOW - 30 * 86_400 * k for k in range(30, 0, -1)], []),
    "a pause before the last row": ([*MINUTES, MINUTES[-1] + 3000], []),
    "seconds since the start": (list(range(100)), []),
    "one row": ([NOW], []),
}


@pytest.mark.parametrize(("seconds", "wild"), CLOCKS.values(), ids=CLOCKS)
def test_wild_stamps_in_a_file(read, seconds, wild):
    _, rows, notices = read(list(map(str, seconds)), time_format="s")
    assert sorted({*range(len(seconds))} - {*rows}) == wild
    assert sorted(int(text.split("line ")[1].split(":")[0]) - 2 for text in notices) == wild


@pytest.mark.parametrize(("seconds", "wild"), CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize("size", [1, 7, 100])
def test_wild_stamps_as_they_arrive(seconds, wild, size):
    keys = np.column_stack([np.array(seconds) * SECOND, *[np.arange(len(seconds))] * 3])
    rows, set_aside, passed = StampedRows(keys, np.zeros((len(keys), 1))), [], []
    judge = LiveJudge(None, lambda rows: set_aside.extend(rows.keys[:, 1]))
    for start in range(0, len(keys), size):
        passed += judge.filter(rows.take(slice(start, start + size)))
    assert list(StampedRows.joined(passed + judge.finish()).keys[:, 1]) == [
        k for k in range(len(keys)) if k not in wild
    ]
    assert sorted(set_aside) == wild


def test_the_stations_four_columns_and_the_gas_sensors_two(measured):
    cases = {
        next(measured.glob("beijing/*.csv")): (("year", "month", "day", "hour"), "2013-03-01", 35_064),
        measured / "air_quality" / "AirQualityUCI.csv": (("Date", "Time"), "2004-03-10 18:00", 9357),
    }
    for path, (names, start, count) in cases.items():
        selection = ColumnSelection("AH" if len(names) == 2 else "TEMP", time=names)
        source = open_source([str(path)], TextFormat(), selection, print)
        source.start(SourceColumns({"": source.columns(0)}).design(selection))
        source = stamped(source, names, Timing(), (), print)
        stamps = np.concatenate([chunk.stamps for chunk in iter(lambda source=source: source.next_chunk(0), None)])
        source.close()
        assert_array_equal(stamps, microseconds(pd.date_range(start, periods=count, freq="h")))


def test_one_day_with_a_short_year_is_not_guessed(read):
    with pytest.raises(InputError, match=r"%d-%m-%y %H:%M' or --time-format '%y-%m-%d"):
        read(["24-03-13 00:00", "24-03-13 00:10"])


def test_a_file_that_ends_in_the_repeated_hour_and_has_a_swap(read):
    times = pd.date_range("2024-10-26 20:00", periods=330, freq="min", tz="UTC")
    cells = list(times.tz_convert(BERLIN).strftime("%F %R"))
    cells[245], cells[246] = cells[246], cells[245]
    assert_array_equal(read(cells, timezone=BERLIN)[0], microseconds(times))
    local = microseconds(pd.DatetimeIndex(cells))
    assert_array_equal(np.sort(LivePasses().choose(in_utc(local, Timing(timezone=BERLIN).zone()))), microseconds(times))


def test_with_a_short_half_life_a_lone_row_need_not_be_so_far(read):
    cells = [*pd.date_range("2024-03-01", periods=360, freq="h").strftime("%F %R"), "2024-03-27 00:00"]
    assert [len(read(cells, every=HOUR, half_life=half_life)[1]) for half_life in (None, 6 * HOUR)] == [361, 360]
