"""Files with several tables, each below its own header, and long tables as historians and web services write them."""

import json
from dataclasses import replace

import long_tables
import numpy as np
import pandas as pd
import pytest
from long_tables import NAMES, assert_same_means, long_table, pandas_means, sensor_means
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import TextFormat

TABLE = long_table()
EXPECTED = pandas_means(TABLE)
PIVOT = ("name", "value")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)).round(3), columns=["a", "b", "y"])


def joined(table, *headers):
    """Return the table in equal parts, each with the columns of its header."""
    size = len(table) // len(headers)
    return "".join(table[k * size :][:size][names.split()].to_csv(index=False) for k, names in enumerate(headers))


@pytest.mark.parametrize("skip_damaged", [False, True])
@pytest.mark.parametrize(
    "later",
    ["time name quality value", "value quality name time", "time name value", "time tag name value quality unit"],
)
def test_each_table_of_a_pivot_is_read_by_its_own_header(tmp_path, later, skip_damaged):
    first = "time name value quality"
    for headers in ((first, later, first), (first, later, later), (later, first, later)):
        path = saved(tmp_path / "query.csv", joined(TABLE.assign(quality=192, tag="x", unit="W"), *headers))
        saved(path, path.read_text().replace("value", "Value", 1))
        means = sensor_means(path, pivot=PIVOT, text=TextFormat(skip_damaged=skip_damaged))
        assert_same_means(means.frame, EXPECTED)
        assert not means.notices


@pytest.mark.parametrize("skip_damaged", [False, True])
@pytest.mark.parametrize("later", ["b a y", "y note b a", "a b y note"])
def test_a_logger_may_change_the_order_of_its_columns(tmp_path, later, skip_damaged):
    table = WIDE.assign(note="x", a=WIDE.a.astype(str) + " W")
    path = saved(tmp_path / "log.csv", joined(table, "a b y", later, "a b y"))
    got = read(path, ColumnSelection("y", ("a", "b")), skip_damaged=skip_damaged)
    assert (got.rows.tolist(), got.notices) == (WIDE.to_numpy().tolist(), [])


def test_a_table_without_a_column_is_not_skipped_as_damage(tmp_path):
    path = saved(tmp_path / "log.csv", joined(WIDE.assign(c=7), "a b y", "a c y"))
    with pytest.raises(InputError, match='line 47: another table starts here, which has no column "b"'):
        read(path, skip_damaged=True)
    assert read(path, ColumnSelection("y", ("a",))).rows.tolist() == WIDE[["a", "y"]].to_numpy().tolist()


@pytest.mark.parametrize("line", ["a,b", "north,a,b,y", "a,a,b,y", "a,b,yCard found,ok"])
@pytest.mark.parametrize("place", [9, 91])
def test_a_damaged_header_starts_no_table(tmp_path, line, place):
    lines = WIDE.to_csv(index=False).splitlines()
    path = saved(tmp_path / "log.csv", "\n".join([*lines[:place], line, *lines[place:]]))
    assert read(path, skip_damaged=True).rows.tolist() == WIDE.to_numpy().tolist()


@pytest.mark.parametrize("step", ["10min", "1h"])
@pytest.mark.parametrize("order", [["time", "name"], ["name", "time"], ["local", "name"], ["name", "local"]])
def test_each_quantity_passes_twice_through_the_repeated_hour(tmp_path, monkeypatch, step, order):
    monkeypatch.setattr(long_tables, "MEANS", replace(long_tables.MEANS, timezone="Europe/Berlin"))
    times = pd.date_range("2025-10-25 22:00", periods=len(WIDE), freq=step)
    table = WIDE.assign(time=times, other=1.0).melt("time", var_name="name")
    table["local"] = table.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
    table.sort_values(order, kind="stable").drop(columns="time").to_csv(tmp_path / "a.csv", index=False)
    means = sensor_means(tmp_path / "a.csv", pivot=PIVOT, time=("local",), target="y", features=("a", "b"))
    assert_same_means(means.frame, WIDE.set_axis(times))
    assert len(means.notices) == ("local" in order and step == "10min")


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "document",
    [
        {"latitude": 52.5, "hourly_units": {"a": "°C"}, "hourly": WIDE.to_dict("list")},
        WIDE.to_dict("split"),
        {"results": [{"series": [{"columns": list(WIDE), "values": WIDE.to_numpy().tolist()}]}]},
        [WIDE[:40].to_dict("records"), WIDE[40:].to_dict("records")],
    ],
    ids=["a list for each column", "pandas", "InfluxDB", "lists of rows"],
)
def test_tables_in_json(tmp_path, document, indent):
    got = read(saved(tmp_path / "reply.json", json.dumps(document, indent=indent)), ColumnSelection("y", ("a", "b")))
    assert got.rows.tolist() == WIDE.to_numpy().tolist()


