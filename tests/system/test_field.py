"""ZeroMQ runs on networks as they are in the field: firewalls, outages, slow links, odd names and new sensors."""

import signal
import subprocess

import numpy as np
import pytest
from cluster import ALPHA, TIMEOUT, Cluster, distinct_parts
from numpy.testing import assert_allclose
from processes import assert_is_lasso, stacked, values_of, write_csv
from reference import o_dista, pooled_lasso, sparse_data

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("solver", ["parallel", "dista"])
def test_sensors_that_can_only_call_out_are_relayed(processes, hosts, solver):
    processes.start("keygen").end(0)
    cluster = Cluster(processes, sensors=4, rows=60, hosts=hosts)
    cluster.security = ["--keys", "keys"]
    for host in cluster.parts:
        hosts.firewall(host)
    if solver == "parallel":
        ended = cluster.start(pace=10**6).assert_ends_without()
    else:
        ended = cluster.start(
            "--topology", "ring", "--solver", "dista", "--no-intercept", "--max-sweeps", 2
        ).coordinator.end(0)
        expected = o_dista(list(cluster.parts.values()), [(0, 1), (1, 2), (2, 3), (0, 3)], ALPHA, 2)
        assert_allclose([sensor["coef"] for sensor in processes.estimate()["sensors"]], expected, atol=1e-9)
    assert "firewall" in ended.err
    assert len(processes.estimate()["relayed_links"]) == (3 if solver == "parallel" else 4)


@pytest.mark.parametrize(("flag", "field"), [("--relay", "relayed_links"), ("--no-relay", "cut_links")])
def test_a_link_that_heals_is_used_again(processes, hosts, flag, field):
    cluster = Cluster(processes, sensors=2, rows=1500, hosts=hosts).start(flag)
    cluster.wait_for_instant()
    hosts.cut(1, 2)
    processes.wait_for_estimate(lambda estimate: estimate[field] == [["s1", "s2"]])
    hosts.mend(1, 2)
    assert "the connection between s1 and s2 works again" in cluster.assert_ends_without().err
    assert processes.estimate()[field] == []


def test_a_long_frame_on_a_slow_link_is_not_taken_for_silence(processes, hosts):
    X, y = sparse_data(80, 200, correlation=0.9)
    parts = [(X[:40], y[:40]), (X[40:], y[40:])]
    cluster = Cluster(processes, sensors=2, hosts=hosts)
    processes.write_sources(parts)
    for host in (1, 2):
        hosts.limit_rate(host, "800kbit")  # the triangle takes 1.6 s, and silence is noticed after 0.9
    cluster.start("--rows-per-instant", 40, "--adaptive", "--max-sweeps", 1, "--no-polish").coordinator.end(0)
    estimate = processes.estimate()
    assert (estimate["rows"], estimate["relayed_links"], estimate["cut_links"]) == (80, [], [])
    assert estimate["sensors"][0]["bytes_sent"] > 160_000


def test_a_sensor_beside_the_coordinator_may_use_a_name_that_is_loopback_there(processes, hosts):
    cluster = Cluster(processes, sensors=2, rows=50, hosts=hosts)
    hosts.name(0, "hub", {"hub": "127.0.1.1"})
    hosts.name(2, "far", {"hub": hosts.address(0)})
    cluster.address = "tcp://0.0.0.0:5555"
    cluster.start_coordinator("--no-relay")
    for number, host in ((1, 0), (2, 2)):
        arguments = [f"s{number}.csv", "--connect", "tcp://hub:5555", "--insecure"]
        cluster.sensors[number] = processes.start("sensor", *arguments, prefix=hosts.prefix(host))
    cluster.assert_ends_without()


def test_a_name_with_only_an_ipv6_address(processes, hosts):
    addresses = [hosts.add_ipv6(host) for host in range(3)]
    for host in range(3):
        hosts.name(host, f"host{host}", {"hub": addresses[0]})
    cluster = Cluster(processes, sensors=2, rows=50, hosts=hosts)
    cluster.address = "tcp://hub:5555"
    cluster.start("--no-relay").assert_ends_without()


