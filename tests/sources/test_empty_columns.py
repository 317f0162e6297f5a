"""Columns that hold nothing, and gap codes for one column."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tables import read, saved

from distsparse.base.errors import InputError
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import Column, ColumnSelection, Content

VALUES = np.random.default_rng(2).normal(size=(4000, 2)).round(3)


def table(third, last=None):
    """The columns a, spare and y. ``third`` fills spare, but for ``last`` in its last row."""
    cells = [third] * (len(VALUES) - 1) + [third if last is None else last]
    return "a,spare,y\n" + "".join(f"{a},{cell},{y}\n" for (a, y), cell in zip(VALUES, cells, strict=True))


@pytest.fixture
def file(tmp_path):
    return tmp_path / "north.csv"


@pytest.mark.parametrize("selection", [ColumnSelection(), ColumnSelection("y", ("a", "spare"))], ids=["all", "named"])
@pytest.mark.parametrize(
    ("cell", "missing"),
    [("", ()), ("NA", ()), ("-9999.0", ("-9999",)), ("99.0", ("spare=99",)), ("off", ("SPARE=Off",))],
)
def test_a_column_that_is_empty_throughout_is_left_out(file, cell, missing, selection):
    got = read(saved(file, table(cell)), selection, missing=missing)
    assert (got.names, got.design.empty) == (["a", "y"], ("spare",))
    assert_array_equal(got.rows, VALUES)


@pytest.mark.parametrize("last", ["7", '" 7"', "1+2j"])
def test_one_number_at_the_very_end_keeps_it(file, last):
    got = read(saved(file, table("", last)))
    assert got.names == ["a", "spare", "y"]
    assert np.isfinite(got.rows[:, 1]).sum() == 1


def test_late_words_make_it_text(file):
    got = read(saved(file, table("", "battery low")))
    assert got.design.left_out == ("spare",)
    assert_array_equal(got.rows, VALUES)


def test_a_fault_further_down_is_still_reported_at_its_line(file):
    with pytest.raises(InputError, match="line 4002: a quote opens"):
        read(saved(file, table("") + '1,"2\n'))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arrays_too(tmp_path, dtype):
    values = np.column_stack([VALUES[:, 0], np.full(4000, 99.9), np.full(4000, np.nan), VALUES[:, 1]]).astype(dtype)
    values[-1, 2] = 99.9
    np.save(tmp_path / "a.npy", values)
    got = read(tmp_path / "a.npy", missing=("2=99.9",))
    assert (got.names, got.design.empty) == (["1", "3", "4"], ("2",))
    assert_array_equal(got.rows, values[:, [0, 2, 3]])


def test_the_default_target_is_the_last_column_that_holds_something(file):
    saved(file, "a,y,status\n1,2,\n3,5,\n")
    assert read(file).names == ["a", "y"]
    with pytest.raises(InputError, match='the target, "status", is empty in every row'):
        read(file, ColumnSelection("status"))


@pytest.mark.parametrize(
    ("other", "inputs"), [(Content.EMPTY, ("a",)), (Content.UNSEEN, ("a",)), (Content.NUMBERS, ("a", "spare"))]
)
def test_it_stays_if_another_source_measures_it(other, inputs):
    a, y = Column("a", Content.NUMBERS), Column("y", Content.NUMBERS)
    sources = SourceColumns({"north": [a, Column("spare", Content.EMPTY), y], "south": [a, Column("spare", other), y]})
    assert sources.design(ColumnSelection()).inputs == inputs


def test_a_code_for_one_column_leaves_the_others_alone(file):
    saved(file, "dir,T=2m,y\n99,1,2\n80,99.0,3\n99,err,99\n70,5,x=1\n")
    got = read(file, missing=("t=2m=99", "T=2m=err", "x=1"))
    assert_array_equal(got.rows, [[99, 1, 2], [80, np.nan, 3], [99, np.nan, 99], [70, 5, np.nan]])
    with pytest.raises(InputError, match='"err" in column T=2m is not a number'):
        read(file, missing=("dir=err", "x=1"))


@pytest.mark.parametrize(
    ("ignore", "target", "warns"), [(("NOTE",), "b", False), (("note", "b"), "y", False), (("B",), "b", True)]
)
def test_the_last_column_in_ignore(ignore, target, warns):
    columns = [Column(name, Content.NUMBERS) for name in "ayb"]
    columns += [Column("note", Content.TEXT)] * ("note" in map(str.lower, ignore))
    choice, selection = SourceColumns({"north": columns}), ColumnSelection(ignore=ignore)
    design = choice.design(selection)
    assert (design.target, bool(choice.ignored_target(selection, design))) == (target, warns)
    assert choice.ignored_target(ColumnSelection(target, ignore=ignore), design) == []