def test_a_message_with_spectra_stays_one_row(tmp_path):
    path = saved(tmp_path / "one.json", json.dumps({"left": [1, 2], "right": [3, 4], "y": 5}))
    assert read(path).rows.tolist() == read(path, ColumnSelection("y")).rows.tolist() == [[1, 2, 3, 4, 5]]


def test_numbers_may_name_the_quantities(tmp_path):
    table = TABLE.assign(name=TABLE.name.map(dict(zip(NAMES, (101, 102, 103), strict=True))), quality=192)
    table.rename(columns={"name": "tagid", "value": "floatvalue"})[["tagid", "quality", "floatvalue", "time"]].to_csv(
        path := tmp_path / "history.csv", index=False
    )
    with pytest.raises(InputError, match=r"pass --pivot tagid,floatvalue$"):
        sensor_means(path, target="103")
    for ignore in ((), ("tagid",)):
        doubts = sensor_means(path, target="floatvalue", ignore=ignore).doubts
        assert [doubt.label for doubt in doubts if doubt.kind == "mixed"] == ["tagid"]
    assert_same_means(
        sensor_means(path, pivot=("tagid", "floatvalue")).frame, EXPECTED.set_axis(["101", "102", "103"], axis=1)
    )


def test_a_reading_of_weight_0_raises_no_doubt(tmp_path):
    bad = TABLE[::40].assign(value=-9999, good=0)
    pd.concat([TABLE.assign(good=1), bad]).to_csv(tmp_path / "a.csv", index=False)
    assert not sensor_means(tmp_path / "a.csv", pivot=PIVOT, weights="good").doubts


def test_a_quantity_whose_unit_changes_gets_a_notice(tmp_path):
    table = TABLE.assign(units=np.where(TABLE.name == NAMES[0], "ppm", "ppb"))
    table.loc[row := table.index[table.name == NAMES[0]][50], "units"] = "ppb"
    table.to_csv(tmp_path / "a.csv", index=False)
    (notice,) = sensor_means(tmp_path / "a.csv", pivot=PIVOT).notices
    assert f"line {row + 2}: {NAMES[0]} is in ppb here and in ppm before" in notice
    assert not sensor_means(tmp_path / "a.csv", pivot=PIVOT, ignore=(NAMES[0],)).notices


def test_a_list_of_stations_beside_the_data(tmp_path):
    TABLE.to_csv(tmp_path / "readings.csv", index=False)
    stations = saved(tmp_path / "stations.csv", "name,latitude,longitude\nnorth,57.1,-2.1\n")
    means = sensor_means(tmp_path, pivot=PIVOT)
    assert_same_means(means.frame, EXPECTED)
    assert means.notices == [f"{tmp_path}: not read as data: stations.csv"]

    saved(stations, "name,latitude,opened\nnorth,57.1,2020-01-01\n")  # This might be data.
    with pytest.raises(InputError, match=r"stations\.csv has no column .*start its name with a dot"):
        sensor_means(tmp_path, pivot=PIVOT)
    stations.rename(tmp_path / ".stations.csv")
    assert_same_means(sensor_means(tmp_path, pivot=PIVOT).frame, EXPECTED)
