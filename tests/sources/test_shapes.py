"""Files with one reading a row, a file for each quantity, --carry and weighted means, beside pandas."""

import contextlib
import gzip
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from long_tables import EVERY, NAMES, assert_same_means, long_table, pandas_means, sensor_means
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.report.doubts import sentences
from distsparse.sources.chunk import Chunk
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time import means
from distsparse.sources.time.grid import Durations
from distsparse.sources.time.sorting import Sorter, Spool, StampedRows

TABLE = long_table()
EXPECTED = pandas_means(TABLE)
PIVOT = ("name", "value")
ORDERS = {
    "by time": TABLE,
    "by name": TABLE.sort_values("name", kind="stable"),
    "newest first": TABLE[::-1],
    "shuffled": TABLE.sample(frac=1, random_state=0),
}
WRITERS = {
    "a.csv": lambda table, path: table.to_csv(path, index=False),
    "commas.csv": lambda table, path: table.to_csv(path, sep=";", decimal=","),
    "a.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True, date_format="iso"),
    "a.parquet": lambda table, path: table.astype({"name": "category"}).to_parquet(path),
}


def as_csv(folder, table, name="a.csv"):
    table.to_csv(folder / name, index=False)
    return folder / name


def mixed(means):
    return [doubt.label for doubt in means.doubts if doubt.kind == "mixed"]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("file", WRITERS)
def test_a_pivot_has_the_means_that_pandas_has(tmp_path, order, file):
    WRITERS[file](ORDERS[order].assign(latitude=48.2, unit="W"), tmp_path / file)
    means = sensor_means(tmp_path / file, pivot=PIVOT)
    assert_same_means(means.frame, EXPECTED)
    assert (mixed(means), means.notices) == ([], [])


@pytest.mark.parametrize("is_decimal_comma", [False, True])
def test_values_mean_what_they_do_in_a_column_of_their_own(tmp_path, is_decimal_comma):
    cells = ["1.5", "-2e3", "+.5", "7", "", "NA", "-", "nan", "\u22124.25", "1 234.5", "-999", "-999.0", "ERR", "1+2j"]
    cells = [cell.replace(".", ",") for cell in cells] if is_decimal_comma else cells
    wide = saved(tmp_path / "wide.csv", "a;y\n" + "".join(f"{cell};1\n" for cell in cells))
    long = saved(tmp_path / "long.csv", "name;value\n" + "".join(f"a;{cell}\ny;1\n" for cell in cells))
    expected = read(wide, missing=("-999", "a=ERR")).rows[:, 0]
    for codes in (("-999", "a=ERR"), ("a=-999", "value=ERR")):
        np.testing.assert_array_equal(read(long, ColumnSelection(pivot=PIVOT), missing=codes).rows[::2, 0], expected)


def home_assistant(folder):
    times = pd.date_range("2025-03-14", periods=60, freq="9min")
    weather = pd.DataFrame({"time": times, "name": "weather.home", "value": ["fog", "sunny", "2025-03-14"] * 20})
    heater = pd.DataFrame({"time": times[::6], "name": "binary_sensor.heater", "value": ["on", "off"] * 5})
    gone = pd.DataFrame({"time": times[:3], "name": "sensor.gone", "value": "unavailable"})
    table = ORDERS["by name"].astype({"value": object})
    table.iloc[[5, 130], 2] = ["unavailable", "unknown"]
    history = pd.concat([heater, weather, table, gone])[["name", "value", "time"]]
    history.to_csv(folder / "history.csv", index=False, date_format="%Y-%m-%dT%H:%M:%S.000Z")
    numbers = pd.concat([table, heater.assign(value=[1, 0] * 5)])
    return folder / "history.csv", numbers.assign(value=pd.to_numeric(numbers.value, errors="coerce"))


def test_states_that_are_words(tmp_path):
    path, numbers = home_assistant(tmp_path)
    with pytest.raises(InputError, match=r'line 77: "unavailable" in Flow, inlet .* unavailable --missing unknown$'):
        sensor_means(path, pivot=PIVOT, target=NAMES[2])
    text, heater = TextFormat(missing=("unavailable", "unknown")), "binary_sensor.heater"
    means = sensor_means(path, text=text, pivot=PIVOT, target=NAMES[2])
    assert (means.design.left_out, means.design.empty) == ((heater, "weather.home"), ("sensor.gone",))
    assert_same_means(means.frame, pandas_means(numbers)[NAMES])

    features = (heater, "flow", "inlet")  # The command line splits a name at its comma.
    means = sensor_means(path, text=text, pivot=PIVOT, target=NAMES[2], features=features, carry=(heater,))
    names = [heater, NAMES[0], NAMES[2]]
    assert_same_means(means.frame, pandas_means(numbers[numbers.name.isin(names)], carry=[heater])[names])


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("word", ["open", "Track 7, live", "on"])
def test_a_table_may_start_with_many_words(tmp_path, word, delimiter):
    words = pd.DataFrame({"time": TABLE.time[0], "name": ["Door 1 state"] * 1100, "value": word})
    pd.concat([words, TABLE]).to_csv(tmp_path / "a.csv", index=False, sep=delimiter)
    assert_same_means(sensor_means(tmp_path / "a.csv", pivot=PIVOT).frame, EXPECTED)


