"""The sensors' copies of their moments on the coordinator's disk, for --keep-lost. See docs/formats.md."""

import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import msgspec

from distsparse.base.files import NewerFormatError, check_format, file_stem, replacing
from distsparse.nodes.messages import Copy
from distsparse.sources.columns import Design
from distsparse.sources.history import positions_in

FORMAT = 1
_HEADER, _MEANS = "header.json", "means"
_SCALARS = ("instant", "origin", "rows", "weight", "squared_weight", "journal")
_VECTORS = ("shift", "offset", "triangle")


def write_copy(folder: Path, name: str, run: str, copy: Copy) -> None:
    header = {"format": FORMAT, "is_complex": copy.triangle.is_complex, **{key: getattr(copy, key) for key in _SCALARS}}
    with replacing(copy_path(folder, name, run), durable=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_HEADER, msgspec.json.encode(header))
        for key in _VECTORS:
            archive.writestr(key, getattr(copy, key).data)
        if copy.means is not None:
            archive.writestr(_MEANS, copy.means.unchecked().astype(copy.triangle.dtype).tobytes())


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
