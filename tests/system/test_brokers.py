"""Lost packets between a sensor and its broker, brokers with limits, and RabbitMQ."""

import json
import re
import signal

import numpy as np
import psutil
import pytest
from broker import Broker, Proxy, RabbitMq
from processes import wait_for

from distsparse.network.mqtt import Topic
from distsparse.report.publisher import Publisher
from distsparse.sources.live import mqtt_feed
from distsparse.sources.live.journal import Cursor, Journal
from distsparse.sources.live.mqtt_feed import MqttFeed


def readings(start, end):
    return [json.dumps({"t": 1_700_000_000 + k, "x": k % 7, "y": k}) for k in range(start, end)]


class Reader:
    """A feed in this process, with its journal and all that it has said."""

    def __init__(self, folder, url, has_stamps=False):
        self.warnings, self.subscriptions = [], 0
        self._folder, self._url, self._has_stamps = folder / "s.1.run.id.journal", url, has_stamps

    def __enter__(self):
        self.journal, before = Journal(self._folder, limit=10**8), self.subscriptions
        self.feed = MqttFeed(self._url, None, 30, self.journal, self, self._has_stamps)
        self.feed.start()
        self.wait_for_subscription(before + 1)
        return self

    def __exit__(self, *_):
        self.feed.close()

    def warn(self, text):
        self.warnings.append(text)

    def inform(self, text):
        self.subscriptions += text.startswith("subscribed to")

    def wake(self):
        pass

    def wait_for_subscription(self, number):
        wait_for(lambda: self.subscriptions >= number, explain=lambda: f"{self.warnings} {self.feed.failure}")

    def wait_for_warning(self, words):
        wait_for(lambda: self.has_said(words), explain=lambda: str(self.warnings))

    def has_said(self, words):
        return any(words in text for text in self.warnings)

    def read_until(self, last):
        """Return the messages in the journal once this one is among them, and check that none is counted as lost."""
        lines, cursor = [], Cursor(self.journal, 1)

        def has_last():
            while (entry := cursor.peek()) is not None:
                assert entry.first == len(lines) + 1
                lines.extend(line[line.index("{") :] for line in entry.text.decode().splitlines())
                cursor.pop()
            return last in lines

        wait_for(has_last, explain=lambda: f"{len(lines)} messages; {self.warnings} {self.feed.failure}")
        return lines


@pytest.fixture
def broker(processes):
    return Broker(processes, "max_queued_messages 10000").start()


@pytest.mark.parametrize("has_version_5", [True, False])
def test_a_session_that_is_present_and_empty_is_subscribed_again(tmp_path, broker, has_version_5):
    sent = readings(0, 40)
    with Proxy(broker, has_version_5) as proxy, Reader(tmp_path, proxy.url("t")) as reader:
        broker.publish("t", sent[:30])
        reader.read_until(sent[29])
        broker.stop(forget=True)
        proxy.connacks_to_lose = 1
        broker.start()
        reader.wait_for_subscription(2)
        broker.publish("t", sent[30:])
        assert reader.read_until(sent[-1]) == sent
        reader.wait_for_warning("a forgotten session")


@pytest.mark.parametrize("has_version_5", [True, False])
def test_subscribing_again_repeats_no_retained_message(tmp_path, broker, has_version_5):
    sent = readings(0, 32)
    broker.publish("t/{}", sent[:30], retain=True)
    with Proxy(broker, has_version_5) as proxy:
        reader = Reader(tmp_path, proxy.url("t/#"))
        for last in sent[30:]:
            with reader:
                broker.publish("t/new", [last], retain=True)
                lines = reader.read_until(last)
    assert sorted(lines) == sent
    assert [text for text in reader.warnings if "sent again" not in text] == []