def test_a_switch_that_is_carried_is_a_feature(tmp_path):
    path, _ = home_assistant(tmp_path)
    text, heater = TextFormat(missing=("unavailable", "unknown")), "binary_sensor.heater"
    assert heater in sensor_means(path, text=text, pivot=PIVOT, target=NAMES[2], carry=(heater,)).design.inputs


def test_annotated_csv_with_a_header_for_each_table(tmp_path):
    text = ""
    for number, (name, part) in enumerate(TABLE.groupby("name")):
        text += "#group,false,false,true,false,false,true,true\r\n"
        text += "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\r\n"
        text += "#default,_result,,,,,,\r\n,result,table,_start,_time,_value,_field,_measurement\r\n"
        rows = zip(part.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), part.value, strict=True)
        text += "".join(f',,{number},2025-03-01T00:00:00Z,{time},{value},"{name}",plant\r\n' for time, value in rows)
        text += "\r\n"
    path = saved(tmp_path / "query.csv", text)
    means = sensor_means(path, pivot=("_field", "_value"), time=("_time",))
    assert_same_means(means.frame, EXPECTED)
    assert not means.notices
    with pytest.raises(InputError, match=r"pass --pivot _field,_value$"):
        sensor_means(path, target=NAMES[2], time=("_time",))


def test_a_pivot_beside_a_sensor_column_and_a_column_of_the_table(tmp_path):
    north = TABLE.assign(site="north", height=TABLE.index % 7)
    path = as_csv(tmp_path, pd.concat([long_table(1).assign(site="south", height=0), north]))
    means = sensor_means(path, "north", pivot=PIVOT, target=NAMES[2], features=(NAMES[1], "height"), sensor="site")
    heights = north.resample(EVERY, on="time").height.mean()
    assert_same_means(means.frame, EXPECTED.assign(height=heights)[[NAMES[1], "height", NAMES[2]]])


def test_a_file_for_each_quantity(tmp_path):
    table = long_table(names=["pm2.5", "sensor.power", "wind speed"])
    for (name, part), ending in zip(table.groupby("name"), (".csv", ".CSV.gz", ""), strict=True):
        style = {} if ending else {"sep": ";", "decimal": ","}
        data = part[["time", "value"]].to_csv(index=False, header=False, **style).encode()
        saved(tmp_path / f"{name}{ending}", gzip.compress(data) if "gz" in ending else data)
    assert_same_means(sensor_means(tmp_path, pivot=("@file", "2"), time=("1",)).frame, pandas_means(table))
    assert mixed(sensor_means(tmp_path, time=("1",), target_lags=1)) == ["@file"]
    with pytest.raises(InputError, match=r"the name of a file; .* pass --pivot @file,2$"):
        sensor_means(tmp_path, time=("1",), target="pm2.5")


def test_a_quantitys_file_alone_is_refused_with_the_cure(tmp_path):
    path = as_csv(tmp_path, TABLE[["time", "value"]], "power.csv")
    for pivot in ((), ("@file", "value")):
        with pytest.raises(InputError, match="give the folder"):
            sensor_means(path, target="power", pivot=pivot)


def test_a_folders_files_with_other_serial_numbers_get_the_positions(tmp_path):
    for serial in (4711, 4712):
        saved(tmp_path / f"{serial}.csv", f"n,Air {serial},Load {serial}\n1,2,{serial}\n")
    with pytest.raises(InputError, match=r"with --header 0 --target 3 --ignore 1$"):
        read(tmp_path, ColumnSelection("Load 4712", ignore=("n",)))
    assert read(tmp_path, ColumnSelection("3", ignore=("1",)), header=0).rows.tolist() == [[2, 4711], [2, 4712]]


def test_a_partitions_folders_are_columns_only_when_they_are_named(tmp_path):
    TABLE.assign(year=2025).to_parquet(tmp_path / "lake", partition_cols=["year", "name"])
    assert_same_means(sensor_means(tmp_path / "lake", pivot=PIVOT).frame, EXPECTED)
    assert sensor_means(tmp_path / "lake", target_lags=1).design.columns == ["value"]
    means = sensor_means(tmp_path / "lake", NAMES[1], sensor="name", target="value", features=("year",))
    assert_same_means(means.frame, pd.DataFrame({"year": 2025, "value": EXPECTED[NAMES[1]].dropna()}))
    with pytest.raises(InputError, match='in its path, "Flow, inlet" in name is not a number'):
        sensor_means(tmp_path / "lake", target="value", features=("name",))


