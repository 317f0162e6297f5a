"""One process's checkpoints of one run: the last few, so that sensors find one in common even after damage.

Those before them are thinned, and kept apart for ``forget --since``.
"""

import contextlib
import logging
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from distsparse.base.errors import WriteError
from distsparse.base.files import drafts_of, file_stem, make_folder, writing
from distsparse.nodes.learning.model import Model
from distsparse.nodes.learning.older import OlderFiles
from distsparse.report.folder import OLDER
from distsparse.solvers.archive import DamagedError, read_header
from distsparse.sources.time.grid import end_of
from distsparse.sources.time.options import Timing

CENTRE = "fusion centre"  # Its checkpoints have this in place of a sensor's name.
_KEPT = 3
_HEADERS_BYTES = 8 << 10  # A checkpoint takes about so many bytes beside its arrays.
# A partial checkpoint counts each row once. But a fault made it skip some sweeps, or under fusion delayed some
# rows, so it is not the state that an uninterrupted run would have had.
_PARTIAL = "-partial"
_Owner = TypeVar("_Owner")  # what the process stores beside the model
_log = logging.getLogger(__name__)


class Stored(NamedTuple):
    """A checkpoint on disk."""

    time: int  # All its rows are from before this time: by their stamps under --every, and else by the clock.
    owner: dict[str, Any]
    path: Path


