"""Files as people save them read like a clean one, or are refused with where, why and what to do."""

import bz2
import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tables import Style, read, saved

from distsparse.base.errors import InputError
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import open_reader
from distsparse.sources.formats.text.cells import MISSING_SPELLINGS

NAMES = ["température", "wind speed", "y"]
VALUES = np.random.default_rng(0).normal(size=(30, 3)) * [1, 1e4, 1e-6]
VALUES[[0, 7, 29], [0, 1, 2]] = np.nan
STYLES = [
    *({"delimiter": mark} for mark in ",;\t |"),
    *({"delimiter": mark, "decimal": ","} for mark in ",;\t "),
    *({"encoding": name} for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
    *({"line_end": end} for end in ("\r\n", "\r", "\r\r\n")),
    *({"above": text} for text in ("Roof mast", "2024", "2024,,", "# a\n% b, c\n\n// d", "site,12\nheight,40.5\n")),
    *({"missing": spelling.upper()} for spelling in MISSING_SPELLINGS),
    *({name: True} for name in ("quoted", "padded", "empty_rows", "index", "dates", "compressed")),
    *({"last_line_end": False}, {"empty_columns": 2}),
]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "north.csv"


def rows(template, count=30):
    """Lines in which {a}, {b} and {k} stand for the three columns of NUMBERS."""
    return "".join(template.format(a=k + 0.25, b=7 - k / 8, k=k) + "\n" for k in range(count))


BODY = rows("{a},{b},{k}")
NUMBERS = np.array([[k + 0.25, 7 - k / 8, k] for k in range(30)])


@pytest.mark.parametrize("style", STYLES, ids=ascii)
def test_each_style_reads_like_the_clean_file(file, style):
    got = read(Style(**style).write(file, NAMES, VALUES))
    assert (got.names, got.notices) == (NAMES, [])
    assert_array_equal(got.rows, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "# a b y\n" + rows("{a} {b} {k}"),
        '"a" "b" "y"\n' + "".join(f'"{k + 1}" {a} {b} {y}\n' for k, (a, b, y) in enumerate(NUMBERS)),
        "Unnamed: 0,a,b,y,Unnamed: 4\n" + rows("{k},{a},{b},{k},"),
        "sep=;\na;b;y\n" + rows("{a};{b};{k}"),
        "a,b,y\n" + rows('="{a}",\'{b},{k}').replace("-", "\u2212"),
        "note,a,b,y\n" + rows('"x;1;2;3;4;5",{a},{b},{k}'),
        "note,a,b,y\n" + rows('"two\nlines, ""quoted""",{a},{b},{k}'),
        '"note\n(free text)",a,b,y\n' + rows("x,{a},{b},{k}"),
        "a,,b,y\n" + rows("{a},,{b},{k}"),
        "a,b,y\n" + BODY.replace("5.25,", "\ufeffa,b,y\n5.25,", 1),
        "a,b,y\n" + BODY.replace("5.25,", "# restarted at 12\n5.25,", 1) + "\x1a",
        "a,b,y\n" + ",,\n" * 3000 + BODY,
    ],
    ids=[
        *("numpy", "R", "pandas twice", "excel sep", "kept as text", "marks in quotes", "lines in a cell"),
        *("lines in a name", "spacer column", "joined files", "comment and ctrl-z", "many empty rows"),
    ],
)
def test_what_other_programs_write(file, text):
    got = read(saved(file, text))
    assert (got.names, got.notices) == (["a", "b", "y"], [])
    assert_array_equal(got.rows, NUMBERS)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (
            "day,a,b,y\n" + rows("mon,{a},{b},{k}") + "Total,442.5,155.6,435\nMean,1,2,3\n,,,\n",
            "line 32: this is taken for the totals",
        ),
        ("a,b,y\n" + BODY + "Total:,155.6,435", "line 32: this is taken for the totals"),
        ("day,a,b,y\n#sun,1,2,3\n" + rows("mon,{a},{b},{k}"), "line 2: lines like this are taken for comments"),
        (",a,b,y\n" + rows("{b},{a},{b},{k}"), "the first column has no name"),
        ("Roof mast\n" + BODY, "taken for a title"),
    ],
    ids=["totals", "total among numbers", "row commented out", "odd index", "title without header"],
)
def test_numbers_are_left_out_only_with_a_notice(file, text, notice):
    got = read(saved(file, text))
    assert_array_equal(got.rows, NUMBERS)
    assert [notice in text for text in got.notices] == [True]