def test_a_table_that_has_the_columns_already_is_read_as_it_is(tmp_path):
    means = sensor_means(as_csv(tmp_path, EXPECTED.reset_index()), pivot=PIVOT, target=NAMES[2])
    assert_same_means(means.frame, EXPECTED)
    assert "without --pivot" in means.notices[0]


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ({"target": NAMES[2]}, 'no column "sensor.power", but that is a value of name; to make columns of them, pass'),
        ({"target": "powr"}, 'no column "powr"; it has time'),
        ({"pivot": ("nme", "value")}, 'did you mean "name"?'),
        ({"pivot": PIVOT, "target": "sensor.powr"}, 'did you mean "sensor.power"?'),
        ({"pivot": ("name",)}, "--pivot needs two columns"),
        ({"pivot": ("name", "Name")}, "--pivot needs two columns"),
        ({"pivot": ("time", "value")}, "cannot be in --pivot too"),
        ({"pivot": PIVOT, "target": NAMES[2], "features": (NAMES[1],), "carry": (NAMES[0],)}, "neither the target"),
    ],
)
def test_a_wrong_name_is_refused(tmp_path, selection, words):
    with pytest.raises(InputError, match=re.escape(words)):
        sensor_means(as_csv(tmp_path, TABLE), **selection)


def test_too_many_names_are_refused_unless_some_are_chosen(tmp_path):
    others = pd.DataFrame({"time": TABLE.time[0], "name": [f"A{k}" for k in range(1001)], "value": 1})
    path = as_csv(tmp_path, pd.concat([others, TABLE]))
    with pytest.raises(InputError, match=r"more than 1,000 different values.* --target and --features"):
        sensor_means(path, pivot=PIVOT, target=NAMES[2])
    assert_same_means(sensor_means(path, pivot=PIVOT, target=NAMES[2], features=tuple(NAMES[:2])).frame, EXPECTED)


