"""A learner on disk: the one format of checkpoints and of ``OnlineLasso.save``. See docs/formats.md.

It is a NumPy .npz with a JSON header, and holds no pickle. The zip's checksums reveal damage.
"""

import contextlib
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from distsparse.base.arrays import Pieces, Snapshot
from distsparse.base.errors import InputError
from distsparse.base.files import NewerFormatError, check_format, replacing
from distsparse.core.snapshot import MismatchError
from distsparse.settings import Settings
from distsparse.solvers.factory import new_learner
from distsparse.solvers.learner import Learner

FORMAT = 3
HEADER = "header.json"
_BYTES_AT_ONCE = 1 << 15


class DamagedError(InputError):
    """The file is not, or is no longer, what was saved."""


class ArchiveHeader(msgspec.Struct):
    format: int
    settings: Settings
    n_features: int
    is_complex: bool
    rank: int
    size: int
    rows: int  # counts the rows of all sensors
    features: list[str] | None
    owner: dict[str, Any]  # what the estimator or the sensor needs to go on


@dataclass(frozen=True)
class Archive:
    header: ArchiveHeader
    learner: Learner
    arrays: Snapshot


def write_archive(
    path: Path,
    learner: Learner,
    rank_and_size: tuple[int, int],
    rows: int,
    features: list[str] | None,
    owner: dict[str, Any],
    more: Snapshot | None = None,
) -> None:
    """Write the learner to ``path`` atomically.

    ``rank_and_size`` are the sensor's rank and the number of sensors. The arrays in ``more`` are stored beside the
    learner's, and replace those of the same name.
    """
    is_complex = learner.dtype.kind == "c"
    settings = learner.settings
    # A release that reads only an earlier format would pass over these, and go on with another model.
    needs_2 = settings.tuning or settings.penalty_factor or owner.get("sensor_intercepts")
    version = 3 if settings.horizon > 1 else 2 if needs_2 else 1
    header = ArchiveHeader(version, settings, learner.n_features, is_complex, *rank_and_size, rows, features, owner)
    write_npz(path, header, {**learner.snapshot(), **(more or {})})


def read_header(path: Path) -> ArchiveHeader:
    """Read no more of a saved learner than its header. Raise DamagedError if that cannot be done."""
    with as_damage(f"{path} is damaged"), zipfile.ZipFile(path) as archive:
        return msgspec.json.decode(archive.read(HEADER), type=ArchiveHeader)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Read a saved learner, and yield it with the file's header and arrays.

    The matrices among ``arrays`` are read as they are used, so they are valid only inside this context.

    A MismatchError inside it becomes a DamagedError.
    """
    if path.is_dir() or path.name == "estimate.json":
        raise InputError(f"{path} is no saved model; a run keeps one for each sensor, as checkpoint/*.npz")
    with path.open("rb") as stream:
        with as_damage(f"{path} is damaged, or is not a distsparse model"):
            archive = zipfile.ZipFile(stream)
            text = archive.read(HEADER)
            check_format(path, text, FORMAT)
            header = msgspec.json.decode(text, type=ArchiveHeader)
            members = (name for name in archive.namelist() if name != HEADER)
            arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in members}
        try:
            if header.n_features < 1 or header.n_features + 1 != getattr(arrays.get("moments.squares"), "size", 0):
                raise MismatchError("the number of columns contradicts the moments")
            dtype = complex if header.is_complex else float
            learner = new_learner(header.settings, header.n_features, dtype, alone=header.size == 1)
            learner.restore(arrays)
            yield Archive(header, learner, arrays)
        except MismatchError as error:
            raise DamagedError(f"{path} is damaged ({error})") from None


# Saved moments (offline/storage.py) are the same kind of file, and share the next three functions.


def write_npz(path: Path, header: object, arrays: Snapshot) -> None:
    """Write a JSON header and named arrays to ``path``, atomically and safely against a power cut."""
    with replacing(path, durable=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(HEADER, msgspec.json.encode(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def read_whole(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Return the array in the member of this name. Raise if its checksum is wrong."""
    with archive.open(name) as member:
        array = npy.read_array(member, allow_pickle=False)
        _check_ended(member, name)
    return array


@contextlib.contextmanager
def as_damage(complaint: str) -> Iterator[None]:
    """Turn any failure to read a file into a DamagedError, unless the file is only from a later release."""
    try:
        yield
    except NewerFormatError:
        raise
    except Exception as error:  # zipfile and NumPy's parser fail on damage in many ways
        raise DamagedError(f"{complaint} ({error})") from None


def _write_array(member: IO[bytes], array: NDArray[Any] | Pieces) -> None:
    shape, parts = ((array.size,), array.parts) if isinstance(array, Pieces) else (array.shape, [array])
    npy.write_array_header_1_0(member, {"descr": array.dtype.str, "fortran_order": False, "shape": shape})
    for part in parts:
        member.write(np.ascontiguousarray(part).data)


def _read_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any] | Pieces:
    """Read one array, but leave a long vector in the file, to be read in parts.

    Reading it whole would double the memory that a model needs.
    """
    if archive.getinfo(name).file_size > _BYTES_AT_ONCE:
        with archive.open(name) as member:
            if npy.read_magic(member) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(member)
                if len(shape) == 1 and dtype.kind in "fc":
                    return Pieces(_StoredParts(archive, name, member.tell(), shape[0], dtype), shape[0], dtype)
    return read_whole(archive, name)


@dataclass(frozen=True)
class _StoredParts:
    archive: zipfile.ZipFile
    name: str
    start: int  # the numbers begin at this byte of the member
    size: int
    dtype: np.dtype[Any]

    def __iter__(self) -> Iterator[NDArray[Any]]:
        step = _BYTES_AT_ONCE // self.dtype.itemsize
        try:
            with self.archive.open(self.name) as member:
                member.read(self.start)
                for done in range(0, self.size, step):
                    count = min(step, self.size - done)
                    yield np.frombuffer(member.read(count * self.dtype.itemsize), self.dtype, count)
                _check_ended(member, self.name)
        except Exception as error:  # zipfile fails on damage in many ways
            raise MismatchError(str(error)) from None


def _check_ended(member: IO[bytes], name: str) -> None:
    if member.read(1):  # zipfile compares a member's checksum only when it reaches the end
        raise ValueError(f"{name} is longer than its header says")