def test_a_clone_with_the_coordinators_host_name_keeps_its_checkpoints_at_home(processes, hosts, tmp_path):
    cluster, disks = Cluster(processes, sensors=1, rows=50, hosts=hosts), [tmp_path / "disk0", tmp_path / "disk1"]
    (tmp_path / "srv").mkdir()
    for host, disk in enumerate(disks):
        disk.mkdir()
        hosts.name(host, "raspberrypi", {})
        hosts.mount(host, disk, tmp_path / "srv")
    cluster.start("--out", "srv/results").coordinator.end(0)
    cluster.sensors[1].end(0)
    assert (len(list(tmp_path.glob("checkpoint/s1.*.npz"))), list(disks[1].iterdir())) == (1, [])


def test_the_limit_on_open_files_is_raised_or_named(processes):
    sources = " ".join(processes.write_sources(distinct_parts(8, 5)))
    run = f"distsparse run {sources} --solver dista --alpha 0.1 --max-sweeps 1"
    processes.start_shell(f"ulimit -n 70; {run}").end().refused("7 links need 75 open files", "ulimit -n")
    processes.start_shell(f"ulimit -S -n 32; {run}").end(0)


def test_a_host_that_is_cut_off_for_long_reads_on_and_rejoins(processes, hosts):
    cluster = Cluster(processes, sensors=1, rows=5000, hosts=hosts)
    header, *lines = (processes.folder / "s1.csv").read_bytes().splitlines(keepends=True)
    cluster.start_coordinator("--timeout", 1, pace=10**6)
    arguments = ["-", "--connect", cluster.address, "--insecure", "--reconnect", "forever"]
    sensor = processes.start("sensor", *arguments, prefix=hosts.prefix(1), stdin=subprocess.PIPE)
    sensor.popen.stdin.write(b"".join([header, *lines[:100]]))
    sensor.popen.stdin.flush()
    processes.wait_for_rows(100)
    hosts.cut(0, 1)
    sensor.wait_until_it_says("trying again until it answers")
    sensor.popen.stdin.write(b"".join(lines[100:]))  # far more than a pipe holds
    sensor.popen.stdin.close()
    with pytest.raises(subprocess.TimeoutExpired):
        cluster.coordinator.popen.wait(3)
    hosts.mend(0, 1)
    cluster.sensors[1] = sensor
    cluster.assert_ends_without()


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGTERM])
def test_sensors_that_reconnect_outlast_a_restart_of_the_coordinator(processes, fault):
    cluster = Cluster(processes, sensors=2, rows=2000)
    cluster.start_coordinator("--timeout", 1)
    for number in cluster.parts:
        cluster.start_sensor(number, "--reconnect", "2min")
    cluster.wait_for_instant()
    cluster.coordinator.signal(fault)
    cluster.coordinator.end()
    with pytest.raises(subprocess.TimeoutExpired):
        cluster.sensors[1].popen.wait(1.5)
    cluster.start_coordinator("--resume", pace=10**6)
    cluster.assert_ends_without()


def test_a_sensor_that_gives_up_does_not_say_that_the_run_is_over(processes):
    cluster = Cluster(processes, sensors=1, rows=2000)
    cluster.start_coordinator()
    cluster.start_sensor(1, "--reconnect", "500ms")
    cluster.wait_for_instant()
    cluster.coordinator.kill_family()
    assert "start this sensor again to rejoin" in cluster.sensors[1].end(1, limit=3 * TIMEOUT).err
    processes.start("sensor", "s1.csv", "--reconnect", "5").end().refused("--reconnect must be", "forever")


