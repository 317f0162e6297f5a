"""The sensor processes that ``distsparse run`` starts on its own host, for a run over ZeroMQ."""

import contextlib
import gc
import multiprocessing
import os
import struct
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import Protocol

from distsparse.base.errors import USER_ERRORS
from distsparse.network.address import LOOPBACK, Address
from distsparse.network.zmq.control import ZmqUplink
from distsparse.network.zmq.sockets import Sockets
from distsparse.nodes.coordinator.roster import Member, Stage
from distsparse.nodes.launch.launcher import ONE_THREAD
from distsparse.nodes.launch.signals import catch_signals
from distsparse.sources.formats.reader import is_live

CAN_FORK = sys.platform == "linux"  # On macOS the system's own libraries do not survive a fork.
_EXIT_SECONDS = 5.0  # A dismissed sensor has this long to write its checkpoint.
_PORT = struct.Struct("H")


class _Child(Protocol):
    def poll(self) -> int | None: ...

    def wait(self, timeout: float | None = None) -> int | None: ...

    def kill(self) -> None: ...


class _Forked(multiprocessing.context.ForkProcess if CAN_FORK else multiprocessing.Process):  # type: ignore[misc]
    """A forked process that has the methods of a Popen."""

    def poll(self) -> int | None:
        return self.exitcode  # type: ignore[no-any-return]

    def wait(self, timeout: float | None = None) -> int | None:
        self.join(timeout)
        return self.poll()


class Children:
    """This context holds the sensor processes. Enter it before making a thread, a socket or a lock: a fork copies them.

    Where it can, it imports a sensor's modules once and forks. Those children then wait to be told the port.
    """

    def __init__(self, members: Sequence[Member], timeout: float) -> None:
        self._members, self._timeout, self._start_timeout = members, timeout, max(timeout, 5)
        self._running: dict[str, _Child] = {}
        self._port_pipe: tuple[int, int] | None = None

    def __enter__(self) -> "Children":
        if CAN_FORK:
            try:
                self._fork_all()
            except BaseException:
                self.__exit__()
                raise
        return self

    def connect_to(self, address: Address) -> None:
        if self._port_pipe is not None:
            os.write(self._port_pipe[1], _PORT.pack(address.port) * len(self._members))
            return
        environment = {**os.environ, **(ONE_THREAD if len(self._members) > 1 else {})}
        command = [sys.executable, "-P", "-m", "distsparse", "sensor", "--child", f"--connect={address}"]
        command += [f"--timeout={self._timeout}", f"--start-timeout={self._start_timeout}"]
        for member in self._members:
            # Inherited descriptors stay open, because a shell's <(command) is one.
            arguments = [*command, f"--name={member.name}", "--", member.source or ""]
            self._running[member.name] = subprocess.Popen(arguments, env=environment, close_fds=False)

    def exited(self) -> list[str]:
        return [name for name, child in self._running.items() if child.poll() is not None]

    def __exit__(self, *_: object) -> None:
        for member in self._members:
            has_journal = member.peer is not None and is_live(member.source or "")
            # A sensor that is not ready and has no journal has nothing to save.
            if member.name in self._running and member.stage < Stage.READY and not has_journal:
                self._running[member.name].kill()
        deadline = time.monotonic() + _EXIT_SECONDS
        for child in self._running.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(max(deadline - time.monotonic(), 0))
            child.kill()
            child.wait()
        for end in self._port_pipe or ():
            os.close(end)

    def _fork_all(self) -> None:
        from distsparse.nodes.sensor.process import import_ahead

        import_ahead()
        gc.freeze()  # A child's collector would write to every object, and so copy the pages that all can share.
        self._port_pipe = os.pipe()
        for member in self._members:
            child = _Forked(target=self._be_sensor, args=(member, *self._port_pipe))
            child.start()
            self._running[member.name] = child

    def _be_sensor(self, member: Member, reading_end: int, writing_end: int) -> None:
        """Run a sensor in a forked child. It prints no errors, since the coordinator prints them once for all."""
        from distsparse.nodes.sensor.process import Sensor, SensorConfig

        interruption = catch_signals(ignore_ctrl_c=True)
        os.close(writing_end)  # The read then ends if the coordinator dies.
        if port := os.read(reading_end, _PORT.size):
            hub = Address(LOOPBACK, *_PORT.unpack(port))
            uplink = ZmqUplink(Sockets(self._timeout), hub, None, self._start_timeout)
            with contextlib.closing(uplink), contextlib.suppress(*USER_ERRORS):
                Sensor(uplink, SensorConfig(member.source, member.name), interruption).run()
