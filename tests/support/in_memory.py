"""Hosts, processes and ZeroMQ sockets in one process, on a simulated clock.

A process is a greenlet, which runs until it waits. Every delay comes from one seeded generator, and nothing
else decides the order of events, so a seed always gives the same run. The real ZmqHub, ZmqUplink and ZmqLinks
run on these sockets, which keep the promises of ZeroMQ over TCP:

- a connection delivers in order, and connections are independent of each other;
- a cut link or a frozen process holds messages back, until the missing heartbeats break the connection;
- between sensors heartbeats are rare, and a connection breaks sooner only if something that is sent does not arrive;
- a killed process, or a socket closed without lingering, loses some of what it sent last;
- with keys, a connection is made only if each end has the one that the other expects, and is not checked again.
"""

import heapq
import itertools
import math
import zlib
from collections import deque
from typing import NamedTuple

import zmq
from greenlet import GreenletExit, getcurrent, greenlet
from simulated_sources import START

from distsparse.network.address import Address
from distsparse.network.zmq.sockets import ANSWER_SHARE, HEARTBEAT_SHARE, LINK_HEARTBEAT_SHARE, SENDING_SHARE

HUB = Address("hub", 5555)
RETRY_SECONDS = 0.1  # between a socket's first two attempts to connect


class World:
    def __init__(self, dice, latency):
        self.dice, self.latency = dice, latency
        self.time = 0.0
        self.messages = 0  # sent so far, without pings
        self.digest = 0  # of when each message was delivered, and to whom
        self.processes, self.pipes, self.listeners, self.cuts = [], [], {}, set()
        self.clock_errors = {}  # The clocks of these hosts are ahead by so many seconds.
        self.link_keys = []  # These are each inbox's process and keys, of all that there have been.
        self._agenda, self._order, self.ports = [], itertools.count(), itertools.count(10_000)
        self.scheduler, self.current_host = getcurrent(), None

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._agenda, (self.time + seconds, next(self._order), action, arguments))

    def run(self, seconds, until=bool):
        """Returns whether ``until()`` came true in that time."""
        deadline = self.time + seconds
        while not until():
            if not self._agenda or self._agenda[0][0] > deadline:
                self.time = deadline
                return False
            self.time, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)
        return True

    def delay(self):
        """Usually about the latency, and now and then far longer."""
        return self.latency * self.dice.expovariate(1) * (10 if self.dice.random() < 0.02 else 1)

    def start(self, host, work):
        """``work`` is called with the process."""
        self.processes.append(process := Process(self, host, work))
        return process

    def cut(self, first, second):
        self.cuts.add(frozenset((first, second)))
        self.check_pipes()

    def mend(self, first, second):
        self.cuts.discard(frozenset((first, second)))
        self.check_pipes()

    def check_pipes(self):
        self.pipes = [pipe for pipe in self.pipes if not pipe.is_broken]
        for pipe in self.pipes:
            pipe.check_silence()

    def close(self):
        """Unwind the greenlets, which would otherwise never be freed."""
        for process in self.processes:
            process.unwind()


class Process:
    """It is also its own clock. ``outcome`` is what its work returned or raised."""

    def __init__(self, world, host, work):
        self.world, self.host, self.outcome = world, host, None
        self.is_alive, self.is_frozen = True, False
        self._waits = 0  # so that an old timer does not end a later wait
        self._listens_to = ()  # A message for one of these sockets ends the present wait.
        self._greenlet = greenlet(lambda: self._main(work), world.scheduler)
        world.after(world.delay(), self._resume, 0)

    def now(self):
        return self.world.time

    def stamp(self):
        return round((START + self.world.time + self.world.clock_errors.get(self.host, 0)) * 1e6)

    def sleep(self, seconds):
        self.wait(seconds, ())

    def wait(self, seconds, sockets):
        if not self.is_alive:
            raise GreenletExit
        self._waits, self._listens_to = self._waits + 1, sockets
        if seconds < math.inf:
            self.world.after(max(seconds, 1e-6), self._resume, self._waits)
        self.world.scheduler.switch()

    def wake(self, socket):
        if socket in self._listens_to:
            self._listens_to = ()
            self.world.after(0, self._resume, self._waits)

    def interrupt_sleep(self):
        """End a wait for sockets, as the limit on a real sensor's sleep would."""
        for socket in self._listens_to[:1]:
            self.wake(socket)

    def freeze(self):
        self.is_frozen = True
        self.world.check_pipes()

    def thaw(self):
        if self.is_frozen:
            self.is_frozen = False
            self.world.check_pipes()
            self.world.after(0, self._resume, self._waits)

    def kill(self):
        if self.is_alive:
            self.outcome = "killed"
            self._end()

    def unwind(self):
        self.is_alive = False
        while self._greenlet:
            self._greenlet.throw()

    def _main(self, work):
        try:
            outcome = work(self)
        except Exception as error:
            outcome = error
        if self.is_alive:
            self.outcome = outcome
            self._end()

    def _end(self):
        self.is_alive = self.is_frozen = False
        for pipe in self.world.pipes:
            pipe.close_end_of(self, linger=False)

    def _resume(self, wait):
        if self.is_alive and not self.is_frozen and wait == self._waits:
            self.world.current_host = self.host
            self._greenlet.switch()


