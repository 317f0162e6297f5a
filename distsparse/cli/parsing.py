"""From the flags' values, ``given`` by their names, to a run's configuration."""

import csv
import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from distsparse.base.errors import InputError
from distsparse.settings import Settings, Tuning
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.options import SECOND, Timing, parse_duration

if TYPE_CHECKING:
    from distsparse.nodes.config import CoordinatorConfig

# The options that --tune cannot follow; then those together with the ones that it takes the place of.
_BEYOND_TUNE = {"unpenalized": None, "sensor_intercepts": False, "regret": False}
_NOT_WITH_TUNE: dict[str, Any] = {
    **{name: getattr(Settings(), name) for name in ("alpha", "forgetting", "decay", "l2", "positive", "adaptive")},
    **{name: getattr(Settings(), name) for name in ("solver", "tol", "max_sweeps", "time_budget", "step")},
    "half_life": None,
    "refit": False,
    **_BEYOND_TUNE,
}
# Pairs of options that exclude each other, with the value that leaves each unset.
_RIVALS: tuple[dict[str, Any], ...] = (
    {"resume": False, "overwrite": False},
    {"features": None, "ignore": None},
    {"forgetting": 1.0, "half_life": None},
    {"rows_per_instant": 1, "every": None},
    *({"tune": False, name: unset} for name, unset in _NOT_WITH_TUNE.items()),
)


def text_format(given: dict[str, Any]) -> TextFormat:
    return TextFormat(**_fields_of(TextFormat, given))


def timing_of(given: dict[str, Any]) -> Timing:
    durations = {
        name: parse_duration(f"--{name.replace('_', '-')}", given.get(name)) for name in ("every", "half_life")
    }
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
    return _names("--time", given["time"]) or ()


def run_options(given: dict[str, Any]) -> "CoordinatorConfig":
    from distsparse.network.address import Address
    from distsparse.network.mqtt import Topic
    from distsparse.nodes.config import JOURNAL_LIMIT, CoordinatorConfig, RunConfig

    _let_flags_win(given)
    given["tuning"] = _tuning(given)
    timing = timing_of(given)
    if timing.half_life is not None and timing.every is not None:
        if given["forgetting"] != 1:
            raise InputError("give either --half-life or --forgetting, not both")
        given["forgetting"] = 2 ** (-timing.every / timing.half_life)
    settings = Settings(**{**_fields_of(Settings, given), "alpha": _number_if_one(given["alpha"])})
    selection = ColumnSelection(
        target=given["target"],
        features=_names("--features", given["features"]),
        ignore=_names("--ignore", given["ignore"]) or (),
        lags=_lags(given["lags"]),
        target_lags=given["target_lags"],
        time=time_columns(given),
        weights=given["weights"],
        sensor=given["sensor_column"],
        unpenalized=_names("--unpenalized", given["unpenalized"]) or (),
    )
    remarks = []
    if settings.traits.needs_pooled_moments and not given["fusion"]:
        given["fusion"] = True
        cause = "--tune" if given["tune"] else f'solver "{settings.solver}"'
        remarks.append(f"{cause} needs all rows in one place, so sensors send theirs, as with --fusion")
    given["checkpoint_every"] = given["checkpoint_every"] if given["checkpoint"] else None
    given["serve"] = None if given["serve"] is None else Address.parse(given["serve"], "--serve")
    given["publish"] = None if given["publish"] is None else Topic.parse(given["publish"], wildcards=False)
    given["journal_limit"] = journal_limit(given) or JOURNAL_LIMIT
    given["reconnect"] = reconnect_seconds(given.get("reconnect"))
    run = RunConfig(settings, selection, text_format(given), timing=timing, **_fields_of(RunConfig, given))
    return CoordinatorConfig(run, remarks=remarks, **_fields_of(CoordinatorConfig, given))


def _tuning(given: dict[str, Any]) -> Tuning | None:
    source = click.get_current_context().get_parameter_source
    if not given["tune"]:
        for name in ("robust", "memories"):
            if source(name) is ParameterSource.COMMANDLINE:
                raise InputError(f"--{'no-' if given[name] is False else ''}{name} needs --tune")
        return None
    for name, unset in _NOT_WITH_TUNE.items():
        is_typed = source(name) is ParameterSource.COMMANDLINE and not isinstance(unset, bool)
        if is_typed or given[name] != unset:
            flag = f"--{name.replace('_', '-')}"
            cause = f"cannot follow {flag}" if name in _BEYOND_TUNE else "makes its own choice of the model"
            raise InputError(f"--tune {cause}; leave out {flag} or --tune")
    if given["memories"] is None:
        return Tuning(robust=given["robust"])
    try:
        return Tuning(tuple(map(float, given["memories"].split(","))), given["robust"])
    except (ValueError, InputError):
        expected = "forgetting factors above 0 and up to 1, as in 1,0.99"
        raise InputError(f"--memories must be {expected}, not {given['memories']!r}") from None


def _let_flags_win(given: dict[str, Any]) -> None:
    """Of two options that exclude each other, drop a configuration file's if the other is a flag."""
    source = click.get_current_context().get_parameter_source
    for unset in _RIVALS:
        for typed, configured in itertools.permutations(unset):
            is_typed = source(typed) is ParameterSource.COMMANDLINE and given[typed] is not False  # unlike --no-tune
            if is_typed and source(configured) is ParameterSource.DEFAULT_MAP:
                given[configured] = unset[configured]


def _fields_of(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The values whose names are fields of this dataclass."""
    return {field.name: given[field.name] for field in dataclasses.fields(kind) if field.name in given}


def _number_if_one(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _names(option: str, text: str | None) -> tuple[str, ...] | None:
    """Quotes keep a comma inside a name."""
    if text is None:
        return None
    names = tuple(filter(None, (name.strip() for row in csv.reader(text.splitlines()) for name in row)))
    if not names and option != "--ignore" and text:
        raise InputError(f"{option} names no column")
    return names


def _lags(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        first, last = map(int, text.split(":"))
    except ValueError:
        raise InputError(f"--lags must be two whole numbers as in 0:12 or 3:3, not {text!r}") from None
    return first, last
