"""One process's checkpoints of one run: the last few, so that sensors find one in common even after damage."""

import contextlib
import logging
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from distsparse.base.files import drafts_of, file_stem, writing
from distsparse.nodes.learning.model import Model
from distsparse.solvers.archive import DamagedError

_KEPT = 3
# A partial checkpoint counts each row once. But a fault made it skip some sweeps, or under fusion delayed some
# rows, so it is not the state that an uninterrupted run would have had.
_PARTIAL = "-partial"
_Owner = TypeVar("_Owner")  # what the process stores beside the model
_log = logging.getLogger(__name__)


class Checkpoints:
    def __init__(
        self,
        folder: Path,
        name: str,
        run: str,
        warn: Callable[[str], None],
        on_saved: Callable[[list[int]], None] = lambda _: None,
    ) -> None:
        """``on_saved`` is given ``on_disk`` after each new checkpoint."""
        self._folder, self._warn, self._on_saved = folder, warn, on_saved
        self.on_disk: list[int] = []  # These are the instants that ``whole_instants`` would give now.
        self._prefix = f"{file_stem(name)}.{run}."
        self._saved = (0, 0)  # These are the instant and the rows by then, since late rows start no new instant.
        self.restored_partial = False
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
        for found, partial, path in self._files():
            if (instant is None or (found <= instant and not partial)) and path not in self._damaged:
                try:
                    saved = msgspec.convert(model.restore(path), owner)
                except DamagedError as error:
                    self._warn(f"{error}; going on from an earlier checkpoint")
                else:
                    _log.info("restored the checkpoint %s", path)
                    self._saved = (model.instants, model.own_rows)
                    self.restored_partial = partial
                    return saved
        return None

    def has(self, model: Model) -> bool:
        """Return whether the model is as it was when it was last restored or saved, or a save of it failed."""
        return (model.instants, model.own_rows) == self._saved and not model.has_unsaved_change

    def save(self, model: Model, owner: Any, partial: bool) -> None:
        self._saved, model.has_unsaved_change = (model.instants, model.own_rows), False
        path = self._folder / f"{self._prefix}{model.instants:012d}{_PARTIAL if partial else ''}.npz"
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        model.save(path, msgspec.to_builtins(owner))
        _log.info("wrote the checkpoint %s", path)
        files = self._files()
        # Keep the last few, and the newest whole one. Any of a later instant are from before a resume went back.
        earlier = [other for instant, _, other in files if instant < model.instants]
        whole = [other for instant, partial, other in files if instant <= model.instants and not partial]
        kept = {path, *earlier[: _KEPT - 1], *whole[:1]}
        drafts, self._abandoned = self._abandoned, []
        for other in [*drafts, *(other for _, _, other in files if other not in kept)]:
            with contextlib.suppress(OSError):
                other.unlink()
        self._damaged.discard(path)
        sound = kept - self._damaged
        self.on_disk = [instant for instant, partial, other in files if other in sound and not partial]
        self._on_saved(self.on_disk)

    def _files(self) -> list[tuple[int, bool, Path]]:
        """Return each file's instant, partialness and path. The newest come first, and of one instant the whole one."""
        pattern = re.compile(rf"{re.escape(self._prefix)}(\d+)({_PARTIAL})?\.npz")
        matches = ((pattern.fullmatch(path.name), path) for path in self._folder.glob(f"{self._prefix}*"))
        files = [(int(match[1]), bool(match[2]), path) for match, path in matches if match]
        return sorted(files, key=lambda file: (-file[0], file[1]))


def _is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # zipfile fails on damage in many ways
        return False
