"""Cells with units or a switch's states: they are read in one unit for each column, or refused."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import open_reader
from distsparse.sources.formats.text.reader import TextReader

NAMED = ColumnSelection("y", ("a",))


def table(folder, cells, name="north.csv"):
    """A file with these cells in column a, beside columns of plain numbers."""
    if name.endswith(".jsonl"):
        return saved(folder / name, "".join(json.dumps({"a": cell, "b": 1, "y": 2.5}) + "\n" for cell in cells))
    return saved(folder / name, "a;b;y\n" + "".join(f"{cell};1;2\n" for cell in cells))


@pytest.fixture(params=["north.csv", "north.jsonl"])
def name(request):
    return request.param


@pytest.mark.parametrize(
    ("cells", "unit", "values"),
    [
        (["21.5 °C", "\u22123 °C", "NA", "4°C", "5\u00a0℃"], "°C", [21.5, -3, np.nan, 4, 5]),
        (["4,52%", "1.234,5 %", "0"], "%", [4.52, 1234.5, 0]),
        (["0.763 kW", "1.1 kW", "665 W", "2 MW", "5 mW"], "W", [763, 1100, 665, 2e6, 0.005]),
        (["1.2 kWh", "1.5 kWh"], "kWh", [1.2, 1.5]),
        (["12 µg/m³", "1 mg/m3", "3 ug/m^3", "4 µg/m³"], "µg/m³", [12, 1000, 3, 4]),
        (["1e3 Pa", "1013.25 hPa"], "Pa", [1000, 101325]),
        (["False", "TRUE", "", "1"], "on/off", [0, 1, np.nan, 1]),
        (["off", "ON", "on"], "on/off", [0, 1, 1]),
    ],
)
def test_a_named_column_is_read_in_its_unit(tmp_path, name, cells, unit, values):
    got = read(table(tmp_path, cells, name), NAMED)
    assert got.design.units == (("a", unit),)
    assert_array_equal(got.rows[:, 0], values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["20 °C", "21 °C", "70 °F"], "has the unit °F, but the column is in °C"),
        (["5 min", "6 min", "7 s"], "has the unit s, but the column is in min"),
        (["5 m²", "6 m²", "7 km²"], "has the unit km², but the column is in m²"),
        (["950", "960", "1.2 K"], "has the unit K, but the column holds plain numbers"),
        (["5 kW"] * 1500 + ["700"], "is a plain number|holds plain numbers"),
        (["on"] * 1500 + ["21.5"], "is a plain number|is not a number"),
        (["0", "off", "1"], '"off" .* is not a number; .*--missing "off"'),
        (["5 W", "unavailable", "6 W"], '--missing "unavailable"'),
    ],
)
def test_units_are_never_mixed_in_a_column(tmp_path, name, cells, message):
    with pytest.raises(InputError, match=message):
        read(table(tmp_path, cells, name), NAMED)


@pytest.mark.parametrize("code", ["-999", "a=-999", "-999 W", "a=-999 W"])
def test_gap_codes(tmp_path, name, code):
    got = read(table(tmp_path, ["5 W", "-999 W", "6 W"], name), NAMED, missing=(code,))
    assert_array_equal(got.rows[:, 0], [5, np.nan, 6])


@pytest.mark.parametrize("ignore", [(), ("c",)])
def test_beside_plain_features_such_a_column_stays_out_and_the_notice_has_the_flag(tmp_path, ignore):
    path = saved(tmp_path / "north.csv", "a,on it,b,c,y\n5 W,True,1,1,2\n6 W,False,2,1,3\n")
    columns = SourceColumns({"north": (reader := open_reader(str(path), TextFormat())).columns})
    reader.close()
    design = columns.design(ColumnSelection(ignore=ignore))
    assert design.left_out == ("a", "on it")
    (notice,) = columns.notices(design)
    assert ("replace --ignore" in notice) == bool(ignore)
    (features,) = shlex.split(notice.partition("--features")[2])
    assert read(path, ColumnSelection(features=tuple(features.split(",")))).rows[0, -3:].tolist() == [5, 1, 2]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("space", ["", " "])
@pytest.mark.parametrize("title", ["", "Station 12\n"])
def test_a_table_without_any_plain_number(tmp_path, delimiter, space, title):
    rows = [f"2025-03-14 0{k}:00,{k}.5{space}°C,{'on' if k % 2 else 'off'},{k}{space}W\n" for k in range(9)]
    rows[7] = rows[7].replace(f"7.5{space}°C", "N/A")
    got = read(saved(tmp_path / "north.csv", (title + "time,t,fan,p\n" + "".join(rows)).replace(",", delimiter)))
    assert got.names == ["t", "fan", "p"]
    assert_array_equal(got.rows, [[np.nan if k == 7 else k + 0.5, k % 2, k] for k in range(9)])


def test_the_files_of_a_folder_share_one_unit(tmp_path):
    table(tmp_path, ["665 W"], "1.csv")
    table(tmp_path, ["1.2 kW"], "2.csv")
    table(tmp_path, ["1.3 kW"], "3.jsonl")
    assert read(tmp_path, NAMED).rows[:, 0].tolist() == [665, 1200, 1300]
    pd.DataFrame({"a": [1.4], "b": [1], "y": [2]}).to_parquet(tmp_path / "4.parquet")
    with pytest.raises(InputError, match=r"4\.parquet, row 1: 1\.4 in column a is a plain number, but .* in W"):
        read(tmp_path, NAMED)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("665 W", "1.2 kW", 1200),
        ("1.2 kW", "665 W", 0.665),
        ("1", "True", 1),
        ("20 °C", "70 °F", "has the unit °F"),
        ("665", "1.2 kW", "has the unit kW"),
        ("1.2 kW", "665", "is a plain number"),
        ("21.5", "off", "is not a number"),
    ],
)
def test_another_source_is_read_in_the_designs_unit(tmp_path, name, first, second, expected):
    design = read(table(tmp_path, [first], "first.csv"), NAMED).design
    source = open_source([str(table(tmp_path, [second], name))], TextFormat(), NAMED, print)
    source.start(design)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            source.next_chunk(0)
    else:
        assert source.next_chunk(0).values[0, 0] == expected
    source.close()


@pytest.mark.parametrize(("unit", "start"), [("W", "1.5 W"), ("°C", "1.5°C"), ("on/off", "on")])
@pytest.mark.parametrize("delimiter", ", ")
def test_the_scanner_agrees_with_python(tmp_path, unit, start, delimiter):
    cells = ["1.5 W", "1.5W", '"2 W"', "1  W", "1 Wh", "1 kW", "W", "0", "1", "2", "NA", "3°C", "ON", '"off"', "onn"]
    for cell in cells:
        path = saved(tmp_path / "north.csv", f'a{delimiter}y\n"{start}"{delimiter}1.5\n{cell}{delimiter}2.5\n')
        results = []
        for fast in (True, False):
            reader = open_reader(str(path), TextFormat(delimiter, header=1))
            assert isinstance(reader, TextReader)
            try:
                results.append(str([chunk.values for chunk in reader.chunks([0, 1], units=[unit, ""], fast=fast)]))
            except InputError as error:
                results.append(str(error))
            reader.close()
        assert results[0] == results[1]


def test_each_quantity_of_a_pivot_has_its_own_unit(tmp_path):
    rows = ["t,21.5 °C", "p,665 W", "fan,on", "p,1.2 kW", "t,70 °F", "fan,off", "n,7", "n,8", "n,off", "t,22 °C"]
    path = saved(tmp_path / "north.csv", "day,name,value\n" + "".join(f"2025-03-14,{row}\n" for row in rows))
    selection = ColumnSelection("p", ("t", "fan", "n"), pivot=("name", "value"))
    with pytest.raises(InputError, match=r"line 6: .* has the unit °F"):
        read(path, selection)
    got = read(path, selection, skip_damaged=True)
    assert [column[~np.isnan(column)].tolist() for column in got.rows.T] == [[21.5, 22], [1, 0], [7, 8], [665, 1200]]
    assert len(got.notices) == 2


@pytest.mark.parametrize(
    "text",
    ["Mast on the roof\nNO,10m,y\n1,2,3\n", "NO 10m y note\n1 2 3 on,off\n1 2 3 on,off\n"],
    ids=["names", "commas in a note"],
)
def test_words_that_look_like_readings_do_not_change_the_layout(tmp_path, text):
    got = read(saved(tmp_path / "north.csv", text), ColumnSelection("y"))
    assert (got.names, got.rows[0].tolist()) == (["NO", "10m", "y"], [1, 2, 3])
