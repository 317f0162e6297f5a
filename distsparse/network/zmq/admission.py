"""The keys that a coordinator admits. They follow the files in its --keys folder while it runs."""

import os
import threading
from pathlib import Path
from typing import NamedTuple

from distsparse.base.clock import SYSTEM_CLOCK, Clock
from distsparse.base.errors import InputError, printable
from distsparse.network.zmq.keys import COORDINATOR, Keys, read_key, read_pair

SECONDS_BETWEEN_LOOKS = 0.5
# A tool that updates the folder may take a file away for a moment. So a key is removed only once it has been missing
# for this long, and for longer if no other is left.
GRACE_SECONDS, GRACE_SECONDS_FOR_ALL = 2.0, 10.0


class _KeyFile(NamedTuple):
    version: tuple[int, ...]  # The file is read again only when this changes.
    key: bytes


class KeyFolder:
    """A coordinator's folder of keys. ZeroMQ's authenticating thread may call ``trusts`` at any time."""

    def __init__(self, folder: Path, clock: Clock = SYSTEM_CLOCK) -> None:
        """Read the keys in ``folder``. Raise InputError if one is damaged, or if there is no sensor's."""
        self._folder, self._clock = folder, clock
        self._own_secret = folder / f"{COORDINATOR}.key_secret"
        self._public, secret = read_pair(self._own_secret)
        self.keys = Keys(self._public, secret, self)
        self._lock = threading.Lock()
        self._files: dict[str, _KeyFile] = {}
        self._trusted: dict[bytes, str] = {}  # Each key has the name of the file that it was last seen in.
        self._missing_since: dict[bytes, float] = {}
        self._troubles: set[str] = set()  # The last look has found these.
        self._warnings: list[str] = []
        self._next_look_at = 0.0
        for path in folder.glob("*.key"):
            read_key(path)
        self._read_folder()
        if not self._trusted:
            raise InputError(f"{folder} has no sensor's public key; make some with distsparse keygen --out {folder}")

    def __contains__(self, key: object) -> bool:
        """Return whether a new connection may have this key. Its file may have come since the last look."""
        with self._lock:
            if key not in self._trusted:
                self._read_folder()
            return key in self._trusted

    def trusts(self, key: bytes) -> bool:
        """Return whether this key is still admitted, without reading the folder."""
        return key in self._trusted

    def removed(self) -> list[str]:
        """Look at the folder if that is due. Stop trusting the keys that have gone, and return their files' names."""
        if (now := self._clock.now()) < self._next_look_at:
            return []
        self._next_look_at = now + SECONDS_BETWEEN_LOOKS
        with self._lock:
            troubles = self._read_folder()
            self._warnings += sorted(troubles - self._troubles)
            self._troubles = troubles
            grace = GRACE_SECONDS if len(self._missing_since) < len(self._trusted) else GRACE_SECONDS_FOR_ALL
            gone = [key for key, since in self._missing_since.items() if now - since >= grace]
            for key in gone:
                del self._missing_since[key]
            return sorted(self._trusted.pop(key) for key in gone)

    def warnings(self) -> list[str]:
        """Return what has been found wrong with the folder since the last call."""
        warnings, self._warnings = self._warnings, []
        return list(map(printable, warnings))

    def _read_folder(self) -> set[str]:
        """Trust the keys that are new, and note those that are missing. Return what is wrong with the folder."""
        try:
            names = [path.name for path in self._folder.iterdir() if path.name.endswith(".key")]
        except OSError as error:
            self._missing_since.clear()
            return {f"cannot read {self._folder}: {error.strerror}; the keys that it had stay valid"}
        files, troubles = {}, set()
        for name in names:
            try:
                files[name] = self._read_file(name)
            except FileNotFoundError:
                continue
            except (OSError, InputError):  # It may be half copied, so the key that it had is not taken for removed.
                troubles.add(f"cannot read a key from {self._folder / name}; copy it again, or remove it")
                if name in self._files:
                    files[name] = self._files[name]
        present = {file.key: name for name, file in files.items() if file.key != self._public}
        if not (present or os.path.lexists(self._own_secret)):  # A folder that is not mounted looks like this.
            self._missing_since.clear()
            return {f"{self._folder} has no keys, not even the coordinator's; those that it had stay valid"}
        if len(self._missing_since) == len(self._trusted) and present:
            self._missing_since.clear()  # The folder is being filled again, and the other files get their time.
        self._files = files
        self._trusted.update(present)
        now = self._clock.now()
        self._missing_since = {key: self._missing_since.get(key, now) for key in self._trusted if key not in present}
        return troubles

    def _read_file(self, name: str) -> _KeyFile:
        status = (path := self._folder / name).stat()
        version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        known = self._files.get(name)
        return known if known is not None and known.version == version else _KeyFile(version, read_key(path)[0])
