"""A scenario as files: one for each sensor, the truth, and any positions."""

import inspect
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.base.errors import InputError
from distsparse.base.files import replacing, writing
from distsparse.simulation.scenarios import SCENARIOS

# These do not end in .csv, so that *.csv matches only the sensors' files.
TRUTH, POSITIONS = "truth.tsv", "positions.tsv"


def simulate_files(
    scenario: str, folder: Path, sizes: Mapping[str, int], seed: int, overwrite: bool
) -> tuple[list[str], list[str]]:
    """Write the scenario into ``folder``. Return the sources, and the flags of ``distsparse run`` that suit them."""
    accepted = inspect.signature(SCENARIOS[scenario]).parameters
    for name in sizes:
        if name not in accepted:
            raise InputError(f"scenario {scenario} has its own {name}; leave out --{name}")
    earlier = [*folder.glob("sensor-[0-9]*.csv"), *folder.glob(TRUTH), *folder.glob(POSITIONS)]
    if earlier and not overwrite:
        raise InputError(f"{earlier[0]} exists; choose another --out, or pass --overwrite")
    simulation = SCENARIOS[scenario](np.random.default_rng(seed), **sizes)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in earlier:
            path.unlink()

    sensors, _, rows, columns = simulation.features.shape
    digits = max(len(str(sensors)), 2)  # padded with zeros, so that the names sort in order
    paths = [folder / f"sensor-{k + 1:0{digits}}.csv" for k in range(sensors)]
    for path, features, targets in zip(paths, simulation.features, simulation.targets, strict=True):
        table = np.column_stack([features.reshape(-1, columns), targets.reshape(-1)])
        _write(path, [*simulation.names, "y"], table, ",")
    _write(folder / TRUTH, simulation.names, simulation.truth, "\t")

    flags = shlex.split(simulation.flags)
    if rows > 1:
        flags += ["--rows-per-instant", str(rows)]
    if simulation.positions is not None:
        _write(folder / POSITIONS, ["x", "y"], simulation.positions, "\t")
        flags += ["--topology", str(folder / POSITIONS), "--radius", str(simulation.radius)]
    return list(map(str, paths)), [*flags, "--truth", str(folder / TRUTH)]


def _write(path: Path, names: Sequence[str], table: Reals, delimiter: str) -> None:
    with replacing(path) as stream:
        np.savetxt(stream, table, "%.9g", delimiter, header=delimiter.join(names), comments="")
