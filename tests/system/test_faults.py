"""ZeroMQ runs that lose sensors, links and their coordinator."""

import itertools
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from cases import slow_case
from cluster import ALPHA, TIMEOUT, Cluster
from numpy.testing import assert_allclose
from processes import free_port, stacked, wait_for
from reference import o_dista, pooled_lasso

# A sensor that dies as it sends its 7th message of a given length, which tells the phases and the blocks apart.
DYING_SENSOR = """
import os, sys
from distsparse.cli.main import main
from distsparse.network.zmq.links import ZmqLinks

wanted_length, send, sent = int(sys.argv.pop()), ZmqLinks.send, []

def send_and_die(links, peer, values):
    send(links, peer, values)
    sent.append(len(values) == wanted_length)
    if sum(sent) == 7:
        import time; time.sleep(0.2)  # the message arrives, so one neighbour finishes the phase and another does not
        os._exit(9)

ZmqLinks.send = send_and_die
main()
"""
PHASE_LENGTHS = {"first": 5 + 3 * 7, "second": 1 + 7}


@pytest.mark.parametrize(("victim", "fault"), [(1, signal.SIGKILL), (2, signal.SIGSTOP), slow_case(3, signal.SIGTERM)])
def test_the_others_go_on_without_a_lost_sensor(processes, victim, fault):
    cluster = Cluster(processes).start()
    cluster.wait_for_instant()
    cluster.sensors[victim].signal(fault)
    started = time.monotonic()
    cluster.wait_for_instant(cluster.wait_until_lost(victim)["instants"] + 1)
    assert time.monotonic() - started < 2 * TIMEOUT  # the promise is one; a busy test machine gets another
    summary, survivors = cluster.assert_ends_without(victim).out, [f"s{k}" for k in (1, 2, 3) if k != victim]
    assert f"Lost: s{victim}" in summary
    assert f"the optimum for the rows of {', '.join(survivors)} only" in summary
    assert "pooled rows" not in summary


@pytest.mark.parametrize("phase", ["first", slow_case("second")])
@pytest.mark.parametrize(("flag", "instants"), [("--no-blocks", 1), ("--blocks", 256)])
def test_a_death_in_the_middle_of_an_instant_or_a_block(processes, phase, flag, instants):
    cluster = Cluster(processes, sensors=4, rows=max(1000, 12 * instants))
    cluster.start_coordinator(flag, pace=10**6)
    arguments = ["sensor", "s1.csv", "--connect", cluster.address, instants * PHASE_LENGTHS[phase]]
    dying = processes.start_command(sys.executable, "-c", DYING_SENSOR, *arguments)
    for number in (2, 3, 4):
        cluster.start_sensor(number)
    dying.end(9)
    cluster.assert_ends_without(1)


@pytest.mark.parametrize(
    "flags", [["--checkpoint-every", 0.1], slow_case(["--no-checkpoint"]), slow_case(["--fusion"])], ids=str
)
def test_a_restarted_sensor_counts_again_once(processes, flags):
    cluster = Cluster(processes, rows=1000).start(*flags)
    cluster.wait_for_instant()
    cluster.sensors[1].signal(signal.SIGKILL)
    cluster.wait_until_lost(1)
    cluster.start_sensor(1)
    assert "s1 rejoined" in cluster.assert_ends_without().err


def test_a_sensor_that_thaws_rejoins_and_forgetting_has_aged_its_rows(processes):
    cluster = Cluster(processes).start("--forgetting", 0.99, "--regret")
    cluster.wait_for_instant()
    cluster.sensors[2].signal(signal.SIGSTOP)
    cluster.wait_for_instant(cluster.wait_until_lost(2)["instants"] + 20)
    cluster.sensors[2].signal(signal.SIGCONT)
    cluster.coordinator.end(0)
    weights = np.tile(0.99 ** np.arange(500)[::-1], 3)
    expected = pooled_lasso(*stacked(list(cluster.parts.values())), ALPHA, weights=weights)[0]
    assert_allclose(processes.estimate()["coef"], expected, atol=1e-6)


