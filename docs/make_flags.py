"""Print docs/flags.md, from the commands and flags that the command line declares.

After a change to either, run: python docs/make_flags.py > docs/flags.md
"""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import click

from distsparse.cli.main import distsparse

_INTRODUCTION = """\
# Commands and flags

The headings are those of `distsparse COMMAND --help`, which also gives an example and puts the
common flags first.
Many flags can go in a
[configuration file](reference.md#configuration-files). The [glossary](glossary.md) explains the terms.

This page is made by `python docs/make_flags.py > docs/flags.md`. To change it, change the command's help."""

# A default that is not one value is described at the end of the flag's help.
_DESCRIBED_DEFAULT = re.compile(r"\s*\[default: (.*)\]$")


class Flag(NamedTuple):
    """Commands share a line of a table if they agree on all of this."""

    spelling: str
    default: str
    meaning: str


def page(program: click.Group) -> str:
    root = click.Context(program, info_name=program.name, **program.context_settings)
    contexts = [
        click.Context(command, parent=root, info_name=name)
        for name, command in program.commands.items()
        if not command.hidden
    ]
    sections: dict[str, dict[Flag, list[str]]] = {}
    for context in (root, *contexts):
        for heading, flag in _flags(context):
            sections.setdefault(heading, {}).setdefault(flag, []).append(f"`{context.info_name}`")

    commands = [(f"`{_usage(context)}`", context.command.get_short_help_str(limit=200)) for context in contexts]
    parts = [_INTRODUCTION, "## Commands", _table(("command", "what it does"), commands)]
    for heading, flags in sections.items():
        rows = [(*flag, ", ".join(users)) for flag, users in flags.items()]
        parts += [f"## {heading}", _table(("flag", "default", "meaning", "commands"), rows)]
    return "\n\n".join(parts) + "\n"


def _usage(context: click.Context) -> str:
    arguments = (piece for parameter in context.command.params for piece in parameter.get_usage_pieces(context))
    return " ".join([str(context.info_name), *arguments])


def _flags(context: click.Context) -> Iterator[tuple[str, Flag]]:
    """Each flag that the command's help shows, with its heading there, but for --help itself."""
    for option in context.command.params:
        if isinstance(option, click.Option) and (line := option.get_help_record(context)):
            meaning = _DESCRIBED_DEFAULT.sub("", " ".join((option.help or "").split()))
            yield getattr(option, "heading", "Options"), Flag(f"`{line[0]}`", _default(option, context), meaning)


def _default(option: click.Option, context: click.Context) -> str:
    if option.required:
        return "required"
    if described := _DESCRIBED_DEFAULT.search(option.help or ""):
        return described[1]
    if option.secondary_opts:
        return "on" if option.get_default(context) is True else "off"
    shown = option.get_help_extra(context).get("default")
    return f"`{shown}`" if shown else ""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


if __name__ == "__main__":
    sys.stdout.buffer.write(page(distsparse).encode())
