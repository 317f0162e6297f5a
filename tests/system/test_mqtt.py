"""MQTT sources and --publish, against a real Mosquitto."""

import json
import shutil
import signal

import numpy as np
import psutil
import pytest
from broker import Broker, messages_of
from cases import slow_case
from cluster import ALPHA, distinct_parts
from processes import assert_is_near_lasso, free_port, wait_for

FLAGS = ["--alpha", ALPHA, "--tol", 1e-12, "--target", "y", "--wait", 0.05]
PARTS = distinct_parts(2, 600)
NORTH, SOUTH = (messages_of(*part) for part in PARTS)
START = 1_700_000_000


@pytest.fixture
def broker(processes):
    return Broker(processes).start()


def subscribed(processes, urls, *flags, **options):
    job = processes.start_sources(urls, *FLAGS, *flags, **options)
    job.wait_until_it_says("subscribed to", len(urls))
    return job


def first(rows, part=0):
    return PARTS[part][0][:rows], PARTS[part][1][:rows]


def stamped(messages, stamps):
    return [json.dumps({"t": stamp, **json.loads(message)}) for message, stamp in zip(messages, stamps, strict=True)]


def stop(job):
    job.signal(signal.SIGTERM)
    return job.end(1)


def test_topics_are_learned_and_the_estimate_is_published(processes, broker, launcher):
    urls = [broker.url("plant/north/#"), broker.url("plant/south")]
    subscribed(processes, urls, "--publish", broker.url("model"), mpi=launcher)
    with broker.listening("model") as heard:
        broker.publish("plant/north/a", NORTH[:100])
        broker.publish("plant/south", SOUTH[:100])
        estimate = processes.wait_for_rows(200)
        wait_for(lambda: len(heard) == len(processes.table("metrics.csv")))
    assert_is_near_lasso(estimate, [first(100), first(100, 1)], ALPHA)
    assert [sensor["name"] for sensor in estimate["sensors"]] == ["north", "south"]
    line, published = processes.table("coefficients.csv")[-1], broker.retained("model")
    assert (published["features"], published["instants"]) == (estimate["features"], int(line["instant"]))
    assert [*published["coef"], published["intercept"]] == list(map(float, line.values()))[1:]


def test_malformed_messages_are_counted_and_equal_ones_are_separate_rows(processes, broker):
    job = subscribed(processes, [broker.url("t")])
    bad = [b"\xff\x00", b"", b"[1]", b'{"x1": 1', json.dumps({**json.loads(NORTH[0]), "y": "high"})]
    pretty = json.dumps(json.loads(NORTH[30]), indent=1)
    broker.publish("t", [bad[0], '{"status": "online", "uptime": 3}'])
    job.wait_until_it_says("message 1: this is not one whole JSON object")
    broker.publish("t", [*NORTH[:30], *bad, pretty + "\0", *[NORTH[0]] * 3, bad[2]])
    estimate = processes.wait_for_estimate(lambda now: (now["rows"], now["sensors"][0]["skipped"]) == (34, 8))
    assert_is_near_lasso(estimate, [first(31), *[first(1)] * 3], ALPHA)
    assert "Skipped as malformed: 7 rows" in stop(job).out

    subscribed(processes, [broker.url("t")], "--resume")
    broker.publish("t", NORTH[31:32])
    sensor = processes.wait_for_rows(35)["sensors"][0]
    assert (sensor["skipped"], sensor["malformed"], sensor["lost_rows"]) == (8, 7, 0)


@pytest.mark.parametrize("flags", [[], ["--fusion"], slow_case(["--every", "100ms"])], ids=str)
def test_a_kill_before_the_first_checkpoint_loses_and_repeats_nothing(processes, broker, flags):
    broker.publish("t", NORTH[:1], retain=True)
    job = subscribed(processes, [broker.url("t")], *flags)
    broker.publish("t", NORTH[1:200])
    processes.wait_for_estimate(lambda estimate: estimate["rows"])
    job.kill_family()
    broker.publish("t", NORTH[200:400])
    subscribed(processes, [broker.url("t")], *flags, "--resume")
    broker.publish("t", NORTH[400:])
    assert_is_near_lasso(processes.wait_for_rows(600), PARTS[:1], ALPHA)


def test_messages_that_were_journaled_and_not_acknowledged_count_once(processes, broker):
    script = (
        "from paho.mqtt.client import Client; Client.ack = lambda *_: 0; from distsparse.cli.main import main; main()"
    )
    job = processes.start_shell(f"python -c '{script}' run {broker.url('t')} {' '.join(map(str, FLAGS))}")
    job.wait_until_it_says("subscribed to")
    broker.publish("t", [*NORTH[:10], *NORTH[:10], *NORTH[10:30]])
    processes.wait_for_rows(40)
    job.kill_family()
    subscribed(processes, [broker.url("t")], "--resume")
    broker.publish("t", NORTH[30:31])  # it comes after the repeats
    processes.wait_for_estimate(lambda estimate: estimate["rows"] >= 41)
    assert_is_near_lasso(processes.wait_for_rows(41), [first(31), first(10)], ALPHA)


