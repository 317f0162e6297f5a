"""The commands that make their own data."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from distsparse.base.errors import InputError
from distsparse.cli import runs
from distsparse.cli.options import COUNT, FOLDER, flag
from distsparse.experiments import catalog
from distsparse.nodes.launch.launcher import relaunch

if TYPE_CHECKING:
    from distsparse.nodes.launch.mpi import MpiJob

_DEMO_SENSORS = 3
_SEED = click.IntRange(0)


@click.command(short_help="Simulate a small network, run it, and show the result.")
@flag("--out DIR", "For the data and the results. An earlier demo there is replaced.", type=FOLDER, default="demo")
@runs.transport_flag
@flag("--serve [HOST:]PORT", "Show it live, slowly enough to watch.")
@flag("--quiet", "Print only warnings and errors.", is_flag=True)
@flag("--overwrite", "Also replace a run that is not a demo.", is_flag=True)
@click.pass_obj
def demo(
    job: "MpiJob | None", /, out: Path, transport: str | None, serve: str | None, quiet: bool, overwrite: bool
) -> int:
    """Sensors see 40 columns, of which 4 matter. Each is a real process with its own file.

    \b
    Example:
      distsparse demo --out demo
    """
    if job is None and transport == "mpi":
        relaunch(ranks=_DEMO_SENSORS + 1)
    from distsparse.report.folder import Folder
    from distsparse.simulation.files import TRUTH, simulate_files

    folder = Folder(out)
    data = out / "data"
    if folder.estimate.exists() and not (overwrite or (data / TRUTH).exists()):
        raise InputError(f"{out} holds a run that is not a demo; choose another --out, or pass --overwrite")
    sensors = _DEMO_SENSORS if job is None else max(job.n_sensors, 1)
    sources, arguments = simulate_files("fixed", data, {"sensors": sensors}, seed=0, overwrite=True)
    arguments += ["--out", str(out), "--overwrite"]
    if quiet:
        arguments.append("--quiet")
    if serve:
        arguments += ["--serve", serve, "--pace", "40"]
    if not quiet:
        click.echo(f"Simulated {sensors} sensors. Now: {_command(data, arguments)}", err=True)
    return runs.start_run(job, runs.run.make_context("run", [*arguments, "--", *sources]), sources, transport)


@click.command(short_help="Write a CSV file for each simulated sensor, and the truth.")
@click.argument("scenario", type=click.Choice(["fixed", "drift", "arx", "indoor"]))
@flag("--out DIR", "The folder for the files.", type=FOLDER, required=True)
@flag("--sensors N", "[default: 4, or 36 indoors]", type=COUNT)
@flag("--instants N", "[default: 2,000, or as in the paper]", type=COUNT)
@flag("--columns K", "For fixed and drift.  [default: 40]", type=COUNT)
@flag("--seed N", "The same seed gives the same files.", type=_SEED, default=0)
@flag("--overwrite", "Replace an earlier simulation there.", is_flag=True)
def simulate(scenario: str, out: Path, seed: int, overwrite: bool, **sizes: int | None) -> None:
    """Simulate sensors, and print the command that runs them.

    \b
      fixed   Gaussian columns, a tenth of which matter
      drift   the same, with coefficients that wander
      arx     a system whose two parameters jump, seen through 10 + 10 lags
      indoor  a target that walks through 625 cells, with the sensors' positions

    \b
    Example:
      distsparse simulate drift --sensors 4 --out data
    """
    from distsparse.simulation.files import simulate_files

    given = {name: size for name, size in sizes.items() if size is not None}
    sources, arguments = simulate_files(scenario, out, given, seed, overwrite)
    click.echo(f"Wrote {len(sources)} sensors' rows and the truth to {out}. To run them:")
    click.echo(f"  {_command(out, [*arguments, '--out', 'results'])}")


@click.command(short_help="Run one of the papers' experiments.")
@click.argument("name", metavar="NAME", type=click.Choice(list(catalog.MODULES)))
@flag("--out DIR", "The folder for the figures.", type=FOLDER, default="figures")
@flag("--full", "The paper's size, which takes much longer than the default's minute.", is_flag=True)
@flag("--seed N", "The same seed gives the same data.", type=_SEED, default=0)
def reproduce(name: str, out: Path, full: bool, seed: int) -> None:
    """Draw an experiment's figures, and print each claim of the paper beside the measured value.

    NAME is convergence, accuracy, weights, drift, consistency, arx, indoor, contraction, stream, spice or radar.

    \b
    Example:
      distsparse reproduce convergence --out figures
    """
    catalog.reproduce(name, out, full, seed)


def _command(folder: Path, arguments: list[str]) -> str:
    """Return the shell command that runs the simulated sensors in ``folder``, for the user to copy."""
    return f"distsparse run {shlex.quote(str(folder))}/sensor-*.csv {shlex.join(arguments)}"
