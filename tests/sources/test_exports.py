"""JSON as devices and web services write it, indexes without a name, and lines that a power cut has damaged."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from long_tables import assert_same_means, sensor_means
from numpy.testing import assert_array_equal
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats import json_document

NUMBERS = [[k + 0.25, 7 - k / 8] for k in range(30)]
ROWS = [{"a": a, "y": y} for a, y in NUMBERS]


@pytest.mark.parametrize("spelling", ["nan", "-nan", "NAN", "-nan(ind)", "NaN"])
def test_nan_in_any_case_is_a_missing_cell(tmp_path, spelling):
    text = f'{{"nan inf": 1, "y": 2}}\n{{"nan inf": {spelling}, "probe": [inf, -inf], "y": 3}}\n'
    got = read(saved(tmp_path / "plug.jsonl", text), ColumnSelection("y", ("nan inf",)))
    assert_array_equal(got.rows, [[1, 2], [np.nan, 3]])


@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize("selection", [ColumnSelection(), ColumnSelection("y")], ids=["no flag", "target"])
@pytest.mark.parametrize(
    "document",
    [ROWS, {"count": 30, "data": ROWS}, {"results": [{"series": ROWS}], "links": [{"rel": "self"}]}],
    ids=["list", "object", "nested"],
)
def test_a_document_with_one_list_of_rows(tmp_path, document, selection, indent):
    got = read(saved(tmp_path / "reply.json", json.dumps(document, indent=indent)), selection)
    assert (got.names, got.rows.tolist()) == (["a", "y"], NUMBERS)


@pytest.mark.parametrize("indent", [None, 2])
def test_a_single_message_is_one_row(tmp_path, indent):
    message = {"a": 1, "y": 2, "gateways": [{"rssi": -80}, {"rssi": -90}]}
    got = read(saved(tmp_path / "one.json", json.dumps(message, indent=indent)), ColumnSelection("y"))
    assert got.rows.tolist() == [[1, -80, -90, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"old": ROWS[:2], "new rows": ROWS}, indent=1), r"several lists.*jq -c '\.\[\"new rows\"\]\[\]'"),
        (json.dumps({"a": [1, 2], "y": [3]}, indent=1), "without a list of objects"),
        (json.dumps(ROWS, indent=1)[:-30], r"line 1\d\d: this is neither"),
        (json.dumps(ROWS[0], indent=1) * 2, r"jq -c \. "),
        (json.dumps([*ROWS[:5], {"a": 1, "y": "x"}]), 'row 6: "x" in y is not a number'),
        (json.dumps(ROWS * 40, indent=1), "a JSON document of more than"),
    ],
    ids=["two lists", "uneven columns", "cut", "indented objects", "bad cell", "large"],
)
def test_documents_that_are_refused(tmp_path, monkeypatch, text, message):
    monkeypatch.setattr(json_document, "LARGEST_DOCUMENT", 10_000)
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path / "reply.json", text))


@pytest.mark.parametrize(("name", "time"), [(None, "1"), (None, "__index_level_0__"), ("when", "when")])
def test_a_time_index_in_parquet(tmp_path, name, time):
    path = tmp_path / "frame.parquet"
    pd.DataFrame(ROWS, pd.date_range("2025-03-14", periods=30, name=name)).to_parquet(path)
    assert read(path).names == read(path, ColumnSelection(time=(time,))).names == ["a", "y"]


@pytest.mark.parametrize("in_folder", [False, True], ids=["file", "folder"])
@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("stamps", ["dates", "seconds"])
def test_an_unnamed_index_may_be_the_time(tmp_path, stamps, form, in_folder):
    seconds = 1741046400 + 200 * np.arange(30)
    dated = pd.DataFrame(ROWS, pd.to_datetime(seconds, unit="s"))
    frame = dated if stamps == "dates" else dated.set_axis(seconds)
    for k, part in enumerate([frame[:14], frame[14:]] if in_folder else [frame]):
        getattr(part, f"to_{form}")(tmp_path / f"{k}.{form}")
    found = sensor_means(tmp_path if in_folder else tmp_path / f"0.{form}", time=("1",))
    assert_same_means(found.frame, dated.resample("10min").mean())


@pytest.mark.parametrize("selection", [ColumnSelection("1"), ColumnSelection("y", ("1", "a"))])
def test_an_unnamed_index_is_kept_out_of_the_model(tmp_path, selection):
    with pytest.raises(InputError, match=r"column 1 has no name.*name it if it is data"):
        read(saved(tmp_path / "frame.csv", pd.DataFrame(ROWS).to_csv()), selection)


@pytest.mark.parametrize("template", ['"{n}","2025-03-{day}",{a},{y}', "{n},2025-03-{day} 10:00,{a},{y}"])
def test_row_names_before_a_column_called_date(tmp_path, template):
    lines = [template.format(n=57 + k, day=k + 1, **row) for k, row in enumerate(ROWS)]
    got = read(saved(tmp_path / "part.txt", "\n".join(['"date","a","y"', *lines])))
    assert (got.names, got.rows.tolist()) == (["a", "y"], NUMBERS)


# Each turns the lines of rows k and k + 1 into what a power cut leaves, and says how many of the two are lost.
DAMAGE = {
    "cut": (lambda line, after: line[:14] + "\n" + after, 1),
    "joined": (lambda line, after: line[:14] + after, 2),
    "zeros before a row": (lambda line, after: "\0" * 99 + line + after, 0),
    "zeros in a row": (lambda line, after: line[:14] + "\0" * 99 + "\n" + after, 1),
    "only zeros": (lambda _, after: "\0" * 99 + "\n" + after, 1),
}
TEMPLATES = {
    "plain.csv": ("day,a,y\n", "2025-03-14,{a},{y}\n"),
    "quoted.csv": ("day,a,y\n", '"2025-03-14","{a}","{y}"\n'),
    "units.csv": ("day,a,y\n", "2025-03-14,{a} W,{y} V\n"),
    "plug.jsonl": ("", '{{"a": {a}, "y": {y}}}\n'),
}


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("row", [0, 9, 1500])
def test_damaged_lines_are_refused_or_skipped(tmp_path, name, kind, row):
    (header, template), (damaged, lost) = TEMPLATES[name], DAMAGE[kind]
    values = [[k + 0.25, k / 8] for k in range(row + 20)]
    lines = [template.format(a=a, y=y) for a, y in values]
    lines[row : row + 2] = [damaged(*lines[row : row + 2])]
    path = saved(tmp_path / name, header + "".join(lines))
    if header or row:  # Zeros in a file's first line are taken for a binary file.
        with pytest.raises(InputError, match=rf"line {row + 1 + bool(header)}: .*pass --skip-damaged"):
            read(path)
    got = read(path, skip_damaged=True)
    assert got.rows.tolist() == values[:row] + values[row + lost :]
    assert [f"line {row + 1 + bool(header)}:" in notice for notice in got.notices] == [True]


def test_gzip_data_that_are_cut_short_give_their_whole_rows(tmp_path):
    values = np.random.default_rng(0).normal(size=(300, 2)).tolist()
    path = saved(tmp_path / "a.csv.gz", gzip.compress("".join(f"{a},{y}\n" for a, y in values).encode())[:3000])
    with pytest.raises(InputError, match="pass --skip-damaged"):
        read(path)
    rows = read(path, skip_damaged=True).rows.tolist()
    assert len(rows) > 100
    assert rows == values[: len(rows)]


def test_skipping_does_not_hide_a_misjudged_column(tmp_path):
    path = saved(tmp_path / "north.csv", "a,b,y\n" + "offline,1,2\n" * 3000 + "5,1,2\n")
    with pytest.raises(InputError, match="column a was left out"):
        read(path, skip_damaged=True)


@pytest.mark.parametrize("selection", [ColumnSelection(), ColumnSelection("y")], ids=["no flag", "target"])
def test_a_folders_side_files_are_passed_over_with_a_notice(tmp_path, selection):
    saved(tmp_path / "1.csv", "a,y\n1,2\n")
    saved(tmp_path / "2.log", "a,y\n3,4\n")
    saved(tmp_path / "fetch.txt.1", "Fetch report\nUnits asked for: 1\nMinutes: 60\nDone.\n")
    saved(tmp_path / "_common_metadata", b"PAR1\x15\0")
    saved(tmp_path / "about.json", json.dumps({"station": "north", "height": 12}, indent=1))
    got = read(tmp_path, selection)
    assert got.rows.tolist() == [[1, 2], [3, 4]]
    assert got.notices == [f"{tmp_path}: not read as data: _common_metadata, about.json, fetch.txt.1"]
    saved(tmp_path / "3.log", b"\0\1\2")
    with pytest.raises(InputError, match=r"3\.log"):
        read(tmp_path, selection)
