"""JSON Lines, Parquet and folders."""

import gzip
import json
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats import arrays
from distsparse.sources.formats.jsonl import DEEPEST
from distsparse.sources.formats.options import LONGEST_LINE, TextFormat
from distsparse.sources.formats.reader import open_reader
from distsparse.sources.time.patterns import DAY_FIRST, DatePatterns

NAN = np.nan
MESSAGES = [
    {"id": "a1", "air": {"t": 1.5}, "gateways": [{"rssi": -90}], "on": True},
    {"id": "07", "air": {"t": "2.5", "p": 990}, "gateways": [{"rssi": -91}, {"rssi": -99}], "on": False, "y": 1},
    {"id": "b2", "air.t": NAN, "air": None, "gateways": "none", "y": 2},
    {"id": "c3", "air.t": 4, "air": {"p": None}, "gateways": [], "on": True, "y": 3},
]
LINES = "".join(json.dumps(message) + "\n" for message in MESSAGES)
NAMED = ColumnSelection("y", ("AIR.t", "air.p", "gateways.0.rssi", "on"))
ROWS = [[1.5, NAN, -90, 1, NAN], [2.5, 990, -91, 0, 1], [NAN, NAN, NAN, NAN, 2], [4, NAN, NAN, 1, 3]]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", LINES),
        ("a.ndjson.gz", gzip.compress(LINES.encode())),
        ("a.log", "\ufeff\n\n" + LINES.replace("\n", "\r\n\r\n").strip()),
    ],
    ids=["plain", "gzipped", "untidy"],
)
def test_nested_and_absent_keys(tmp_path, name, content):
    assert_array_equal(read(saved(tmp_path / name, content), NAMED).rows, ROWS)


def test_by_default_rare_keys_and_ids_are_left_out_and_late_ones_are_found(tmp_path):
    design = read(
        saved(tmp_path / "a.jsonl", '{"id": "x", "air": {"t": 1}}\n' * 3000 + LINES), ColumnSelection("y")
    ).design
    assert design.inputs == ("air.t", "gateways.0.rssi", "on")
    assert (design.left_out, design.empty) == (("id",), ("air.p", "gateways.1.rssi", "air", "gateways"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"y": 1, "on": ', "this is not one whole JSON object"),
        ("[1, 2]", "this is JSON, but not an object"),
        ('{"y": "off"}', '"off" in y is not a number; .* --missing'),
        ('{"y": 1e999}', "is infinite"),
        ('{"y": ' + "9" * 400 + "}", "is infinite"),
        ('{"y": {"x": 1}}', "in y is not a number"),
        ('{"x":' * (DEEPEST + 1) + "1" + "}" * (DEEPEST + 1), f"nested more than {DEEPEST} deep"),
        ('{"x": ' + "[" * 1_000_000, "nested more than"),
        ('{"x": "' + "x" * LONGEST_LINE + '"}', "longer than the limit"),
    ],
    ids=lambda text: text[:12],
)
def test_a_bad_line_is_refused_by_its_number(tmp_path, line, message):
    with pytest.raises(InputError, match=rf"a\.jsonl, line 5: .*{message}"):
        read(saved(tmp_path / "a.jsonl", LINES + line), NAMED)


def test_brackets_in_strings_are_no_nesting(tmp_path):
    text = LINES + json.dumps({"note": '[{"' * 100, "y": 4})
    assert read(saved(tmp_path / "a.jsonl", text), NAMED).rows[-1, -1] == 4


