"""Noticing that a run would send far less in another way. docs/performance.md has the cost model."""

from distsparse.report.record import RunRecord
from distsparse.report.wording import byte_count
from distsparse.settings import Settings

_WORTH_A_WORD = 1e6  # There is no advice until the sensors have sent so many bytes each, on average.
_FAR_LESS = 3
# In an instant a sensor sends so many numbers for each column: three in phase 1 and about 1.5 in sweeps, on two links.
_SUMS_AN_INSTANT = 2 * (3 + 1.5)


def traffic_advice(record: RunRecord, settings: Settings, fusion: bool, rows_per_instant: int) -> str | None:
    count = len(record.sensors)
    sent = sum(sensor.bytes_sent for sensor in record.sensors) / count
    if count == 1 or sent < _WORTH_A_WORD or not record.rows:
        return None
    row_size = record.values.nbytes  # A row and its target are as many numbers as the estimate.
    # --resume would refuse each of these flags.
    so_far = f"by instant {record.instants:,} each sensor has sent about {byte_count(sent)}; in a new run,"
    if fusion:
        in_sums = _SUMS_AN_INSTANT * row_size * record.instants
        if settings.traits.needs_pooled_moments or sent < _FAR_LESS * in_sums:
            return None
        return f"{so_far} without --fusion it would keep its rows, and send about {byte_count(in_sums)}"
    in_rows = row_size * record.rows / count
    if sent < _FAR_LESS * in_rows:
        return None
    tenfold = f"--rows-per-instant {10 * rows_per_instant} would send about {byte_count(sent / 10)}"
    if record.run.timing.every:  # The saving depends on how many of the intervals are empty.
        tenfold = "a longer --every would send less"
    if settings.traits.neighbours_only:
        return f"{so_far} {tenfold}"
    return f"{so_far} --fusion would send only its rows, {byte_count(in_rows)}, and {tenfold}"
