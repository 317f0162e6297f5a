"""Headers as loggers and instruments write them. The files are made up, in the layouts of the real ones."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnSelection

VALUES = (np.random.default_rng(1).normal(size=(30, 3)) * [2, 1, 3] + [10, 8, 20]).round(3)
ABY = ["a", "b", "y"]


def rows(template, values=VALUES, first=0):
    """{a}, {b} and {y} stand for the values, {k} for a count from ``first``, and {t} for a time stamp."""
    return "".join(
        template.format(a=a, b=b, y=y, k=first + k, t=f"2025-03-04 10:{k % 60:02}:00") + "\n"
        for k, (a, b, y) in enumerate(values)
    )


TOA5 = '"TOA5","shed","CR300","1","os","CPU:x","1","Minute"\n'
TOA5_HEAD = TOA5 + '"TIMESTAMP","a","b","y"\n"TS","","m/s","kPa"\n"","Avg","Avg","Smp"\n'
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t3\t\t\t\n"
    "Samples\t30\t30\t30\t\nDate\t2025/03/04\t2025/03/04\t2025/03/04\t\nY_Unit_Label\tVolts\tAmps\tWatts\t\n"
    "X_Dimension\tTime\tTime\tTime\t\nX0\t0.0\t0.0\t0.0\t\nDelta_X\t0.5\t0.5\t0.5\t\n***End_of_Header***\t\t\t\t\n"
    "X_Value\ta\tb\ty\tComment\n"
)
# The text, and the names of the last three columns that are read.
FILES = {
    "TOA5": (TOA5_HEAD + rows('"{t}",{a},{b},{y}'), ABY),
    "TOA5 as wide as its first line": (
        TOA5 + '"TIMESTAMP","RECORD","BattV","PTemp","RH","a","b","y"\n"TS","RN","Volts","Deg C","%","mV","m/s","kPa"\n'
        '"","","Min","Smp","Max","Avg","Std","Tot"\n' + rows('"{t}",{k},12.5,20,50,{a},{b},{y}'),
        ABY,
    ),
    "TOA5 with unknown units": (
        TOA5 + '"TIMESTAMP","a","b","y"\n"TS","arb","counts","NTU"\n"","Avg","Avg","Smp"\n' + rows('"{t}",{a},{b},{y}'),
        ABY,
    ),
    "TOA5 twice": (
        TOA5_HEAD + rows('"{t}",{a},{b},{y}', VALUES[:20]) + TOA5_HEAD + rows('"{t}",{a},{b},{y}', VALUES[20:]),
        ABY,
    ),
    "NDBC": (
        "#YY  MM DD hh mm WSPD WVHT  PRES\n#yr  mo dy hr mn  m/s    m   hPa\n" + rows("2025 03 04 10 {k} {a} {b} {y}"),
        ["WSPD", "WVHT", "PRES"],
    ),
    "EddyPro": (
        "file_info,,,corrected_fluxes,,\nfilename,date,time,Tau,H,LE\n,[yyyy-mm-dd],[HH:MM],[kg+1m-1s-2],[W+1m-2],[W+1m-2]\n"
        + rows("2025-03-04T{k}.ghg,2025-03-04,10:30,{a},{b},{y}"),
        ["Tau", "H", "LE"],
    ),
    "units": ("a,b,y\nm,m/s,kg\n" + rows("{a},{b},{y}"), ABY),
    "units with a one and a dash": ("time,a,b,y\nUTC,1,-,degC\n" + rows("{t},{a},{b},{y}"), ABY),
    "dashes for units": ("time,a,b,y\n,-,-,-\n" + rows("{t},{a},{b},{y}"), ABY),
    "units in brackets, then a blank line": (
        "Time,Channel A,Channel B\n(ms),(V),(mV)\n\n" + rows("{a},{b},{y}"),
        ["Time", "Channel A", "Channel B"],
    ),
    "numbered channels over units": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{a},{b},{y}"), ["x-axis", "1", "2"]),
    "settings beside the names": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6.0e-03,1.0e-05\n" + rows("{a},{b},{y},"),
        ["X", "CH1", "CH2"],
    ),
    "settings for each channel": (
        "Model,MSO2024\nFirmware Version,1.25\n\nPoint Format,Y,\nHorizontal Units,S,\nRecord Length,30,\n"
        "Probe Attenuation,10,10\nVertical Units,V,A\nVertical Offset,0,0\nLabel,,\nTIME,CH1,CH2\n"
        + rows("{a},{b},{y}"),
        ["TIME", "CH1", "CH2"],
    ),
    "settings that look like rows": ("Logger,K2\nGain,1,1,1\ntime,a,b,y\n" + rows("{t},{a},{b},{y}"), None),
    "settings over numbers as names": (
        "Model,X1\nFlow,0.3\nWeight,Number\nDate,20.5,30.5,40.5\n" + rows("03/04/25,{a},{b},{y}"),
        ["20.5", "30.5", "40.5"],
    ),
    "prose in comments": ("# measured on Monday\n# a b y\n" + rows("{a} {b} {y}"), ABY),
    "a comment over a header": ("# left,right,both\na,b,y\n" + rows("{a},{b},{y}"), ABY),
    "depths beside a stamp": ("time,10,50,100\n" + rows("{t},{a},{b},{y}"), ["10", "50", "100"]),
    "depths out of order": ("time,50,10,9\n" + rows("{t},{a},{b},{y}"), ["50", "10", "9"]),
    "wavelengths and a name": ("400,410,y\n" + rows("{a},{b},{y}"), ["400", "410", "y"]),
    "LabVIEW": (LABVIEW + rows("\t{a}\t{b}\t{y}"), ABY),
    "R from 140": ('"a","b","y"\n' + rows('"{k}",{a},{b},{y}', first=140), ABY),
    "R with spaces": ('"a" "b" "y"\n' + rows('"{k}" {a} {b} {y}', first=140), ABY),
    "R with names": ('"a";"b";"y"\n' + rows('"car {k}";{a};{b};{y}'), ABY),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "north.csv"


@pytest.mark.parametrize("line_end", ["\n", "\r\n"], ids=["LF", "CRLF"])
@pytest.mark.parametrize(("text", "names"), FILES.values(), ids=FILES)
def test_the_names_are_found_without_a_flag(file, text, names, line_end):
    got = read(saved(file, text.replace("\n", line_end)))
    assert (got.names[-3:], got.notices) == (names or ABY, [])
    assert_array_equal(got.rows[:, -3:], VALUES)


@pytest.mark.parametrize(("text", "names"), FILES.values(), ids=FILES)
def test_naming_the_header_or_the_target_gives_the_same(file, text, names):
    names = names or ABY
    line = next(
        k
        for k, line in enumerate(text.splitlines(), 1)
        if all(name in line.split('"') + line.split() + line.split(",") for name in names)
    )
    for got in (read(saved(file, text), header=line), read(file, ColumnSelection(names[-1]))):
        assert got.names[-3:] == names
        assert_array_equal(got.rows[:, -3:], VALUES)


def test_a_name_that_the_user_gives_decides(file):
    saved(file, "a,b,y\nleft,right,both\n" + rows("{a},{b},{y}"))
    assert read(file, ColumnSelection("y")).names == ABY
    assert read(file, ColumnSelection("both")).names == ["left", "right", "both"]
    assert_array_equal(read(saved(file, "10,9,20\n" + rows("{a},{b},{y}")), ColumnSelection("20")).rows, VALUES)


def test_a_position_is_not_taken_for_a_name(file):
    assert len(read(saved(file, "1,5,3\n" + rows("{a},{b},{y}")), ColumnSelection("3")).rows) == 31


@pytest.mark.parametrize(
    ("text", "notice", "extra_rows"),
    [
        ("400,410,420\n" + rows("{a},{b},{y}"), "if its numbers name the columns, start over with --header 1", 1),
        (
            "site,10,50,100\n" + rows("north,{a},{b},{y}"),
            "if its numbers name the columns, start over with --header 1",
            1,
        ),
        ("time,a,b,y\nheight,2,10,50\n" + rows("{t},{a},{b},{y}"), "line 2 has no time stamp", 0),
        (
            "Device,PZEM-004T,Kitchen\nV,A,W\n" + rows("{a},{b},{y}"),
            "if it names the columns, start over with --header 2",
            0,
        ),
        ("unsynced,10.5,8.5,20.5\n" + rows("{t},{a},{b},{y}"), "line 1 is taken for a row", 1),
        ("a,b,y\n" + rows("{k},{a},{b},{y}", first=140), "the first column has no name", 0),
        (
            "33,1001\nA. N. Author\nSome Institute\n1,1,1\nno remarks\na,b,y\n" + rows("{a},{b},{y}"),
            "line 4 is left",
            0,
        ),
    ],
    ids=[
        "only numbers",
        "numbers beside a label",
        "heights below the names",
        "symbols as names",
        "no time yet",
        "unquoted row names",
        "scale factors",
    ],
)
def test_a_guess_is_told(file, text, notice, extra_rows):
    got = read(saved(file, text))
    assert [notice in text for text in got.notices] == [True]
    assert_array_equal(got.rows[extra_rows:], VALUES)


def test_a_first_row_of_gaps_is_not_taken_for_units(file):
    saved(file, "time,a,b,y\n2025-03-04 09:59:00,off,off,off\n" + rows("{t},{a},{b},{y}"))
    with pytest.raises(InputError, match=r'line 2: "off" in column a .* --missing "off"'):
        read(file)
    assert len(read(file, missing=("off",)).rows) == 31


def test_a_header_that_is_too_wide_is_refused_until_its_last_columns_are_named(file):
    saved(file, "a,b,y,Coupler,Stopped\n" + rows("{a},{b},{y}"))
    with pytest.raises(InputError, match=r"line 2: this row has 3 cells.* --ignore Coupler,Stopped"):
        read(file)
    assert_array_equal(read(file, ColumnSelection(ignore=("Coupler", "Stopped"))).rows, VALUES)


def test_a_row_may_leave_off_only_the_remark(file):
    saved(file, LABVIEW + rows("\t{a}\t{b}\t{y}").replace("\n", "\tfirst try\n", 1))
    assert_array_equal(read(file, ColumnSelection("y")).rows, VALUES)
    with pytest.raises(InputError, match="line 32: this row has 2 cells"):
        read(saved(file, "a,b,y,Comment\n" + rows("{a},{b},{y}") + "1,2\n"))


def test_decimal_commas_are_not_taken_for_row_names(file):
    with pytest.raises(InputError, match="decimal commas"):
        read(saved(file, "n,y\n" + "".join(f"{140 + k},2,{k}\n" for k in range(30))))


@pytest.mark.parametrize(
    ("features", "expected"),
    [
        (("Temp", "C"), ["Temp, C"]),
        (("Temp", "C", "light", "LUX"), ["Temp, C", "Light,lux"]),
        (("Temp, C", "p"), ["Temp, C", "p"]),
        (("p", "q"), ["p", "q"]),
    ],
)
def test_a_name_with_a_comma_needs_no_quotes(file, features, expected):
    saved(file, '"Temp, C","Light,lux",p,q,"p,q",y\n' + rows("{a},{b},{a},{b},{a},{y}"))
    assert read(file, ColumnSelection("y", features)).names[:-1] == expected
    assert not {*expected} & {*read(file, ColumnSelection("y", ignore=features)).names}


@pytest.mark.parametrize(("version", "kind"), [("5", "a MATLAB file"), ("4", "a binary file")])
def test_a_matlab_file_is_not_called_damaged(tmp_path, version, kind):
    scipy.io.savemat(tmp_path / "rig.mat", {"table": VALUES}, format=version)
    with pytest.raises(InputError, match=f"this is {kind}") as refusal:
        read(tmp_path / "rig.mat")
    assert "damaged" not in str(refusal.value)


def test_a_row_of_totals_does_not_hide_that_a_column_has_stamps(file):
    got = read(saved(file, "time,10,50,100\n" + rows("{t},{a},{b},{y}") + "Total,1,2,3\n"))
    assert got.names == ["10", "50", "100"]
    assert_array_equal(got.rows, VALUES)


def test_row_names_where_the_last_cell_is_sometimes_empty(file):
    got = read(saved(file, '"a","b","y"\n"139",1,2,\n' + rows('"{k}",{a},{b},{y}', first=140)))
    assert_array_equal(got.rows, [[1, 2, np.nan], *VALUES])


def test_rows_from_before_the_clock_was_set_are_rows(file):
    got = read(
        saved(file, "time,a,b,y\n" + rows("no fix,{a},{b},{y}", VALUES[:5]) + rows("{t},{a},{b},{y}", VALUES[5:]))
    )
    assert got.notices == []
    assert_array_equal(got.rows, VALUES)


def test_sizes_above_counts_are_pointed_out(file):
    counts = np.random.default_rng(0).poisson([900, 30, 2], (50, 3))
    assert "with --header 1" in read(saved(file, "0.3,1.0,2.5\n" + rows("{a},{b},{y}", counts))).notices[0]


def test_unquoted_row_names_between_spaces_need_a_name_or_the_line(file):
    saved(file, "a b y\n" + rows("{k} {a} {b} {y}", first=140))
    for got in (read(file, ColumnSelection("y")), read(file, header=1)):
        assert_array_equal(got.rows, VALUES)
