import sys

import pytest
from cases import slow_case
from hypothesis import given
from hypothesis import strategies as st
from processes import ROOT

from distsparse.base.errors import InputError
from distsparse.network.address import Address
from distsparse.network.topology import Graph, named_edges

CHECKS = ROOT / "tests" / "support" / "transport_checks.py"


@pytest.mark.parametrize("size", [slow_case(1), 2, slow_case(6)])
def test_mpi_conforms(processes, each_mpi, size):
    command = [*each_mpi.command, "-n", size, sys.executable, "-m", "mpi4py", CHECKS]
    assert processes.start_command(*command, environment=each_mpi.environment).end(0).out.count("conforms") == size


@pytest.mark.parametrize("size", [1, 2, 6])
def test_zeromq_conforms(processes, size):
    for sensor in [processes.start_command(sys.executable, CHECKS, rank, size) for rank in range(size)]:
        assert "conforms" in sensor.end(0).out


@pytest.mark.parametrize(
    ("name", "size", "edges"),
    [
        ("star", 4, "01 02 03"),
        ("line", 4, "01 12 23"),
        ("ring", 4, "01 03 12 23"),
        ("ring", 2, "01"),
        ("grid", 4, "01 02 13 23"),
        ("grid", 5, "01 03 12 14 34"),
        ("grid", 1, ""),
    ],
)
def test_named_topologies(name, size, edges):
    assert Graph(size, named_edges(name, size)).edges == [(int(a), int(b)) for a, b in edges.split()]


@given(
    st.lists(st.integers(0, 100), min_size=1, max_size=14), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)))
)
def test_the_tree_spans_the_graph_along_its_links(parents, extra):
    size = len(parents) + 1
    graph = Graph(size, [(p % k, k) for k, p in enumerate(parents, 1)] + [(a % size, b % size) for a, b in extra])
    local_topologies = graph.local_topologies()
    reached = [local.rank for local in local_topologies if local.is_root]
    assert len(reached) == 2
    for rank in reached:
        assert set(local_topologies[rank].tree_links) <= set(local_topologies[rank].neighbours)
        reached.extend(local_topologies[rank].children)
    assert sorted(reached) == list(range(size))


def test_a_disconnected_graph_is_refused_with_its_parts():
    with pytest.raises(InputError, match=r"3 parts: \[a, c\]; \[b, d\]; \[e\]"):
        Graph(5, [(0, 2), (3, 1)]).check_connected("abcde", "links.txt")


@pytest.mark.parametrize(
    ("text", "host", "port", "loopback"),
    [
        ("5555", "127.0.0.1", 5555, True),
        (":80", "127.0.0.1", 80, True),
        ("tcp://localhost:1", "127.0.0.1", 1, True),
        ("tcp://*:5555", "0.0.0.0", 5555, False),
        ("10.1.2.3:*", "10.1.2.3", 0, False),
        ("[::]:7", "::", 7, False),
    ],
)
def test_addresses(text, host, port, loopback):
    address = Address.parse(text, "--bind")
    assert (address.host, address.port, address.is_loopback) == (host, port, loopback)


@pytest.mark.parametrize("text", ["", "host", "udp://a:1", "a:70000", "a b:1", "tcp://a:1;b:2"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(InputError, match="--bind must be HOST:PORT"):
        Address.parse(text, "--bind")
