"""The thinning of older checkpoints, against its promise."""

import random

import pytest

from distsparse.nodes.learning import older
from distsparse.nodes.learning.older import OlderFiles


def kept_after(folder, times, size=1):
    files = OlderFiles(folder, "north.run.", ".npz")
    for time in times:
        files.path_for(time).write_bytes(bytes(size))
        files.thin(now=time + 60)  # The newest checkpoints are not among the older ones.
    return [time for time, _ in files.files()]


@pytest.mark.parametrize("seed", range(3))
def test_going_back_loses_at_most_twice_the_time(tmp_path, seed):
    dice = random.Random(seed)
    times = sorted(dice.sample(range(-50_000, 50_000), 600))
    kept, now = kept_after(tmp_path, times), times[-1] + 60
    assert len(kept) < 25
    for since in range(times[0], now, 37):
        best, found = (max(time for time in among if time <= since) for among in (times, kept))
        assert found == best or now - found <= 2 * (now - since)


def test_the_limit_of_disk_holds_and_spares_both_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(older, "MOST_BYTES", 450)
    kept = kept_after(tmp_path, range(0, 9000, 30), size=100)
    assert (len(kept), kept[0], kept[-1]) == (4, 8970, 0)
    assert kept_after(tmp_path, [9000], size=451) == []