@pytest.mark.parametrize("labels", [["total"] * 30, ["min", "mean", "max"] * 10, [*["part"] * 28, "total", "part"]])
def test_rows_that_are_only_labelled_like_totals_are_kept(file, labels):
    body = "".join(f"{label},{line}\n" for label, line in zip(labels, BODY.splitlines(), strict=True))
    assert_array_equal(read(saved(file, "kind,a,b,y\n" + body)).rows, NUMBERS)


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_columns_without_a_header_are_numbered(file, delimiter):
    got = read(Style(delimiter, header=False).write(file, NAMES, VALUES))
    assert got.names == ["1", "2", "3"]
    assert_array_equal(got.rows, VALUES)


def test_a_title_is_no_header_where_the_last_cells_are_missing(file):
    assert_array_equal(read(saved(file, "Roof\n1,2\n3,\n4,\n")).rows, [[1, 2], [3, np.nan], [4, np.nan]])


def test_complex_cells(file):
    cells = ["1+2i", "(1-2j)", "1.5 - 2.5I", "-3j", "1e-3+2e+2j", "2-i", "4", "2+3*i"]
    got = read(saved(file, "a,y\n" + "".join(f"1,{cell}\n" for cell in cells)))
    assert got.rows[:, 1].tolist() == [1 + 2j, 1 - 2j, 1.5 - 2.5j, -3j, 0.001 + 200j, 2 - 1j, 4, 2 + 3j]


@pytest.mark.parametrize("cell", ["1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5"])
def test_thousands_that_leave_no_doubt(file, cell):
    assert read(saved(file, f"a;y\n1;{cell}\n")).rows.tolist() == [[1, 1234567.5]]


@pytest.mark.parametrize(
    ("text", "message", "flags", "first_row"),
    [
        (
            "a;y\n1,234;2,345\n",
            r'line 2: "1,234" in column a is ambiguous; pass --decimal ,',
            {"decimal": ","},
            [1.234, 2.345],
        ),
        ("a;y\n1,234;2,345\n", r"--decimal \. for thousands", {"decimal": "."}, [1234, 2345]),
        (
            "a;y\n" + rows("1.234;{k}", 1500) + "1,5;2\n",
            r'line 1502: "1,5" .* pass --decimal ,',
            {"decimal": ","},
            [1234, 0],
        ),
        ("a,b,y\nleft,right,both\n" + BODY, "line 1: either this or line 2 .* --header 1", {"header": 1}, NUMBERS[0]),
        ("5.5,5.25,y\n" + BODY, 'line 1: "y" .* pass --header 1', {"header": 1}, NUMBERS[0]),
        ("a:b:y\n" + rows("{a}:{b}:{k}"), "no numbers .* --delimiter", {"delimiter": ":"}, NUMBERS[0]),
        ("a,b,y\n#DIV/0!,1,2\n" + BODY, 'line 2: .* --missing "#DIV/0!"', {"missing": ("#DIV/0!",)}, [np.nan, 1, 2]),
        (
            "a,b,y\n1,inf,2\n" + BODY,
            'line 2: "inf" in column b is infinite.* --missing',
            {"missing": ("inf",)},
            [1, np.nan, 2],
        ),
    ],
    ids=[
        "commas",
        "thousands",
        "late commas",
        "two lines of names",
        "numbers as names",
        "colons",
        "spreadsheet error",
        "inf",
    ],
)
def test_the_flag_that_is_offered_settles_it(file, text, message, flags, first_row):
    with pytest.raises(InputError, match=rf"north\.csv.*{message}"):
        read(saved(file, text))
    assert_array_equal(read(file, **flags).rows[0], first_row)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,y\n" + BODY + "1,2\n", "line 32: this row has 2 cells, but the header on line 1 names 3"),
        ("a,b,y\n" + BODY + "1,5,2,3\n", "line 32: this row has 4 cells.* two lines joined.* --skip-damaged"),
        ("a,b,y\n" + BODY + '1,"2,3\n' + BODY, "line 32: a quote opens here and is never closed"),
        ("a,b,y\n" + BODY + "1,\0\0,3\n", "line 32: there are NUL bytes"),
        ("a,b,y\n" + BODY + "1,1e200,3\n", "line 32: .* too large"),
        ("a,b,y\n" + BODY + "1,1.7e308+1.7e308j,3\n", "line 32: .* too large"),
        ("a,b,y\n" + BODY + "1," + "9" * 200_000 + "#,3\n", r'line 32: "9{40}\.\.\." in column b is not a number'),
        ("id,b,y\n" + rows("#{k},{b},{k}"), "no numbers .* outside comments"),
        ("a,a,y\n" + BODY, 'columns 1 and 2 are both named "a"'),
        (gzip.compress(("a,b,y\n" + BODY).encode())[:-20], "gzip data are damaged"),
        (bz2.compress(BODY.encode()), "a bzip2 archive"),
        (b"PK\x03\x04 and so on", "a zip archive or a spreadsheet"),
        (("a,b,y\n" + BODY).encode("utf-16")[:-1], "cannot be decoded"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_damage_is_refused(file, content, message):
    with pytest.raises(InputError, match=rf"north\.csv.*{message}"):
        read(saved(file, content))


def test_other_code_pages_need_their_name(file):
    Style(encoding="cp1251").write(file, ["ветер", "дождь", "y"], VALUES)
    with pytest.raises(InputError, match=r"garbled.*--encoding"):
        read(file, ColumnSelection("ветер"))
    assert read(file, ColumnSelection("ветер"), encoding="cp1251").names == ["дождь", "y", "ветер"]


def test_one_column_with_decimal_commas(file):
    got = read(saved(file, "y\n0,5\n1,25\n"), ColumnSelection(target_lags=1), decimal=",")
    assert got.rows.tolist() == [[0.5], [1.25]]


@pytest.mark.parametrize("run", [1, 40, 3000])
@pytest.mark.parametrize("missing_row", ["NA,{b},{k}", ",{b},{k}", ",,", "NA,NA,NA"])
@pytest.mark.parametrize("header", [None, 1])
def test_an_early_run_of_missing_cells_keeps_the_column_and_the_rows(file, run, missing_row, header):
    got = read(saved(file, "day,a,b,y\n" + rows("mon," + missing_row, run) + rows("mon,{a},{b},{k}")), header=header)
    assert got.names == ["a", "b", "y"]
    assert np.isnan(got.rows[:run, 0]).all()
    assert_array_equal(got.rows[run:], NUMBERS)


@pytest.mark.parametrize("run", [1, 40, 3000])
def test_stray_words_never_drop_a_column(file, run):
    saved(file, "a,b,y\n" + rows("offline,{b},{k}", run) + BODY)
    with pytest.raises(InputError, match=r"north\.csv, line \d+: .*column a .*--missing"):
        read(file)
    assert_array_equal(read(file, missing=("offline",)).rows[run:], NUMBERS)


def test_a_number_among_labels_is_pointed_out(file):
    got = read(saved(file, "id,a,b,y\n" + rows("A{k},{a},{b},{k}", 3000) + "12,1,2,3\n"))
    assert got.design.left_out == ("id",)
    assert ["line 3002: column id was left out" in text for text in got.notices] == [True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,,y\n" + rows("{a},,{k}", 3000) + BODY, "line 3002: column 2 has no name and starts empty"),
        (rows("{a},{b},", 3000) + BODY, "line 3001: .* column 3 started empty"),
    ],
    ids=["under a header", "without one"],
)
def test_an_unnamed_column_that_fills_late_is_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(file, text))


