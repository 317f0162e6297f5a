"""Which deliveries are rows and which are losses, for each way in which brokers number their packets."""

import random

import pytest

from distsparse.sources.live.deliveries import Deliveries, Delivery
from distsparse.sources.live.findings import Findings
from distsparse.sources.live.journal import TAGS_KEPT


class Sensor:
    """A journal in memory, which each connection opens anew or goes on with."""

    def __init__(self, has_stamps=False):
        self.additions, self._has_stamps, self.deliveries = [], has_stamps, None

    def connect(self, is_mosquitto, restart=False, new_session=False, repeats_retained=False):
        if restart or self.deliveries is None:
            tags = [addition.tag for addition in self.additions[-TAGS_KEPT:]]
            self.deliveries = Deliveries(tags, has_stamps=self._has_stamps)
        if new_session or not self.additions:
            self.additions.append(self.deliveries.new_session())
        self.deliveries.new_connection(is_mosquitto, repeats_retained)
        return self

    def take(self, ids, values, duplicate=False, retained=False):
        """Return what these deliveries alone have shown."""
        self.deliveries.findings = Findings()
        sent = [Delivery(b"t", b'{"y": %d}' % y, k, duplicate, retained) for k, y in zip(ids, values, strict=True)]
        self.additions += self.deliveries.additions_for(sent)
        return self.deliveries.findings

    @property
    def values(self):
        return [int(addition.text[6:-2]) for addition in self.additions if addition.text]

    @property
    def lost(self):
        return sum(addition.lost_before for addition in self.additions)


def up_to(last, first=1):
    return range(first, last + 1)


@pytest.fixture(params=[False, True], ids=["reconnection", "restart"])
def restart(request):
    return request.param


@pytest.mark.parametrize("count", [5, 100, 40_000])
@pytest.mark.parametrize("is_mosquitto", [False, True])
def test_ids_that_begin_anew_are_no_loss(count, is_mosquitto, restart):
    sensor = Sensor().connect(is_mosquitto)
    sensor.take(up_to(count), range(count))
    # Mosquitto does that only after it has forgotten the session.
    assert sensor.connect(is_mosquitto, restart).take([1, 2], [-1, -2]) == Findings(has_broken_off=is_mosquitto)
    assert (len(sensor.values), sensor.lost) == (count + 2, 0)


@pytest.mark.parametrize("seed", range(5))
def test_a_broker_that_takes_the_lowest_free_id_is_never_said_to_lose_anything(seed):
    dice, sensor, under_way, ids = random.Random(seed), Sensor().connect(is_mosquitto=False), [], []
    for _ in range(200):
        for _ in range(dice.randrange(60)):
            under_way.append(min(set(up_to(len(under_way) + 1)) - set(under_way)))
            ids.append(under_way[-1])
        del under_way[: dice.randrange(len(under_way) + 1)]
    assert sensor.take(ids, range(len(ids))) == Findings()
    assert (len(sensor.values), sensor.lost) == (len(ids), 0)


@pytest.mark.parametrize(("is_mosquitto", "found"), [(True, Findings(lost=9)), (False, Findings(maybe_lost=9))])
def test_a_leap_is_counted_only_on_mosquitto(is_mosquitto, found, restart):
    sensor = Sensor().connect(is_mosquitto)
    sensor.take(up_to(50), range(50))
    assert sensor.connect(is_mosquitto, restart).take([60], [60]) == found
    assert sensor.lost == found.lost


def test_stamped_messages_that_come_again_under_new_ids_count_once_each(restart):
    sensor, values = Sensor(has_stamps=True).connect(is_mosquitto=False), [*range(106), 105, 105]
    sensor.take(up_to(108), values)
    for _ in range(2):  # The acknowledgements are lost twice.
        assert sensor.connect(False, restart).take(up_to(8), values[100:], duplicate=True) == Findings(repeats=8)
    sensor.take([9, 10], [105, 200], duplicate=True)  # These were sent before too, but never arrived.
    sensor.take([11], [0])
    assert (sensor.values, sensor.lost) == ([*values, 105, 200, 0], 0)


@pytest.mark.parametrize("values", [range(108), [7] * 108], ids=["different", "equal"])
def test_without_stamps_they_are_kept_and_told_of(values, restart):
    sensor = Sensor().connect(is_mosquitto=False)
    sensor.take(up_to(108), values)
    assert sensor.connect(False, restart).take(up_to(8), values[100:], duplicate=True) == Findings(maybe_repeats=8)
    assert sensor.values == [*values, *values[100:]]


@pytest.mark.parametrize("has_stamps", [False, True])
def test_mosquitto_keeps_its_ids_so_an_equal_message_under_a_new_one_is_a_row(has_stamps, restart):
    sensor = Sensor(has_stamps).connect(is_mosquitto=True)
    sensor.take(up_to(30), [7] * 30)
    assert sensor.connect(True, restart).take(up_to(33, 28), [7] * 6, duplicate=True) == Findings(repeats=3)
    assert sensor.values == [7] * 33


def test_an_id_that_has_come_round_does_not_make_an_equal_reading_a_repeat():
    sensor = Sensor().connect(is_mosquitto=True)
    sensor.take([*up_to(65_535), 1], [7] * 65_536)
    assert sensor.connect(True).take([2], [7], duplicate=True) == Findings()
    assert len(sensor.values) == 65_537


def test_all_retained_messages_of_a_first_subscription_are_rows_and_none_of_a_later_one(restart):
    sensor = Sensor().connect(is_mosquitto=True)
    assert sensor.take(up_to(5000), range(5000), retained=True) == Findings()
    sensor.connect(True, restart, new_session=True)
    assert sensor.take(up_to(5000), range(5000), retained=True) == Findings(maybe_old=5000 - TAGS_KEPT + 1)
    assert sensor.values == [*range(5000)]


def test_retained_messages_that_come_again_leave_no_gap_in_the_ids(restart):
    sensor = Sensor().connect(is_mosquitto=True)
    sensor.take(up_to(30), range(30), retained=True)
    sensor.connect(True, repeats_retained=True).take(up_to(60, 31), range(30), retained=True)
    assert sensor.connect(True, restart).take([61], [61]) == Findings()
    assert (sensor.values, sensor.lost) == ([*range(30), 61], 0)


def test_retained_messages_that_overflow_the_queue_are_lost_only_at_the_first_subscription():
    sensor = Sensor().connect(is_mosquitto=True)
    sensor.take(up_to(30), range(30), retained=True)
    assert sensor.take([41], [41]) == Findings(lost=10)
    sensor.connect(True, new_session=True).take(up_to(30), range(30), retained=True)
    assert sensor.take([41], [42]) == Findings(maybe_lost=10)
