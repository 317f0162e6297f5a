"""Noticing the user's ``retire`` and ``forget``, and making them part of the run's manifest and record."""

from collections.abc import Callable

from msgspec.structs import replace

from distsparse.base.clock import Clock
from distsparse.base.errors import InputError, listed
from distsparse.nodes.config import RunConfig
from distsparse.nodes.coordinator import events
from distsparse.nodes.coordinator.copies import copy_path, forget_copies, read_copies
from distsparse.nodes.coordinator.doubts import forget_doubts
from distsparse.nodes.coordinator.frozen import sets_time_back
from distsparse.nodes.messages import Copy
from distsparse.report import requests
from distsparse.report.folder import Folder
from distsparse.report.record import Command, Manifest, RunRecord, SensorRecord
from distsparse.sources.time.options import iso

_SECONDS_BETWEEN_LOOKS = 0.5


class Commands:
    def __init__(self, folder: Folder, config: RunConfig, warn: Callable[[str], None], clock: Clock) -> None:
        self._folder, self._config = folder, config
        self._warn, self._clock = warn, clock
        self._announced: set[str] = set()  # The state machine has been told of the commands with these ids.
        self._next_look_at = 0.0

    def look(self, manifest: Manifest | None) -> events.CommandsWait | None:
        """Return an event if a new command waits. ``manifest`` is None until there is a run to give commands to."""
        if manifest is None or self._clock.now() < self._next_look_at:
            return None
        self._next_look_at = self._clock.now() + _SECONDS_BETWEEN_LOOKS
        waiting = requests.pending(self._folder, manifest, self._warn)
        if self._announced.issuperset(command.id for command in waiting):
            return None
        self._announced = {command.id for command in waiting}
        return events.CommandsWait(retiring(manifest, waiting))

    def enact(self, record: RunRecord) -> events.Enacted:
        """Enter the waiting commands into the manifest, and into the record as far as it is about absent sensors."""
        folder, copies = self._folder, {}
        for command in requests.pending(folder, record.run):
            try:
                requests.check(command, record.run)
            except InputError as error:
                self._warn(f"a {command.action} has no effect: {error}")
            else:
                command = self._completed(command, record)
                # The copies go first. If a kill follows, the command is simply enacted again.
                copies.update({name: self._forget_copies(name, command, record) for name in command.reached})
                record.run = replace(record.run, commands=[*record.run.commands, command])
                folder.update_manifest(record.run)
                for sensor in record.sensors:
                    if sensor.name in command.reached:
                        _note_forgetting(sensor, command, copies[sensor.name], record)
            requests.remove(folder, command)
        return events.Enacted(record.run, copies)

    def _completed(self, command: Command, record: RunRecord) -> Command:
        sensors = [sensor for sensor in record.sensors if command.name in (None, sensor.name)]
        if command.action == "retire":
            has_copy = copy_path(self._folder.checkpoints, command.name or "", record.run.id).exists()
            stay = self._config.fusion or (self._config.keep_lost and has_copy)
            text = f"{command.name} was retired, and its rows {'go on counting' if stay else 'no longer count'}"
            return replace(command, instant=record.instants, text=text)
        text = f"the rows of {command.name or 'all sensors'}"
        text += " were forgotten" if command.since is None else f" since {iso(command.since)} were forgotten"
        if away := [sensor.name for sensor in sensors if sensor.status == "lost" and not self._config.fusion]:
            text += f"; for {listed(away)}, which cannot be reached, that also holds after a return"
        rewinds = sets_time_back(command, record, self._config, self._clock)
        text += "; the run's time, which was in the future, went back with them" if rewinds else ""
        reached = requests.reached_by(command, record)
        return replace(command, instant=record.instants, text=text, reached=reached, rewinds=rewinds)

    def _forget_copies(self, name: str, command: Command, record: RunRecord) -> Copy | None:
        """Drop the copies with forgotten rows, also any that an earlier --keep-lost has left. Return what is left."""
        folder, run = self._folder.checkpoints, record.run
        forget_copies(folder, name, run.id, command.since)
        if not self._config.keep_lost:
            return None
        return read_copies(folder, [name], run.id, [*run.history.designs, run.design], self._warn).get(name)


def retiring(manifest: Manifest, waiting: list[Command]) -> list[str]:
    """Return the sensors that are retired, or will be once these commands have taken effect."""
    valid: list[Command] = []
    for command in waiting:
        try:
            requests.check(command, manifest, valid)
        except InputError:
            continue
        valid.append(command)
    return replace(manifest, commands=[*manifest.commands, *valid]).retired


def _note_forgetting(sensor: SensorRecord, command: Command, copy: Copy | None, record: RunRecord) -> None:
    sensor.prediction_error = sensor.last_value_error = sensor.mean_error = record.prediction_error = None
    sensor.scored_rows = 0
    sensor.usual_error = sensor.latest_error = None
    forget_doubts(sensor, command, record)
    if sensor.is_away and not record.run.options["fusion"]:  # One that takes part sends its new counts itself.
        if copy is not None or command.since is None:
            left = 0 if copy is None else copy.rows
            sensor.forgotten_rows, sensor.rows = max(sensor.complete_rows - left, 0), left
        if copy is None:
            sensor.kept_until = None
