"""Who gets into a run, and what becomes of messages that no sensor should send."""

import shutil
import stat

import msgpack
import msgspec
import numpy as np
import psutil
import pytest
import zmq
from cluster import Cluster
from hypothesis import given
from hypothesis import strategies as st
from processes import write_csv

from distsparse.network.address import LOOPBACK, Address
from distsparse.network.control import LinkError, Secrets
from distsparse.network.zmq.links import HEADER, LONGEST_FRAME, ZmqLinks
from distsparse.network.zmq.sockets import Sockets
from distsparse.nodes import codec, messages
from distsparse.nodes.messages import Counts, Estimate, Join, MalformedError, Numbers, Status

TOKEN = b"12345678"


@pytest.fixture
def connect():
    """Gives sockets of the test's own, connected to a port on loopback."""
    context, made = zmq.Context(), []

    def connected(kind, address):
        made.append(socket := context.socket(kind))
        socket.rcvtimeo = socket.sndtimeo = 20_000
        socket.connect(address)
        return socket

    yield connected
    context.destroy(linger=0)


def listening(process):
    return [c.laddr for member in process.family() for c in member.net_connections() if c.status == psutil.CONN_LISTEN]


def test_everything_listens_on_loopback_by_default(processes):
    cluster = Cluster(processes, rows=2000)
    run = processes.start_sources(["s1.csv", "s2.csv"], "--pace", 20, "--serve", 0)
    cluster.wait_for_instant(1)
    assert [address.ip for address in listening(run)] == [LOOPBACK] * 4


@pytest.mark.parametrize(
    "arguments",
    [
        ["coordinator", "--sensors", 1, "--bind", "tcp://*:5555"],
        ["sensor", "-", "--listen", "0.0.0.0:0"],
    ],
    ids=["coordinator", "sensor"],
)
def test_another_address_needs_keys_or_consent(processes, arguments):
    processes.start(*arguments).end().refused("not on loopback", "--keys", "--insecure")


def test_only_known_keys_get_in(processes, connect):
    processes.start("keygen", "s1", "s2").end(0)
    assert stat.S_IMODE((processes.folder / "keys" / "s1.key_secret").stat().st_mode) == 0o600
    processes.start("keygen", "--out", "foreign").end(0)
    shutil.copytree(processes.folder / "foreign", processes.folder / "unknown")
    shutil.copy(processes.folder / "keys" / "coordinator.key", processes.folder / "unknown")

    cluster = Cluster(processes, sensors=2)
    cluster.start_coordinator("--keys", "keys")
    for flags, reason in [
        (["--keys", "unknown"], "does not know"),
        (["--keys", "foreign"], "handshake"),
        ([], "--keys"),
    ]:
        processes.start("sensor", "s1.csv", "--connect", cluster.address, *flags).end(limit=30).refused(reason)
    for number in (1, 2):
        cluster.start_sensor(number, "--keys", "keys")
    cluster.wait_for_instant(1)

    (inbox,) = listening(cluster.sensors[1])
    plain = connect(zmq.PUSH, f"tcp://{inbox.ip}:{inbox.port}")
    with plain.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED) as monitor:
        plain.connect(f"tcp://localhost:{inbox.port}")
        assert monitor.poll(10_000)
        assert int.from_bytes(monitor.recv_multipart()[0][:2], "little") == zmq.EVENT_DISCONNECTED
        plain.disable_monitor()
    assert "unknown key" in cluster.assert_ends_without().err


def test_unfit_peers_are_turned_away_and_the_run_goes_on(processes, connect):
    cluster = Cluster(processes, sensors=2, rows=1000)
    cluster.start_coordinator("--target", "y")
    cluster.start_sensor(1)

    def stranger(source, name):
        return processes.start("sensor", source, "--connect", cluster.address, "--name", name).end()

    future = connect(zmq.DEALER, cluster.address)
    future.send(msgspec.msgpack.encode({"type": "Join", "protocol": 99, "name": ["anything"]}))
    assert "protocol version 99" in codec.from_coordinator(future.recv()).reason
    cluster.coordinator.wait_until_it_says("s1 joined")
    stranger("s2.csv", "s1").refused('"s1" is in use')
    write_csv(processes.folder / "other.csv", *cluster.parts[2], names=list("abcdef"))
    stranger("other.csv", "s2").refused("has no column")

    cluster.start_sensor(2)
    cluster.wait_for_instant(1)
    stranger("s2.csv", "s3").refused("not one of this run's 2 sensors")
    cluster.assert_ends_without()


def test_rubbish_on_every_port_changes_nothing(processes, connect):
    cluster = Cluster(processes, sensors=2).start()
    cluster.wait_for_instant(1)
    random = np.random.default_rng(0)
    rubbish = [b"", b"\x91" * 100_000, *(random.bytes(length) for length in random.integers(1, 400, 50))]
    status = Status(1, 0, 5, Counts(rows=1), [], Estimate(Numbers.of(np.ones(7)), 1, True), "finished")
    stranger = connect(zmq.DEALER, cluster.address)
    for frame in [*rubbish, codec.encode(status), bytes(65 << 20)]:
        stranger.send(frame)
    for sensor in cluster.sensors.values():
        stranger = connect(zmq.PUSH, "tcp://{}:{}".format(*listening(sensor)[0]))
        forged = [HEADER.pack(TOKEN, 1, rank, serial) + bytes(64) for rank in (0, 1) for serial in range(2000)]
        for frame in [*rubbish, *forged, bytes(LONGEST_FRAME + 1)]:
            stranger.send(frame)
    cluster.assert_ends_without()