@pytest.mark.parametrize(("first", "flags"), [(1, []), (2, ["--topology", "ring"]), (1, ["--fusion"])], ids=str)
def test_an_open_run_admits_a_sensor_whose_key_came_later(processes, first, flags):
    cluster = Cluster(processes, sensors=first + 1, rows=800)
    cluster.security, newcomer = ["--keys", "keys"], first + 1
    processes.start("keygen", "s1", "s2" if first > 1 else "s1").end(0)
    cluster.start_coordinator("--open", "--sensors", first, *flags)
    for number in range(1, newcomer):
        cluster.start_sensor(number)
    cluster.wait_for_instant()
    processes.start("keygen", f"s{newcomer}").end(0)
    cluster.start_sensor(newcomer)
    assert f"s{newcomer} is new" in cluster.assert_ends_without().err

    cluster.start("--open", "--sensors", first, "--resume", *flags).assert_ends_without()  # with the same command


def test_a_run_of_one_sensor_is_resumed_with_more(processes, launcher):
    parts = [sparse_data(300, 40, seed=k) for k in range(3)]
    sources, flags = processes.write_sources(parts), ["--alpha", ALPHA, "--resume"]
    processes.run_sources(sources[1:2], *flags, mpi=launcher)
    processes.start_sources(sources, *flags, mpi=launcher).end().refused("s1, s3 is new", "--open")
    estimate = processes.run_sources(sources, *flags, "--open", mpi=launcher)
    assert_is_lasso(estimate, parts, ALPHA)
    assert [sensor["name"] for sensor in estimate["sensors"]] == ["s2", "s1", "s3"]


def test_a_sensor_that_leaves_before_the_start_gives_up_its_place(processes):
    cluster = Cluster(processes, sensors=2, rows=50)
    cluster.start_coordinator()
    cluster.start_sensor(2, "--name", "mistyped")
    cluster.coordinator.wait_until_it_says("mistyped joined")
    cluster.sensors[2].kill_family()
    cluster.coordinator.wait_until_it_says("lost mistyped")
    cluster.start_sensor(1)
    cluster.coordinator.wait_until_it_says("s1 joined")
    cluster.start_sensor(2)
    cluster.assert_ends_without()


def test_a_lost_sensors_rows_go_on_counting_until_it_returns(processes):
    cluster, flags = Cluster(processes, rows=600), ["--keep-lost", "--forgetting", 0.995, "--checkpoint-every", 0.2]
    for number, (X, y) in cluster.parts.items():  # an offset that raw sums would not survive
        cluster.parts[number] = X + 1e6, y
        write_csv(processes.folder / f"s{number}.csv", X + 1e6, y)

    def assert_counts(*lengths):
        parts = [(X[:n] - 1e6, y[:n]) for (X, y), n in zip(cluster.parts.values(), lengths, strict=True)]
        weights = np.concatenate([0.995 ** (599 - np.arange(n)) for n in lengths])
        assert_allclose(
            values_of(processes.estimate())[:-1], pooled_lasso(*stacked(parts), ALPHA, weights=weights)[0], atol=2e-6
        )
        assert processes.estimate()["rows"] == sum(lengths)

    cluster.start(*flags).wait_for_instant(200)
    cluster.sensors[1].signal(signal.SIGKILL)
    summary = cluster.coordinator.end(3).out
    kept = processes.estimate()["sensors"][0]["kept_until"]
    assert 100 < kept < 600
    assert f"s1 up to instant {kept}" in summary
    assert_counts(kept, 600, 600)

    cluster.start_coordinator(*flags, "--resume", "--start-timeout", 6)  # the copy outlasts the coordinator
    cluster.start_sensor(2)
    cluster.start_sensor(3)
    cluster.coordinator.end(3)
    assert_counts(kept, 600, 600)

    cluster.start(*flags, "--resume").coordinator.end(0)
    assert_counts(600, 600, 600)


@pytest.mark.parametrize(("flags", "words"), [(["--solver", "dista"], "dista"), (["--no-checkpoint"], "checkpoint")])
def test_keep_lost_is_refused_where_it_could_keep_nothing(processes, flags, words):
    processes.start("run", "a.csv", "--alpha", 1, "--keep-lost", *flags).end().refused("--keep-lost", words)
