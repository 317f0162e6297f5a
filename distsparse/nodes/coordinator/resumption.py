"""What ``--resume`` makes of an earlier run: the changes that it takes, and why it refuses the others."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import msgspec

from distsparse.base.errors import InputError, listed, printable
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator.planning import defining_options, why_not_resumed
from distsparse.nodes.messages import Description
from distsparse.report.folder import Folder
from distsparse.report.record import Manifest, Note, RunRecord
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import Column, ColumnIndex, ColumnSelection, Content, Design, features_named, folded
from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.options import duration_text

# These cannot change, for the reason that they are listed under.
_FIXED = {
    "the rows are summed for this target": ("target",),
    "the rows are summed with their weights": ("weights",),
    "the rows are summed by sensor": ("sensor-column",),
    "it decides which readings are in a row": ("pivot", "carry"),
    "the rows are summed with the lags that it gave them": ("horizon",),
    "it decides how the rows were centred": ("fit-intercept", "sensor-intercepts"),
    "it decides what an instant is": ("rows-per-instant", "every", "average"),
    "it decides which instant a row is in": ("time", "time-format", "timezone", "repeated-hour"),
    "it decides where the sums are kept, and some solvers imply it": ("fusion",),
    "regret is counted from the first instant": ("regret",),
    "--tune keeps sums of its own for each memory, without the outliers": ("tune", "memories", "no-robust"),
}
_REASONS = {name: reason for reason, names in _FIXED.items() for name in names}


class ChangeRefusedError(InputError):
    """The coordinator's command is at fault, so the sensors should wait for a better one."""


