"""Runs over ZeroMQ: a coordinator that waits for sensors, or one that starts its own on loopback."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

from distsparse.network.address import LOOPBACK, Address
from distsparse.network.keys import Keys
from distsparse.network.zmq_lines import ZmqHub
from distsparse.nodes.coordinator import Coordinator
from distsparse.nodes.launcher import ONE_THREAD
from distsparse.nodes.options import Options
from distsparse.nodes.roster import Seat, Stage, names_for
from distsparse.nodes.signals import Interruption
from distsparse.report.terminal import Terminal

_EXIT_SECONDS = 5.0  # for a dismissed sensor to write its checkpoint


def coordinate(options: Options, size: int, bind: Address, keys: Keys | None) -> int:
    with Terminal(options.quiet) as terminal:
        coordinator = Coordinator(options, terminal, size)
        with contextlib.closing(_hub(options, terminal, bind, keys)) as hub:
            tell = terminal.inform if bind.port else terminal.announce
            tell(f"waiting for {size} sensor{'s' * (size > 1)} at tcp://{hub.address}")
            return coordinator.conduct(hub, Interruption())


def run_on_loopback(options: Options, sources: Sequence[str]) -> int:
    seats = [Seat(name, source) for name, source in zip(names_for(sources), sources, strict=True)]
    with Terminal(options.quiet) as terminal:
        coordinator, interruption = Coordinator(options, terminal, len(seats), seats), Interruption()
        hub = _hub(options, terminal, Address(LOOPBACK, 0), None)
        with _children(seats, hub.address, options) as children, contextlib.closing(hub):
            return coordinator.conduct(
                hub, interruption, dead=lambda: [name for name, child in children.items() if child.poll() is not None]
            )


def _hub(options: Options, terminal: Terminal, bind: Address, keys: Keys | None) -> ZmqHub:
    def on_stranger() -> None:
        terminal.warn("turned away a peer with an unknown key")

    return ZmqHub(bind, keys, options.task.timeout, options.task.fusion, on_stranger)


@contextlib.contextmanager
def _children(
    seats: Sequence[Seat], address: Address, options: Options
) -> Iterator[dict[str, subprocess.Popen[bytes]]]:
    environment = {**os.environ, **(ONE_THREAD if len(seats) > 1 else {})}
    command = [sys.executable, "-P", "-m", "distsparse", "sensor", "--child", f"--connect={address}"]
    command += [f"--timeout={options.task.timeout}", f"--start-timeout={max(options.task.timeout, 5)}"]
    children: dict[str, subprocess.Popen[bytes]] = {}
    try:
        for seat in seats:
            # Inherited descriptors stay open, because a shell's <(command) is one.
            arguments = [*command, f"--name={seat.name}", "--", seat.source or ""]
            children[seat.name] = subprocess.Popen(arguments, env=environment, close_fds=False)
        yield children
    finally:
        for seat in seats:
            if seat.name in children and seat.stage < Stage.READY:  # it has learned nothing
                children[seat.name].kill()
        deadline = time.monotonic() + _EXIT_SECONDS
        for child in children.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(max(deadline - time.monotonic(), 0))
            child.kill()
            child.wait()
