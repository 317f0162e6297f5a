"""The flags that several commands share, and the run options that they come to."""

import csv
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
from click.core import ParameterSource

from distsparse.cli.config import load_config
from distsparse.errors import InputError
from distsparse.settings import CENTRAL_SOLVERS, SOLVERS, Settings
from distsparse.sources.columns import Choice
from distsparse.sources.format import TextFormat

if TYPE_CHECKING:
    from distsparse.nodes.options import Options

_Command = TypeVar("_Command", bound=Callable[..., Any])
_DEFAULT = Settings()
_LONGEST_TIME = 1e6


class _Amount(click.FloatRange):
    """A range alone would let NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        return self.fail(f"{value} is not a number.", param, ctx) if math.isnan(number) else number


class Flag(click.Option):
    """An option that the help shows under a heading, and without the ranges that click would add."""

    def __init__(self, *arguments: Any, heading: str = "Options", **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.heading = heading

    def get_help_extra(self, ctx: click.Context) -> Any:
        return {key: value for key, value in super().get_help_extra(ctx).items() if key != "range"}


class Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


SECONDS, POSITIVE = _Amount(0, _LONGEST_TIME), _Amount(1e-6, 1e12)
COUNT, FOLDER = click.IntRange(1, 10**9), click.Path(path_type=Path)


def flag(names: str, meaning: str, **keywords: Any) -> Callable[[_Command], _Command]:
    """``names`` are the spellings, then the value's name in capitals if it takes one."""
    words = names.split()
    metavar = None if words[-1].startswith("-") or words[-1].islower() else words.pop()
    default = keywords.get("default")
    shown = default is not None and not isinstance(default, bool)
    return click.option(*words, cls=Flag, help=meaning, metavar=metavar, show_default=shown, **keywords)