def test_parquet_of_many_types_in_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_CELLS", 100)
    count, air = np.arange(1000), pa.struct([("t", pa.int64()), ("ok", pa.bool_()), ("id", pa.string())])
    columns = {
        "note": pa.array(["x"] * 1000),
        "PM2.5": pa.array(count / 4, pa.float32()),
        "air": pa.array([None if k == 5 else {"t": k, "ok": k % 2 == 0, "id": "x"} for k in range(1000)], air),
        "price": pa.array([Decimal(k) / 8 for k in range(1000)]),
        "spare": pa.nulls(1000),
        "y": pa.array(count % 3).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", row_group_size=300)
    got = read(tmp_path / "a.parquet")
    expected = np.column_stack([count / 4, count, count % 2 == 0, count / 8, count % 3])
    expected[5, 1:3] = NAN
    assert got.names == ["PM2.5", "air.t", "air.ok", "price", "y"]
    assert (got.design.left_out, got.design.empty) == (("note", "air.id"), ("spare",))
    assert_array_equal(got.rows, expected)


def test_parquet_reads_only_the_columns_in_use(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({name: np.arange(1000.0) for name in ("a", "unused", "y")}), path)
    unused, data = pq.read_metadata(path).row_group(0).column(1), bytearray(path.read_bytes())
    start = unused.dictionary_page_offset or unused.data_page_offset
    data[start : start + unused.total_compressed_size] = b"\xff" * unused.total_compressed_size
    assert len(read(saved(path, bytes(data)), ColumnSelection("y", ("a",))).rows) == 1000
    with pytest.raises(InputError, match=r"a\.parquet is damaged"):
        read(path)
    with pytest.raises(InputError, match=r"a\.parquet is damaged"):
        read(saved(path, bytes(data[:-20])))


def test_parquet_without_pyarrow_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delitem(sys.modules, "distsparse.sources.formats.parquet", raising=False)
    with pytest.raises(InputError, match=r'pip install "\.\[parquet\]"'):
        read(saved(tmp_path / "a.parquet", "PAR1"))


@pytest.mark.parametrize("kind", ["parquet", "parquet with a zone", "parquet's index", "npy"])
def test_stamps_of_their_own_type(tmp_path, kind):
    times = pd.date_range("2025-03-04", periods=50, freq="1500ms", unit="ms")
    frame, path = pd.DataFrame({"t": times, "y": np.arange(50.0)}), tmp_path / f"a.{kind[:7]}"
    if kind == "npy":
        np.save(path, frame.to_records(index=False))
    elif "zone" in kind:
        frame.assign(t=times.tz_localize("UTC").tz_convert("Asia/Tokyo")).to_parquet(path)
    else:
        (frame.set_index("t") if "index" in kind else frame).to_parquet(path)
    reader = open_reader(str(path), TextFormat())
    (chunk,) = reader.chunks([], (), [[column.name for column in reader.columns].index("t")])
    reader.close()
    parsed = DatePatterns.usual(DAY_FIRST)(chunk.texts[0])
    assert_array_equal(parsed.stamps, times.as_unit("us").asi8)
    assert set(parsed.is_local) == {"zone" not in kind}


def test_a_folder_is_its_files_in_order_of_name(tmp_path):
    (tmp_path / "day11").mkdir()
    saved(tmp_path / "day10.csv", "Y;spare;A\n4,5;;3\n")
    saved(tmp_path / "day9.csv", "a,spare,y\n1,,2.5\n")
    saved(tmp_path / "day10b.csv", "a,spare,y\n")
    saved(tmp_path / "day11" / "a.jsonl", '{"a": 5, "y": 6}')
    saved(tmp_path / "day12.csv", "a,spare,y\n7,,8.5\n")
    saved(tmp_path / "README.txt", "Read me")
    saved(tmp_path / ".day9.csv.swp", b"\0")
    got = read(tmp_path)
    assert (got.names, got.design.empty) == (["a", "y"], ("spare",))
    assert got.rows.tolist() == [[1, 2.5], [3, 4.5], [5, 6], [7, 8.5]]
    assert got.notices == [f"{tmp_path}: not read as data: README.txt"]

    saved(tmp_path / "day13.csv", "a,spare,y\n7,,8.5\n9,,off\n")
    with pytest.raises(InputError, match=r'day13\.csv, line 3: "off"'):
        read(tmp_path)
    saved(tmp_path / "day13.csv", "a,b\n1,2\n")
    with pytest.raises(InputError, match=r'day13\.csv has no column "y".* --average'):
        read(tmp_path, ColumnSelection("y", ("a",)))


def test_an_empty_folder(tmp_path):
    with pytest.raises(InputError, match="no files of data"):
        read(tmp_path)
