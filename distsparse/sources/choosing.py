"""Choosing the one design for all sensors, from their sources' columns and what the user asked for."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from distsparse.base.errors import InputError, listed
from distsparse.sources.columns import (
    Column,
    ColumnIndex,
    ColumnSelection,
    Content,
    Design,
    features_named,
    folded,
    names_argument,
)
from distsparse.sources.formats.gap_codes import column_and_value
from distsparse.sources.formats.options import MOST_COLUMNS
from distsparse.sources.shapes.serial_numbers import by_position


class NothingToLearnError(InputError):
    """The target or every feature is empty in these sources. Another source might still fill them."""


class SourceColumns:
    """The columns of all sources that have shown some. The first source decides how names are spelled and ordered."""

    def __init__(self, sources: Mapping[str, Sequence[Column]]) -> None:
        """Index ``sources``, which maps each source's label to its columns, in the sensors' order."""
        self._sources = {label: columns for label, columns in sources.items() if columns}
        self._indexes = {label: ColumnIndex(label, columns) for label, columns in self._sources.items()}

    def named(self, name: str) -> list[Column]:
        """Return the columns that have this name, from all sources."""
        return [self._sources[label][k] for label, index in self._indexes.items() for k in index.matches(name)]

    def resolved(self, selection: ColumnSelection) -> ColumnSelection:
        return selection.with_commas(column for columns in self._sources.values() for column in columns)

    def design(self, selection: ColumnSelection, empty_before: Collection[str] = ()) -> Design:
        """Choose the model's columns, or raise InputError if any source lacks one of them.

        By default the target is the last column, and all other numeric ones are inputs. ``empty_before`` were left
        out of the run that is resumed, and stay out though a file may have filled them since.
        """
        if not self._sources:
            raise InputError("no source has any rows")
        selection = self.resolved(selection)
        label = next(iter(self._sources))
        target = self._target(selection, empty_before)
        self._check_reserved(selection, target)
        names = self._features(selection, target)
        carry = tuple(dict.fromkeys(map(self._spelled, selection.carry)))
        unusable = {
            *empty_before,
            *(name for name in names if selection.features is None and self._is_rare(name, target, carry)),
        }
        empty = [name for name in names if name in unusable or self._content(name) is Content.EMPTY]
        text = [name for name in names if selection.features is None and self._content(name) is Content.TEXT]
        text = [name for name in text if name not in empty]
        # Columns with units are taken unasked only where the model could not be learned from plain numbers alone.
        if self._unit(target) or not ({*names}.difference(empty, text) or selection.target_lags):
            text = [name for name in text if not self._unit(name)]
        text = [name for name in text if not (name in carry and self._unit(name))]
        left_out = {*empty, *text}
        inputs = tuple(name for name in names if name not in left_out)

        design = Design(target, inputs, selection.lags, selection.target_lags, tuple(text), tuple(empty))
        design = replace(design, time=selection.time, weights=selection.weights, sensor=selection.sensor)
        units = tuple((name, unit) for name in design.columns if (unit := self._unit(name)))
        design = replace(design, pivot=selection.pivot, carry=carry, units=units)
        for name in set(carry).difference(inputs, [target], selection.ignore):
            causes = "".join(f"; {notice}" for notice in self.notices(design) if name in left_out)
            error = NothingToLearnError if name in empty else InputError
            raise error(f'--carry names "{name}", which is neither the target nor a feature{causes}')
        design = replace(design, horizon=selection.horizon, cycles=selection.cycles)
        if taken := [wave.name for wave in design.cycles.waves if design.features.count(wave.name) > 1]:
            raise InputError(f"{label} has {listed(taken)}, which --cycles adds too; leave those out with --ignore")
        if not design.n_features:
            causes = "".join(f"; {notice}" for notice in self.notices(design))
            error = NothingToLearnError if empty else InputError
            raise error(f'{label} has no number column to explain "{target}" with{causes}')
        if design.n_features > MOST_COLUMNS:
            raise InputError(
                f"with its lags the model has {design.n_features:,} columns, and the limit is {MOST_COLUMNS:,}"
            )
        for index in self._indexes.values():
            absent = [name for name in inputs if not index.matches(name)]
            lacking = absent or [name for name in (*design.columns, *design.texts) if not index.matches(name)]
            advice = by_position(self._sources, selection) if lacking else ""
            if absent and selection.features is None:
                ignore = names_argument([*selection.ignore, *absent])
                cure = f"another source has it; to go without, pass --ignore {ignore}"
                raise InputError(f"{index.why_absent(absent[0])} ({cure}){advice}")
            if advice:
                raise InputError(f"{index.why_absent(lacking[0])}{advice}")
            index.indices([*design.columns, *design.texts])  # This raises for a column that is absent or ambiguous.
        return replace(design, unpenalized=features_named(design, selection.unpenalized))

    def check_has(self, design: Design) -> None:
        """Raise InputError if a column of the design is absent or ambiguous in some source."""
        for index in self._indexes.values():
            index.indices([*design.columns, *design.texts])

    def notices(self, design: Design) -> list[str]:
        """Return notices about the columns that were left out without being named in --ignore."""
        notices = []
        if design.left_out:
            examples = (next(filter(None, (c.example for c in self.named(name))), "") for name in design.left_out)
            shown = [
                f'{name} (such as "{cell}")' if cell else name
                for name, cell in zip(design.left_out, examples, strict=True)
            ]
            notices.append(f"left out as text: {listed(shown)}{self._how_to_use(design)}")
        if design.empty:
            is_rare = any(self._content(name) is Content.NUMBERS for name in design.empty)
            notices.append(f"left out as {'rare or empty' if is_rare else 'empty'}: {listed(design.empty)}")
        if waves := [wave.name for wave in design.cycles.left_out]:
            notices.append(f"left out of --cycles, as constant, repeated or too short: {listed(waves, 12)}")
        return notices

    def ignored_target(self, selection: ColumnSelection, design: Design) -> list[str]:
        """Return a list with one warning if the default target is named in --ignore, or else an empty list."""
        if selection.target is not None or not self._is_among(design.target, self.resolved(selection).ignore):
            return []
        return [
            f'"{design.target}" is in --ignore, but as the last column it is the target; name another with --target'
        ]

    def unmatched_gap_codes(self, missing: Sequence[str], design: Design) -> list[str]:
        """Return the values of --missing that have the form COL=VALUE, where no source has such a column."""

        def is_column(name: str) -> bool:
            return bool(self.named(name)) or folded(name) in map(folded, design.pivot[1:])

        readings = {text: list(column_and_value(text)) for text in missing}
        return [text for text, pairs in readings.items() if pairs and not any(is_column(name) for name, _ in pairs)]

    def _content(self, name: str) -> Content:
        """Return what this column holds over all sources.

        If one source has numbers in it, words in another are an error, and no reason to drop the column.
        """
        seen = {column.content for column in self.named(name)}
        order = (Content.NUMBERS, Content.TEXT, Content.EMPTY)
        return next((content for content in order if content in seen), Content.UNSEEN)

    def _unit(self, name: str) -> str:
        """Return the unit of the first source that shows one for this column. All others are converted or refused."""
        return next((column.unit for column in self.named(name) if column.unit), "")

    def _how_to_use(self, design: Design) -> str:
        """Return the end of a notice, with the flag that brings in the left-out columns that can be read as numbers."""
        if not (usable := [name for name in design.left_out if self._unit(name)]):
            return ""
        names = (*design.columns, *design.texts, *design.left_out, *design.empty)
        first = (column.name for column in next(iter(self._sources.values())) if column.content is not Content.INDEX)
        has_ignored = not set(map(folded, first)) <= set(map(folded, names))
        flag = f"--features {names_argument([*design.inputs, *usable])}"
        return f"; to learn {listed(usable)} too, {'replace --ignore by' if has_ignored else 'pass'} {flag}"

    def _is_rare(self, name: str, target: str, carried: Collection[str]) -> bool:
        """Return whether this JSON key has fewer than half as many readings as the target.

        Messages have keys for rare events and for lists of any length. As features, those would cost most rows.
        """
        if name in carried:
            return False
        own, of_target = ([column.readings for column in self.named(key)] for key in (name, target))
        return None not in (*own, *of_target) and 2 * sum(filter(None, own)) < sum(filter(None, of_target))

    def _spelled(self, name: str) -> str:
        label = next(iter(self._sources))
        column = self._sources[label][self._indexes[label].find(name)]
        if column.content is Content.INDEX:
            raise InputError(f"{label}: column {name} has no name, so it is taken for an index; name it if it is data")
        return column.name

    def _target(self, selection: ColumnSelection, empty_before: Collection[str]) -> str:
        label = next(iter(self._sources))
        if selection.target is not None:
            target = self._spelled(selection.target)
        else:
            target = self._last_column(selection.reserved, empty_before)
            # An ignored column of numbers stays the target, since commands rely on that. ``ignored_target`` warns.
            if self._content(target) is Content.TEXT and self._is_among(target, selection.ignore):
                target = self._last_column([*selection.reserved, *selection.ignore], empty_before)
            if self._content(target) is Content.TEXT and not self._unit(target):
                raise InputError(f'{label}: the last column, "{target}", is text; name the target with --target')
        if all(column.content is Content.EMPTY for column in self.named(target)) and self.named(target):
            raise NothingToLearnError(
                f'{label}: the target, "{target}", is empty in every row; name another with --target'
            )
        return target

    def _last_column(self, excepted: Sequence[str], empty_before: Collection[str]) -> str:
        """Return the first source's last column that is not ``excepted``, and if possible not empty."""
        label, columns = next(iter(self._sources.items()))
        taken = {k for name in excepted for k in self._indexes[label].matches(name)}
        named = [c.name for k, c in enumerate(columns) if c.content is not Content.INDEX and k not in taken]
        filled = (name for name in named[::-1] if name not in empty_before and self._content(name) is not Content.EMPTY)
        return next(filled, named[-1] if named else columns[-1].name)

    def _is_among(self, column: str, names: Sequence[str]) -> bool:
        return any(found.name == column for name in names for found in self.named(name))

    def _check_reserved(self, selection: ColumnSelection, target: str) -> None:
        index = next(iter(self._indexes.values()))
        in_model = {index.find(name) for name in (target, *(selection.features or ()))}
        for name in selection.reserved:
            if index.find(name) in in_model:
                raise InputError(
                    f'"{name}" is given to --time, --weights or --sensor-column, so it cannot be in the model too'
                )

    def _features(self, selection: ColumnSelection, target: str) -> list[str]:
        """Return the columns named in --features, or else all but the target and the ignored ones, each once."""
        if selection.features is not None:
            names = [self._spelled(name) for name in selection.features]
            if target in names:
                raise InputError(f'"{target}" is both the target and a feature; for its past values use --target-lags')
            if len(set(names)) < len(names):
                raise InputError(f'--features names "{max(names, key=names.count)}" twice')
            return names
        for name in selection.ignore:
            if not self.named(name):
                raise InputError(next(iter(self._indexes.values())).why_absent(name))
        names = []
        for label, columns in self._sources.items():
            known = {
                k
                for name in (target, *selection.ignore, *selection.reserved, *names)
                for k in self._indexes[label].matches(name)
            }
            fresh = (column for k, column in enumerate(columns) if k not in known)
            names += dict.fromkeys(column.name for column in fresh if column.content is not Content.INDEX)
        return names
