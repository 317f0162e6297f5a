"""Which of the stored columns the new model has, and the design by which ``predict`` finds them in a source."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from distsparse.base.errors import InputError, listed
from distsparse.nodes.solving.parts import Part
from distsparse.report.wording import counted
from distsparse.solvers.offline.columns import Columns
from distsparse.sources.columns import Column, ColumnSelection, Content, Design, folded, names_argument
from distsparse.sources.cycles import Cycles
from distsparse.sources.formats.text.units import SWITCH
from distsparse.sources.time.harmonics import zone_of

_LAGGED = re.compile(r"(.+)\[(0|-[1-9][0-9]{0,3})\]")


class Chosen(NamedTuple):
    parts: list[Part]  # All have the chosen columns, in one order and under the design's names.
    design: Design  # It has every input at every lag, and so may have features that were not chosen.
    places: list[int]  # each chosen feature's number among the design's
    factors: tuple[float, ...]  # each chosen feature's penalty factor


def choose(parts: Sequence[Part], selection: ColumnSelection, frees: bool, warn: Callable[[str], None]) -> Chosen:
    """Select the columns by name. With ``frees``, the selection's unpenalised columns replace the stored ones."""
    parts = _named(parts, selection.target, warn)
    stored = _Stored(parts)
    selection = selection.with_commas(Column(name, Content.NUMBERS) for name in {*stored.names, *stored.sources})
    target = stored.target(selection.target)
    features = stored.features(selection, target)
    for part in parts:
        if absent := [name for name in (*features, target) if name not in part.moments._columns.names]:
            ignore = f"; to go without, pass --ignore {names_argument([*selection.ignore, *absent])}"
            cure = ignore if target not in absent and selection.features is None else ""
            raise InputError(f"the moments of {part.name} have no column {listed(absent)}, which others have{cure}")
    _warn_of_skipped_rows(parts, {*features, target}, warn)

    if frees:
        free = {name for wanted in selection.unpenalized for name in stored.meant("--unpenalized", wanted, features)}
        factors = tuple(float(name not in free) for name in features)
    else:
        known = {tuple(p.factors.get(name, 1.0) for name in features) for p in parts if p.factors is not None}
        if len(known) > 1:
            raise InputError("the runs differ in --unpenalized; give it, or give --unpenalized '' for none")
        factors = known.pop() if known else (1.0,) * len(features)
    design, places = stored.design(features, target)
    names = design.features
    columns = Columns.of(len(places), [names[k] for k in places], design.target)
    free_names = tuple(names[k] for k, factor in zip(places, factors, strict=True) if not factor)
    selected = [_selected(part, features, target, columns) for part in parts]
    return Chosen(selected, replace(design, unpenalized=free_names), places, factors)


class _Stored:
    """The columns of all parts. Each is a source's column at some lag."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self.names = list(dict.fromkeys(str(name) for part in parts for name in part.moments._columns.names))
        self._designs = [part.run.design for part in parts if part.run]
        # Without its run, a checkpoint tells its lags only by the names that they gave its columns.
        matches = [match for name in self.names if (match := _LAGGED.fullmatch(name))]
        self._has_lags = any(match[2] != "0" for match in matches)
        self._meaning = {name: (name, 0) for name in self.names}
        self._meaning.update({match[0]: (match[1], -int(match[2])) for match in matches if self._has_lags})
        for design in self._designs:
            self._meaning.update(zip(design.features, _sources_and_lags(design), strict=True))
            self._meaning[design.target] = (design.target, 0)
        self.sources = {source for source, _ in self._meaning.values()}

    def meant(self, flag: str, wanted: str, among: Sequence[str]) -> list[str]:
        """Return the columns that a name means. A source's column stands for all its lags."""
        for spelled in (str, folded):
            if found := [name for name in among if spelled(wanted) in map(spelled, (name, self._meaning[name][0]))]:
                return found
        raise InputError(f'{flag}: the moments have no such column as "{wanted}"; they have {listed(among, 20)}')

    def target(self, wanted: str | None) -> str:
        if wanted is None:
            targets = list(dict.fromkeys(str(name) for part in self._parts for name in part.moments._columns.targets))
            if len(targets) > 1:
                raise InputError(f"the moments have several targets, {listed(targets)}; choose one with --target")
            return targets[0]
        found = self.meant("--target", wanted, self.names)
        if not (present := [name for name in found if not self._meaning[name][1]]):
            raise InputError(f"--target {wanted}: a target must be a present value, and {listed(found)} is a past one")
        if any(wave.name == present[0] for design in self._designs for wave in design.cycles.waves):
            raise InputError(f"--target {wanted}: a target must be a source's column, and this is one of --cycles")
        return present[0]

    def features(self, selection: ColumnSelection, target: str) -> list[str]:
        others = [name for name in self.names if name != target]
        if selection.features is not None:
            if target in selection.features and not any(self._meaning[name][0] == target for name in others):
                raise InputError(f'"{target}" is both the target and a feature')
            names = [name for wanted in selection.features for name in self.meant("--features", wanted, others)]
        else:
            targets = {name for part in self._parts for name in part.moments._columns.targets}
            # A configuration file may name columns that the run has already left out.
            gone = {folded(name) for part in self._parts if part.record for name in part.record.reading.ignore}
            wanted = [name for name in selection.ignore if folded(name) not in gone - {*map(folded, self.sources)}]
            ignored = {name for one in wanted for name in self.meant("--ignore", one, self.names)}
            if all(target in part.moments._columns.targets for part in self._parts):
                ignored.update(map(str, targets))  # One of several targets is explained by the features alone.
            names = [name for name in others if name not in ignored]
        if not names:
            raise InputError(f'no column is left to explain "{target}" with')
        return list(dict.fromkeys(names))

    def design(self, features: Sequence[str], target: str) -> tuple[Design, list[int]]:
        """Return the smallest design that has these features, and their numbers in it."""
        wanted, target = [self._meaning[name] for name in features], self._meaning[target][0]
        if len({*wanted, (target, 0)}) <= len(wanted):
            raise InputError("the runs differ in their lags; choose the columns that all have with --features")
        cycles = self._cycles(features)
        waves = {wave.name for wave in cycles.waves}
        inputs = [(source, lag) for source, lag in wanted if source != target and source not in waves]
        own = [lag for source, lag in wanted if source == target]
        # If the runs differ in their horizons, the columns allow only the shortest.
        horizon = min((design.horizon for design in self._designs), default=0)
        horizon = min([horizon, *own, *(lag for _, lag in inputs)])
        lags = [lag - horizon for _, lag in inputs]
        is_lagged = any(self._meaning[name][0] not in (name, target) for name in features)
        design = replace(
            self._designs[0] if self._designs else Design(target, ()),
            target=target,
            inputs=tuple(dict.fromkeys(source for source, _ in inputs)),
            lags=(min(lags), max(lags)) if is_lagged else None,
            target_lags=max(own) - max(horizon, 1) + 1 if own else 0,
            horizon=horizon,
            cycles=cycles,
            units=self._units({target, *(source for source, _ in wanted)}),
        )
        number_of = {meaning: k for k, meaning in enumerate(_sources_and_lags(design))}
        return design, [number_of[meaning] for meaning in wanted]

    def _units(self, names: set[str]) -> tuple[tuple[str, str], ...]:
        """Return the units of these columns. Moments cannot be converted, so all runs must have had the same."""
        units = []
        for name in sorted(names):
            seen = {dict(design.units).get(name, "") for design in self._designs if name in design.columns}
            if len(seen) > 1 and seen != {"", SWITCH}:
                shown = " and ".join(unit or "none" for unit in sorted(seen))
                raise InputError(f"the runs have {name} in different units, {shown}, so their moments cannot be added")
            units += [(name, unit) for unit in seen if unit]
        return tuple(units)

    def _cycles(self, features: Sequence[str]) -> Cycles:
        """Return the cycles whose waves are among these features."""
        used = [(wave, one.cycles) for one in self._designs for wave in one.cycles.waves if wave.name in features]
        if len({zone_of(cycles.timezone) for _, cycles in used}) > 1:
            cure = "leave their columns out with --features"
            raise InputError(f"the runs have their --cycles in different time zones; {cure}")
        waves = tuple(dict.fromkeys(wave for wave, _ in used))
        periods = tuple(dict.fromkeys(wave.period for wave in waves))
        return Cycles(periods, waves, used[0][1].timezone if used else None)


