"""The stored form of a ``Moments``, which its file and its pickle share. See docs/formats.md."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.files import check_format
from distsparse.solvers.archive import HEADER, as_damage, read_whole, write_npz

FORMAT = 1
ARRAYS = ("shift", "offset", "triangle")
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
    write_npz(path, {name: state[name] for name in Header.__struct_fields__}, {name: state[name] for name in ARRAYS})


def read_moments(path: Path) -> dict[str, Any] | None:
    """Return the state that ``write_moments`` was given, or None if the file is another archive, such as a model."""
    with path.open("rb") as stream, as_damage(f"{path} is damaged, or holds neither moments nor a model"):
        archive = zipfile.ZipFile(stream)
        if "moments.squares.npy" in archive.namelist():
            return None
        check_format(path, text := archive.read(HEADER), FORMAT)
        header = msgspec.json.decode(text, type=Header)
        arrays = {name: _native_doubles(read_whole(archive, f"{name}.npy")) for name in ARRAYS}
        _check(header, **arrays)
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
    """Return the Hermitian matrix of which ``triangle_of`` gave this vector."""
    matrix, start = np.empty((width, width), triangle.dtype), 0
    for k in range(width):
        matrix[k:, k] = triangle[start : start + width - k].conj()
        matrix[k, k:] = triangle[start : start + width - k]
        start += width - k
    return matrix


def _native_doubles(array: Values) -> Values:
    """Return the array in this machine's byte order. Raise unless it holds doubles."""
    return array.astype(complex if array.dtype.kind == "c" else float, casting="equiv", copy=False)


def _check(header: Header, shift: Values, offset: Values, triangle: Values) -> None:
    width = len(header.features) + len(header.targets)
    for array, count in ((shift, width), (offset, width), (triangle, width * (width + 1) // 2)):
        if array.shape != (count,) or array.dtype != shift.dtype or not np.isfinite(array).all():
            raise ValueError("its arrays do not hold the numbers expected")
    diagonal = triangle[np.cumsum([0, *range(width, 1, -1)])]
    if (diagonal.real < 0).any() or (header.weight and not header.squared_weight):
        raise ValueError("the moments contradict themselves")
