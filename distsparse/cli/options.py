"""A short way to declare click options, and help that shows them under headings."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])
_LONGEST_TIME = 1e6  # seconds
_NEEDED = ("bind", "sensors", "keys")  # A coordinator needs these, so its help shows them first.
_COMMON = (
    *("target", "features", "ignore", "out", "overwrite", "resume"),
    *("tune", "alpha", "refit", "standardize", "forgetting", "time", "every", "serve"),
)


class Amount(click.FloatRange):
    """A number within a range. It also refuses NaN, which click's range check accepts."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


class Flag(click.Option):
    """An option that the help shows under a heading, and without the ranges that click would add."""

    def __init__(self, *arguments: Any, heading: str = "Options", **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.heading = heading

    def get_help_extra(self, ctx: click.Context) -> Any:
        return {key: value for key, value in super().get_help_extra(ctx).items() if key != "range"}


class Sectioned(click.Command):
    """A command whose help groups the options by their headings. For a run, the common ones come first."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        options = {option.name: option for option in self.get_params(ctx) if isinstance(option, click.Option)}
        if options.keys() >= set(_COMMON):
            own = [name for name in _NEEDED if name in options]
            common = (options.pop(name).get_help_record(ctx) for name in (*own, *_COMMON))
            sections["Common"] = list(filter(None, common))
        for option in options.values():
            if line := option.get_help_record(ctx):
                sections.setdefault(getattr(option, "heading", "Options"), []).append(line)
        if "Common" in sections:
            sections["Other options"] = sections.pop("Options")
        for heading, lines in sections.items():
            with formatter.section(heading):
                formatter.write_dl(lines, col_max=24)


SECONDS = Amount(0, _LONGEST_TIME)
POSITIVE = Amount(1e-6, 1e12)
COUNT = click.IntRange(1, 10**9)
FOLDER = click.Path(path_type=Path)


def flag(names: str, meaning: str, **keywords: Any) -> Callable[[Command], Command]:
    """Declare an option. ``names`` is its spellings, then its value's name in capitals if it has one: "--out DIR"."""
    words = names.split()
    metavar = None if words[-1].startswith("-") or words[-1].islower() else words.pop()
    default = keywords.get("default")
    shown = default is not None and not isinstance(default, bool)
    return click.option(*words, cls=Flag, help=meaning, metavar=metavar, show_default=shown, **keywords)


def section(heading: str, *flags: tuple[str, str, dict[str, Any]]) -> Callable[[Command], Command]:
    """Declare several options under one heading. Each is the names, the meaning and the keywords of ``flag``."""

    def decorate(command: Command) -> Command:
        for names, meaning, keywords in reversed(flags):
            command = flag(names, meaning, heading=heading, **keywords)(command)
        return command

    return decorate


def switch(name: str, meaning: str, default: bool = False) -> tuple[str, str, dict[str, Any]]:
    """Return an on/off entry for ``section``. Its --no- form lets it override a configuration file."""
    return f"--{name}/--no-{name}", meaning, {"default": default}
