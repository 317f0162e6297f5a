"""The commands that start a run's processes."""

import contextlib
import math
import socket
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from distsparse.base.errors import USER_ERRORS, InputError, listed
from distsparse.base.logs import log_to_stderr
from distsparse.cli import flags
from distsparse.cli.choices import Choices
from distsparse.cli.options import COUNT, FOLDER, Sectioned, flag
from distsparse.cli.parsing import journal_limit, reconnect_seconds, run_options, source_facts, text_format
from distsparse.nodes.launch.environment import is_in_slurm_step, slurm_nodes
from distsparse.nodes.launch.launcher import relaunch
from distsparse.sources.time.options import SECOND, parse_duration

if TYPE_CHECKING:
    from distsparse.nodes.config import CoordinatorConfig
    from distsparse.nodes.coordinator.roster import Member
    from distsparse.nodes.launch.mpi import MpiJob

transport_flag = flag(
    "--transport MPI|ZMQ",
    "Default: MPI under a launcher, otherwise ZeroMQ on loopback. Without a launcher, mpi starts one.",
    type=click.Choice(["mpi", "zmq"], case_sensitive=False),
)


@click.command(cls=Sectioned, short_help="Learn from files, pipes or MQTT, with a process for each.")
@click.argument("sources", nargs=-1, required=True)
@transport_flag
@flags.run_flags
@flag(
    "--abort-after DURATION",
    "End an MPI job, ready for --resume, once a rank has been silent this long.  [default: wait for it]",
    heading="Faults",
)
@click.pass_obj
def run(job: "MpiJob | None", /, sources: Sequence[str], transport: str | None, **given: Any) -> int:
    """Start a sensor for each source, and a coordinator.

    A source is a file of delimited text, JSON Lines, Parquet or .npy; a folder of them; a named pipe; - for
    standard input; or mqtt://[USER@]HOST[:PORT]/TOPIC, with any password in DISTSPARSE_MQTT_PASSWORD.

    \b
    Example:
      distsparse run north.csv south.csv --target PM2.5 --alpha 0.5 --standardize
      mpirun -n 3 distsparse run north.csv south.csv --target PM2.5 --out second
    """
    abort_after = parse_duration("--abort-after", given["abort_after"])
    context = click.get_current_context()
    return start_run(job, context, sources, transport, abort_after / SECOND if abort_after else math.inf)


def start_run(
    job: "MpiJob | None",
    context: click.Context,
    sources: Sequence[str],
    transport: str | None,
    abort_after: float = math.inf,
) -> int:
    """Carry out ``run`` with the options in ``context``, and return the exit status."""
    over_mpi = job is not None or transport == "mpi"
    config = run_options(context, sources, over_mpi)
    log_to_stderr(config.run.log_level, "coordinator")
    if sources.count("-") > 1:
        raise InputError("only one source can be standard input; make named pipes with mkfifo")
    if "" in sources:
        raise InputError("a source's name is empty")
    config, members = _sensors(config, sources)
    if not over_mpi:
        from distsparse.nodes.launch.zmq import run_on_loopback

        if slurm_nodes() > 1:
            config.remarks.append(_idle_nodes(ranks=len(members) + 1))
        return run_on_loopback(config, members)
    if "-" in sources:
        raise InputError(
            "under MPI a sensor cannot read standard input; make a named pipe with mkfifo and give its path"
        )
    if job is None:
        relaunch(ranks=len(members) + 1)
    if transport == "zmq":
        raise InputError("the configuration asks for ZeroMQ; leave out the MPI launcher, or pass --transport mpi")
    return job.run(config, members, abort_after)


def _idle_nodes(ranks: int) -> str:
    srun = f"srun {'--overlap ' if is_in_slurm_step() else ''}--mpi=$(distsparse --slurm-mpi) -n {ranks}"
    return (
        f"this Slurm job has {slurm_nodes()} nodes, but over ZeroMQ all sensors run on {socket.gethostname()}; "
        f"to use them all, start the command with {srun}"
    )


def _sensors(config: "CoordinatorConfig", sources: Sequence[str]) -> tuple["CoordinatorConfig", list["Member"]]:
    """Return the configuration and the run's sensors: one for each source, or for each value of --sensor-column."""
    from distsparse.nodes.coordinator.roster import Member, checked_name, names_for

    if config.run.selection.sensor is None:
        return config, [Member(name, source) for name, source in zip(names_for(sources), sources, strict=True)]
    from distsparse.sources.long_table import sensors_in

    names = sensors_in(sources, config.run.text, config.run.selection, config.remarks.append)
    return replace(config, tables=tuple(sources)), [Member(checked_name(name), sources[0]) for name in names]


@click.command(cls=Sectioned, short_help="Coordinate sensors on other hosts, over ZeroMQ.")
@flag("--bind ADDRESS", "Where to listen.", default="tcp://127.0.0.1:5555")
@flag(
    "--sensors N", "How many to wait for. A topology takes them in the order of their names.", type=COUNT, required=True
)
@flags.key_flags
@flags.run_flags
@flags.reconnect_flag
def coordinator(bind: str, sensors: int, keys: Path | None, insecure: bool, **given: Any) -> int:
    """Wait for sensors, tell them the settings and their peers, and collect the results.

    \b
    Example:
      distsparse coordinator --bind tcp://0.0.0.0:5555 --keys keys --sensors 2 --target PM2.5 --out results
    """
    from distsparse.network.address import Address
    from distsparse.network.zmq.admission import KeyFolder
    from distsparse.network.zmq.keys import check_protected
    from distsparse.nodes.launch.zmq import coordinate

    config = run_options(click.get_current_context())
    address = Address.parse(bind, "--bind")
    log_to_stderr(config.run.log_level, "coordinator")
    check_protected(address, "--bind", keys is not None, insecure)
    return coordinate(config, sensors, address, None if keys is None else KeyFolder(keys))


