"""Runs over ZeroMQ: a coordinator that waits for sensors, or one that starts its own on loopback."""

import contextlib
from collections.abc import Sequence

from distsparse.base.machine import allow_open_files
from distsparse.network.address import LOOPBACK, Address
from distsparse.network.zmq.admission import KeyFolder
from distsparse.network.zmq.control import ZmqHub
from distsparse.network.zmq.sockets import Sockets
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator.process import CoordinatorProcess
from distsparse.nodes.coordinator.roster import Member
from distsparse.nodes.launch.children import Children
from distsparse.nodes.launch.signals import catch_signals
from distsparse.report.terminal import Terminal

_DESCRIPTORS_A_CHILD = 3  # A child takes a connection, and two pipes that show when either process has ended.


def coordinate(config: CoordinatorConfig, size: int, bind: Address, keys: KeyFolder | None) -> int:
    with Terminal(config.quiet) as terminal:
        allow_open_files(size, f"{size:,} sensors")
        coordinator = CoordinatorProcess(config, terminal, size)
        if bind.is_name_for_loopback:
            terminal.warn(
                f"here {bind.host} is {bind.resolved().host}, which other hosts cannot reach; "
                f"for them, pass --bind tcp://0.0.0.0:{bind.port}{' with --keys or --insecure' if keys is None else ''}"
            )
        with contextlib.closing(_hub(config, terminal, bind, keys)) as hub:
            tell = terminal.inform if bind.port else terminal.announce  # A port that the system chose must be shown.
            tell(f"waiting for {size} sensor{'' if size == 1 else 's'} at tcp://{hub.address}")
            warnings = tuple if keys is None else keys.warnings
            return coordinator.run(hub, catch_signals(), warnings=warnings, revocation=hub.revocation)


def run_on_loopback(config: CoordinatorConfig, members: Sequence[Member]) -> int:
    allow_open_files(_DESCRIPTORS_A_CHILD * len(members), f"{len(members):,} sensors")
    interruption = catch_signals()
    with Children(members, config.run.timeout) as children, Terminal(config.quiet) as terminal:
        coordinator = CoordinatorProcess(config, terminal, len(members), members)
        with contextlib.closing(_hub(config, terminal, Address(LOOPBACK, 0), None)) as hub:
            children.connect_to(hub.address)
            return coordinator.run(hub, interruption, children.exited)


def _hub(config: CoordinatorConfig, terminal: Terminal, bind: Address, keys: KeyFolder | None) -> ZmqHub:
    def on_unknown_key() -> None:
        terminal.warn("turned away a peer with an unknown key")

    return ZmqHub(Sockets(config.run.timeout), bind, keys, config.run.fusion or config.run.keep_lost, on_unknown_key)