class Pipe:
    """One connection. End 0 is the client's, and end 1 the server's."""

    def __init__(self, client, address, is_link, longest_pause):
        self.world, self._address, self.is_link = client.process.world, address, is_link
        self._pause, self._longest_pause = RETRY_SECONDS, max(longest_pause, RETRY_SECONDS)
        self._is_forgotten = False  # by a NAT on its way
        self.sockets = [client, None]
        self.is_broken, self.refusals = False, []
        self._queues = (deque(), deque())  # of (when due, frame), towards each end
        self._closed_end = self._silent_since = None
        self.world.pipes.append(self)
        self.world.after(self.world.delay(), self._connect)

    @property
    def is_established(self):
        return self.sockets[1] is not None

    def send(self, to, frame):
        world, queue = self.world, self._queues[to]
        if frame:
            world.messages += 1
        due = max(world.time + world.delay(), queue[-1][0] if queue else 0)
        queue.append((due, frame))
        world.after(due - world.time, self._deliver, to)
        if self.is_link and frame:
            world.after(SENDING_SHARE * self.sockets[0].owner.timeout, self._check_delivery, queue, queue[-1])

    def forget(self):
        """From now on its packets vanish, while a new connection between the same hosts would work."""
        self._is_forgotten = True
        self.check_silence()

    def close_end_of(self, process, linger):
        for end, socket in enumerate(self.sockets):
            if socket is not None and socket.process is process and self._closed_end is None:
                self._closed_end, unsent = end, self._queues[1 - end]
                for _ in range(0 if linger else self.world.dice.randint(0, len(unsent))):
                    unsent.pop()
                if self.is_established:
                    self.send(1 - end, None)  # TCP's FIN
                else:
                    self.is_broken = True

    def check_silence(self):
        if not self.is_established:
            return
        if not self._is_silent(self.sockets[1]):
            self._silent_since = None
            for end in (0, 1):
                self.world.after(self.world.delay(), self._deliver, end)
        elif self._silent_since is None:
            self._silent_since = self.world.time
            interval = LINK_HEARTBEAT_SHARE if self.is_link else HEARTBEAT_SHARE
            timeout = min(socket.owner.timeout for socket in self.sockets)
            share = ANSWER_SHARE + self.world.dice.uniform(0, interval)
            self.world.after(share * timeout, self._time_out, self.world.time)

    def _is_cut(self, server):
        return self._is_forgotten or frozenset((self.sockets[0].process.host, server.process.host)) in self.world.cuts

    def _is_silent(self, server):
        return self._is_cut(server) or self.sockets[0].process.is_frozen or server.process.is_frozen

    def _connect(self):
        server = self.world.listeners.get(self._address)
        if self.is_broken:
            return
        client = self.sockets[0]
        is_reached = server is not None and server.process.is_alive and not self._is_silent(server)
        if not is_reached or (server.keys and client.keys.server != server.keys.public):
            self.world.after(self._pause, self._connect)
            self._pause = min(2 * self._pause, self._longest_pause)
            return
        if server.keys and client.keys.public not in server.keys.trusted:
            self.refusals.append(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
            client.monitor.put(b"", b"refused")
            return
        self.sockets[1], self.identity = server, len(server.pipes).to_bytes(4, "big")
        server.pipes[self.identity] = self
        self.sockets[0].monitor.put(b"", b"established")
        self._deliver(1)

    def _deliver(self, to):
        queue, socket = self._queues[to], self.sockets[to]
        if self.is_broken or not self.is_established or self._is_cut(self.sockets[1]):
            return
        while queue and queue[0][0] <= self.world.time + 1e-12:
            if (frame := queue.popleft()[1]) is None:
                self._break()
                return
            if frame:
                self.world.digest = zlib.crc32(f"{self.world.time!r} {socket.process.host}".encode(), self.world.digest)
            socket.put(self.identity, frame)

    def _time_out(self, since):
        if self._silent_since == since:
            self._break()

    def _check_delivery(self, queue, sent):
        if self.is_established and self._is_cut(self.sockets[1]) and any(item is sent for item in queue):
            self._break()

    def _break(self):
        if not self.is_broken:
            self.is_broken = True
            for socket in self.sockets:
                if socket.monitor is not None:
                    socket.monitor.put(b"", b"disconnected")


class Frame(NamedTuple):
    bytes: bytes
    key: bytes

    def get(self, name):
        return {"User-Id": self.key.decode()}[name]


class Socket:
    """As much of a ROUTER, DEALER, PUSH or PULL socket as the transport uses."""

    rcvtimeo, rcvmore, monitor = math.inf, False, None

    def __init__(self, owner, keys=None):
        self.owner, self.process, self.keys = owner, owner.clock, keys
        self.arrived, self.pipes, self._unsent = deque(), {}, []

    def put(self, identity, frame):
        self.arrived.append((identity, frame))
        if frame:  # A ping wakes nobody here, since it could hide a lost wake-up.
            self.process.wake(self)

    def disable_monitor(self):
        self.monitor = None

    def poll(self, milliseconds):
        if not self.arrived:
            # Even a poll that does not wait takes a moment, in which a fault can come.
            self.process.wait(milliseconds / 1000, [self])
        return bool(self.arrived)

    def recv(self):
        if not self.poll(self.rcvtimeo):
            raise zmq.Again
        return self.arrived.popleft()[1]

    def recv_multipart(self, copy=True):
        parts = self.arrived.popleft()
        return parts if copy else [Frame(part, self.pipes[parts[0]].sockets[0].keys.public) for part in parts]

    def send(self, frame, flags):
        """Only a ROUTER's. The first frame names the peer."""
        if not self._unsent and self.pipes[frame].is_broken:
            raise zmq.ZMQError(zmq.EHOSTUNREACH)
        self._unsent.append(bytes(frame))
        if not flags & zmq.SNDMORE:
            (peer, *pieces), self._unsent = self._unsent, []
            self.pipes[peer].send(0, b"".join(pieces))

    def close(self, linger=0):
        for pipe in self.pipes.values():
            pipe.close_end_of(self.process, bool(linger))
        listeners = self.process.world.listeners
        for address in [address for address, socket in listeners.items() if socket is self]:
            del listeners[address]


class Monitor(Socket):
    def poll(self, milliseconds):
        return bool(self.arrived)


class Connection:
    def __init__(self, socket, address, is_link, longest_pause):
        self.socket, self.close = socket, socket.close
        self.monitor = socket.monitor = Monitor(socket.owner)
        self._pipe = socket.pipes[b""] = Pipe(socket, address, is_link, longest_pause)
        self.established = self.broken = False
        self.refusals = self._pipe.refusals

    def send(self, message):
        self._pipe.send(1, bytes(message))

    def refresh(self):
        self.monitor.arrived.clear()
        self.established, self.broken = self._pipe.is_established, self._pipe.is_broken


class Sockets:
    """Stands in for ``distsparse.network.zmq.sockets.Sockets``."""

    def __init__(self, process, timeout):
        self.clock, self.timeout = process, timeout
        self._woken = Monitor(self)

    def server(self, kind, address, keys, longest, on_unknown_key=None):
        world = self.clock.world
        bound = Address(address.host, address.port or next(world.ports))
        world.listeners[bound] = socket = Socket(self, keys)
        if kind == zmq.PULL and keys:
            world.link_keys.append((self.clock, keys))
        return socket, bound

    def client(self, kind, address, keys, longest, longest_pause=0.0):
        return Connection(Socket(self, keys), address, kind == zmq.PUSH, longest_pause)

    def disconnections(self, server):
        server.monitor = Monitor(self)
        return server.monitor

    def sleep(self, sockets, seconds):
        sockets = [*sockets, self._woken]
        if not any(frame for socket in sockets for _, frame in socket.arrived):
            self.clock.wait(seconds, sockets)
        self._woken.arrived.clear()

    def wake(self):
        self._woken.put(b"", b"!")

    def close(self):
        """Each socket has been closed by itself."""
