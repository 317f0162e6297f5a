"""Print docs/flags.md, from the commands and flags that the command line declares.

After a change to either, run: python docs/make_flags.py > docs/flags.md
"""

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import click

from distsparse.cli.main import distsparse

_INTRODUCTION = """\
# Flags

These are the flags of `distsparse COMMAND --help`, which also gives an example. [Commands](reference.md) says how
they affect each other, and how to put them in a file. The [glossary](glossary.md) explains the terms.

This page is made from the commands' help, by `python docs/make_flags.py > docs/flags.md`."""

_MANY = 20  # More flags than this are divided by their headings, and are not named one by one for another command.
# A default that is not one value is described at the end of the flag's help.
_DESCRIBED_DEFAULT = re.compile(r"\s*\[default: (.*)\]$")


class Flag(NamedTuple):
    """A line of a table. Commands that agree on all of it have the same flag, which is listed for the first only."""

    spelling: str
    default: str
    meaning: str

    @property
    def name(self) -> str:
        return f"`{re.split('[ ,`]', self.spelling)[1]}`"


def page(program: click.Group) -> str:
    root = click.Context(program, info_name=program.name, **program.context_settings)
    contexts = [
        click.Context(command, parent=root, info_name=name)
        for name, command in program.commands.items()
        if not command.hidden
    ]
    parts = [_INTRODUCTION]
    listed: dict[str, list[Flag]] = {}  # This has the flags that are listed under each command so far.
    for context in (root, *contexts):
        headings = dict(_flags(context))
        own = [flag for flag in headings if not any(flag in flags for flags in listed.values())]
        shared = _shared(headings, listed)
        parts += [f"## `{_usage(context)}`", " ".join([context.command.get_short_help_str(limit=200), *shared])]
        if len(own) > _MANY:
            for heading in dict.fromkeys(headings[flag] for flag in own):
                parts += [f"### {heading}", _table(flag for flag in own if headings[flag] == heading)]
        elif own:
            parts.append(_table(own))
        listed[str(context.info_name)] = own
    return "\n\n".join(parts) + "\n"


def _shared(flags: Collection[Flag], listed: Mapping[str, list[Flag]]) -> Iterator[str]:
    """Yield a sentence for each earlier command that lists some of these flags."""
    for command, theirs in listed.items():
        taken = [flag.name for flag in theirs if flag in flags]
        others = [flag.name for flag in theirs if flag not in flags]
        if len(taken) > _MANY and 0 < len(others) < len(taken):
            yield f"It takes the flags of `{command}`, except {', '.join(others)}."
        elif taken:
            yield f"Like `{command}`, it takes {', '.join(taken)}."


def _usage(context: click.Context) -> str:
    arguments = (piece for parameter in context.command.params for piece in parameter.get_usage_pieces(context))
    return " ".join([str(context.info_name), *arguments])


def _flags(context: click.Context) -> Iterator[tuple[Flag, str]]:
    """Yield each flag that the command's help shows, but for --help itself, with its heading there."""
    for option in context.command.params:
        if isinstance(option, click.Option) and (line := option.get_help_record(context)):
            meaning = _DESCRIBED_DEFAULT.sub("", " ".join((option.help or "").split())).removesuffix(" On by default.")
            yield Flag(f"`{line[0]}`", _default(option, context), meaning), getattr(option, "heading", "Options")


def _default(option: click.Option, context: click.Context) -> str:
    if option.required:
        return "required"
    if described := _DESCRIBED_DEFAULT.search(option.help or ""):
        return described[1]
    if option.secondary_opts:
        return "on" if option.get_default(context) is True else "off"
    shown = option.get_help_extra(context).get("default")
    return f"`{shown}`" if shown else ""


def _table(flags: Iterable[Flag]) -> str:
    lines = (("flag", "default", "meaning"), ["---"] * 3, *flags)
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


if __name__ == "__main__":
    sys.stdout.buffer.write(page(distsparse).encode())
