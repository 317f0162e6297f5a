"""The entry point: it picks this process's role, and turns errors into one message and an exit status."""

import contextlib
import gc
import os
import sys
from typing import TYPE_CHECKING, Any, NoReturn

import click

from distsparse.base.errors import InputError, RunError, printable
from distsparse.cli import changes, data, results, runs, solve
from distsparse.nodes.launch.environment import find_launch
from distsparse.nodes.launch.launcher import ONE_THREAD
from distsparse.nodes.launch.library import Library, start_mpi

if TYPE_CHECKING:
    from distsparse.nodes.launch.mpi import MpiJob

_BAD_INPUT, _OTHER_FAILURE = 2, 1


def _print_slurm_plugin(context: click.Context, _: click.Parameter, is_given: bool) -> None:
    if is_given:
        click.echo(Library.load().slurm_plugin)
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="distsparse", message="distsparse %(version)s")
@click.option(
    "--slurm-mpi", help="Print the --mpi that srun needs for this MPI library, and exit.",
    is_flag=True, is_eager=True, expose_value=False, callback=_print_slurm_plugin,
)  # fmt: skip
def distsparse() -> None:
    """Learn one sparse linear model from many sensors' streams while they run.

    \b
    Example:
      distsparse demo
      distsparse run north.csv south.csv --target PM2.5 --out results

    Exit status: 0 done, 2 bad input or usage, 3 finished without some sensors, 1 anything else.
    """


for _command in (
    *(runs.run, runs.coordinator, runs.sensor, runs.keygen),
    *(changes.retire, changes.forget),
    *(data.demo, data.simulate, data.reproduce),
    *(solve.solve, results.report, results.predict),
):
    distsparse.add_command(_command)


def main() -> NoReturn:
    gc.set_threshold(100_000)  # importing and compiling make many objects and little garbage
    status = _start_run() if sys.argv[1:2] in (["run"], ["demo"]) else _invoke(None)
    gc.freeze()  # collecting Numba's objects at exit would take longer than a short run
    sys.exit(status)


def _start_run() -> int:
    """Carry out ``run`` or ``demo``, alone or as one of an MPI launcher's processes, and return the exit status."""
    typed = _typed_flags(sys.argv[1], sys.argv[2:])
    if "threads" not in typed and "config" not in typed:
        os.environ.update(ONE_THREAD)
    if (launch := find_launch()) is None:
        return _invoke(None)
    if str(typed.get("transport")).lower() == "zmq":  # rank 0 starts the whole run, as without a launcher
        return _invoke(None) if launch.rank == 0 else 0
    try:
        start_mpi(launch)
    except InputError as error:
        return _show_error(error) if launch.rank == 0 else 0
    from distsparse.nodes.launch import mpi

    return mpi.run_rank_0(launch, _invoke) if launch.rank == 0 else mpi.run_sensor_rank()


def _typed_flags(name: str, arguments: list[str]) -> dict[str, Any]:
    """Return the flags on the command line, split as click will split them, but not yet checked or acted on.

    Every rank must come to the same answer, so a configuration file is not read: some hosts may not have it.
    """
    command = distsparse.commands[name]
    context = click.Context(command, resilient_parsing=True, ignore_unknown_options=True)
    return command.make_parser(context).parse_args(arguments)[0]


def _invoke(job: "MpiJob | None") -> int:
    try:
        return int(distsparse.main(prog_name="distsparse", standalone_mode=False, obj=job) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        return _show_error(RunError("interrupted"))
    except (InputError, RunError, OSError) as error:
        return _show_error(error)
    except MemoryError:
        return _show_error(RunError("out of memory; use fewer columns, lags or rows an instant"))


def _show_error(error: Exception) -> int:
    with contextlib.suppress(OSError):
        click.echo(f"distsparse: {printable(str(error))}", err=True)
    return _BAD_INPUT if isinstance(error, InputError) else _OTHER_FAILURE