@click.command(cls=Sectioned, short_help="Take part in a coordinator's run with one source.")
@click.argument("source")
@flag("--connect ADDRESS", "The coordinator.", default="tcp://127.0.0.1:5555")
@flag("--name NAME", "Unique in the run.  [default: the source's]")
@flag("--listen ADDRESS", "Where to listen for other sensors.  [default: a free port, towards the coordinator]")
@flag("--advertise ADDRESS", "Where they reach that, if it is forwarded.")
@flag(
    "--checkpoint-dir DIR",
    "Where to keep checkpoints.  [default: with the results if they are on this host, else ./checkpoint]",
    type=FOLDER,
)
@flag("--resume", "Implied: a sensor goes on from its checkpoint of the coordinator's run.", is_flag=True)
@flag("--quiet", "Print only errors.", is_flag=True)
@flag("--child", "Started by distsparse run, which prints its errors.", is_flag=True, hidden=True)
@flags.config_flag
@flags.log_flag
@flags.key_flags
@flags.timeout_flags
@flags.reconnect_flag
@flags.live_flags
@flags.text_flags
def sensor(source: str, connect: str, keys: Path | None, insecure: bool, child: bool, **given: Any) -> int:
    """Read SOURCE, and learn with the other sensors. It may start before or after them and the coordinator.

    Started again after a fault, it rejoins from its checkpoint.

    \b
    Example:
      distsparse sensor north.csv --connect tcp://hub:5555 --keys keys --name north
    """
    from distsparse.nodes.launch.signals import catch_signals

    interruption = catch_signals(ignore_ctrl_c=child)

    from distsparse.network.address import Address
    from distsparse.network.zmq.control import ZmqUplink
    from distsparse.network.zmq.keys import check_protected, sensor_keys
    from distsparse.network.zmq.sockets import Sockets
    from distsparse.nodes.coordinator.roster import checked_name, names_for
    from distsparse.nodes.sensor.process import Sensor, SensorConfig
    from distsparse.sources.formats.reader import check_exists
    from distsparse.sources.schemes import remote_source

    choices = Choices(click.get_current_context(), shared=("mqtt_ca", "journal_limit"))
    # The run may have --predictions over TLS, which only its coordinator knows.
    choices.check({**source_facts([source], are_local=True), "uses_tls": True})
    name = checked_name(given["name"] or names_for([source])[0])
    log_to_stderr(given["log_level"], name)
    hub = Address.parse(connect, "--connect")
    bind, advertise = (given[key] and Address.parse(given[key], f"--{key}") for key in ("listen", "advertise"))
    if not hub.port or hub.is_everywhere:
        raise InputError(
            f"--connect needs the coordinator's host and port, such as tcp://127.0.0.1:5555, not {connect}"
        )
    for address, option in ((hub, "--connect"), (bind or hub, "--listen")):
        check_protected(address, option, keys is not None, insecure)
    remote = None if child else remote_source(source)
    reconnect = reconnect_seconds(given["reconnect"] or ("forever" if remote and remote.keeps_rows else None))
    sensor_config = SensorConfig(
        source,
        name,
        text_format(given),
        given["checkpoint_dir"],
        reconnect,
        journal_limit(given),
        given["mqtt_ca"],
        given["start_timeout"],
    )
    if not child:
        check_exists(source)
    own_keys = None if keys is None else sensor_keys(keys, name)

    def tell(text: str) -> None:
        if not (child or given["quiet"]):
            click.echo(f"{name}: {text}", err=True)

    for remark in choices.settle():
        tell(f"warning: {remark}")
    tell(f"connecting to tcp://{hub}")
    is_protected = keys is not None or insecure
    if bind and (bind.is_name_for_loopback or (bind.is_loopback and not (hub.is_loopback or advertise))):
        cure = f"pass --listen 0.0.0.0:{bind.port}{'' if is_protected else ' with --keys or --insecure'}"
        tell(f"warning: --listen {given['listen']} is on loopback, which other hosts cannot reach; for them, {cure}")
    uplink = ZmqUplink(Sockets(given["timeout"]), hub, own_keys, given["start_timeout"], bind, advertise, is_protected)
    with contextlib.closing(uplink):
        try:
            Sensor(uplink, sensor_config, interruption, tell=tell).run()
        except USER_ERRORS:
            if child:
                return 1
            raise
    return 0


@click.command(short_help="Make CURVE keys for a coordinator and its sensors.")
@click.argument("names", nargs=-1)
@flag("--out DIR", "The folder for the keys.", type=FOLDER, default="keys")
def keygen(names: Sequence[str], out: Path) -> None:
    """Make a key pair for the coordinator, and one for each sensor in NAMES, or else one that all sensors share.

    The coordinator needs coordinator.key_secret and the sensors' .key files. A sensor needs coordinator.key and
    its own .key_secret. Keys that exist are kept. Only their owner can read the secret keys, so run this as the
    user who will use them.

    \b
    Example:
      distsparse keygen north south --out keys
    """
    from distsparse.network.zmq.keys import ANY_SENSOR, make_keys

    made = make_keys(out, names or [ANY_SENSOR])
    click.echo(f"Made keys for {listed(made)}; use them with --keys {out}" if made else f"{out} already has these keys")