def test_a_split_names_the_part_that_goes_on(processes):
    cluster = Cluster(processes, sensors=4).start("--topology", "line")
    cluster.wait_for_instant()
    cluster.sensors[2].signal(signal.SIGKILL)
    assert "the part with s3, s4 goes on without s1" in cluster.assert_ends_without(1, 2).err
    assert "finished without this sensor" in cluster.sensors[1].end(1).err


def test_dista_goes_on_with_the_neighbours_left(processes):
    flags = ["--solver", "dista", "--topology", "ring", "--no-intercept", "--forgetting", 0, "--rows-per-instant", 20]
    cluster = Cluster(processes, sensors=4, rows=400).start(*flags, pace=4)
    cluster.wait_for_instant(1)
    cluster.sensors[4].signal(signal.SIGKILL)
    cluster.coordinator.end(3)
    # With no memory and 100 sweeps an instant, the nodes have forgotten that the line was ever a ring.
    parts = [cluster.parts[number] for number in (1, 2, 3)]
    expected = o_dista(parts, [(0, 1), (1, 2)], ALPHA, 100, rows_per_instant=20, forgetting=0.0)
    assert_allclose([sensor["coef"] for sensor in processes.estimate()["sensors"][:3]], expected, atol=1e-3)


def test_a_killed_child_of_run_is_lost_too(processes):
    cluster = Cluster(processes)
    run = processes.start_sources(["s1.csv", "s2.csv", "s3.csv"], "--alpha", ALPHA, "--pace", 100)
    os.kill(cluster.wait_for_instant()["sensors"][0]["pid"], signal.SIGKILL)
    cluster.coordinator = run
    assert "lost s1" in run.end(3).err
    assert_allclose(
        processes.estimate()["coef"], pooled_lasso(*stacked([cluster.parts[2], cluster.parts[3]]), ALPHA)[0], atol=1e-6
    )


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_without_their_coordinator_sensors_checkpoint_and_exit(processes, fault):
    cluster = Cluster(processes, sensors=2, rows=2000).start()
    reached = cluster.wait_for_instant()["instants"]
    cluster.coordinator.signal(fault)
    for sensor in cluster.sensors.values():
        assert "lost the coordinator" in sensor.end(1, limit=3 * TIMEOUT).err
    saved = [int(path.stem.split(".")[3][:12]) for path in (processes.folder / "results/checkpoint").glob("*.npz")]
    assert len(saved) == 2
    assert min(saved) >= reached

    cluster.coordinator.kill_family()
    cluster.start("--resume", pace=10**6).assert_ends_without()


def test_a_sensor_that_outlives_its_coordinator_follows_the_next_ones_flags(processes):
    cluster = Cluster(processes, sensors=2, rows=2000)
    cluster.start_coordinator("--timeout", 40)
    cluster.start_sensor(1, "--listen", free_port())
    cluster.start_sensor(2)
    cluster.wait_for_instant()
    cluster.sensors[2].kill_family()
    cluster.coordinator.kill_family()
    cluster.start_coordinator("--resume", "--no-polish", pace=10**6)
    cluster.start_sensor(2)
    cluster.coordinator.end(0, limit=30)
    estimate = processes.estimate()
    assert (estimate["rows"], estimate["instants"]) == (4000, 2000)
    assert f"holds {np.count_nonzero(estimate['coef'])} nonzero" in cluster.sensors[1].end(0).err


def test_a_quiet_pipe_that_outlives_its_coordinator_gets_the_next_ones_wait(processes):
    cluster = Cluster(processes, sensors=2, rows=300)
    cluster.start_coordinator("--timeout", 40, "--wait", 1000)
    cluster.start_sensor(1)
    pipe = processes.start("sensor", "-", "--connect", cluster.address, "--name", "s2", stdin=subprocess.PIPE)
    pipe.popen.stdin.writelines((processes.folder / "s2.csv").read_bytes().splitlines(keepends=True)[:31])
    pipe.popen.stdin.flush()
    cluster.wait_for_instant(30)
    cluster.coordinator.kill_family()
    cluster.start_coordinator("--timeout", 40, "--wait", 0.1, "--resume", pace=10**6)
    cluster.wait_for_instant(300)
    pipe.popen.stdin.close()
    cluster.coordinator.end(0)
    assert processes.estimate()["rows"] == 330


