"""The commands that read a run's results folder."""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from distsparse.base.errors import printable
from distsparse.cli import flags
from distsparse.cli.options import FOLDER, Sectioned, flag
from distsparse.cli.parsing import column_names, text_format, time_columns
from distsparse.combinations import idle_flags, refuse_conflicts
from distsparse.sources.columns import Column, ColumnIndex, Content, Design
from distsparse.sources.time.options import Timing, parse_every


@click.command(short_help="Rebuild a run's report.html.")
@click.argument("folder", metavar="DIR", type=FOLDER)
def report(folder: Path) -> None:
    """Write DIR/report.html from the files of a run, finished or not, and show its result.

    \b
    Example:
      distsparse report results
    """
    from distsparse.report.folder import Folder
    from distsparse.report.page import write_page
    from distsparse.report.terminal import Terminal

    write_page(Folder(folder))
    Terminal(quiet=False).show_result(Folder(folder).read_record(), folder)


@click.command(cls=Sectioned, short_help="Apply a run's estimate to new rows.")
@click.argument("folder", metavar="DIR", type=FOLDER)
@click.argument("source")
@flag("--out FILE", "Write here, not to standard output.", type=FOLDER)
@flag("--overwrite", "Also replace a file that holds no predictions.", is_flag=True)
@flag("--sensor NAME", "Use this sensor's own intercept, after a run with --sensor-intercepts.")
@flags.stamp_flags
@flags.text_flags
def predict(folder: Path, source: str, out: Path | None, overwrite: bool, sensor: str | None, **given: Any) -> None:
    """Print a CSV with the prediction for each row of SOURCE, by the run in DIR.

    A row that lacks a cell or a lagged value gets an empty prediction. If SOURCE has the target too, the
    error is reported. The flags for time are the run's unless given. After --tune, lower and upper bound
    an interval. After --horizon H, the last H lines forecast the rows past the end.

    \b
    Example:
      distsparse predict results new.csv --out predictions.csv
    """
    from distsparse.base.files import replacing
    from distsparse.report.folder import Folder
    from distsparse.report.forecasts import other_steps_warning
    from distsparse.report.predictor import Predictor, check_replaceable

    def tell(text: str) -> None:
        click.echo(printable(text), err=True)

    record = Folder(folder).read_record()
    # Only --overwrite is looked up: a flag for time that is not given is the run's, so its absence says nothing.
    for remark in idle_flags({"prints_result": out is None}, ["--overwrite"] if overwrite else []).values():
        tell(f"warning: {remark}")
    if not record.finished:
        tell(f"warning: the run in {folder} has not finished; this is its estimate at instant {record.instants:,}")
    if out is not None and out.exists() and Path(source).exists() and out.samefile(source):
        raise click.BadParameter("it would replace the source.", param_hint="--out")
    if out is not None and not overwrite:
        check_replaceable(out)
    time = time_columns(given) or record.run.design.time
    timing = _timing(record.run.timing, given)
    if warning := other_steps_warning(record.run, timing):
        tell(f"warning: {warning}")
    record.run.design = _joining(record.run.design, timing, given)
    predictor = Predictor(record, source, text_format(given), time, timing, tell, sensor)
    destination = contextlib.nullcontext(sys.stdout.buffer) if out is None else replacing(out)
    with destination as stream:
        predictor.write(stream)


def _joining(of_run: Design, timing: Timing, given: dict[str, Any]) -> Design:
    """Return the design with the --pivot and --carry that are given. Otherwise means are made with the run's."""
    changed: dict[str, Any] = {}
    for name in ("pivot", "carry"):
        if (names := column_names(f"--{name}", given[name])) is not None or not timing.average:
            changed[name] = names or ()
        refuse_conflicts({name: bool(names), "average": timing.average})
    design = replace(of_run, **changed)
    if "carry" in changed:
        columns = [Column(name, Content.NUMBERS) for name in (*design.inputs, design.target)]
        ColumnIndex("--carry: the model", columns).indices(design.carry)
    return design


def _timing(of_run: Timing, given: dict[str, Any]) -> Timing:
    changed = {name: given[name] for name in ("time_format", "timezone", "repeated_hour")}
    if click.get_current_context().get_parameter_source("average") is not ParameterSource.DEFAULT:
        changed["average"] = given["average"]
    changed = {name: value for name, value in changed.items() if value is not None}
    return replace(of_run, **changed, **(parse_every(given["every"]) if given["every"] else {}))
