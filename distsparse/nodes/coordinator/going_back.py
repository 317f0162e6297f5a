"""Refusing a ``forget --since`` that would take far more rows than were asked for, since it cannot be undone."""

from distsparse.base.errors import InputError, listed
from distsparse.nodes.learning.checkpoints import CENTRE, Checkpoints
from distsparse.report.folder import Folder
from distsparse.report.record import RunRecord
from distsparse.sources.time.options import SECOND, iso, seconds_of


def check_going_back(folder: Folder, record: RunRecord, name: str | None, since: int) -> None:
    """Raise InputError if a sensor has no checkpoint from before then, and all its rows span over twice that time.

    Only checkpoints in the run's folder can be seen from here.
    """
    if record.start is not None and record.time is not None:
        start, end = seconds_of(record.start), seconds_of(record.time)
    else:
        end = folder.estimate.stat().st_mtime
        start = end - record.seconds
    if end - start <= 2 * (end - since / SECOND):
        return
    run, earliest = record.run, {}
    for owner in [CENTRE] if run.options["fusion"] else [name] if name else run.sensors:
        times = [stored.time for stored in Checkpoints(folder.checkpoints, owner, run.id, print).stored(run.timing)]
        if times and min(times) > since:
            earliest[owner] = min(times)
    if earliest:
        whole = f"pass --since {iso(round(start) * SECOND - SECOND)}"
        raise InputError(
            f"no checkpoint of {listed(list(earliest))} is from before {iso(since)}, so all rows would be forgotten; "
            f"the earliest time to go back to is {iso(max(earliest.values()))}. To forget them all, {whole}"
        )