def test_a_member_that_talks_nonsense_is_expelled(processes, connect):
    cluster = Cluster(processes, sensors=2)
    cluster.start_coordinator()
    member = connect(zmq.DEALER, cluster.address)
    member.send(codec.encode(Join(messages.PROTOCOL, "s2", "here", 1, "x")))
    assert isinstance(codec.from_coordinator(member.recv()), messages.Job)
    member.send(b"\xc1")
    while not (reply := member.recv()):
        pass
    assert "malformed" in codec.from_coordinator(reply).reason
    for number in (1, 2):
        cluster.start_sensor(number)
    cluster.assert_ends_without()


@pytest.fixture
def inbox(connect):
    """Links in epoch 5 that expect rank 1, and a way to send them frames."""
    sockets = Sockets(timeout=60)
    links = ZmqLinks(sockets, Address(LOOPBACK, 0), Secrets(TOKEN, None))
    links.form(5, 0, {1: links.address}, watch=lambda: None)
    sender = connect(zmq.PUSH, f"tcp://{links.address}")

    def send(values, token=TOKEN, epoch=5, rank=1, serial=0):
        sender.send(HEADER.pack(token, epoch, rank, serial) + np.array(values, "<f8").tobytes())

    yield links, send
    links.close()
    sockets.close()


def test_stale_foreign_and_repeated_frames_never_enter_a_sum(inbox):
    links, send = inbox
    for wrong in ({"epoch": 4}, {"epoch": 6}, {"token": b"87654321"}, {"rank": 2}):
        send([9, 9], **wrong)
    for values, serial in (([1, 2], 0), ([9, 9], 0), ([3, 4], 1)):
        send(values, serial=serial)
    received = np.zeros((2, 2))
    for row in received:
        links.receive(1, row)
    assert received.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("values", "serial"), [([1, np.nan], 0), ([np.inf, 1], 0), ([1], 0), ([1, 2, 3], 0), ([1, 2], 1)]
)
def test_an_unusable_frame_from_a_neighbour_breaks_the_link(inbox, values, serial):
    links, send = inbox
    send(values, serial=serial)
    received = np.zeros(2)
    with pytest.raises(LinkError) as raised:
        links.receive(1, received)
    assert (raised.value.broken, received.tolist()) == ([1], [0, 0])


counts = st.integers(0, 2**53)
finite = st.floats(-1e300, 1e300)
vectors = st.lists(finite, max_size=5).map(np.array) | st.lists(st.builds(complex, finite, finite), max_size=5).map(
    np.array
)
estimates = st.builds(Estimate, vectors.map(Numbers.of), counts, st.booleans(), gap=st.none() | finite)
reports = st.builds(messages.Report, counts, counts, finite.map(abs), counts, counts, st.none() | estimates)
sensor_messages = st.one_of(
    st.builds(
        Status,
        counts,
        counts,
        counts,
        st.builds(Counts, rows=counts, skipped=counts, collectives=counts, instants_left=counts),
        st.lists(reports, max_size=2),
        st.none() | estimates,
    ),
    st.builds(Join, st.integers(0, 9), st.text(max_size=9), st.text(max_size=9), counts, st.text(max_size=9)),
    st.builds(messages.LinkFailure, counts, st.lists(counts), st.lists(counts)),
    st.builds(messages.Failed, st.text(), st.booleans()),
)


@given(sensor_messages)
def test_a_message_survives_the_codec(message):
    assert codec.from_sensor(codec.encode(message)) == message


@given(sensor_messages)
def test_the_bytes_are_plain_msgpack(message):
    """msgspec's own decoder is an independent reader of the format."""
    assert msgspec.msgpack.decode(codec.encode(message), type=messages.FromSensor) == message


@pytest.mark.parametrize(
    "content",
    [
        {"type": "Failed", "text": 1, "bad_input": True},
        {"type": "Relayed", "epoch": 1, "to": 0, "frame": "dGV4dA=="},
        {"type": "Relayed", "epoch": -1, "to": 0, "frame": b""},
        {"type": "Relayed", "epoch": 1.5, "to": 0, "frame": b""},
        {"type": "Saved", "checkpoints": msgpack.ExtType(1, b"")},
        {"type": "Saved", "checkpoints": [msgpack.Timestamp(1)]},
        {"type": "Saved", "checkpoints": [], 1: 2},
        {"type": "Join", "protocol": messages.PROTOCOL, "name": "n" * 201, "host": "", "pid": 1, "incarnation": ""},
        {"type": "Doubts", "doubts": [], "reader": "", "ranges": [[0, float("nan")]]},
        {"type": "Stop"},
        ["Saved", []],
    ],
    ids=str,
)
def test_unpacked_content_of_the_wrong_type_or_size_is_malformed(content):
    with pytest.raises(MalformedError):
        codec.from_sensor(msgpack.packb(content))


@given(vectors)
def test_numbers_survive_the_codec_bit_for_bit(values):
    assert Numbers.of(values).array(len(values), largest=1e300).tobytes() == values.tobytes()


@given(sensor_messages, st.data())
def test_a_mangled_message_is_a_message_or_is_malformed(message, data):
    whole = codec.encode(message)
    start = data.draw(st.integers(0, len(whole)))
    mangled = whole[:start] + data.draw(st.binary(max_size=9)) + whole[start + data.draw(st.integers(0, 9)) :]
    for decode in (codec.from_sensor, codec.from_coordinator):
        try:
            decoded = decode(mangled)
        except MalformedError:
            continue
        assert decode(codec.encode(decoded)) == decoded


@pytest.mark.parametrize("values", [[1.0], [1.0, np.nan], [1.0, 1j * np.inf], [1.0, 1e71]])
def test_numbers_of_the_wrong_count_or_size_are_malformed(values):
    with pytest.raises(MalformedError):
        Numbers.of(np.array(values)).array(2)