@pytest.mark.parametrize("run_bytes", [2000, 1 << 20])
def test_rows_that_are_mostly_empty_are_sorted_in_little_room(monkeypatch, run_bytes):
    """Later rows have more numbers than the first, and one is complex."""
    monkeypatch.setattr("distsparse.sources.time.sorting._RUN_BYTES", run_bytes)
    random = np.random.default_rng(0)
    keys, values = random.permutation(1200).reshape(300, 4), np.full((300, 100), np.nan, complex)
    for row in range(300):
        values[row, random.integers(100, size=row // 60)] = random.normal()
    values[-1, 0] = 1j
    with contextlib.closing(Spool("")) as spool:
        sorter = Sorter(spool)
        for part in np.split(np.arange(300), 10):
            sorter.add(StampedRows(keys[part], np.real_if_close(values[part])))
        found = StampedRows.joined(list(sorter.finish()))
        assert spool.write(np.zeros(0)).offset < values.real.nbytes / 5
    np.testing.assert_array_equal(found.values, values[np.argsort(keys[:, 0])])


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("distsparse.sources.time.sorting._RUN_BYTES", 1 << 20)
    peaks = []
    for rows in (30_000, 90_000):
        lines = (f"{1_700_000_000 + k // 100},n{k % 20},{k}.5\n" for k in range(rows))
        path = saved(tmp_path / "a.csv", "time,name,value\n" + "".join(lines))
        tracemalloc.start()
        assert sensor_means(path, pivot=PIVOT).frame.shape[1] == 20
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize("order", ORDERS)
def test_a_mean_of_different_quantities_is_doubted(tmp_path, order):
    means = sensor_means(as_csv(tmp_path, ORDERS[order].assign(site="a", latitude=48.2)), target="value")
    assert mixed(means) == ["name"]
    assert "pass --pivot name,value" in "".join(sentences(means.doubts, ColumnSelection()).values())


def test_one_name_in_two_units_is_doubted(tmp_path):
    ppm = TABLE.assign(unit="ppm", value=TABLE.value / 1000, time=TABLE.time + pd.Timedelta("1s"))
    assert mixed(sensor_means(as_csv(tmp_path, pd.concat([TABLE.assign(unit="ppb"), ppm])), pivot=PIVOT)) == ["unit"]


@pytest.mark.parametrize("label", ["state", "flickering state", "direction", "daily files"])
def test_a_label_that_names_no_quantity_is_not_doubted(tmp_path, label):
    random = np.random.default_rng(0)
    is_on = random.random(400) < 0.5 if label == "flickering state" else np.arange(400) // 9 % 2 == 0
    table = pd.DataFrame({"time": pd.date_range("2025-03-14", periods=400, freq="1min"), "x": random.normal(size=400)})
    table["label"] = (
        random.choice(["N", "E", "S", "W"], 400) if label == "direction" else np.where(is_on, "run", "idle")
    )
    table["y"] = 100 * is_on + random.normal(size=400)
    table = table if label == "flickering state" else table.drop(columns="x")
    for start in range(0, 400, step := 100 if label == "daily files" else 400):
        as_csv(tmp_path, table[start : start + step], f"{400 - start}.csv")
    assert not mixed(sensor_means(tmp_path, target_lags=1))


@pytest.mark.parametrize("carry", [NAMES[:1], NAMES])
def test_the_last_reading_is_carried(tmp_path, carry):
    """Some intervals have several readings of the carried column, and some have none of any."""
    table = TABLE[(TABLE.name != NAMES[0]) | (TABLE.index % 60 > 45)].drop(range(150, 170), errors="ignore")
    path = as_csv(tmp_path, table.sample(frac=1, random_state=0))
    means = sensor_means(path, pivot=PIVOT, carry=tuple(carry))
    assert_same_means(means.frame, pandas_means(table, carry))
    assert not means.doubts
    (text,) = sentences(sensor_means(path, pivot=PIVOT).doubts, ColumnSelection()).values()
    assert """--carry '"Flow, inlet"'""" in text


def test_a_carried_reading_may_be_far_older_than_the_rest(tmp_path):
    old = pd.DataFrame({"time": [pd.Timestamp("2024-12-01")], "name": "set point", "value": 21.0})
    table = pd.concat([old, TABLE])
    means = sensor_means(as_csv(tmp_path, table), pivot=PIVOT, carry=("set point",))
    assert_same_means(means.frame, pandas_means(table, ["set point"]))


def test_a_rare_key_that_is_carried_is_a_feature(tmp_path):
    keys = [f'"set": {k},' if k % 5 == 0 else "" for k in range(10)]
    lines = (f'{{"time": {1_700_000_400 + 600 * k}, {keys[k]} "y": 1}}\n' for k in range(10))
    means = sensor_means(saved(tmp_path / "a.jsonl", "".join(lines)), target="y", carry=("set",))
    assert means.frame["set"].tolist() == [0] * 5 + [5] * 5


def test_a_mean_is_weighted(tmp_path):
    table = TABLE.assign(w=np.random.default_rng(0).choice([0, 0.5, 1, 3], len(TABLE)))
    sums = pandas_means(table.assign(value=table.value * table.w))
    expected = (sums / pandas_means(table.assign(value=table.w))).assign(w=table.resample(EVERY, on="time").w.mean())
    table.loc[table.w == 0, "value"] = 1e6
    assert_same_means(sensor_means(as_csv(tmp_path, table), pivot=PIVOT, weights="w").frame, expected)


def test_a_reading_without_a_weight_counts_only_where_none_has_one(tmp_path):
    rows = "time,a,y,w\n1700000400,1,,\n1700000401,2,,\n1700000402,,5,2\n1700000403,,9,\n"
    assert sensor_means(saved(tmp_path / "a.csv", rows), weights="w").frame.to_numpy().tolist() == [[1.5, 5, 2]]


@pytest.mark.parametrize("carry", [(), ("q03", "q20")])
def test_the_means_of_many_names(tmp_path, monkeypatch, carry):
    monkeypatch.setattr("distsparse.sources.time.sorting.CHUNK_CELLS", 1000)
    table = long_table(count=40, names=[f"q{k:02}" for k in range(30)])
    table.to_csv(tmp_path / "a.csv", index=False)
    assert_same_means(sensor_means(tmp_path / "a.csv", pivot=PIVOT, carry=carry).frame, pandas_means(table, carry))


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_wide_pivot_has_the_groups_and_checksums_of_the_same_rows_in_a_plain_table(unit):
    """Checkpoints hold these checksums. The readings are whole, so that their sums are the same in any order."""
    random = np.random.default_rng(0)
    values = np.where(random.random((200, 20)) < 0.05, -unit * random.integers(-2, 3, (200, 20)).astype(float), np.nan)
    chunk, names = Chunk(values, np.arange(200), "", (), random.integers(0, 40, 200)), tuple("abcdefghijklmnopqrs")
    designs = (Design("y", names, pivot=pivot, carry=("c",)) for pivot in (PIVOT, ()))
    parts = (means.RowGroups.of(chunk, Durations(10), True, design) for design in designs)
    for found, expected in zip(*(means.RowGroups.merged([part], True) for part in parts), strict=True):
        np.testing.assert_array_equal(found, expected)
