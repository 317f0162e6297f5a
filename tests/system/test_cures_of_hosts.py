"""The cures that a live run offers for its folders, keys, addresses and brokers, each followed as it is written."""

import os
import re
import shutil
import signal
import subprocess

import pytest
from broker import Broker
from plant import ALPHA, Plant, as_part, messages, readings, send
from processes import DISTSPARSE, assert_is_lasso, assert_is_near_lasso, free_port, needs, wait_for

FLAGS = ["--alpha", ALPHA, "--tol", 1e-12, "--wait", 0.05, "--resume"]


def stop(job):
    job.signal(signal.SIGTERM)
    return job.end(1)


def setting_in(job, claim, pattern):
    """Wait for the warning with this claim, and return the part of its cure that the pattern's group finds."""
    return wait_for(lambda: re.search(f"warning: .*{claim}.*{pattern}", job.err), explain=lambda: job.err)[1]


def sensor_on(processes, hosts, host, rows, *flags):
    own = ["--name", f"s{host}", "--connect", f"{hosts.address(0)}:5555", "--insecure", "--reconnect", "forever"]
    sensor = processes.start("sensor", "-", *own, *flags, prefix=hosts.prefix(host), stdin=subprocess.PIPE)
    send(sensor, rows)
    return sensor


def test_a_sensor_with_a_folder_that_it_can_write_to_loses_no_row_in_a_restart(processes):
    (processes.folder / "file").touch()
    plant, rows = Plant(processes, ["south"], "--sensors", 2), readings(90, 0)
    plant.start_sensor("north", "--checkpoint-dir", "file/checkpoint")
    plant.send("south", rows[:30])
    assert "start it again with a --checkpoint-dir that it can write to" in plant.warning("would lose rows")
    processes.wait_for_rows(30)

    for part in (rows[30:60], rows[60:]):
        plant.sensors["north"].kill_family()
        processes.wait_for_estimate(lambda now: now["sensors"][0]["status"] == "lost")
        plant.start_sensor("north", "--checkpoint-dir", "elsewhere")
        plant.send("north", part)
        now = processes.wait_for_rows(rows.index(part[-1]) + 1)
    assert_is_near_lasso(now, [as_part(rows)], ALPHA)
    assert [sensor["lost_rows"] for sensor in now["sensors"]] == [0, 0]


@pytest.mark.slow
def test_a_rank_that_can_write_to_another_out_loses_no_row_in_a_restart(processes, mpi):
    """The sensor's rank has a mount namespace of its own, in which "results" is read-only."""
    needs(hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("unshare"), "root for a mount namespace")
    node = ["unshare", "--mount", "sh", "-ec", 'mount --bind -o ro results results; exec "$@"', "sh"]
    (processes.folder / "results").mkdir()
    pipe, rows = processes.folder / "feed", readings(60, 0)

    def run_until_killed(out, first, end):
        """Each job gets a new pipe, so that no rank that is being killed can take the next one's rows."""
        command = [*DISTSPARSE, "run", pipe, *FLAGS, "--checkpoint-every", 1000, "--out", out]
        os.mkfifo(pipe)
        with pipe.open("r+b", buffering=0) as feed:
            feed.write("".join(f"{line}\n" for line in messages(rows[first:end])).encode())
            job = processes.start_command(*mpi.command, "-n", 1, *command, ":", "-n", 1, *node, *command)
            now = processes.wait_for_estimate(lambda now: now["rows"] == end, out=out)
            if out == "results":
                job.wait_until_it_says("would lose rows in a restart; start a new run with an --out that it can write")
            job.kill_family()
            wait_for(lambda: not job.family())
        pipe.unlink()
        return now, job.err

    run_until_killed("results", 0, 30)
    run_until_killed("elsewhere", 0, 30)
    now, said = run_until_killed("elsewhere", 30, 60)
    assert "would lose rows" not in said
    assert_is_near_lasso(now, [as_part(rows)], ALPHA)


