"""The commands that change a run, whether it is running or stopped."""

import secrets
import time
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from distsparse.base.errors import InputError, printable
from distsparse.cli.options import FOLDER, flag
from distsparse.sources.time.options import SECOND, iso

if TYPE_CHECKING:
    from distsparse.report.record import RunRecord

_PATIENCE = 10.0  # A running coordinator gets so many seconds to take a command.


@click.command(short_help="Take a sensor off a run for good.")
@click.argument("folder", metavar="DIR", type=FOLDER)
@click.argument("name")
def retire(folder: Path, name: str) -> None:
    """Have the run in DIR no longer wait for the sensor NAME, or count it as lost.

    Its rows go on counting only under --keep-lost or --fusion. A running run takes this within seconds, and a stopped
    one at its next --resume.

    \b
    Example:
      distsparse retire results north
    """
    _submit(folder, "retire", name)


@click.command(short_help="Take rows out of a run's model again.")
@click.argument("folder", metavar="DIR", type=FOLDER)
@click.argument("name", required=False)
@flag("--since TIME", "Only go back to the last kept checkpoint before this time, in ISO 8601.")
def forget(folder: Path, name: str | None, since: str | None) -> None:
    """Take the rows of the sensor NAME, or of all sensors, out of the model in DIR. This cannot be undone.

    The sensors go on with their next rows. TIME is by the rows' stamps under --every, and else by the clock. Without
    an offset it is in the run's --timezone, by default UTC. A running run takes this within seconds, and a stopped one
    at its next --resume.

    \b
    Example:
      distsparse forget results north --since 2025-03-01T06:00Z
    """
    if name is None and since is None:
        raise InputError("forget needs a sensor's name, or --since TIME; to start over, run with --overwrite")
    _submit(folder, "forget", name, since)


def _submit(path: Path, action: Literal["retire", "forget"], name: str | None, since: str | None = None) -> None:
    from distsparse.report import requests
    from distsparse.report.folder import Folder
    from distsparse.report.record import Command

    folder = Folder(path)
    record = folder.read_record()
    if record.solved:
        raise InputError(f"{path} holds a result of solve, and no run; to leave a sensor out, solve with --without")
    stamp = _stamp_of(since, record)
    if stamp is not None:
        from distsparse.nodes.coordinator.going_back import check_going_back

        check_going_back(folder, record, name, stamp)
    identity = f"{time.time_ns():020d}-{secrets.token_hex(4)}"  # These sort in the order of the commands.
    command = Command(identity, action, name, stamp, after_finish=record.finished)
    request = requests.submit(folder, record, command)
    deadline = time.monotonic() + (_PATIENCE if record.state == "running" else 0)
    while request.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    if done := [other for other in folder.read_manifest().commands if other.id == identity]:
        click.echo(printable(f"At instant {done[0].instant:,}, {done[0].text}."))
    elif not request.exists():
        raise InputError(f"the coordinator of {path} has refused this; its output has the reason")
    elif record.state == "running":
        click.echo(
            printable(f"No coordinator has taken this yet. It will once it can, or at the next --resume of {path}.")
        )
    else:
        click.echo(printable(f"This takes effect at the next --resume of {path}. To call it off, remove {request}"))


def _stamp_of(since: str | None, record: "RunRecord") -> int | None:
    if since is None:
        return None
    timing = record.run.timing
    try:
        moment = datetime.fromisoformat(since.strip())
        stamp = round(moment.replace(tzinfo=moment.tzinfo or timing.zone()).timestamp() * SECOND)
    except (ValueError, OverflowError):
        raise InputError(f"--since must be a time in ISO 8601, such as 2025-03-01T06:00Z, not {since!r}") from None
    if not record.has_checkpoints:
        raise InputError("--since goes back to a checkpoint, and this run has --no-checkpoint")
    if timing.every is None and stamp > time.time() * SECOND:
        raise InputError(
            f"--since {iso(stamp)} is in the future; without --every it is by the clock, so give its offset from UTC"
        )
    return stamp
