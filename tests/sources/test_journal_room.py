"""A journal on a disk that is short of room."""

import errno
import os
import threading
from types import SimpleNamespace

import pytest
from processes import wait_for

from distsparse.base.errors import WriteError
from distsparse.base.files import replacing
from distsparse.sources.live import reserve
from distsparse.sources.live.entries import UNFINISHED_FOLLOWS
from distsparse.sources.live.journal import Addition, Cursor, Head, Journal
from distsparse.sources.live.pipe_feed import PipeFeed

LINE = b"1" * 999 + b"\n"
CHECKPOINT = 50_000


class Disk:
    """A folder whose files may take ``size`` bytes. A write beyond that fails when it is synced."""

    def __init__(self, folder, number):
        self.folder, self.number, self.size = folder, number, 600_000

    @property
    def used(self):
        return sum(path.stat().st_size for path in self.folder.rglob("*") if path.is_file())

    def sync(self, _):
        if self.used > self.size:
            raise OSError(self.number, os.strerror(self.number))

    def free_bytes(self, _):
        return self.size - self.used if self.number == errno.ENOSPC else 10**12

    def journal(self):
        return Journal(self.folder / "s.1.run.id.journal", limit=10**9)

    def write_checkpoint(self):
        with replacing(self.folder / "checkpoint", durable=True) as stream:
            stream.write(bytes(CHECKPOINT))


@pytest.fixture(params=[errno.ENOSPC, errno.EDQUOT], ids=["full", "quota"])
def disk(request, tmp_path, monkeypatch):
    disk = Disk(tmp_path, request.param)
    monkeypatch.setattr(os, "fsync", disk.sync)
    monkeypatch.setattr(reserve, "free_bytes", disk.free_bytes)
    return disk


def fill(journal, is_tagged=False):
    """Append as a feed does, until the journal takes no more."""
    while not journal.is_full:
        try:
            journal.append([Addition(LINE, tag=is_tagged * (journal.end + k)) for k in range(10)])
        except WriteError:
            return


def lines_in(journal):
    cursor, numbers = Cursor(journal, 1), []
    while (entry := cursor.peek()) is not None:
        numbers += range(entry.first, entry.end)
        cursor.pop()
    return numbers


@pytest.mark.parametrize("is_tagged", [False, True], ids=["pipe", "broker"])
def test_a_journal_that_takes_all_it_may_leaves_room_to_be_checkpointed_and_trimmed(disk, is_tagged):
    journal = disk.journal()
    journal.keep_room(CHECKPOINT)
    for _ in range(4):
        end = journal.end
        fill(journal, is_tagged)
        assert journal.end - end > 100
        assert journal.is_worth_trimming(journal.end - 1)  # The last row may wait for its interval.
        journal.using_reserve(disk.write_checkpoint)
        journal.trim(journal.end - 1)
    journal.close()


def test_a_journal_leaves_as_much_free_as_it_holds(disk):
    disk.number, journal = errno.ENOSPC, disk.journal()
    fill(journal)
    journal.close()
    assert journal.failure is None
    assert 0.4 * disk.size < disk.used < 0.5 * disk.size


def test_the_reserve_outlasts_another_programs_filling_the_disk(disk):
    journal = disk.journal()
    journal.keep_room(CHECKPOINT)
    disk.size = disk.used
    with pytest.raises(WriteError):
        disk.write_checkpoint()
    journal.keep_head(Head(1, 2, b"a,y\n"))
    journal.using_reserve(disk.write_checkpoint)
    with pytest.raises(WriteError, match="room for a checkpoint"):  # What is left is for the next one.
        journal.append([Addition(LINE)])
    disk.size *= 2
    journal.append([Addition(LINE)])
    assert (journal.failure, lines_in(journal)) == (None, [1])
    journal.close()


@pytest.mark.parametrize("earlier", [0, 3])
def test_a_refused_write_leaves_no_line_for_a_restart_to_find(disk, earlier):
    journal = disk.journal()
    journal.append([Addition(LINE * earlier)] if earlier else [Addition(b"")])
    with pytest.raises(WriteError):
        journal.append([Addition(LINE)] * 1000)
    journal.close()
    journal = disk.journal()
    assert lines_in(journal) == list(range(1, earlier + 1))
    journal.close()


def test_a_journal_that_has_filled_its_disk_opens_and_can_be_trimmed(disk):
    """An earlier release kept no reserve. The cut line is still counted as lost, once there is room to say so."""
    journal = disk.journal()
    fill(journal)
    journal.trim(11)
    journal.append([Addition(b"", flags=UNFINISHED_FOLLOWS)])
    journal.close()
    disk.size, end = disk.used, journal.end
    journal = disk.journal()
    assert lines_in(journal)[-1] == end - 1
    journal.trim(end)
    journal.append([Addition(LINE)])
    assert lines_in(journal)[-1] == end + 1
    journal.close()


def test_an_exit_on_a_full_disk_keeps_what_was_read_from_a_pipe_and_leaves_whole_lines_in_it(disk, tmp_path_factory):
    os.mkfifo(path := tmp_path_factory.mktemp("pipe") / "pipe")
    journal, was_refused = disk.journal(), threading.Event()
    journal.keep_room(CHECKPOINT)
    disk.size = disk.used
    feed = PipeFeed(str(path), None, journal, SimpleNamespace(wake=was_refused.set, warn=print))
    pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    os.write(pipe, LINE * 60)
    feed.start()
    wait_for(was_refused.is_set)
    feed.close()
    kept, left = lines_in(journal), os.read(pipe, 10**6)
    os.close(pipe)
    assert (feed.failure, kept) == (None, list(range(1, len(kept) + 1)))
    assert left == LINE * (60 - len(kept)) != LINE * 60