@pytest.mark.slow
def test_keys_that_were_cut_short_let_their_sensor_in_once_they_are_copied_again(processes):
    processes.start("keygen", "north", "south").end(0)
    keys, rows = processes.folder / "keys", readings(60, 0)
    whole, address = shutil.copytree(keys, processes.folder / "whole"), f"tcp://127.0.0.1:{free_port()}"
    (keys / "south.key").unlink()  # The coordinator would keep a key that it has once read.

    def start_sensor(name):
        flags = ["--name", name, "--connect", address, "--keys", "keys"]
        return processes.start("sensor", "-", *flags, stdin=subprocess.PIPE)

    coordinator = processes.start("coordinator", "--bind", address, "--sensors", 1, "--open", "--keys", "keys", *FLAGS)
    send(north := start_sensor("north"), rows[:30])
    processes.wait_for_rows(30)
    for name in ("south.key", "south.key_secret"):
        (keys / name).write_bytes((whole / name).read_bytes()[:20])
    public = setting_in(coordinator, "cannot read a key", r"from (\S+); copy it again")
    secret = re.search(r"(\S+) is not a CURVE key; copy it again", start_sensor("south").end(2).err)[1]
    for path in (processes.folder / public, processes.folder / secret):
        shutil.copy(whole / path.name, path)

    send(south := start_sensor("south"), rows[30:])
    processes.wait_for_rows(60)
    for sensor in (north, south):
        sensor.popen.stdin.close()
    coordinator.end(0)
    assert_is_lasso(processes.estimate(), [as_part(rows)], ALPHA)


def test_a_command_that_cannot_be_read_is_removed_and_given_again(processes):
    plant = Plant(processes, ["north"])
    plant.send("north", readings(20, 0))
    processes.wait_for_rows(20)
    (requests := processes.folder / "results" / "checkpoint" / "requests").mkdir(exist_ok=True)
    (requests / "cut short.json").write_text('{"format": 1, "ru')
    path = re.fullmatch("(.*) cannot be read.*; remove it, and give the command again", plant.warning("no effect"))[1]
    (processes.folder / path).unlink()
    processes.start("forget", "results", "north").end(0)
    processes.wait_for_estimate(lambda now: now["rows"] == 0)


@pytest.mark.slow
def test_a_broker_that_is_set_up_as_advised_loses_no_message_and_retains_the_estimate(processes):
    """Each step adds the setting that a warning names, and then repeats the fault that has led to it."""
    broker = Broker(processes, "persistence false").start("retain_available false", "max_queued_messages 5")
    rows, command = readings(92, 0), ["run", broker.url("t"), *FLAGS, "--publish", broker.url("model")]
    job = processes.start(*command, "--report-every", 1)
    job.wait_until_it_says("subscribed to")
    settings = [setting_in(job, "no retained messages", r"Mosquitto's (.*)\)")]
    broker.publish("t", messages(rows[:1]), qos=0)
    qos = int(setting_in(job, "messages come at QoS 0", r"publish them at QoS (\d)"))
    broker.stop()
    broker.start(*settings, "max_queued_messages 5")
    settings += [setting_in(job, "forgotten this sensor's session", r"Mosquitto's (.*)\)")]
    job.wait_until_it_says("subscribed to", 2)
    for count in range(2, 23, 4):  # A loss is counted only after many packet ids in a row.
        broker.publish("t", messages(rows[max(count - 4, 1) : count]), qos=qos)
        processes.wait_for_rows(count)
    stop(job)

    broker.publish("t", messages(rows[22:42]), qos=qos)
    job = processes.start(*command)
    processes.wait_for_estimate(lambda now: now["rows"] >= 27)
    broker.publish("t", messages(rows[42:43]), qos=qos)
    settings += [setting_in(job, "has dropped", r"Mosquitto's (.*)\)") + " 1000"]
    broker.stop()
    broker.start(*settings)
    job.wait_until_it_says("subscribed to", 2)
    before = processes.wait_for_estimate(lambda now: now["rows"] + now["sensors"][0]["lost_rows"] == 43)["rows"]
    stop(job)

    broker.publish("t", messages(rows[43:]), qos=qos)
    broker.stop()
    broker.start(*settings)
    job = processes.start(*command, "--report-every", 1)
    processes.wait_for_rows(before + 49)
    assert "warning" not in stop(job).err
    assert broker.retained("model")["instants"] == before + 49