def design_of(folder, texts, selection):
    sources = {}
    for name, text in texts.items():
        reader = open_reader(str(saved(folder / name, text)), TextFormat())
        sources[name] = reader.columns
        reader.close()
    return SourceColumns(sources).design(selection)


def test_words_in_one_source_do_not_drop_what_another_measures(tmp_path):
    texts = {"north": "a,b,y\n" + rows("off,{b},{k}"), "south": "B,Y,A\n" + BODY}
    assert design_of(tmp_path, texts, ColumnSelection()).inputs == ("a", "b")


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (ColumnSelection("tmep"), 'north has no column "tmep"; did you mean "temp"'),
        (ColumnSelection(ignore=("wnd",)), 'did you mean "wind"'),
        (ColumnSelection(), 'south has no column "wind".* --ignore wind'),
        (ColumnSelection(features=("y",)), "both the target and a feature"),
        (ColumnSelection(features=("temp", "TEMP")), 'names "temp" twice'),
        (ColumnSelection(ignore=("temp", "wind")), "no number column"),
    ],
)
def test_a_selection_of_columns_that_cannot_work(tmp_path, selection, message):
    with pytest.raises(InputError, match=message):
        design_of(tmp_path, {"north": "temp,wind,y\n" + BODY, "south": "temp,y\n1,2\n"}, selection)


def test_the_two_air_quality_files_agree_and_the_damaged_one_is_refused(measured):
    folder = measured / "air_quality"
    original, resaved = (read(folder / name, missing=("-200",)) for name in ("AirQualityUCI.csv", "excel_bom.csv"))
    assert original.design == resaved.design
    assert (original.design.left_out, original.rows.shape) == (("Date", "Time"), (9357, 13))
    assert original.rows[0].tolist() == [2.6, 1360, 150, 11.9, 1046, 166, 1056, 113, 1692, 1268, 13.6, 48.9, 0.7578]
    assert np.isfinite(original.rows).all(axis=1).sum() == 827
    assert_array_equal(original.rows, resaved.rows)
    with pytest.raises(InputError, match=r"broken_commas\.csv, line 2: .*decimal commas"):
        read(folder / "broken_commas.csv", missing=("-200",))
