"""Turning the flags' values into a run's configuration. Throughout, ``given`` maps a flag's name to its value."""

import csv
import dataclasses
import math
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from distsparse.base.errors import InputError
from distsparse.cli.choices import Choices, given_values
from distsparse.settings import Settings, Tuning
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import Range, TextFormat
from distsparse.sources.time.options import SECOND, Timing, parse_duration, parse_every

if TYPE_CHECKING:
    from distsparse.nodes.config import CoordinatorConfig, Destination


def text_format(given: dict[str, Any]) -> TextFormat:
    for text in given["ranges"]:
        Range.parse(text)
    return TextFormat(**_fields_of(TextFormat, given))


def timing_of(given: dict[str, Any]) -> Timing:
    durations = {**parse_every(given.get("every")), "half_life": parse_duration("--half-life", given.get("half_life"))}
    return Timing(**{**_fields_of(Timing, given), **durations})


def reconnect_seconds(text: str | None) -> float | None:
    if text is None or text.strip().lower() == "forever":
        return None if text is None else math.inf
    try:
        return (parse_duration("--reconnect", text) or 0) / SECOND
    except InputError:
        raise InputError(f"--reconnect must be a duration such as 30s, 15min or 7d, or forever, not {text!r}") from None


def journal_limit(given: dict[str, Any]) -> int | None:
    return None if given["journal_limit"] is None else round(given["journal_limit"] * 1e6)


def time_columns(given: dict[str, Any]) -> tuple[str, ...]:
    return column_names("--time", given["time"]) or ()


def run_options(context: click.Context, sources: Sequence[str] = (), over_mpi: bool = False) -> "CoordinatorConfig":
    """Check the options of ``run``, or without ``sources`` of ``coordinator``, and return the configuration."""
    from distsparse.cli.stored import StoredRun
    from distsparse.network.address import Address
    from distsparse.network.mqtt import Topic
    from distsparse.network.topology import NAMED
    from distsparse.nodes.config import JOURNAL_LIMIT, CoordinatorConfig, RunConfig
    from distsparse.sources.time.harmonics import cycles_for

    shared = () if sources else ("mqtt_ca",)
    choices, stored_graph = Choices(context, shared), None
    stored_columns: tuple[str, ...] = ()
    if choices.values["resume"]:
        stored, own = StoredRun(choices.values["out"]), given_values(context)
        choices, stored_graph = Choices(context, shared, stored.flags(own, sources)), stored.graph(own)
        stored_columns = stored.columns
    given = choices.values
    selection = dataclasses.replace(_selection(given), stored=stored_columns)
    # An empty list of columns, or the word "auto", is the same as leaving the option out.
    emptied = {name: bool(getattr(selection, name)) for name in ("ignore", "time", "unpenalized", "pivot", "carry")}
    emptied["cycles"] = bool(periods := _periods(given["cycles"]))
    # This comes before the timing and the settings check themselves, because their cures could be wrong under --tune.
    choices.check({**emptied, **{name: given[name] not in (None, "auto") for name in ("time_format", "step")}})
    timing = timing_of(given)
    horizon = _horizon(given["horizon"], timing)
    selection = dataclasses.replace(selection, horizon=horizon, cycles=cycles_for(periods, timing))
    settings = _settings({**given, "horizon": horizon or 1}, timing)
    given["checkpoint_every"] = given["checkpoint_every"] if given["checkpoint"] else None
    given["serve"] = None if given["serve"] is None else Address.parse(given["serve"], "--serve")
    given["publish"] = None if given["publish"] is None else Topic.parse(given["publish"], wildcards=False)
    given["predictions"] = _destination(given, sources)
    given["journal_limit"] = journal_limit(given) or JOURNAL_LIMIT
    given["reconnect"] = reconnect_seconds(given.get("reconnect"))

    facts = {**settings.derived_facts(), **source_facts(sources, are_local=bool(sources) and not over_mpi)}
    places = given["publish"], given["predictions"] and given["predictions"].place
    facts["uses_tls"] |= any(isinstance(place, Topic) and place.uses_tls for place in places)
    facts["one_host"] = len(sources) > 1 and not over_mpi and selection.sensor is None
    facts.update(named_topology=given["topology"] in NAMED, starts_sensors=bool(sources), over_mpi=over_mpi)
    choices.check(facts)
    remarks = choices.settle()
    run = RunConfig(settings, selection, text_format(given), timing=timing, **_fields_of(RunConfig, given))
    return CoordinatorConfig(run, remarks=remarks, stored_graph=stored_graph, **_fields_of(CoordinatorConfig, given))