class Checkpoints:
    def __init__(
        self,
        folder: Path,
        name: str,
        run: str,
        warn: Callable[[str], None],
        on_saved: Callable[[list[int]], None] = lambda _: None,
    ) -> None:
        """Use the files of this name and run. ``on_saved`` is given ``on_disk`` after each new checkpoint."""
        self._folder, self._warn, self._on_saved = folder, warn, on_saved
        self.on_disk: list[int] = []  # These are the instants that ``whole_instants`` would give now.
        self._prefix = f"{file_stem(name)}.{run}."
        self._older = OlderFiles(folder, self._prefix, ".npz")
        self._saved = (0, 0)  # These are the instant and the rows by then, since late rows start no new instant.
        self._present: Path | None = None  # The model was last restored from this file, or saved to it.
        self.restored_partial = False
        self.restored_time = 0
        self._damaged: set[Path] = set()
        # A kill has left these. A draft that appears later is that of another process which shares the folder.
        self._abandoned = drafts_of(folder, f"{self._prefix}*.npz")

    def whole_instants(self) -> list[int]:
        """Return the instants of the checkpoints that are neither damaged nor partial."""
        instants = []
        for instant, partial, path in self._files():
            if not _is_intact(path):
                self._damaged.add(path)
                self._warn(f"{path} is damaged; going on from an earlier checkpoint")
            elif not partial:
                instants.append(instant)
        self.on_disk = instants
        return instants

    def restore(self, model: Model, instant: int | None, owner: type[_Owner]) -> _Owner | None:
        """Load the checkpoint of ``instant``, or the newest, or failing that an earlier one, and return its owner."""
        for found, partial, path in self._newest_first():
            if (instant is None or (found <= instant and not partial)) and path not in self._damaged:
                try:
                    self.restored_time = _stored(path, model.config.timing).time
                    saved = msgspec.convert(model.restore(path), owner)
                except DamagedError as error:
                    self._warn(f"{error}; going on from an earlier checkpoint")
                else:
                    _log.info("restored the checkpoint %s", path)
                    self._saved = (model.instants, model.own_rows)
                    self._present = path
                    self.restored_partial = partial
                    return saved
        return None

    def has(self, model: Model) -> bool:
        """Return whether the model is as it was when it was last restored or saved."""
        return (model.instants, model.own_rows) == self._saved and not model.has_unsaved_change

    def stored(self, timing: Timing) -> Iterator[Stored]:
        """Yield all checkpoints whose headers can be read, older ones too."""
        for path in [*(path for _, _, path in self._files()), *(path for _, path in self._older.files())]:
            with contextlib.suppress(DamagedError, OSError):
                yield _stored(path, timing)

    def save(
        self, model: Model, owner: Any, partial: bool, time: int, is_void: Callable[[Stored], bool] | None = None
    ) -> None:
        """Write a checkpoint, and drop or set aside earlier ones. Those for which ``is_void`` holds are all dropped.

        If this raises WriteError, the model counts as unsaved, and the checkpoint before is still there.
        """
        with writing(self._folder):
            make_folder(self._folder)
        # With the earlier ones gone, a second file has to stand in if the first is damaged. It counts as partial.
        written = [self._path(model.instants, flag) for flag in sorted({partial, partial or is_void is not None})]
        header = {**msgspec.to_builtins(owner), "time": time}
        for path in written:
            try:
                model.save(path, header)
            except WriteError as error:
                if not (error.lacks_room and self._make_room(written)):
                    raise
                model.save(path, header)
            self._damaged.discard(path)
        _log.info("wrote the checkpoint %s", written[0])
        if is_void is not None:
            for stored in filter(is_void, list(self.stored(model.config.timing))):
                with writing(stored.path):
                    stored.path.unlink()
        self._saved = (model.instants, model.own_rows)
        self._present = written[0]
        model.has_unsaved_change = False
        self._tidy(model, written, time)
        self._on_saved(self.on_disk)

    def room_for(self, model: Model) -> int:
        """Return the bytes to keep for the next checkpoint: twice its size, since it may grow or be written twice."""
        with contextlib.suppress(OSError):
            if self._present is not None:
                return 2 * self._present.stat().st_size
        arrays = sum(array.size * array.dtype.itemsize for array in model.learner.snapshot().values())
        return 2 * (_HEADERS_BYTES + arrays * (2 if model.regret else 1))

    def _make_room(self, written: list[Path]) -> bool:
        """Drop the checkpoints that only stand in for a damaged one, and return whether there were any."""
        files = self._files()
        whole = [path for instant, partial, path in files if instant <= self._saved[0] and not partial]
        kept = {*written, *[path for path in whole if path not in self._damaged][:1]}
        if self._present is not None:
            kept.add(self._present)
        if not self._drop_all_but(kept, files):
            return False
        self._on_saved(self.on_disk)
        return True

    def _tidy(self, model: Model, written: list[Path], time: int) -> None:
        """Keep the last few, and the newest whole one. Any of a later instant are from before a resume went back."""
        files = self._files()
        earlier = [path for instant, _, path in files if instant < model.instants]
        whole = [path for instant, partial, path in files if instant <= model.instants and not partial]
        kept = {*written, *earlier[: _KEPT - 1], *whole[:1]}
        for path in reversed([path for path in earlier if path not in kept | self._damaged]):
            with contextlib.suppress(DamagedError, OSError):
                path.replace(self._older.path_for(_stored(path, model.config.timing).time))
        self._older.thin(time)
        self._drop_all_but(kept, files)

    def _drop_all_but(self, kept: set[Path], files: list[tuple[int, bool, Path]]) -> bool:
        """Remove the other ``files`` and the abandoned drafts, and return whether there were any."""
        dropped = [*self._abandoned, *(path for _, _, path in files if path not in kept)]
        self._abandoned = []
        for path in dropped:
            with contextlib.suppress(OSError):
                path.unlink()
        self.on_disk = [instant for instant, partial, path in files if path in kept - self._damaged and not partial]
        return bool(dropped)

    def _path(self, instant: int, partial: bool) -> Path:
        return self._folder / f"{self._prefix}{instant:012d}{_PARTIAL if partial else ''}.npz"

    def _newest_first(self) -> list[tuple[int, bool, Path]]:
        """Return ``_files``, but with the last instant's partial one first if it is more than a second copy.

        Late rows start no new instant, so it may have rows that the whole one lacks, and that the journal has dropped.
        """
        files = self._files()
        if len(files) > 1 and files[0][0] == files[1][0]:
            with contextlib.suppress(DamagedError, OSError):
                if read_header(files[0][2]).owner != read_header(files[1][2]).owner:
                    files[0], files[1] = files[1], files[0]
        return files

    def _files(self) -> list[tuple[int, bool, Path]]:
        """Return each file's instant, partialness and path. The newest come first, and of one instant the whole one."""
        pattern = re.compile(rf"{re.escape(self._prefix)}(\d+)({_PARTIAL})?\.npz")
        matches = ((pattern.fullmatch(path.name), path) for path in self._folder.glob(f"{self._prefix}*"))
        files = [(int(match[1]), bool(match[2]), path) for match, path in matches if match]
        return sorted(files, key=lambda file: (-file[0], file[1]))


def _stored(path: Path, timing: Timing) -> Stored:
    owner = read_header(path).owner
    if (time := owner.get("time")) is None:  # An earlier release did not note it.
        number = int(path.name.rsplit(".", 2)[1].removesuffix(_PARTIAL))  # An older file has its time there.
        time = number if path.parent.name == OLDER else end_of(timing, owner.get("origin"), number)
        time = path.stat().st_mtime_ns // 1000 if time is None else time
    return Stored(time, owner, path)


def _is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # zipfile fails on damage in many ways
        return False