def test_a_burst_beyond_the_brokers_queue_is_taken_in(processes, broker):
    job = subscribed(processes, [broker.url("t")], "--every", "100ms")
    for member in job.family():
        member.suspend()
    broker.publish("t", NORTH * 3)
    for member in job.family():
        member.resume()
    assert_is_near_lasso(processes.wait_for_rows(1800), PARTS[:1] * 3, ALPHA)


def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(processes, broker):
    with broker.without_version_5() as port:
        subscribed(processes, [f"mqtt://127.0.0.1:{port}/t"])
        broker.publish("t", NORTH[:50])
        assert_is_near_lasso(processes.wait_for_rows(50), [first(50)], ALPHA)


def test_estimates_that_a_wildcard_brings_back_are_no_rows(processes, broker):
    subscribed(processes, [broker.url("plant/#")], "--publish", broker.url("plant/model"))
    broker.publish("plant/a", NORTH[:30])
    wait_for(lambda: broker.retained("plant/model")["instants"] >= 30)
    broker.publish("plant/a", NORTH[30:31])
    estimate = processes.wait_for_rows(31)
    assert (estimate["instants"], estimate["sensors"][0]["skipped"], estimate["sensors"][0]["lost_rows"]) == (31, 0, 0)


def test_the_broker_restarts(processes, broker):
    job = subscribed(processes, [broker.url("t")], "--publish", broker.url("model"), "--report-every", 1)
    broker.publish("t", NORTH[:100], retain=True)
    broker.stop()
    job.wait_until_it_says("trying again")
    broker.start().publish("t", NORTH[100:200], retain=True)
    processes.wait_for_rows(200)
    wait_for(lambda: broker.retained("model")["instants"] == 200)
    assert "forgotten" not in job.err

    broker.stop(forget=True)
    broker.start()
    job.wait_until_it_says("the broker has forgotten this sensor's session")
    wait_for(lambda: broker.process.err.count("distsparse") > 0)
    broker.publish("t", NORTH[200:201], retain=True)
    processes.wait_for_rows(201)
    broker.publish("t", NORTH[201:300])
    estimate = processes.wait_for_rows(300)
    assert_is_near_lasso(estimate, [first(300)], ALPHA)
    assert estimate["sensors"][0]["lost_rows"] == 0


def test_what_a_full_queue_at_the_broker_drops_is_counted(processes):
    broker = Broker(processes, "max_queued_messages 100").start()
    job = subscribed(processes, [broker.url("t")])
    broker.publish("t", NORTH[:50])
    processes.wait_for_rows(50)
    stop(job)
    broker.publish("t", NORTH[50:400])
    job = subscribed(processes, [broker.url("t")], "--resume")
    processes.wait_for_estimate(lambda estimate: estimate["rows"] >= 150)
    broker.publish("t", NORTH[400:401])
    processes.wait_for_estimate(lambda now: now["rows"] + now["sensors"][0]["lost_rows"] == 401)
    ended = stop(job)
    assert "max_queued_messages" in ended.err
    assert f"Lost before they could be learned: {401 - processes.estimate()['rows']} rows of t" in ended.out


def test_tls_and_a_password_that_shows_nowhere(processes):
    broker, password = Broker(processes), "s3cret horse"
    port, authority = broker.secure("field", password)
    broker.start()
    url, flags = f"mqtts://field@127.0.0.1:{port}/t", ["--mqtt-ca", authority, "--log-level", "debug"]
    processes.start("run", url).end().refused("certificate is not trusted", "--mqtt-ca")
    wrong = {"DISTSPARSE_MQTT_PASSWORD": "wrong"}
    processes.start("run", url, *flags, environment=wrong).end().refused("refused", "DISTSPARSE_MQTT_PASSWORD")
    processes.start("run", url, *flags, "--publish", url, environment=wrong).end().refused("refused")
    assert not (processes.folder / "results").exists()

    environment = {"DISTSPARSE_MQTT_PASSWORD": password}
    job = subscribed(processes, [url], *flags, "--publish", f"{url}2", environment=environment)
    broker.publish("t", NORTH[:20])
    processes.wait_for_rows(20)
    assert not any(password in " ".join(psutil.Process(member.pid).cmdline()) for member in job.family())
    stop(job)
    assert broker.retained("t2")["instants"] == 20
    for path in processes.folder.rglob("*"):
        assert path.is_dir() or password.encode() not in path.read_bytes(), path


def test_a_sensor_on_mqtt_waits_for_its_coordinator_to_come_back(processes, broker):
    address = f"tcp://127.0.0.1:{free_port()}"
    command = ["coordinator", "--bind", address, "--sensors", 1, *FLAGS, "--timeout", 1, "--resume"]
    coordinator = processes.start(*command)
    sensor = processes.start("sensor", broker.url("t"), "--connect", address)
    coordinator.wait_until_it_says("subscribed to")
    broker.publish("t", NORTH[:100])
    processes.wait_for_rows(100)
    stop(coordinator)
    sensor.wait_until_it_says("trying again until it answers")
    broker.publish("t", NORTH[100:])
    processes.start(*command)
    assert_is_near_lasso(processes.wait_for_rows(600), PARTS[:1], ALPHA)


