"""From a source's rows to instants: lags, skipped rows, arrays, live pipes and limits."""

import os
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from processes import wait_for
from tables import Style, lagged_by_hand, read, saved

from distsparse.base.errors import InputError
from distsparse.sources import batcher as batcher_module
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats import arrays
from distsparse.sources.formats.options import LONGEST_LAG, LONGEST_LINE, MOST_COLUMNS, TextFormat
from distsparse.sources.formats.text import lines, plain
from distsparse.sources.formats.text import reader as text


@pytest.fixture
def batcher_of():
    supplies = []

    def open_feed(path, choice, rows_per_instant=1):
        supplies.append(source := open_source([str(path)], TextFormat(), ColumnSelection(), print))
        design = SourceColumns({"source": source.columns(60)}).design(choice)
        source.start(design)
        return RowBatcher(source, design, rows_per_instant, wait=0)

    yield open_feed
    for source in supplies:
        source.close()


def instants_of(batcher, most):
    while count := batcher.offer(most):
        batch = batcher.peek(count)
        for start, end in zip(batch.bounds, batch.bounds[1:], strict=False):
            yield np.column_stack([batch.features[start:end], batch.targets[start:end]])
        batcher.advance(count)


@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
@pytest.mark.parametrize(("lags", "target_lags"), [(None, 0), ((0, 3), 0), ((2, 2), 5), (None, 1), ((9, 14), 2)])
@pytest.mark.parametrize(("rows_per_instant", "most"), [(1, 1), (1, 50), (7, 3)])
def test_lags_hold_across_missing_cells_and_chunks(
    tmp_path, monkeypatch, batcher_of, name, lags, target_lags, rows_per_instant, most
):
    monkeypatch.setattr(text, "CHUNK_CELLS", 10)
    monkeypatch.setattr(arrays, "CHUNK_CELLS", 10)
    random = np.random.default_rng(0)
    values = np.where(random.random((200, 3)) < 0.02, np.nan, random.normal(size=(200, 3)))
    np.save(tmp_path / "a.npy", values)
    Style().write(tmp_path / "a.csv", "uvy", values)
    batcher = batcher_of(tmp_path / name, ColumnSelection(lags=lags, target_lags=target_lags), rows_per_instant)
    table = lagged_by_hand(values, lags, target_lags)
    places = [table[k : k + rows_per_instant] for k in range(0, 200, rows_per_instant)]
    for got, rows in zip(instants_of(batcher, most), places, strict=True):
        assert_array_equal(got, rows[np.isfinite(rows).all(axis=1)])
    usable = np.isfinite(table).all(axis=1).sum()
    assert (batcher.position.rows, batcher.position.skipped) == (usable, 200 - usable)
    assert 100 < usable < 200


def test_lagged_columns_are_named_by_their_lag(tmp_path):
    design = read(saved(tmp_path / "a.csv", "u,v,y\n1,2,3\n"), ColumnSelection(lags=(0, 1), target_lags=2)).design
    assert design.features == ["u[0]", "u[-1]", "v[0]", "v[-1]", "y[-1]", "y[-2]"]


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<i2", "u1", "<c8"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_of_any_number_type(tmp_path, dtype, order):
    np.save(tmp_path / "a.npy", np.array([[1, 2, 3], [4, 99, 6]], dtype, order=order))
    got = read(tmp_path / "a.npy", missing=("99",))
    assert got.names == ["1", "2", "3"]
    assert_array_equal(got.rows, [[1, 2, 3], [4, np.nan, 6]])


def test_a_structured_array_has_names(tmp_path):
    np.save(tmp_path / "a.npy", np.array([("roof", 1, 2.5)], [("site", "U4"), ("u", "i4"), ("y", "f8")]))
    got = read(tmp_path / "a.npy")
    assert (got.names, got.design.left_out, got.rows.tolist()) == (["u", "y"], ("site",), [[1, 2.5]])


@pytest.mark.parametrize(
    ("array", "cut", "message"),
    [
        (np.zeros((2, 2, 2)), 0, "not rows of numbers"),
        (np.zeros((2, 2), "V8"), 0, "not rows of numbers"),
        (np.array([["1", "2"]]), 0, "not rows of numbers"),
        (np.array([[1, None]]), 0, "not an array of numbers"),
        (np.zeros((9, 2)), 8, "damaged"),
        (np.array([[1, 2], [np.inf, 3]]), 0, "row 2: inf in column 1 is infinite"),
        (np.zeros((1, MOST_COLUMNS + 1), "u1"), 0, "100,001 columns, and the limit is 100,000"),
    ],
)
def test_arrays_that_are_refused(tmp_path, array, cut, message):
    np.save(path := tmp_path / "a.npy", array)
    os.truncate(path, path.stat().st_size - cut)
    with pytest.raises(InputError, match=rf"a\.npy.*{message}"):
        read(path)


