"""What a user has chosen for one command, in the terms that the table in combinations.py is written in."""

from collections.abc import Collection, Mapping
from typing import Any

import click
from click.core import ParameterSource

from distsparse.combinations import Facts, flag_for, idle_flags, implied_switches, refuse_conflicts, rivals
from distsparse.sources.time.options import calendar_unit


def given_values(context: click.Context) -> dict[str, Any]:
    """Return the options that are typed or in a configuration file."""
    sources = (ParameterSource.COMMANDLINE, ParameterSource.DEFAULT_MAP)
    return {name: value for name, value in context.params.items() if context.get_parameter_source(name) in sources}


class Choices:
    """The values of a command's options, and the facts that are known about them so far.

    ``shared`` names options that a configuration file may hold for another command's sake. They get a warning only
    if they are typed. ``stored`` are the values of a run that is resumed, which count where none is given.
    """

    def __init__(
        self, context: click.Context, shared: Collection[str] = (), stored: Mapping[str, Any] | None = None
    ) -> None:
        options = {str(option.name): option for option in context.command.params if option.expose_value}
        defaults = {name: option.to_info_dict()["default"] for name, option in options.items()}
        sources = {name: context.get_parameter_source(name) for name in options}
        typed = {name for name in options if sources[name] is ParameterSource.COMMANDLINE}
        configured = {name for name in options if sources[name] is ParameterSource.DEFAULT_MAP}

        self.values = dict(context.params)
        for winner, loser in rivals():
            # A switch that is typed as off, such as --no-tune, drops nothing.
            if winner in typed and self.values[winner] is not False and loser in configured:
                self.values[loser] = defaults[loser]
                configured.remove(loser)

        given = typed | configured
        inherited = {name: value for name, value in (stored or {}).items() if name in options and name not in given}
        for winner, loser in rivals():
            # Other settings of time need --every, and --rows-per-instant 1 asks for nothing else.
            if winner in given and self.values[winner] is not False and loser != "every":
                inherited.pop(loser, None)
        self.values.update(inherited)

        self._facts: dict[str, bool] = {}
        self._given: set[str] = set()  # These flags get a warning if they have no effect.
        self._facts["calendar"] = calendar_unit(self.values.get("every")) is not None
        for name, option in options.items():
            value = self.values[name]
            is_switch = getattr(option, "is_flag", False)
            is_changed = (name in given or name in inherited) and value != defaults[name]
            self._facts[name] = bool(value) if is_switch else is_changed
            self._facts[f"typed:{name}"] = name in typed
            self._facts[f"chosen:{name}"] = is_changed or (name in typed and not is_switch)
            # A switch at its default only undoes a configuration file's, and so asks for nothing.
            if (name in typed or name in configured.difference(shared)) and (is_changed or not is_switch):
                self._given.add(flag_for(f"no_{name}" if value is False else name))

    def check(self, facts: Facts) -> None:
        """Add these facts to the known ones, and raise InputError if they do not all go together."""
        self._facts.update(facts)
        refuse_conflicts(self._facts, **self.values)

    def settle(self) -> list[str]:
        """Turn on the switches that others imply. Return the warnings about those, and about flags without effect."""
        implied = implied_switches(self._facts, **self.values)
        switches = dict.fromkeys(implied, True)
        self.values.update(switches)
        self.check(switches)
        return [*implied.values(), *idle_flags(self._facts, self._given, **self.values).values()]