def _sources_and_lags(design: Design) -> list[tuple[str, int]]:
    inputs = [(name, lag) for name in design.inputs for lag in design.input_lags]
    own = [(design.target, lag) for lag in design.own_lags]
    return [*inputs, *own, *((wave.name, 0) for wave in design.cycles.waves)]


def _named(parts: Sequence[Part], target: str | None, warn: Callable[[str], None]) -> list[Part]:
    """Name the columns that have no name: as another part names that place, or else x1, x2, ... and y."""
    every = [part.moments._columns for part in parts]
    taken = {name for columns in every for name in columns.names if name}
    named = []
    for part, own in zip(parts, every, strict=True):
        features, targets = list(own.features), list(own.targets)
        if None in features:
            if any(len(other.features) != len(features) for other in every):
                raise InputError(f"{part.path} has no names for its columns, and not as many as the other moments")
            model = next((other.features for other in every if None not in other.features), None)
            features = list(model or (f"x{k + 1}" for k in range(len(features))))
        if None in targets:
            alike = (other.targets for other in every if len(other.targets) == len(targets))
            if model := next((names for names in alike if None not in names and not {*names} & {*features}), None):
                targets = list(model)
            elif len(targets) > 1:
                targets = [f"y{k + 1}" for k in range(len(targets))]
            else:
                used = {folded(str(name)).removesuffix("[0]") for name in (*taken, *features)}
                targets = [next(name for name in (target, "y", "target", "_y") if name and folded(name) not in used)]
                if targets[0] == target or None not in own.features:
                    cure = "" if targets[0] == target else "; --target gives it its name"
                    warn(f'the stored target has no name, and is taken to be "{targets[0]}"{cure}')
        columns = Columns(tuple(features), tuple(targets))
        factors: dict[str | int, float] | None = part.factors and {
            str(features[key]) if isinstance(key, int) else key: factor for key, factor in part.factors.items()
        }
        within = part.within and replace(part.within, _columns=columns)
        named.append(replace(part, moments=replace(part.moments, _columns=columns), within=within, factors=factors))
    return named


def _selected(part: Part, features: Sequence[str], target: str, columns: Columns) -> Part:
    numbers = part.moments._columns.chosen(features, target)[1]
    return replace(
        part,
        moments=replace(part.moments.select(features, target), _columns=columns),
        within=part.within and replace(part.within.select(features, target), _columns=columns),
        means={name: mean[numbers] for name, mean in part.means.items()},
    )


def _warn_of_skipped_rows(parts: Sequence[Part], used: set[str], warn: Callable[[str], None]) -> None:
    unused = {part.name: [*part.dropped, *(n for n in part.moments._columns.names if n not in used)] for part in parts}
    if concerned := [part for part in parts if part.skipped and unused[part.name]]:
        names = list(dict.fromkeys(str(name) for part in concerned for name in unused[part.name]))
        warn(
            f"{counted(sum(part.skipped for part in concerned), 'row')} that the run skipped stay out, even any that "
            f"lack only {listed(names)}; only a new run on the chosen columns can learn those"
        )