def test_a_user_that_a_broker_comes_to_need_gets_the_messages_that_have_waited(processes):
    broker, rows = Broker(processes).start(), readings(60, 0)
    job = processes.start("run", broker.url("t"), *FLAGS)
    job.wait_until_it_says("subscribed to")
    broker.publish("t", messages(rows[:30]))
    processes.wait_for_rows(30)
    broker.stop()
    broker.start("allow_anonymous false")
    url = setting_in(job, "refused the connection", r"it may need (\S+);")
    stop(job)
    broker.stop()
    broker.start().publish("t", messages(rows[30:]))
    broker.stop()
    broker.start("allow_anonymous false", f"password_file {broker.password_file('field', 'secret')}")

    url = url.replace("USER", "field").replace("HOST", f"127.0.0.1:{broker.port}").replace("TOPIC", "t")
    job = processes.start("run", url, *FLAGS, environment={"DISTSPARSE_MQTT_PASSWORD": "secret"})
    assert_is_near_lasso(processes.wait_for_rows(60), [as_part(rows)], ALPHA)
    assert "warning" not in stop(job).err


@pytest.mark.slow
def test_sensors_behind_firewalls_are_relayed_and_then_connect_directly(processes, hosts):
    address, rows, sensors = f"tcp://{hosts.address(0)}:5555", readings(120, 0), {}

    def start_coordinator(*flags):
        own = ["--bind", address, "--insecure", "--sensors", 2, "--timeout", 5]
        return processes.start("coordinator", *own, *FLAGS, *flags, prefix=hosts.prefix(0))

    coordinator = start_coordinator("--no-relay")
    for host in (1, 2):
        hosts.let_in_only(host, 22)
        sensors[host] = sensor_on(processes, hosts, host, rows[host - 1 : 60 : 2])
    listen = setting_in(
        coordinator, "no connection between s1 and s2", "again with (.*); or else resume the run without"
    )
    stop(coordinator)
    coordinator = start_coordinator()
    assert setting_in(coordinator, "go through the coordinator", "again with (.*)\n") == listen
    processes.wait_for_rows(60)

    for host in (1, 2):
        hosts.let_in_only(host, 5600)
        sensors[host].signal(signal.SIGTERM)
        sensors[host].end()
        sensor_on(processes, hosts, host, rows[59 + host :: 2], *listen.replace("PORT", "5600").split())
        processes.wait_for_rows(60 + 30 * host)
    now = processes.wait_for_estimate(lambda now: now["relayed_links"] == now["cut_links"] == [])
    assert_is_near_lasso(now, [as_part(rows)], ALPHA)


@pytest.mark.slow
def test_addresses_that_turn_out_to_be_on_loopback(processes, hosts):
    hosts.name(0, "hub", {"hub": "127.0.1.1"})
    command = ["coordinator", "--sensors", 2, *FLAGS, "--no-relay"]
    coordinator = processes.start(*command, "--bind", "hub:5555", prefix=hosts.prefix(0))
    bind = setting_in(coordinator, "other hosts cannot reach", "pass (.*) with --keys or --insecure")
    coordinator.kill_family()
    coordinator = processes.start(*command, *bind.split(), "--insecure", prefix=hosts.prefix(0))

    sensor = sensor_on(processes, hosts, 1, [], "--listen", 5600)
    listen = setting_in(sensor, "other hosts cannot reach", "pass (.*)\n")
    sensor.kill_family()
    for host in (1, 2):
        sensor = sensor_on(processes, hosts, host, readings(30, host), *listen.split())
    assert processes.wait_for_rows(60)["cut_links"] == []
    assert "cannot reach" not in sensor.err + coordinator.err
