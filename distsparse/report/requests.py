"""A ``retire`` or ``forget`` that has yet to take effect, as a file in the run's folder. See docs/formats.md.

The coordinator enters the command into the run's manifest, and only then removes the file. Its id there shows that it
has taken effect, so it does so once wherever a kill falls.
"""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from distsparse.base.errors import InputError, listed
from distsparse.base.files import check_format, make_folder, replacing, writing
from distsparse.report.folder import REQUESTS, Folder
from distsparse.report.record import Command, Manifest, Reach, RunRecord

FORMAT = 1


class _Request(msgspec.Struct):
    format: int
    run: str
    command: Command


def submit(folder: Folder, record: RunRecord, command: Command) -> Path:
    """Check a command and leave it for the coordinator. Return its file, which is gone once it has taken effect."""
    manifest = folder.read_manifest()  # After a kill it may have commands that the record lacks.
    check(command, manifest, pending(folder, manifest))
    if command.action == "forget":
        # A resumed run may go back to a checkpoint, and rewrite its record, before the command takes effect.
        command = msgspec.structs.replace(command, reached=reached_by(command, record))
    path = _path(folder, command)
    with writing(path.parent):
        make_folder(path.parent)
    with replacing(path, durable=True) as stream:
        stream.write(msgspec.json.encode(_Request(FORMAT, manifest.id, command)))
    return path


def reached_by(command: Command, record: RunRecord) -> dict[str, Reach]:
    """Return how far a ``forget`` covers each sensor's rows: as far as the run has them, or had when it was given."""
    reached = {}
    for sensor in record.sensors:
        if command.name in (None, sensor.name):
            journal, given = sensor.journal or "", command.reached.get(sensor.name, Reach(0))
            # A record of an earlier release has only ``rows``, and another journal's numbers are those of other rows.
            rows = max(sensor.taken_rows, sensor.rows, given.rows if given.journal == journal else 0)
            reached[sensor.name] = Reach(rows, journal)
    return reached


def pending(folder: Folder, manifest: Manifest, warn: Callable[[str], None] = lambda _: None) -> list[Command]:
    """Return the commands that wait for this run, in the order in which they were given."""
    commands, done = [], {command.id for command in manifest.commands}
    for path in sorted((folder.checkpoints / REQUESTS).glob("[!.]*.json")):
        try:
            check_format(path, text := path.read_bytes(), FORMAT)
            request = msgspec.json.decode(text, type=_Request)
        except FileNotFoundError:  # It has just taken effect.
            continue
        except (OSError, msgspec.MsgspecError, InputError) as error:
            warn(f"{path} cannot be read, and has no effect ({error}); remove it, and give the command again")
            continue
        if request.run == manifest.id and request.command.id not in done:
            commands.append(request.command)
    return commands


def remove(folder: Folder, command: Command) -> None:
    with contextlib.suppress(OSError):
        _path(folder, command).unlink()


def check(command: Command, manifest: Manifest, earlier: Sequence[Command] = ()) -> None:
    """Raise InputError unless the command can take effect in this run, after the ``earlier`` ones that still wait."""
    name = command.name
    if name is not None and name not in manifest.sensors:
        raise InputError(f'"{name}" is not one of this run\'s sensors: {listed(manifest.sensors)}')
    if command.action == "retire":
        retired = {*manifest.retired, *(other.name for other in earlier if other.action == "retire")}
        if name in retired:
            raise InputError(f"{name} is already retired")
        if retired | {name} >= set(manifest.sensors):
            raise InputError(f"{name} is the run's last sensor; to end the run, stop its coordinator")
    elif name is not None and manifest.options["fusion"] and len(manifest.sensors) > 1:
        raise InputError(
            f"the fusion centre has added up all sensors' rows, so it cannot take out those of {name} alone; "
            "to forget all sensors' rows from some time on, leave out the name and pass --since"
        )


def _path(folder: Folder, command: Command) -> Path:
    return folder.checkpoints / REQUESTS / f"{command.id}.json"
