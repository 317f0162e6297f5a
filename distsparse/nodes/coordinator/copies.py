"""The sensors' copies of their moments on the coordinator's disk, for --keep-lost. See docs/formats.md."""

import contextlib
import shutil
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import msgspec

from distsparse.base.files import NewerFormatError, check_format, file_stem, replacing, sync_folder, writing
from distsparse.nodes.learning.older import OlderFiles
from distsparse.nodes.messages import Copy
from distsparse.report.folder import OLDER
from distsparse.sources.columns import Design
from distsparse.sources.history import positions_in

FORMAT = 1
_HEADER, _MEANS = "header.json", "means"
_SCALARS = ("instant", "origin", "rows", "weight", "squared_weight", "journal", "time", "forgotten_rows")
_DAMAGE = (zipfile.BadZipFile, KeyError, msgspec.MsgspecError)
_VECTORS = ("shift", "offset", "triangle")


def write_copy(folder: Path, name: str, run: str, copy: Copy) -> None:
    """Write a sensor's copy, and set the one before aside among the older ones."""
    path, older = copy_path(folder, name, run), _older(folder, name, run)
    if path.exists() and copy.time is not None:
        # Until the new copy has replaced it, the file has both names, so a kill cannot leave the sensor without one.
        with contextlib.suppress(OSError, *_DAMAGE):
            _link(path, older.path_for(_time_of(path)))
            older.thin(copy.time)
    header = {"format": FORMAT, "is_complex": copy.triangle.is_complex, **{key: getattr(copy, key) for key in _SCALARS}}
    with replacing(path, durable=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_HEADER, msgspec.json.encode(header))
        for key in _VECTORS:
            archive.writestr(key, getattr(copy, key).data)
        if copy.means is not None:
            archive.writestr(_MEANS, copy.means.unchecked().astype(copy.triangle.dtype).tobytes())


def forget_copies(folder: Path, name: str, run: str, since: int | None) -> None:
    """Drop a sensor's copies but those from before this time. The last of them becomes the present one."""
    path, older = copy_path(folder, name, run), _older(folder, name, run)
    with writing(path):
        for time, other in older.files():
            if since is None or time > since:
                other.unlink()
        with contextlib.suppress(FileNotFoundError, *_DAMAGE):
            if since is not None and _time_of(path) <= since:
                return
        path.unlink(missing_ok=True)
        for _, other in older.files()[:1]:
            other.replace(path)
        sync_folder(folder / OLDER)
        sync_folder(folder)


def read_copies(
    folder: Path, names: Iterable[str], run: str, designs: Sequence[Design], warn: Callable[[str], None]
) -> dict[str, Copy]:
    """Return the copies for the last of the ``designs``. They may have been made under any of the others."""
    copies = {}
    for name in names:
        if not (path := copy_path(folder, name, run)).exists():
            continue
        try:
            with zipfile.ZipFile(path) as archive:
                check_format(path, text := archive.read(_HEADER), FORMAT)
                header = msgspec.json.decode(text)
                vectors = {
                    key: (archive.read(key), header["is_complex"]) for key in archive.namelist() if key != _HEADER
                }
            copy = msgspec.convert({**header, **vectors}, Copy)
            design = {design.n_features: design for design in designs}[len(copy.shift.unchecked()) - 1]
            copy.check(design.n_features)
            if design.n_features > designs[-1].n_features:
                from distsparse.nodes.learning.conversion import narrowed_copy  # Only this needs the solvers.

                copy = narrowed_copy(copy, positions_in(design, designs[-1]))
            copies[name] = copy
        except NewerFormatError:
            raise
        except Exception:  # zipfile fails on damage in many ways
            warn(f"{path} is damaged, so the rows of {name} count only while it takes part")
    return copies


def copy_path(folder: Path, name: str, run: str) -> Path:
    return folder / f"{file_stem(name)}.{run}.copy"


def _older(folder: Path, name: str, run: str) -> OlderFiles:
    return OlderFiles(folder, f"{file_stem(name)}.{run}.", ".copy")


def _time_of(path: Path) -> int:
    """Return the time that a copy's rows are from before. An earlier release did not note it."""
    with zipfile.ZipFile(path) as archive:
        time: int | None = msgspec.json.decode(archive.read(_HEADER)).get("time")
    return path.stat().st_mtime_ns // 1000 if time is None else time


def _link(path: Path, second: Path) -> None:
    second.unlink(missing_ok=True)
    try:
        second.hardlink_to(path)
    except OSError:  # Some file systems have no links.
        with replacing(second) as stream, path.open("rb") as source:  # A full disk must not leave a part of it.
            shutil.copyfileobj(source, stream)
        shutil.copystat(path, second)