def test_a_pipe_that_shows_other_columns_late_is_turned_away(processes):
    cluster = Cluster(processes, sensors=2, rows=50)
    cluster.start_coordinator("--wait", 0.1)
    cluster.start_sensor(1)
    late = processes.start("sensor", "-", "--connect", cluster.address, "--name", "s2", stdin=subprocess.PIPE)
    cluster.wait_for_instant()
    late.popen.communicate(b"a,b\n1,2\n", timeout=30)
    late.end().refused("has no column")
    assert "turned away a sensor: standard input has no column" in cluster.assert_ends_without(2).err


def test_a_sensor_that_waits_for_a_header_hears_a_signal(processes):
    cluster = Cluster(processes, sensors=1)
    cluster.start_coordinator("--wait", 600)
    quiet = processes.start("sensor", "-", "--connect", cluster.address, stdin=subprocess.PIPE)
    wait_for(lambda: "stdin joined" in cluster.coordinator.err)
    quiet.signal(signal.SIGTERM)
    assert "interrupted" in quiet.end(1, limit=10).err


def test_losing_every_sensor_ends_the_run_with_what_was_found(processes):
    cluster = Cluster(processes, sensors=1, rows=3000).start()
    cluster.wait_for_instant()
    cluster.sensors[1].signal(signal.SIGKILL)
    assert "all sensors are lost" in cluster.coordinator.end(1, limit=3 * TIMEOUT).err
    assert (processes.estimate()["state"], processes.estimate()["finished"]) == ("failed", False)


def test_nobody_waits_for_ever_to_start(processes):
    cluster = Cluster(processes, sensors=1)
    cluster.start_sensor(1, "--start-timeout", 0.5)
    assert "did not answer within 0.5 s" in cluster.sensors[1].end(1).err
    cluster.start_coordinator("--start-timeout", 0.5)
    assert "only 0 of 1 sensors" in cluster.coordinator.end(1).err


@pytest.mark.parametrize("solver", ["parallel", slow_case("dista")])
def test_a_ring_works_when_all_other_links_are_blocked(processes, hosts, solver):
    hosts.cut(1, 3)
    hosts.cut(2, 4)
    cluster = Cluster(processes, sensors=4, rows=60, hosts=hosts)
    if solver == "parallel":
        cluster.start("--topology", "ring", pace=10**6).assert_ends_without()
    else:
        cluster.start("--topology", "ring", "--solver", "dista", "--no-intercept", "--max-sweeps", 2).coordinator.end(0)
        expected = o_dista(list(cluster.parts.values()), [(0, 1), (1, 2), (2, 3), (0, 3)], ALPHA, 2)
        assert_allclose([sensor["coef"] for sensor in processes.estimate()["sensors"]], expected, atol=1e-9)
    assert processes.estimate()["notes"] == []


def test_sums_find_their_way_round_a_cut_link(processes, hosts):
    cluster = Cluster(processes, sensors=4, hosts=hosts).start("--no-relay")
    cluster.wait_for_instant()
    hosts.cut(1, 2)
    assert "no connection between s1 and s2" in cluster.assert_ends_without().err


def test_a_sensor_that_reaches_only_the_coordinator_is_left_out(processes, hosts):
    cluster = Cluster(processes, sensors=4, hosts=hosts).start("--no-relay")
    cluster.wait_for_instant()
    for other in (1, 3, 4):
        hosts.cut(2, other)
    assert "firewall" in cluster.assert_ends_without(2).err


def test_a_host_that_is_cut_off_and_comes_back_rejoins(processes, hosts):
    processes.start("keygen").end(0)
    cluster = Cluster(processes, rows=800, hosts=hosts)
    cluster.security = ["--keys", "keys"]
    cluster.start("--timeout", 10).wait_for_instant()
    links = list(itertools.product([3], (0, 1, 2)))
    for link in links:
        hosts.cut(*link)
    wait_for(lambda: "lost s3" in cluster.coordinator.err)
    for link in links:
        hosts.mend(*link)
    cluster.assert_ends_without()