@pytest.mark.parametrize(
    ("start", "row"),
    [
        (["u,y\n"], "{},2\n"),
        (["Station 12\n", "u;y\r"], "{};2,0\r"),
        ([], "{} 2\n"),
        (["# started\n", "\n", "at,u,y\n"], "noon,{},2\n"),
    ],
)
def test_a_pipe_gives_each_row_before_the_next_is_written(monkeypatch, batcher_of, start, row):
    monkeypatch.setattr(lines, "_READ_SIZE", 1)  # so that no line comes with the one before
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb"), os.fdopen(writing, "wb", buffering=0) as pipe:
        pipe.write("".join([*start, row.format(0)]).encode())
        batcher = batcher_of(f"/dev/fd/{reading}", ColumnSelection())
        for k in range(3):
            wait_for(lambda: batcher.offer(5))
            assert [instant.tolist() for instant in instants_of(batcher, 5)] == [[[k, 2]]]
            assert not batcher.ended
            pipe.write(row.format(k + 1).encode())


def test_the_limit_on_columns(tmp_path):
    assert read(saved(tmp_path / "a.csv", ("1," * (MOST_COLUMNS - 1) + "2\n") * 2)).rows.shape == (2, MOST_COLUMNS)
    with pytest.raises(InputError, match="has 100,001 columns, and the limit is 100,000"):
        read(saved(tmp_path / "a.csv", ("1," * MOST_COLUMNS + "2\n") * 2))


def test_the_limit_on_a_line(tmp_path):
    start = "u,y\n" + "1,2\n" * 2000
    assert len(read(saved(tmp_path / "a.csv", start + "1,2".rjust(LONGEST_LINE) + "\n")).rows) == 2001
    with pytest.raises(InputError, match="line 2002: the line is longer than the limit of 16 MiB"):
        read(saved(tmp_path / "a.csv", start + "1,2".rjust(LONGEST_LINE + 1) + "\n"))


def test_the_limits_on_lags(tmp_path):
    path = saved(tmp_path / "a.csv", "u,v,y\n1,2,3\n")
    assert read(path, ColumnSelection(lags=(LONGEST_LAG, LONGEST_LAG))).design.features == ["u[-100000]", "v[-100000]"]
    for choice in ({"lags": (0, LONGEST_LAG + 1)}, {"lags": (3, 2)}, {"target_lags": LONGEST_LAG + 1}):
        with pytest.raises(InputError, match="100,000"):
            ColumnSelection(**choice)
    with pytest.raises(InputError, match="120,000 columns, and the limit is 100,000"):
        read(path, ColumnSelection(lags=(1, 60_000)))


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.npy"])
def test_ten_times_the_rows_are_ten_times_the_work_and_no_more_memory(tmp_path, monkeypatch, batcher_of, name):
    """Work is counted, not timed: bytes scanned, cells read slowly, and cells lagged."""
    values, work = np.random.default_rng(0).normal(size=(1000, 10)), [0]

    def counting(function, size):
        def counted(*arguments):
            result = function(*arguments)
            work[0] += size(arguments, result)
            return result

        return counted

    monkeypatch.setattr(batcher_module, "lagged", counting(batcher_module.lagged, lambda given, _: given[0].size))
    monkeypatch.setattr(text, "split", counting(text.split, lambda _, cells: 100 * len(cells)))
    compiled = plain.compiled

    def counted_scan(buffer, cursor, *rest):
        start = int(cursor[0])
        rows = compiled(plain.scanner.scan, (buffer, cursor, *rest))(buffer, cursor, *rest)
        work[0] += int(cursor[0]) - start
        return rows

    monkeypatch.setattr(plain, "compiled", lambda *_: counted_scan)

    def cost(repeats):
        path = tmp_path / name
        if name == "a.npy":
            np.save(path, np.tile(values, (repeats, 1)))
        else:
            saved(
                path, Style(header=False, compressed=name.endswith("gz")).write(path, (), values).read_bytes() * repeats
            )
        work[0] = 0
        batcher = batcher_of(path, ColumnSelection(lags=(0, 3)), 100)
        tracemalloc.start()
        try:
            assert sum(map(len, instants_of(batcher, 10))) == 1000 * repeats - 3
            return work[0], tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    cost(1)  # loads the scanner
    (work_before, memory_before), (work_after, memory_after) = cost(25), cost(250)
    assert work_after == pytest.approx(10 * work_before, rel=0.02)
    assert memory_after < 1.1 * memory_before
