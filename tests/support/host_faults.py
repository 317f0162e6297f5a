"""Full disks and removed keys for the simulated schedules, and the judges of what must follow from them.

These faults have a random generator of their own, so a schedule that draws none of them is what it would be without.
"""

import contextlib
import errno
import logging
import os
import random
import sys
from dataclasses import dataclass
from unittest import mock

from in_memory import HUB
from judges import Hang, Intruder, WrongResult
from prediction_files import FOLDER

from distsparse.base.errors import WriteError
from distsparse.network.zmq import admission
from distsparse.network.zmq.admission import KeyFolder
from distsparse.network.zmq.keys import make_keys, sensor_keys
from distsparse.report.folder import REQUESTS
from distsparse.sources.live import reserve

GRACE, OUT_WITHIN = 0.1, 0.6  # simulated seconds; most runs are too short for the real grace
BACK_WITHIN = 20  # So many seconds after its disk has room again, a sensor must have got over it.
_log = logging.getLogger("distsparse.schedules")


@dataclass
class Disk:
    capacity: int  # The host's files may take so many bytes. With 0, another program takes whatever they give up.
    number: int  # A write beyond that fails with this errno. A quota does not show in the free space.


class HostFaults:
    def __init__(self, schedule, seed):
        self._schedule, self._world, self._out = schedule, schedule.world, schedule.config.out
        self.dice = dice = random.Random(f"machines {seed}")
        self.kinds = dice.choice([[]] * 6 + [["disk"], ["disk"], ["key"], ["disk", "key"]])
        # The disk of such a sensor also holds the temporary file in which its rows are sorted.
        self.sorting = {name for name in schedule.parts if dice.random() < 0.3}
        self.disks = {}  # These hosts' disks are short of room.
        self.keys = self._out / "keys"
        self._removed = {}  # This has the content of each key that is removed.

    def inflict(self):
        """Perhaps inflict one of these faults. Return whether it takes the place of another."""
        dice, schedule = self.dice, self._schedule
        if not (self.kinds and schedule.running["hub"].is_alive) or dice.random() < 0.2:
            return False
        victim, pause = dice.choice(list(schedule.parts)), dice.choice([0.05, 1, 3, 8]) * (0.5 + dice.random() / 2)
        if dice.choice(self.kinds) == "key":
            self.remove_key(victim, pause if dice.random() < 0.7 else None)
        else:
            room = dice.choice([None, None, 0, 3000, 30_000])
            self.fill_disk(
                "hub" if dice.random() < 0.15 else victim, room, dice.choice([errno.ENOSPC, errno.EDQUOT]), pause
            )
        return dice.random() < 0.7

    def repair(self):
        self.disks.clear()
        for name in list(self._removed):
            self._put_back(name)

    def judge_ending(self, status):
        """Sensors' disks and keys must not stop the first run, and the coordinator's own disk must be named."""
        faults = set(self._schedule.faults)
        if faults == {"full disk"} and status not in (0, 3):
            raise WrongResult(f"it ended with {status!r}, although only sensors' disks were full")
        if faults == {"full coordinator disk"} and status != 0 and not getattr(status, "lacks_room", False):
            raise WrongResult(f"it ended with {status!r}, which does not name the coordinator's full disk")

    @contextlib.contextmanager
    def patched(self):
        with (
            mock.patch("os.fsync", self._sync),
            mock.patch.object(reserve, "free_bytes", self._free_bytes),
            mock.patch.multiple(
                admission, SECONDS_BETWEEN_LOOKS=GRACE / 2, GRACE_SECONDS=GRACE, GRACE_SECONDS_FOR_ALL=2 * GRACE
            ),
        ):
            yield

    def _note(self, fault, host):
        _log.info("%s: %s", fault, host)
        self._schedule.faults.append(fault)
        self._schedule.disturb()

    # Disks.

    def fill_disk(self, host, room, number, seconds):
        """Leave the host ``room`` more bytes for so many seconds. With None, it cannot even reuse its own."""
        self._note("full coordinator disk" if host == "hub" else "full disk", host)
        self.disks[host] = disk = Disk(0 if room is None else self._used(host) + room, number)
        self._world.after(seconds, self._free, host, disk)

    def spool(self, host):
        """Stand in for a write to the temporary file of a source that is sorted."""
        if host in self.sorting and (disk := self.disks.get(host)) and self._used(host) >= disk.capacity:
            raise WriteError(disk.number, f"sorting {host} needs a temporary file ({os.strerror(disk.number)})")

    def _free(self, host, disk):
        if self.disks.get(host) is disk:
            del self.disks[host]
            self._schedule.disturb()
            self._world.after(BACK_WITHIN, self._judge_back, host, len(self._schedule.faults))

    def _judge_back(self, host, faults_then):
        schedule, record = self._schedule, self._schedule.judge.record
        if schedule.faults == ["full disk"] * faults_then and schedule.running["hub"].is_alive and record is not None:
            for sensor in record.sensors:
                if sensor.name == host and not (sensor.status == "running" and sensor.disk_up):
                    raise Hang(f"{host} is {sensor.status} with disk_up {sensor.disk_up}, long after it had room again")

    def _files(self, host):
        def owner(path):
            if path.parent.name == REQUESTS:  # A command that could not be written would simply not have been given.
                return "operator"
            if path.parent.name == FOLDER and self._schedule.config.run.fusion:
                return "hub"
            name = path.parent.name if path.parent.suffix == ".journal" else path.name.lstrip(".")
            return name[:2] if name[:2] in self._schedule.parts and ".copy" not in name else "hub"

        return [path.stat() for path in self._out.rglob("*") if owner(path) == host and path.is_file()]

    def _used(self, host):
        return sum(file.st_size for file in self._files(host))

    def _sync(self, descriptor):
        """Refuse a write when it is synced, as NFS does. Its bytes are in the file by then, and must be taken back."""
        for host, disk in self.disks.items():
            files, inode = self._files(host), os.fstat(descriptor).st_ino
            if any(file.st_ino == inode for file in files) and sum(file.st_size for file in files) > disk.capacity:
                raise OSError(disk.number, os.strerror(disk.number))

    def _free_bytes(self, journal):
        disk = self.disks.get(host := journal.name[:2])
        return max(disk.capacity - self._used(host), 0) if disk and disk.number == errno.ENOSPC else sys.maxsize

    # Keys.

    def key_folder(self, clock):
        """Return the coordinator's keys, or None in a schedule without any."""
        return KeyFolder(self.keys, clock) if self._has_keys() else None

    def keys_of(self, name):
        return sensor_keys(self.keys, name) if self._has_keys() else None

    def remove_key(self, name, seconds):
        """Remove a key, and put it back after so many seconds, or with None when the run has ended."""
        if name in self._removed:
            return
        self._note("removed key", name)
        path, hub = self.keys / f"{name}.key", self._schedule.running["hub"]
        self._removed[name] = removal = [path.read_bytes()]
        path.unlink()
        known = [keys.public for process, keys in self._world.link_keys if process.host == name]
        self._world.after(OUT_WITHIN, self._judge_out, name, removal, hub, known)
        if seconds is not None:
            self._world.after(seconds, self._let_in, name, removal, hub)

    def _has_keys(self):
        if "key" in self.kinds and not self.keys.exists():
            make_keys(self.keys, list(self._schedule.parts))
        return "key" in self.kinds

    def _put_back(self, name):
        (self.keys / f"{name}.key").write_bytes(self._removed.pop(name)[0])

    def _let_in(self, name, removal, hub):
        if self._removed.get(name) is removal:
            self._put_back(name)
            self._schedule.restart(self._schedule.running[name], hub)

    def _judge_out(self, name, removal, hub, known, restarted=None):
        """The sensor must be out, stay out when it is started again, and know no key that another's inbox takes."""
        schedule, record = self._schedule, self._schedule.judge.record
        is_delayed = any("freeze" in fault or "cut" in fault or "coordinator" in fault for fault in schedule.faults)
        if self._removed.get(name) is not removal or not hub.is_alive or is_delayed or record is None:
            return
        running = {sensor.name for sensor in record.sensors if sensor.status == "running"}
        callers = [pipe.sockets[0].process for pipe in self._world.listeners[HUB].pipes.values()]
        if name in running or restarted in callers:
            raise Intruder(f"{name} gets in, although its key is removed")
        for inbox in self._world.listeners.values():
            host = inbox.process.host
            if host in running and inbox.process.is_alive and any(key in inbox.keys.trusted for key in known):
                raise Intruder(f"{host} takes a key of the links that {name} knows")
        schedule.removals_judged += 1
        if restarted is None and not schedule.running[name].is_alive:
            schedule.restart(schedule.running[name], hub)
            self._world.after(OUT_WITHIN, self._judge_out, name, removal, hub, known, schedule.running[name])