def test_repeats_are_counted_through_a_restart(processes, broker):
    sent = readings(0, 46)
    with Proxy(broker) as proxy:
        for start, total in [(0, 3), (23, 6)]:
            flags = ["--alpha", 0.1, "--target", "y", "--ignore", "t", "--wait", 0.05, "--resume"]
            job = processes.start("run", proxy.url("t"), *flags)
            job.wait_until_it_says("subscribed to")
            before = proxy.acknowledgements
            broker.publish("t", sent[start : start + 20])
            wait_for(lambda before=before: proxy.acknowledgements == before + 20)
            proxy.loses_acknowledgements = True
            broker.publish("t", sent[start + 20 : start + 23])
            wait_for(lambda before=before: proxy.acknowledgements == before + 23)
            proxy.loses_acknowledgements = False
            proxy.cut()
            wait_for(lambda before=before: proxy.acknowledgements == before + 26)  # Otherwise they would come again.
            processes.wait_for_estimate(lambda now, total=total: now["sensors"][0]["repeats"] >= total)
            processes.wait_for_rows(start + 23)
            job.signal(signal.SIGTERM)
            job.end(1)
    assert [(sensor["rows"], sensor["repeats"]) for sensor in processes.estimate()["sensors"]] == [(46, 6)]


def test_a_first_subscription_takes_more_retained_messages_than_a_journal_has_tags(tmp_path, broker):
    *sent, last = readings(0, 4201)
    broker.publish("t/{}", sent, retain=True)
    with Reader(tmp_path, broker.url("t/#")) as reader:
        broker.publish("t/new", [last])
        assert sorted(reader.read_until(last)) == [*sent, last]
    assert reader.warnings == []


def test_a_broker_that_will_not_say_its_name_still_delivers_and_no_loss_is_counted(processes):
    broker, sent = Broker(processes, "max_queued_messages 20").start(), readings(0, 61)
    with Proxy(broker) as proxy:
        proxy.hangs_up_on = b"$SYS"
        with Reader(processes.folder, proxy.url("t")) as reader:
            broker.publish("t", sent[:30])
            reader.read_until(sent[29])
        broker.wait_until_clients_are_gone()
        broker.publish("t", sent[30:60])
        with reader:
            reader.read_until(sent[40])
            broker.publish("t", sent[60:])
            missing = len(sent) - len(reader.read_until(sent[60]))
            reader.wait_for_warning(f"up to {missing} messages may be missing")
    assert not reader.has_said("trying again")


def test_mosquitto_is_known_behind_a_queue_that_is_full_and_longer_than_the_sensor_takes_at_once(processes):
    broker, sent = Broker(processes, "max_queued_messages 2200").start(), readings(0, 2301)
    with Reader(processes.folder, broker.url("t")) as reader:
        pass
    broker.wait_until_clients_are_gone()
    broker.publish("t", sent[:-1])
    with reader:
        reader.read_until(sent[2199])
        broker.publish("t", sent[-1:])
        reader.wait_for_warning("the broker has dropped 100 messages")
        assert reader.journal.end == len(sent) + 1


