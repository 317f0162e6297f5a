"""The command that fits another model from stored moments."""

import copy
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from distsparse.base.errors import InputError
from distsparse.cli import flags, runs
from distsparse.cli.choices import Choices, given_values
from distsparse.cli.options import FOLDER, Flag, Sectioned, flag, section, switch
from distsparse.cli.parsing import column_names, number_if_one
from distsparse.settings import SELF_TUNED_PENALTIES
from distsparse.sources.columns import ColumnSelection

_OF_THE_RUN = ("l2", "standardize", "positive", "unpenalized", "sensor_intercepts", "fit_intercept", "target")


def _flags_of_run(*names: str) -> list[click.Parameter]:
    """Return these flags of ``run``. Some say that they default to the run's values."""
    options = {option.name: copy.copy(option) for option in runs.run.params if isinstance(option, Flag)}
    for name in _OF_THE_RUN:
        meaning = str(options[name].help).partition("  [default")[0].removesuffix(" On by default.")
        options[name].help, options[name].show_default = f"{meaning}  [default: the run's]", False
    return [options[name] for name in names]


@click.command(
    cls=Sectioned,
    short_help="Fit another model from stored moments, without the rows.",
    params=_flags_of_run(*_OF_THE_RUN, "refit", "features", "ignore", "overwrite", "quiet"),
)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=FOLDER)
@section(
    "Model",
    ("--alpha VALUE", "The penalty: cv to cross-validate by sensor; a number; auto; or spice.", {"default": "cv"}),
    switch("stepwise", "End with least squares on the columns that a stepwise search finds."),
    ("--tol X", "Solve each lasso until the gap is this small.", {"default": 1e-8}),
)
@flag("--without NAME", "Leave out this sensor's rows. May be repeated.", multiple=True, heading="Columns")
@flag("--out DIR", "The folder for results.", type=FOLDER, required=True, heading="Results")
@flags.config_flag
def solve(paths: Sequence[Path], out: Path, **_: Any) -> None:
    """Fit another penalty, target, or choice of columns or sensors, from moments alone.

    A PATH is the folder of a finished, stopped or running run, a checkpoint, or saved moments. Each sensor is a fold
    of the cross-validation.

    \b
    Example:
      distsparse solve results --out tuned
      distsparse solve north.npz south.npz --target NO2 --alpha 0.5 --standardize --out no2
    """
    from distsparse.jit.compiler import call_before_compiling, compiling_notice
    from distsparse.nodes.solving import choosing, gathering, results, solution
    from distsparse.report.folder import Folder
    from distsparse.report.terminal import Terminal

    started, context = time.monotonic(), click.get_current_context()
    choices = Choices(context)
    choices.check({})
    values, alpha = choices.values, number_if_one(choices.values["alpha"])
    if isinstance(alpha, str) and alpha not in ("cv", *SELF_TUNED_PENALTIES):
        raise InputError(f"--alpha must be cv, a number from 0 up, auto or spice, not {alpha!r}")
    features, ignore, free = (column_names(f"--{name}", values[name]) for name in ("features", "ignore", "unpenalized"))
    selection = ColumnSelection(values["target"], features, ignore or (), unpenalized=free or ())
    folder, terminal = Folder(out), Terminal(values["quiet"])
    context.call_on_close(folder.release)
    results.check_out(folder, paths, values["overwrite"])
    call_before_compiling(lambda: terminal.inform(compiling_notice()))

    def warn(text: str) -> None:
        terminal.warn(text)

    parts = gathering.gather(paths, values["without"], warn)
    chosen = choosing.choose(parts, selection, free is not None, warn)
    penalty = solution.penalty_of(chosen.parts, given_values(context), warn)
    recipe = solution.recipe_of(
        alpha,
        "stepwise" if values["stepwise"] else "prune" if values["refit"] else None,
        tol=values["tol"],
        penalty_factor=None if {*chosen.factors} == {1} else chosen.factors,
        **{name: value for name, value in penalty.items() if name != "sensor_intercepts"},
    )
    choices.check({**recipe.settings.derived_facts(), "l2": bool(penalty["l2"])})
    for remark in choices.settle():
        warn(remark)
    solved = solution.solve(chosen.parts, recipe, penalty["sensor_intercepts"], warn)
    record = results.record_of(chosen, solved, recipe, penalty)
    for text in terminal.warnings:
        record.add_note(text)
    record.seconds = round(time.monotonic() - started, 3)
    results.write_results(folder, record, chosen, solved, values["overwrite"])
    terminal.show_result(record, out)