class Resumption:
    def __init__(self, earlier: Manifest, config: CoordinatorConfig, folder: Folder) -> None:
        """Raise for all that can be refused without the sources, which is before any sensor can connect."""
        self._earlier, self._config, self._folder = earlier, config, folder
        self._record: RunRecord | None = None
        with contextlib.suppress(InputError):
            self._record = folder.read_record()
        before = {**earlier.timing.by_flag(), **earlier.options}
        now = {**config.run.timing.by_flag(), **defining_options(config)}
        pairs = {name: (before.get(name, False), now.get(name, False)) for name in {**before, **now}}
        self._changed = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}

        was = earlier.design
        known = [Column(name, Content.NUMBERS) for name in (*was.columns, *was.texts, *was.empty, *was.carry)]
        selection = config.run.selection.with_commas(known)
        changed = {**self._changed, **_changed_columns(was, selection)}
        if was.horizon != selection.horizon:
            changed["horizon"] = (was.horizon or None, selection.horizon or None)
        if fixed := [
            f"{_change(name, *pair)} ({_REASONS[name]})" for name, pair in changed.items() if name in _REASONS
        ]:
            self._refuse("; ".join(fixed))
        self.design = self._design(selection)

    def check_sources(self, columns: SourceColumns, described: Sequence[Description]) -> None:
        selection = columns.resolved(self._config.run.selection)
        columns.check_has(self.design)
        ignored_before = self._record.reading.ignore if self._record else ()
        for name in selection.ignore:
            if not (columns.named(name) or _among(name, (*ignored_before, *self._earlier.design.inputs))):
                self._refuse(f'--ignore names "{name}", which no source has')
        if selection.features is None:
            wanted = (name for name in ignored_before if not _among(name, (*selection.ignore, *selection.reserved)))
            self._refuse_new([n for n in wanted if any(c.content is Content.NUMBERS for c in columns.named(n))])
        can_drop = self._record is None or self._record.can_drop_features  # ``_design`` has already refused --tune.
        if self._dropped and not can_drop and any(description.live for description in described):
            self._refuse("a live sensor drops features from its checkpoint, and the run had --no-checkpoint")

    def amended(self, manifest: Manifest, described: Sequence[Description]) -> tuple[Manifest, list[str]]:
        """Return the new manifest with the run's history and changes, and the texts of those that are new.

        They are all in the manifest, which is replaced at once, so a kill cannot part a change from its record.
        """
        earlier, history, instant = self._earlier, self._earlier.history, self._last_instant(described)
        if self._dropped:
            history = replace(history, designs=(*history.designs, earlier.design))
        if "forgetting" in self._changed and (time := self._time_of(instant)) is not None:
            time = max([time, *(until for until, _ in history.forgettings)])
            history = replace(history, forgettings=(*history.forgettings, (time, earlier.options["forgetting"])))
        texts = list(map(printable, self._texts(manifest)))
        changes = [*earlier.changes, *(Note(instant, text) for text in texts)]
        return msgspec.structs.replace(manifest, history=history, changes=changes), texts

    @property
    def _dropped(self) -> list[str]:
        kept = set(self.design.features)
        return [name for name in self._earlier.design.features if name not in kept]

    def _design(self, selection: ColumnSelection) -> Design:
        """Return the earlier design less what is dropped. Its columns keep their order and their spelling."""
        was = self._earlier.design
        index = ColumnIndex.of_names(was.inputs)
        if selection.features is None:
            kept = set(range(len(was.inputs))).difference(*map(index.matches, selection.ignore))
        else:
            self._refuse_new(
                [name for name in selection.features if not (index.matches(name) or _among(name, was.empty))]
            )
            kept = {k for name in selection.features for k in index.matches(name)}
        inputs = tuple(was.inputs[k] for k in sorted(kept))
        left_out = tuple(n for n in was.left_out if selection.features is None and not _among(n, selection.ignore))
        design = replace(was, inputs=inputs, lags=selection.lags, target_lags=selection.target_lags, left_out=left_out)
        periods = selection.cycles.periods
        self._refuse_new([f"the cycle {duration_text(one)}" for one in periods if one not in was.cycles.periods])
        design = replace(design, cycles=was.cycles.only(periods))
        features, earlier_features = set(design.features), set(was.features)
        self._refuse_new([name for name in design.features if name not in earlier_features])
        if not features:
            self._refuse("no feature would be left")
        if design.n_features < was.n_features and self._config.run.settings.tuning is not None:
            self._refuse("--tune cannot drop features, since it has judged outliers and memories by all of them")
        gone = (earlier_features - features) | (set(was.inputs) - set(inputs))
        unpenalized = [name for name in selection.unpenalized if name not in gone]
        return replace(design, unpenalized=features_named(design, unpenalized))

    def _texts(self, manifest: Manifest) -> Iterator[str]:
        earlier, changed = self._earlier, dict(self._changed)
        if "half-life" in changed and self._config.run.timing.half_life is not None:
            changed.pop("forgetting", None)  # It follows from the half-life.
        for name, pair in changed.items():
            scope = "from now on" if name in ("forgetting", "half-life") else "also to the rows already learned"
            yield f"{_change(name, *pair)}; this applies {scope}"
        if dropped := self._dropped:
            skipped = sum(sensor.skipped for sensor in self._record.sensors) if self._record else 0
            count = f" ({skipped:,})" if skipped else ""
            rows = f"the rows skipped so far{count} stay out, also any that lacked only a dropped column"
            yield f"dropped {listed(dropped)}; {rows}"
        if self._record is not None and set(self._record.missing) != set(missing := self._config.run.text.missing):
            yield f"{_change('missing', self._record.missing, list(missing))}; this applies from now on"
        if self._record is not None and set(self._record.ranges) != set(ranges := self._config.run.text.ranges):
            yield f"{_change('range', self._record.ranges, list(ranges))}; this applies from now on"
        was_free = [name for name in earlier.design.unpenalized if name not in dropped]
        if was_free != list(self.design.unpenalized):
            yield _change("unpenalized", was_free, list(self.design.unpenalized))
        if earlier.topology == manifest.topology:
            if earlier.edges != manifest.edges and earlier.sensors == manifest.sensors:
                yield f"topology {manifest.topology} now has other links"
        else:
            yield _change("topology", earlier.topology, manifest.topology)

    def _last_instant(self, described: Sequence[Description]) -> int:
        """Return the last instant that was learned with the earlier settings. After a kill the record may be behind."""
        instants = [instant for description in described for instant in description.checkpoints]
        pattern = re.compile(rf"\.{self._earlier.id}\.(\d+)\b")
        paths = self._folder.checkpoints.glob("[!.]*.npz")
        instants += [int(match[1]) for path in paths if (match := pattern.search(path.name))]
        return max([self._record.instants if self._record else 0, *instants])

    def _time_of(self, instant: int) -> int | None:
        """Return an instant as a History counts time, or None if the record does not tell."""
        if self._earlier.timing.every is None:
            return instant
        if self._record is None or self._record.start is None:
            return None
        return grid_of(self._earlier.timing).starting_at(self._record.start) + instant - 1

    def _refuse_new(self, names: Sequence[str]) -> None:
        if names:
            self._refuse(f"{listed(names)} would be new among its features (the rows are summed without it)")

    def _refuse(self, change: str) -> NoReturn:
        raise ChangeRefusedError(why_not_resumed(self._config, change))


def _changed_columns(was: Design, selection: ColumnSelection) -> dict[str, tuple[list[str], list[str]]]:
    """Return the columns with a use of their own that are not what they were."""
    pairs = {
        "target": ([was.target], [selection.target or was.target]),
        "time": (list(was.time), list(selection.time)),
        "weights": (list(filter(None, [was.weights])), list(filter(None, [selection.weights]))),
        "sensor-column": (list(filter(None, [was.sensor])), list(filter(None, [selection.sensor]))),
        "pivot": (list(was.pivot), list(selection.pivot)),
        "carry": (sorted(was.carry, key=folded), sorted(set(selection.carry), key=folded)),
    }
    return {name: (old, new) for name, (old, new) in pairs.items() if [*map(folded, old)] != [*map(folded, new)]}


def _among(name: str, names: Sequence[str]) -> bool:
    return folded(name) in map(folded, names)


def _change(name: str, old: Any, new: Any) -> str:
    return f"{name} was {_shown(old)}, and is now {_shown(new)}"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return listed(value) if value else "not set"
    return "not set" if value is None else str(value)
