"""The stored form of a ``Moments``, which its file and its pickle share. See docs/moments.md."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.lib import format as npy

from distsparse.base.arrays import Values
from distsparse.base.files import NewerFormatError, check_format, replacing
from distsparse.solvers.archive import DamagedError

FORMAT = 1
ARRAYS = ("shift", "offset", "triangle")
_HEADER = "header.json"
_Weight = Annotated[float, msgspec.Meta(ge=0, le=1e308)]
_Names = Annotated[list[str | None], msgspec.Meta(min_length=1)]


class Header(msgspec.Struct):
    format: int
    rows: Annotated[int, msgspec.Meta(ge=0)]
    weight: _Weight
    squared_weight: _Weight
    has_mean: bool
    features: _Names
    targets: _Names


def write_moments(path: Path, state: Mapping[str, Any]) -> None:
    """Write a state, which has the fields of ``Header`` and the ``ARRAYS``."""
    with replacing(path, durable=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_HEADER, msgspec.json.encode({name: state[name] for name in Header.__struct_fields__}))
        for name in ARRAYS:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, state[name], allow_pickle=False)


def read_moments(path: Path) -> dict[str, Any] | None:
    """Return the state that ``write_moments`` was given, or None if the file is another archive, such as a model."""
    with path.open("rb") as stream:
        try:
            archive = zipfile.ZipFile(stream)
            if "moments.squares.npy" in archive.namelist():
                return None
            check_format(path, text := archive.read(_HEADER), FORMAT)
            header = msgspec.json.decode(text, type=Header)
            arrays = {name: _read_array(archive, name) for name in ARRAYS}
            _check(header, **arrays)
        except NewerFormatError:
            raise
        except Exception as error:  # zipfile and NumPy's parser fail on damage in many ways
            raise DamagedError(f"{path} is damaged, or holds neither moments nor a model ({error})") from None
    return {**msgspec.structs.asdict(header), **arrays}


def target_of_run(checkpoint: Path, features: list[str] | None) -> str | None:
    """Return the target's name from the run.json beside a checkpoint, which does not hold that name itself."""
    try:
        run = msgspec.json.decode(checkpoint.with_name("run.json").read_bytes())
        target, is_its_run = run["design"]["target"], f".{run['id']}." in checkpoint.name
    except (OSError, msgspec.DecodeError, KeyError, TypeError):
        return None
    return target if is_its_run and isinstance(target, str) and target not in (features or ()) else None


def triangle_of(matrix: Values) -> Values:
    """Return the rows of a Hermitian matrix from the diagonal on, as one vector."""
    return np.concatenate([row[k:] for k, row in enumerate(matrix)])


def from_triangle(triangle: Values, width: int) -> Values:
    matrix, start = np.empty((width, width), triangle.dtype), 0
    for k in range(width):
        matrix[k:, k] = triangle[start : start + width - k].conj()
        matrix[k, k:] = triangle[start : start + width - k]
        start += width - k
    return matrix


def _read_array(archive: zipfile.ZipFile, name: str) -> Values:
    with archive.open(f"{name}.npy") as member:
        array = npy.read_array(member, allow_pickle=False)
        if member.read(1):  # zipfile compares a member's checksum only when it reaches the end
            raise ValueError(f"{name} is longer than its header says")
    return array.astype(complex if array.dtype.kind == "c" else float, casting="equiv", copy=False)


def _check(header: Header, shift: Values, offset: Values, triangle: Values) -> None:
    width = len(header.features) + len(header.targets)
    for array, count in ((shift, width), (offset, width), (triangle, width * (width + 1) // 2)):
        if array.shape != (count,) or array.dtype != shift.dtype or not np.isfinite(array).all():
            raise ValueError("its arrays do not hold the numbers expected")
    diagonal = triangle[np.cumsum([0, *range(width, 1, -1)])]
    if (diagonal.real < 0).any() or (header.weight and not header.squared_weight):
        raise ValueError("the moments contradict themselves")
