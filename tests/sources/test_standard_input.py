"""Standard input that is redirected from a file is a file: each opening gives the same rows."""

import contextlib
import gzip
import os
from pathlib import Path

import numpy as np
import pytest
from cluster import Cluster
from numpy.testing import assert_array_equal
from tables import read, saved

from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import open_reader
from distsparse.sources.topology_file import read_graph

ROWS = np.arange(100_000.0, 300_000.0).reshape(-1, 2)  # several reads long, in lines of one length
TEXT = b"a,y\n" + b"".join(b"%d,%d\n" % (a, y) for a, y in ROWS)
# What a shell has read before it starts the command. Read as part of the source, it would change the result.
CONSUMED = b"7,7\n"


@contextlib.contextmanager
def opened_after(path, consumed, content):
    """A file of ``consumed + content``, whose offset stands between the two."""
    with saved(path, consumed + content).open("rb", buffering=0) as file:
        file.seek(len(consumed))
        yield file


@contextlib.contextmanager
def as_standard_input(file):
    original = os.dup(0)
    os.dup2(file.fileno(), 0)
    try:
        yield
    finally:
        os.dup2(original, 0)
        os.close(original)


@pytest.fixture
def shared_offsets(monkeypatch):
    """As on macOS, where opening /dev/fd/N duplicates the descriptor. Linux opens the file anew."""
    open_path = Path.open

    def open_by_duplicating(path, *arguments, **options):
        if path == Path("/dev/stdin"):
            return os.fdopen(os.dup(0), *arguments, **options)
        if path.parent == Path("/dev/fd"):
            return os.fdopen(os.dup(int(path.name)), *arguments, **options)
        return open_path(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_by_duplicating)


@pytest.mark.parametrize("consumed", [b"", CONSUMED], ids=["whole", "after a title"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("name", ["-", "/dev/stdin", "/dev/fd/{}"])
def test_each_opening_starts_where_the_first_did(tmp_path, shared_offsets, name, pack, consumed):
    with opened_after(tmp_path / "a", consumed, pack(TEXT)) as file, as_standard_input(file):
        source = name.format(file.fileno())
        open_reader(source, TextFormat()).close()  # abandoned after its first lines
        for _ in range(2):
            got = read(source)
            assert got.names == ["a", "y"]
            assert_array_equal(got.rows, ROWS)


def test_dev_stdin_as_this_system_opens_it(tmp_path):
    with opened_after(tmp_path / "a", b"", TEXT) as file, as_standard_input(file):
        for _ in range(2):
            assert_array_equal(read("/dev/stdin").rows, ROWS)


def test_two_readers_at_once_do_not_take_each_others_rows(tmp_path):
    with (
        opened_after(tmp_path / "a", CONSUMED, TEXT) as file,
        as_standard_input(file),
        contextlib.closing(open_reader("-", TextFormat())) as first,
    ):
        assert_array_equal(read("-").rows, ROWS)
        assert_array_equal(np.concatenate([chunk.values for chunk in first.chunks([0, 1])]), ROWS)


def test_progress_does_not_count_what_the_shell_consumed(tmp_path):
    with (
        opened_after(tmp_path / "a", CONSUMED * len(TEXT), TEXT) as file,
        as_standard_input(file),
        contextlib.closing(open_source(["-"], TextFormat(), ColumnSelection(), print)) as source,
    ):
        source.start(Design("y", ("a",)))
        assert len(source.next_chunk(0).values) < len(ROWS) / 2
        assert source.expected_rows() == pytest.approx(len(ROWS), rel=0.05)


def test_a_redirected_topology_can_be_read_again(tmp_path, shared_offsets):
    with opened_after(tmp_path / "links", b"", b"1 2\n") as file, as_standard_input(file):
        for _ in range(2):
            assert read_graph("/dev/stdin", ["north", "south"], None) == ([(0, 1)], None)


@pytest.mark.parametrize("flags", [[], ["--fusion"]], ids=str)
def test_a_sensor_on_a_redirect_outlives_its_coordinator(processes, flags):
    cluster = Cluster(processes, sensors=1, rows=2000)
    cluster.start_coordinator("--timeout", 40, "--checkpoint-every", 0.1, *flags)
    with opened_after(processes.folder / "titled", CONSUMED, (processes.folder / "s1.csv").read_bytes()) as file:
        cluster.sensors[1] = processes.start("sensor", "-", "--connect", cluster.address, "--name", "s1", stdin=file)
    cluster.wait_for_instant(100)
    cluster.coordinator.kill_family()
    cluster.start_coordinator("--resume", *flags, pace=10**6)
    cluster.assert_ends_without()