def test_a_subscription_whose_answer_is_lost_is_asked_for_again(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(mqtt_feed, "_ANSWER_SECONDS", 0.2)
    broker.publish("t", sent := readings(0, 1), retain=True)
    with Proxy(broker) as proxy:
        proxy.subacks_to_lose = 2
        with Reader(tmp_path, proxy.url("t")) as reader:
            assert reader.read_until(sent[0]) == sent


def test_a_sensors_login_that_is_refused_after_an_outage_is_told_of(tmp_path, broker):
    with Reader(tmp_path, broker.url("t")) as reader:
        broker.stop()
        reader.wait_for_warning("cannot reach the broker")
        broker.start("allow_anonymous false")
        reader.wait_for_warning("refused the connection (not authorized)")
        broker.stop()
        broker.start()
        reader.wait_for_subscription(2)
    assert len(reader.warnings) == 2


class Publishing:
    def __init__(self, url):
        self.warnings = []
        self.publisher = Publisher(Topic.parse(url), None, self.warnings.append)

    def send(self, instants):
        self.publisher.publish(["x"], np.ones(2), instants, None)

    def flush_until(self, condition):
        wait_for(lambda: self.publisher.flush() or condition(), explain=lambda: str(self.warnings))

    def count(self, words):
        return sum(words in text for text in self.warnings)


def test_a_publishers_login_that_is_refused_later_is_told_of(broker):
    run = Publishing(broker.url("model"))
    broker.stop()
    run.flush_until(lambda: run.count("cannot reach the broker"))
    broker.start("allow_anonymous false")
    run.send(1)
    run.flush_until(lambda: run.count("refused the connection (not authorized); it may need mqtt://USER@"))
    broker.stop()
    broker.start()
    with broker.listening("model") as heard:
        run.flush_until(lambda: heard)
    run.publisher.close()
    assert (run.count("refused the"), len(run.warnings)) == (1, 2)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_broker_that_takes_no_retained_messages_gets_plain_ones(processes, from_the_start):
    broker = Broker(processes).start(*["retain_available false"] * from_the_start)
    run = Publishing(broker.url("model"))
    if not from_the_start:  # An estimate is under way when the broker's rules change.
        broker.process.signal(signal.SIGSTOP)
        run.send(1)
        broker.process.kill_family()
        broker.start("retain_available false")
    with broker.listening("model") as heard:
        run.flush_until(lambda: run.count("takes no retained messages"))
        run.send(2)
        run.flush_until(lambda: heard and json.loads(heard[-1].payload)["instants"] == 2)
    run.publisher.close()
    assert (run.count("takes no retained messages"), run.count("has not reached")) == (1, 0)


@pytest.mark.slow
def test_rabbitmq(processes):
    """One test has all the steps, since this broker takes long to start."""
    broker, sent = RabbitMq(processes).start(), readings(0, 130)
    sockets = [each for member in broker.process.family() for each in member.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

    for has_stamps in (True, False):  # The last eight acknowledgements are lost.
        (folder := processes.folder / str(has_stamps)).mkdir()
        with Proxy(broker) as proxy, Reader(folder, proxy.url(folder.name), has_stamps) as reader:
            broker.publish(folder.name, sent[:100])
            reader.read_until(sent[99])
            wait_for(lambda: proxy.acknowledgements == 100)
            proxy.loses_acknowledgements = True
            broker.publish(folder.name, [*sent[100:107], sent[106]])
            wait_for(lambda: proxy.acknowledgements == 108)
            proxy.loses_acknowledgements = False
            proxy.cut()
            reader.wait_for_subscription(2)
            broker.publish(folder.name, [sent[106], sent[107]])
            again = [] if has_stamps else [*sent[100:107], sent[106]]
            assert reader.read_until(sent[107]) == [*sent[:107], sent[106], *again, *sent[106:108]]
            reader.wait_for_warning("passed over 8 messages" if has_stamps else "8 messages may be learned twice")
        assert reader.has_said("session expire after 86,400 s")
        assert not any(map(reader.has_said, ("dropped", "missing", "unknown number")))

    flags = ["--alpha", 0.1, "--target", "y", "--time", "t", "--wait", 0.05, "--resume"]
    flags += ["--publish", broker.url("model"), "--report-every", 1]
    job = processes.start("run", broker.url("plant/+"), *flags)
    job.wait_until_it_says("subscribed to")
    broker.publish("plant/a", sent[:100])
    processes.wait_for_rows(100)
    job.signal(signal.SIGTERM)
    said = job.end(1).err
    broker.publish("plant/a", sent[100:120])
    job = processes.start("run", broker.url("plant/+"), *flags)
    job.wait_until_it_says("subscribed to")
    broker.publish("plant/a", sent[120:])
    assert processes.wait_for_rows(130)["sensors"][0]["lost_rows"] == 0
    wait_for(lambda: broker.retained("model")["instants"] == 130)
    assert not any(words in said + job.err for words in ("dropped", "missing", "unknown number", "retained"))

    setting = re.search(r"expire after 86,400 s.* raise that limit \(RabbitMQ's (.*)\)", job.err)[1]
    broker.process.signal(signal.SIGTERM)
    broker.process.end()
    broker.start(f"{setting} = 604800")
    job.wait_until_it_says("expire after 604,800 s")
