"""The flags that a run was made with. Under ``--resume`` they stand in for those that are not given."""

import contextlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from distsparse.base.errors import InputError
from distsparse.network.topology import NAMED
from distsparse.nodes.config import Destination, StoredGraph
from distsparse.report.folder import Folder
from distsparse.report.record import Manifest, RunRecord
from distsparse.sources.columns import ColumnIndex, ColumnSelection, Content, Design, names_value
from distsparse.sources.formats.options import TextFormat

_STYLE = ("delimiter", "decimal", "encoding", "header")


class StoredRun:
    def __init__(self, out: Path) -> None:
        """Read what can be read. The coordinator reports a damaged run when it claims the folder."""
        self._manifest: Manifest | None = None
        self._record: RunRecord | None = None
        folder = Folder(out)
        with contextlib.suppress(InputError):
            self._manifest = folder.read_manifest()
        with contextlib.suppress(InputError):
            self._record = folder.read_record()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the run has read as numbers."""
        return () if self._manifest is None else tuple(self._manifest.design.columns)

    def flags(self, given: dict[str, Any], sources: Sequence[str]) -> dict[str, Any]:
        """Return the stored values by the flags' names, less those that belong to a choice that ``given`` replaces."""
        if (manifest := self._manifest) is None:
            return {}
        design, options = manifest.design, {**manifest.options, **manifest.timing.by_flag()}
        values = {name.replace("-", "_"): value for name, value in options.items()}
        values.update(
            alpha=str(values["alpha"]),
            robust=not values.pop("no_robust", False),
            target=design.target,
            lags=design.lags and "{}:{}".format(*design.lags),
            target_lags=design.target_lags,
            horizon=str(design.horizon) if design.horizon else None,
            cycles=design.cycles.text or None,
            time=_joined(design.time),
            weights=design.weights,
            sensor_column=design.sensor,
            unpenalized=_joined(design.unpenalized),
            pivot=_joined(design.pivot),
            carry=_joined(design.carry),
            topology=manifest.topology,
            radius=manifest.radius,
            predictions=manifest.predictions and Destination.flag_from(manifest.predictions),
        )
        if manifest.timing.half_life is not None:
            del values["forgetting"]
        for name, owner in (("step", "solver"), ("radius", "topology")):
            if given.get(owner, values[owner]) != values[owner]:
                del values[name]
        if (record := self._record) is not None:
            values.update(
                missing=tuple(record.missing), ranges=tuple(record.ranges), ignore=_joined(record.reading.ignore)
            )
            values["skip_damaged"] = record.reading.skip_damaged
            style = {name: getattr(record.reading, name) for name in _STYLE}
            if _is_still_written(style, tuple(record.missing), sources, design):
                values.update(style)
        return values

    def graph(self, given: Collection[str]) -> StoredGraph | None:
        """Return the links that were read from a file, unless others are asked for. The file may be gone."""
        manifest = self._manifest
        if manifest is None or manifest.topology in NAMED or "topology" in given or "radius" in given:
            return None
        places = [sensor.position for sensor in self._record.sensors] if self._record else []
        positions = [place for place in places if isinstance(place, list)]
        return StoredGraph(
            manifest.sensors, manifest.edges, positions if len(positions) == len(manifest.sensors) else []
        )


def _is_still_written(style: dict[str, Any], missing: tuple[str, ...], sources: Sequence[str], design: Design) -> bool:
    """Return whether the first source is known to be in this style. A file may have been saved in another since."""
    if all(value is None for value in style.values()) or not sources:
        return False
    if not (Path(sources[0]).is_file() or Path(sources[0]).is_dir()):
        return False
    from distsparse.sources.factory import open_files

    selection = ColumnSelection(
        design.target, design.inputs, time=design.time, sensor=design.sensor, pivot=design.pivot
    )
    try:
        with contextlib.closing(
            open_files(sources[:1], TextFormat(**style, missing=missing, skip_damaged=True), selection)
        ) as reader:
            index = ColumnIndex("", reader.columns)
            return all(
                reader.columns[k].unit or reader.columns[k].content is not Content.TEXT
                for k in index.indices(design.columns)
            )
    except InputError:
        return False


def _joined(names: Sequence[str]) -> str | None:
    return names_value(names) or None