@pytest.mark.parametrize("odd", [slow_case("booting"), slow_case("1970-01-01T00:00:05Z"), 12])
def test_an_odd_first_stamp_costs_only_its_own_row(processes, broker, odd):
    flags = ["--time", "t", "--every", "1s", "--resume"]

    def learn(start, not_learned):
        job = subscribed(processes, [broker.url("t")], *flags)
        broker.publish("t", stamped(NORTH[:1], [odd]))
        processes.wait_for_estimate(lambda now: sum(map(now["sensors"][0].get, ("waiting", "skipped"))) == not_learned)
        broker.publish("t", stamped(NORTH[start : start + 30], [START + start] * 29 + [START + start + 5]))
        processes.wait_for_estimate(lambda now: now["rows"] >= start + 29)
        stop(job)

    learn(0, not_learned=1)
    learn(30, not_learned=3)  # after a restart the way of reading stamps is chosen anew; the 30th row waits too
    estimate = processes.estimate()
    assert_is_near_lasso(estimate, [first(estimate["rows"])], ALPHA)
    assert estimate["sensors"][0]["skipped"] == 2


def test_one_stamp_that_is_ahead_closes_no_interval(processes, broker):
    job = subscribed(processes, [broker.url("t")], "--time", "t", "--every", "1s", "--average")
    messages = stamped(NORTH[:121], [START + row / 10 for row in range(121)])
    broker.publish("t", [*messages[:45], *stamped(SOUTH[:1], [START + 1800])])
    processes.wait_for_estimate(lambda now: now["rows"] >= 4)
    broker.publish("t", messages[45:])
    estimate = processes.wait_for_estimate(lambda now: now["rows"] >= 12)
    means = [np.mean(np.split(values, 12), axis=1) for values in first(120)]
    assert_is_near_lasso(estimate, [means], ALPHA)
    assert estimate["sensors"][0]["late"] == 0
    assert "is far ahead of those around it" in job.err


@pytest.mark.parametrize(
    "flags",
    [
        [],
        slow_case(["--fusion"]),
        ["--keep-lost"],
        slow_case(["--keep-lost", "--every", "100ms", "--sensor-intercepts"]),
    ],
    ids=str,
)
def test_a_sensor_comes_back_with_an_empty_disk(processes, broker, flags):
    address = f"tcp://127.0.0.1:{free_port()}"
    command = ["coordinator", "--bind", address, "--sensors", 1, *FLAGS, "--checkpoint-every", 0, "--timeout", 30]
    coordinator = processes.start(*command, *flags)
    command = ["sensor", "--name", "north", "--connect", address, "--checkpoint-dir", "disk"]
    sensor = processes.start(*command, broker.url("t"))
    coordinator.wait_until_it_says("subscribed to")
    broker.publish("t", NORTH[:100])
    processes.wait_for_rows(100)
    sensor.signal(signal.SIGTERM)
    sensor.end()
    shutil.rmtree(processes.folder / "disk")

    journal = processes.estimate()["sensors"][0]["journal"]
    processes.start(*command, broker.url("u"))  # another topic, since the coordinator prints no message twice
    coordinator.wait_until_it_says("subscribed to", 2)
    processes.wait_for_estimate(lambda now: now["sensors"][0]["journal"] != journal)
    broker.publish("u", NORTH[100:250])
    estimate = processes.wait_for_rows(250 if flags else 150)
    assert_is_near_lasso(estimate, [[values[0 if flags else 100 :] for values in first(250)]], ALPHA)
    assert estimate["sensors"][0]["lost_rows"] == (0 if flags else 100)
    assert ("100 of its rows are lost" in coordinator.err) == (not flags)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["mqtt://me:hunter2@127.0.0.1/t"], "DISTSPARSE_MQTT_PASSWORD"),
        (["mqtt://me:hunter2/x@127.0.0.1/t"], "must be mqtt://"),
        (["ssl://me:hunter2@127.0.0.1/t"], "only mqtt:// and mqtts://"),
        (["mqtt://127.0.0.1"], "TOPIC"),
        (["mqtt://127.0.0.1/a#"], "wildcard"),
        (["a.csv", "--publish", "mqtt://127.0.0.1/a/#"], "wildcards"),
    ],
)
def test_a_bad_address_is_refused_without_showing_a_password(processes, arguments, words):
    assert "hunter2" not in processes.start("run", *arguments).end().refused(words).err


def test_a_broker_that_never_answers_is_named(processes):
    processes.start("run", f"mqtt://127.0.0.1:{free_port()}/t", "--timeout", 1).end().refused("cannot reach the broker")