def _section(heading: str, *flags: tuple[str, str, dict[str, Any]]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for names, meaning, keywords in reversed(flags):
            command = flag(names, meaning, heading=heading, **keywords)(command)
        return command

    return decorate


def _switch(name: str, meaning: str, default: bool = False) -> tuple[str, str, dict[str, Any]]:
    """It has both forms, so that a flag can undo a configuration file."""
    return f"--{name}/--no-{name}", meaning, {"default": default}


text_flags = _section(
    "How files are written (found from each file unless given)",
    ("--missing VALUE", "One more spelling of a missing cell. May be repeated.", {"multiple": True}),
    ("--delimiter MARK", "Such as ; or tab or space.", {}),
    ("--decimal MARK", "A point or a comma.", {}),
    ("--encoding NAME", "A code page such as cp1250.", {}),
    ("--header LINE", "The header's line number, or 0 for none.", {"type": int}),
)
key_flags = _section(
    "Security (one of these is needed beyond loopback)",
    ("--keys DIR", "CURVE keys from distsparse keygen.", {"type": FOLDER}),
    ("--insecure", "Go without encryption and admit anyone.", {"is_flag": True}),
)
timeout_flags = _section(
    "Faults",
    ("--timeout SECONDS", "Go on without a silent sensor within this.", {"type": _Amount(0.1, 1e5), "default": 10.0}),
    ("--start-timeout SECONDS", "How long to wait for the others to start.", {"type": SECONDS, "default": 300.0}),
)
config_flag = flag(
    "--config FILE", "A TOML file with these options by these names. Flags win.",
    type=FOLDER, is_eager=True, expose_value=False, callback=load_config,
)  # fmt: skip
_column_flags = _section(
    "Columns",
    ("--target COL", "The column to explain.  [default: the last]", {}),
    ("--features A,B", "The columns to explain it with.  [default: every other numeric one]", {}),
    ("--ignore A,B", "Or the columns to leave out.", {}),
    ("--lags A:B", "Replace each feature by its values A to B rows earlier.", {}),
    ("--target-lags P", "Add the target's last P values.", {"type": int, "default": 0}),
    ("--rows-per-instant N", "Rows that each sensor takes an instant.", {"type": COUNT, "default": 1}),
    ("--wait SECONDS", "How long an instant waits for a live source.", {"type": SECONDS, "default": 1.0}),
    ("--pace N", "At most N instants a second, to replay files.", {"type": POSITIVE}),
)
_model_flags = _section(
    "Model",
    ("--alpha VALUE", "The penalty: a number as in scikit-learn, auto or spice.", {"default": _DEFAULT.alpha}),
    ("--l2 X", "The ridge term.", {"default": _DEFAULT.l2}),
    ("--decay X", "Divide a numeric alpha by instant^X.", {"default": _DEFAULT.decay}),
    ("--forgetting X", "Each instant multiplies older rows' weight by this.", {"default": _DEFAULT.forgetting}),
    _switch("standardize", "Penalise as if each column had unit variance."),
    _switch("positive", "Keep the coefficients non-negative."),
    _switch("adaptive", "Free large coefficients of a numeric alpha."),
    (
        "--intercept/--no-intercept --fit-intercept/--no-fit-intercept fit_intercept",
        "On by default.",
        {"default": True},
    ),
)
_solver_flags = _section(
    "Solver",
    ("--solver NAME", f"{', '.join(SOLVERS)}.", {"type": click.Choice(SOLVERS), "default": _DEFAULT.solver}),
    ("--tol X", "Sweep until the gap is this small.", {"default": _DEFAULT.tol}),
    ("--max-sweeps N", "The most sweeps an instant.", {"default": _DEFAULT.max_sweeps}),
    ("--time-budget SECONDS", "The most time an instant.", {"type": float}),
    ("--step X", "For ist, douglas-rachford, newton and dista.", {"type": float}),
    _switch("share-curvature", "Sum the Gram matrix now and then, for fewer sweeps. On by default.", True),
    _switch("polish", "End at a gap of 1e-10. On by default.", True),
    ("--threads N", "BLAS threads, where a process has its host to itself.", {"default": _DEFAULT.threads}),
)
_network_flags = _section(
    "Network",
    ("--topology NAME|FILE", "complete, star, ring, line, grid, or a file of links.", {"default": "complete"}),
    ("--radius X", "The file has positions: link sensors this close.", {"type": POSITIVE}),
    _switch("fusion", "Send rows to the coordinator, and get the estimate back."),
)
_result_flags = _section(
    "Results",
    ("--out DIR", "The folder for results.", {"type": FOLDER, "default": "results"}),
    ("--overwrite", "Replace an earlier run there.", {"is_flag": True}),
    ("--truth FILE", "Known coefficients to measure the error against.", {}),
    _switch("regret", "Add dynamic regret and path length, at the cost of an exact solve an instant."),
    ("--report-every N", "Instants between lines of metrics.  [default: 1, then 10, then 100]", {"type": COUNT}),
    ("--serve [HOST:]PORT", "Show the run live, with Prometheus metrics at /metrics.", {}),
    _switch("quiet", "Print only warnings and errors."),
)
_fault_flags = _section(
    "Faults",
    ("--resume", "Go on from the checkpoints in --out.", {"is_flag": True}),
    ("--checkpoint-every SECONDS", "Time between checkpoints.", {"type": SECONDS, "default": 30.0}),
    _switch("checkpoint", "On by default.", True),
)


def run_flags(command: _Command) -> _Command:
    sections = (_result_flags, _column_flags, _model_flags, _solver_flags, _network_flags, _fault_flags)
    for decorate in reversed((config_flag, *sections, timeout_flags, text_flags)):
        command = decorate(command)
    return command


def text_format(given: dict[str, Any]) -> TextFormat:
    return TextFormat(**_fields_of(TextFormat, given))


def run_options(given: dict[str, Any]) -> "Options":
    from distsparse.network.address import Address
    from distsparse.nodes.options import Options, Task

    _let_flags_win(given)
    settings = Settings(**{**_fields_of(Settings, given), "alpha": _number_if_one(given["alpha"])})
    features, ignore = _names("--features", given["features"]), _names("--ignore", given["ignore"])
    choice = Choice(given["target"], features, ignore or (), _lags(given["lags"]), given["target_lags"])
    remarks = []
    if settings.solver in CENTRAL_SOLVERS and not given["fusion"]:
        given["fusion"] = True
        remarks.append(
            f'solver "{settings.solver}" needs all rows in one place, so sensors send theirs, as with --fusion'
        )
    given["checkpoint_every"] = given["checkpoint_every"] if given["checkpoint"] else None
    given["serve"] = None if given["serve"] is None else Address.parse(given["serve"], "--serve")
    task = Task(settings, choice, text_format(given), **_fields_of(Task, given))
    return Options(task, remarks=remarks, **_fields_of(Options, given))


def _let_flags_win(given: dict[str, Any]) -> None:
    """Of two options that exclude each other, drop a configuration file's if the other is a flag."""
    source = click.get_current_context().get_parameter_source
    for pair, unset in ((("resume", "overwrite"), False), (("features", "ignore"), None)):
        for typed, configured in (pair, pair[::-1]):
            if (source(typed), source(configured)) == (ParameterSource.COMMANDLINE, ParameterSource.DEFAULT_MAP):
                given[configured] = unset


def _fields_of(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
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
    if not names and option == "--features" and text:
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
