"""Keys that are added to a running coordinator's folder, or removed from it."""

import contextlib
import shutil
import time

import pytest
import zmq
from cluster import Cluster
from processes import wait_for

from distsparse.network.address import LOOPBACK, Address
from distsparse.network.zmq import admission
from distsparse.network.zmq.admission import KeyFolder
from distsparse.network.zmq.control import ZmqHub, ZmqUplink
from distsparse.network.zmq.keys import Keys, make_keys, read_key, sensor_keys
from distsparse.network.zmq.sockets import Sockets


class Rig:
    """A coordinator's folder with the keys of a and b, and a clock that the test moves."""

    def __init__(self, path):
        self.path, self.spare, self.time = path / "keys", path / "spare", 0.0
        make_keys(self.path, ["a", "b"])
        shutil.copytree(self.path, self.spare)
        self.folder = KeyFolder(self.path, self)

    def now(self):
        return self.time

    def removed_within(self, seconds):
        removed, end = [], self.time + seconds
        while self.time < end:
            removed += self.folder.removed()
            self.time += 0.25
        return removed

    @property
    def admitted(self):
        return [name for name in "ab" if read_key(self.spare / f"{name}.key")[0] in self.folder]


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def test_a_key_is_admitted_while_its_file_is_there(rig):
    (rig.path / "a.key").unlink()
    assert (rig.removed_within(3), rig.admitted) == (["a.key"], ["b"])
    shutil.copy(rig.spare / "a.key", rig.path / "other name.key")
    assert rig.admitted == ["a", "b"]
    assert rig.folder.keys.public not in rig.folder


def test_a_key_that_is_overwritten_by_another_is_removed(rig):
    shutil.copy(rig.spare / "b.key", rig.path / "a.key")
    assert (rig.removed_within(3), rig.admitted) == (["a.key"], ["b"])


def test_keys_that_are_taken_away_and_copied_back_one_by_one_stay(rig):
    for name in "ab":
        (rig.path / f"{name}.key").unlink()
    assert not rig.removed_within(8)
    for name in "ab":
        shutil.copy(rig.spare / f"{name}.key", rig.path)
        assert not rig.removed_within(1.5)
    assert (rig.removed_within(60), rig.admitted, rig.folder.warnings()) == ([], ["a", "b"], [])


def test_the_last_keys_can_be_removed_too(rig):
    for name in "ab":
        (rig.path / f"{name}.key").unlink()
    assert (rig.removed_within(11), rig.admitted) == (["a.key", "b.key"], [])


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (shutil.rmtree, "No such file"),
        (lambda path: [file.unlink() for file in path.iterdir()], "has no keys"),
        (lambda path: (path / "a.key").write_text("curve\n"), "a.key; copy it again"),
    ],
    ids=["gone", "empty", "half copied"],
)
def test_what_cannot_be_read_removes_no_key_and_is_named_once(rig, harm, words):
    harm(rig.path)
    assert (rig.removed_within(60), rig.admitted) == ([], ["a", "b"])
    (warning,) = rig.folder.warnings()
    assert words in warning


def test_a_removed_key_is_not_heard_and_the_links_key_that_it_knows_is_refused(rig):
    with contextlib.ExitStack() as stack:

        def closed(thing):
            return stack.enter_context(contextlib.closing(thing))

        def connects(address, link_keys):
            link = sockets.client(zmq.PUSH, Address.parse(address, ""), Keys(*link_keys, server=link_keys[0]), 1024)
            stack.callback(link.close)
            wait_for(lambda: link.refresh() or link.established or link.refusals)
            return link

        sockets = closed(Sockets(10))
        hub = closed(ZmqHub(Sockets(10), Address(LOOPBACK, 0), rig.folder, False, lambda: None))
        a, b = (closed(ZmqUplink(Sockets(10), hub.address, sensor_keys(rig.path, name), 10)) for name in "ab")
        a.send(b"")
        peer, _ = wait_for(lambda: hub.receive(0.1))
        known = hub.secrets.link_keys
        earlier_link = connects(b.open_inbox(hub.secrets, 1), known)
        assert earlier_link.established

        (rig.path / "a.key").unlink()
        assert hub.revocation() is None
        rig.time += admission.GRACE_SECONDS
        revocation = hub.revocation()
        assert (revocation.files, revocation.peers) == (["a.key"], [peer])
        a.send(b"from a")
        assert wait_for(lambda: hub.receive(0.1) or hub.revocation()).peers == [peer]
        b.send(b"from b")
        assert wait_for(lambda: hub.receive(0.1))[1] == b"from b"

        address = b.open_inbox(revocation.secrets, 1)
        wait_for(lambda: earlier_link.refresh() or earlier_link.broken)
        assert not connects(address, known).established
        assert connects(address, revocation.secrets.link_keys).established


@pytest.mark.parametrize("flags", [[], pytest.param(["--fusion"], marks=pytest.mark.slow)], ids=["links", "fusion"])
def test_a_sensor_is_out_while_its_key_is_and_a_new_key_lets_it_in(processes, flags):
    keys = processes.folder / "keys"
    make_keys(keys, ["s1", "s2", "s3"])
    cluster = Cluster(processes, rows=700)
    cluster.security = ["--keys", "keys"]
    cluster.start(*flags, pace=50).wait_for_instant(1)

    (keys / "s2.key").unlink()
    removed_at = time.monotonic()
    instant = cluster.wait_until_lost(2)["instants"]
    assert time.monotonic() - removed_at < 10
    cluster.sensors[2].end().refused("key has been removed")
    cluster.start_sensor(2)
    cluster.sensors[2].end().refused("does not know this sensor's key")
    assert cluster.lost(cluster.wait_for_instant(instant + 10)) == [2]

    make_keys(keys, ["s2"])
    cluster.start_sensor(2)
    ended = cluster.assert_ends_without()
    assert "no longer admitting the removed s2.key" in ended.err
    assert "lost s2 near instant" in ended.err
    for words in ("lost s1", "lost s3", "no connection between"):
        assert words not in ended.err
