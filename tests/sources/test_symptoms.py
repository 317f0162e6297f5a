"""A live source's columns are judged by their recent readings, and sound instruments show no symptom."""

import numpy as np
import pytest
from tables import read

from distsparse.base.errors import InputError
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import Range
from distsparse.sources.ranges import Ranges
from distsparse.sources.symptoms import ColumnWatch

RANDOM = np.random.default_rng(0)
STEPS = np.arange(6000)
SOUND = {
    "constant": np.full(6000, 12.0),
    "coarse": (15 + 5 * np.sin(STEPS / 230)).round(1),
    "solar": np.maximum(np.sin(STEPS / 230), 0) * RANDOM.uniform(500, 900, 6000),
    "rated": np.minimum(1500 + 900 * np.sin(STEPS / 230) + RANDOM.normal(0, 20, 6000), 2000),
    "rain": (RANDOM.lognormal(-0.5, 1.3, 6000) * (RANDOM.random(6000) < 0.02)).round(1),
    "held": RANDOM.normal(20, 2, 100).repeat(60),
    "rare": np.where(STEPS % 100 == 0, RANDOM.normal(20, 2, 6000), np.nan),
    "gappy": np.where(RANDOM.random(6000) < 0.5, RANDOM.normal(20, 2, 6000), np.nan),
    "wild": np.where(STEPS == 3000, 9.9e37, RANDOM.normal(20, 2, 6000)),
}


def history(values, names=("a", "b"), chunk=10):
    """Return each new list of symptoms. A row's time is its number."""
    watch, seen = ColumnWatch(names), [[]]
    for start in range(0, len(values), chunk):
        watch.add(values[start : start + chunk], np.arange(len(values))[start : start + chunk])
        if (symptoms := watch.symptoms()) != seen[-1]:
            seen.append(symptoms)
    return seen[1:]


def test_sound_instruments_show_no_symptom():
    assert history(np.column_stack(list(SOUND.values())), list(SOUND)) == []


def test_no_measured_column_is_called_stuck(measured):
    got = read(min((measured / "beijing").glob("*.csv")), ColumnSelection("PM2.5", ignore=("year", "month", "day")))
    assert [one for found in history(got.rows, got.names, 50) for one in found if one.kind == "stuck"] == []


@pytest.mark.parametrize(("kind", "value"), [("missing", np.nan), ("stuck", 20.5)])
def test_a_fault_is_found_each_time_and_ends_with_the_next_good_row(kind, value):
    values = np.random.default_rng(1).normal(20, 2, (6000, 2))
    values[3044:3250, 1] = values[5000:5060, 1] = value
    found = [[(one.kind, one.columns, one.since) for one in symptoms] for symptoms in history(values)]
    assert found == [[(kind, ("b",), 3044)], [], [(kind, ("b",), 5000)], []]


def test_a_row_that_repeats_is_stuck_even_at_the_end_of_a_range():
    values = np.random.default_rng(1).normal(20, 2, (400, 2))
    values[300:] = values[:300].min(axis=0)
    assert [one.columns for one in history(values)[-1] if one.kind == "stuck"] == [("a", "b")]


@pytest.mark.parametrize(("factor", "offset"), [(3.6, 0), (1e-3, 0), (1.8, 32), (1, 273.15)])
def test_other_units_are_found_even_after_a_wild_reading(factor, offset):
    values = np.random.default_rng(1).normal(15, 3, (2000, 2))
    values[400, 0], values[1010:1500, 0] = 1e9, factor * values[1010:1500, 0] + offset
    *during, after = history(values)
    assert after == []
    assert {(one.kind, one.columns) for symptoms in during for one in symptoms} == {("rescaled", ("a",))}
    assert 950 < during[0][0].since <= 1010
    assert during[0][0].value == pytest.approx(factor + offset / 15, rel=0.15)


def test_a_range_includes_its_bounds_and_a_cell_must_be_in_all():
    values = np.array([[-1, 9], [0, 9], [5, -1e60], [5.5, np.nan]])
    got = Ranges(["Wind =0:", "wind=:5", "a=b:c=-1e3:"], ["wind", "a=b:c"]).applied(values)
    np.testing.assert_array_equal(got, [[np.nan, 9], [0, 9], [5, np.nan], [np.nan, np.nan]])
    assert values[0, 0] == -1


@pytest.mark.parametrize("text", ["wind", "wind=5", "=0:1", "wind=0:1:2", "wind=0,5:1", "wind=nan:", "wind=2:1"])
def test_a_bad_range_is_refused(text):
    with pytest.raises(InputError, match="--range"):
        Range.parse(text)