def source_facts(sources: Sequence[str], are_local: bool) -> dict[str, bool]:
    """Return what the table in combinations.py asks about sources. A path on another host may be a pipe there."""
    from distsparse.sources.formats.reader import is_live
    from distsparse.sources.schemes import remote_source

    return {
        "only_files": are_local and not any(map(is_live, sources)),
        "uses_tls": any(remote.uses_tls for remote in map(remote_source, sources) if remote),
    }


def _destination(given: dict[str, Any], sources: Sequence[str]) -> "Destination | None":
    from distsparse.network.mqtt import Topic
    from distsparse.nodes.config import Destination

    if (text := given["predictions"]) is None or (not text and given["resume"]):  # An empty value ends a stored one.
        return None
    if re.match(r"\s*\w{2,}:/", text):  # A mistyped URL must not become a folder, whose name might show a password.
        return Destination(Topic.parse(text, wildcards=False))
    if not text:
        raise InputError("--predictions names no folder")
    if os.path.realpath(text) in map(os.path.realpath, sources):
        raise InputError(f"--predictions {text} is also a source, so they would be read as rows; choose another folder")
    return Destination(os.fsencode(text), given["overwrite"])


def _selection(given: dict[str, Any]) -> ColumnSelection:
    return ColumnSelection(
        target=given["target"],
        features=column_names("--features", given["features"]),
        ignore=column_names("--ignore", given["ignore"]) or (),
        lags=_lags(given["lags"]),
        target_lags=given["target_lags"],
        time=time_columns(given),
        weights=given["weights"],
        sensor=given["sensor_column"],
        unpenalized=column_names("--unpenalized", given["unpenalized"]) or (),
        pivot=column_names("--pivot", given["pivot"]) or (),
        carry=column_names("--carry", given["carry"]) or (),
    )


def _settings(given: dict[str, Any], timing: Timing) -> Settings:
    values = {**_fields_of(Settings, given), "alpha": number_if_one(given["alpha"]), "tuning": _tuning(given)}
    # The word "auto" lifts the step of a resumed run or a configuration file.
    values["step"] = None if given["step"] in (None, "auto") else number_if_one(given["step"])
    if values["time_budget"] == math.inf:  # This lifts the budget of a resumed run or a configuration file.
        values["time_budget"] = None
    if timing.half_life is not None and timing.every is not None:
        values["forgetting"] = 2 ** (-timing.every / timing.half_life)
    return Settings(**values)


def _tuning(given: dict[str, Any]) -> Tuning | None:
    if not given["tune"]:
        return None
    if given["memories"] is None:
        return Tuning(robust=given["robust"])
    try:
        return Tuning(tuple(map(float, given["memories"].split(","))), given["robust"])
    except (ValueError, InputError):
        expected = "forgetting factors above 0 and up to 1, as in 1,0.99"
        raise InputError(f"--memories must be {expected}, not {given['memories']!r}") from None


def _fields_of(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the given values whose names are fields of this dataclass."""
    return {field.name: given[field.name] for field in dataclasses.fields(kind) if field.name in given}


def number_if_one(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def column_names(option: str, text: str | None) -> tuple[str, ...] | None:
    """Split an option's value into columns' names at its commas. Quotes keep a comma inside a name."""
    if text is None:
        return None
    names = tuple(filter(None, (name.strip() for row in csv.reader(text.splitlines()) for name in row)))
    if not names and option != "--ignore" and text:
        raise InputError(f"{option} names no column")
    return names


def _horizon(text: str | None, timing: Timing) -> int:
    """Return the value of --horizon as a count of rows or intervals, or 0 if there is none."""
    if text is None:
        return 0
    if re.fullmatch(r"\s*0*[1-9][0-9]{0,11}\s*", text):
        return int(text)
    try:
        length = parse_duration("--horizon", text) or 0
    except InputError:
        expected = "a whole number from 1 up, or under --average a duration such as 6h"
        raise InputError(f"--horizon must be {expected}, not {text!r}") from None
    if not (timing.average and timing.every):
        raise InputError(f"--horizon {text} is a duration, which needs --every and --average; or give a count of rows")
    if length % timing.every:
        every = timing.by_flag()["every"]
        raise InputError(f"--horizon {text} is no whole number of intervals of --every {every}; give their count")
    return length // timing.every


def _periods(text: str | None) -> tuple[int, ...]:
    """Return the periods that a value of --cycles names, each once."""
    parts = filter(None, map(str.strip, (text or "").split(",")))
    return tuple(dict.fromkeys(parse_duration("--cycles", part) or 0 for part in parts))


def _lags(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        first, last = map(int, text.split(":"))
    except ValueError:
        raise InputError(f"--lags must be two whole numbers as in 0:12 or 3:3, not {text!r}") from None
    return first, last
