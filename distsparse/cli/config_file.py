"""Reading the TOML file of --config, whose values become the defaults of a command's flags."""

import difflib
import glob
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from distsparse.base.errors import InputError
from distsparse.sources.columns import names_value
from distsparse.sources.formats.opening import open_path
from distsparse.sources.formats.text.lines import LineReader

# These options are paths. Like the sources, they are looked for in the configuration file's folder first.
_PATH_OPTIONS = ("topology", "truth", "keys", "mqtt_ca")


def load_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's values the command's defaults, so that typed flags still win. Click calls this for --config."""
    if path is None:
        return
    try:
        with open_path(path) as stream:
            lines = LineReader(stream, str(path), None)  # unlike tomllib, this takes any encoding and line ends
            table = tomllib.loads("".join(f"{line}\n" for line in iter(lines.next, None)))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None

    known = dict(_spellings(context.command))
    defaults = {}
    # One file may serve a coordinator and its sensors, so options of the other commands are ignored.
    group = context.find_root().command
    commands = group.commands.values() if isinstance(group, click.Group) else ()
    elsewhere = {name for command in commands for name, _ in _spellings(command)}
    for key, value in table.items():
        name = key.replace("_", "-")
        if name in known:
            parameter, negated = known[name]
            try:
                defaults[parameter.name] = _as_flag_value(parameter, value, negated, path.parent)
                parameter.type_cast_value(context, defaults[parameter.name])
            except click.BadParameter as error:
                raise InputError(f"{path}: {key}: {error.message}") from None
        elif name not in elsewhere:
            close = difflib.get_close_matches(name, known, n=1)
            advice = f"; did you mean {close[0]}?" if close else ""
            raise InputError(f'{path}: there is no option "{key}"{advice}')
    context.default_map = defaults


def _spellings(command: click.Command) -> Iterator[tuple[str, tuple[click.Parameter, bool]]]:
    """Yield each name of each option, with its parameter and whether it is the negative form, as "no-polish" is."""
    for parameter in command.params:
        if not parameter.expose_value:  # A file cannot set an option such as --config itself.
            continue
        for option in (*parameter.opts, *parameter.secondary_opts):
            yield option.lstrip("-"), (parameter, option in parameter.secondary_opts)


def _as_flag_value(parameter: click.Parameter, value: Any, negated: bool, folder: Path) -> Any:
    """Return a TOML value as click would get it from the command line. ``folder`` holds the configuration file."""
    is_switch = getattr(parameter, "is_flag", False)
    if isinstance(value, dict) or (isinstance(value, bool) and not is_switch):
        raise click.BadParameter("it needs a value")
    if is_switch:
        if not isinstance(value, bool):
            raise click.BadParameter("it must be true or false")
        return not value if negated else value
    items = [str(item) for item in (value if isinstance(value, list) else [value])]
    if parameter.name in ("sources", "paths"):
        return [path for item in items for path in _matches(item, folder)]
    if parameter.multiple:
        return items
    if isinstance(value, list):  # [0, 3] becomes 0:3 for --lags, and ["a", "b"] becomes a,b for the others
        return ":".join(items) if parameter.name == "lags" else names_value(items)
    if parameter.name in _PATH_OPTIONS and (folder / items[0]).exists():
        return str(folder / items[0])
    return items[0]


def _matches(pattern: str, folder: Path) -> list[str]:
    """Return the files that match in ``folder``, or else in the working directory, or else the pattern itself."""
    for root in (folder, Path()):
        if found := glob.glob(pattern, root_dir=root):  # noqa: PTH207 - it may be absolute
            return [str(root / path) for path in sorted(found)]
    return [pattern]
