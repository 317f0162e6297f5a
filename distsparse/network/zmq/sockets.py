"""ZeroMQ sockets set up so that nothing waits without bound, and only known keys get in."""

import contextlib
import errno
import itertools
import math
import struct
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from socket import AF_INET6, socketpair
from typing import Any

import zmq

from distsparse.base.clock import SYSTEM_CLOCK
from distsparse.base.errors import InputError, RunError
from distsparse.network.address import LOOPBACK, Address
from distsparse.network.zmq.keys import Keys

Socket = zmq.Socket[bytes]

REFUSALS = (zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL, zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | sum(REFUSALS)
_MOST_SOCKETS, _LONGEST_QUEUE = 16_384, 1_000_000
_REBIND_SECONDS = 1.0
# These are shares of the timeout. Silence is noticed within half of it, which leaves time to try other links.
HEARTBEAT_SHARE, ANSWER_SHARE, SENDING_SHARE, CONNECT_SHARE = 0.2, 0.3, 0.4, 0.4
# Linux and Windows can end a connection whose data go unacknowledged, which watches a link exactly while it is used.
# Its heartbeats can then be rare. They keep a NAT's entry alive, and find a proxy that takes data and passes none on.
LINK_HEARTBEAT_SHARE = 6.0 if sys.platform in ("linux", "win32") else HEARTBEAT_SHARE
# Many NATs forget a connection after five idle minutes, so a link's sender is never quiet for longer than this.
_NAT_SECONDS = 240
_LINK_KINDS = (zmq.PUSH, zmq.PULL)
_FIRST_PAUSE = 0.1  # seconds between the first two attempts to connect
# libzmq resets its heartbeat timers only after a whole frame, and a heartbeat waits behind the frame that is being
# sent. So a long message goes as several frames, each of which takes 0.16 s at 400 kbit/s.
PIECE = 8192
DESCRIPTORS_A_LINK = 5  # a socket and its two monitor sockets, and a TCP connection each way
_monitor_numbers = itertools.count()  # pyzmq would name monitors by their descriptors, which are reused too soon.


class Sockets:
    """One process's sockets. libzmq's own thread answers heartbeats, so a busy process is not taken for dead."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout  # A change applies only to the sockets that are made afterwards.
        self.clock = SYSTEM_CLOCK  # The sockets' users take the time from here, so that a test can simulate both.
        self._context = zmq.Context()
        most = int(self._context.get(zmq.SOCKET_LIMIT))  # lower on Windows
        self._context.set(zmq.MAX_SOCKETS, min(_MOST_SOCKETS, most))
        self._authenticator: Any = None
        self._woken, self._waker = socketpair()
        self._woken.setblocking(False)
        self._waker.setblocking(False)

    def server(
        self,
        kind: int,
        address: Address,
        keys: Keys | None,
        longest: int,
        on_unknown_key: Callable[[], None] | None = None,
    ) -> tuple[Socket, Address]:
        """Return a bound socket and its address. A peer that sends more than ``longest`` bytes is disconnected."""
        socket = self._new(kind, address, keys, longest)
        if keys is not None:
            self._authenticate(keys, on_unknown_key)
            socket.curve_server = True
        try:
            _bind(socket, address)
        except (zmq.ZMQError, OSError) as error:
            socket.close()
            cause = zmq.strerror(error.errno or 0) if isinstance(error, zmq.ZMQError) else error.strerror
            raise InputError(f"cannot listen on {address}: {cause}") from None
        return socket, Address(address.host, int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))

    def client(
        self, kind: int, address: Address, keys: Keys | None, longest: int, longest_pause: float = 0.0
    ) -> "Connection":
        """Start connecting. Beyond loopback, the pauses between attempts double up to ``longest_pause`` seconds."""
        try:
            socket = self._new(kind, address, keys, longest)
            socket.reconnect_ivl = _milliseconds(_FIRST_PAUSE)
            if address.host != LOOPBACK and longest_pause > _FIRST_PAUSE:
                socket.reconnect_ivl_max = _milliseconds(longest_pause)
            if keys is not None:
                socket.curve_serverkey = keys.server
            return Connection(socket, address)
        except zmq.ZMQError as error:
            cure = "; raise the limit with ulimit -n" if error.errno == errno.EMFILE else ""
            raise RunError(f"cannot open a socket to {address}: {error.strerror}{cure}") from None

    def disconnections(self, server: Socket) -> Socket:
        """Return a socket that gets a message whenever a connection to this server ends."""
        return _monitor_of(server, zmq.EVENT_DISCONNECTED)

    def sleep(self, sockets: Sequence[Socket], seconds: float) -> None:
        """Return when one of these sockets can be read, ``wake`` is called, or the time is over."""
        poller = zmq.Poller()
        for socket in (*sockets, self._woken):
            poller.register(socket, zmq.POLLIN)
        if self._woken.fileno() in dict(poller.poll(_milliseconds(seconds))):
            self._woken.recv(1 << 16)

    def wake(self) -> None:
        """End the present ``sleep``, or else the next one. Any thread or signal handler may call this."""
        with contextlib.suppress(OSError):  # The pair is closed, or already holds many calls.
            self._waker.send(b"!")

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.destroy()
        self._waker.close()
        self._woken.close()

    def _new(self, kind: int, address: Address, keys: Keys | None, longest: int) -> Socket:
        socket: Socket = self._context.socket(kind)
        socket.linger, socket.ipv6, socket.maxmsgsize, socket.sndhwm = 0, address.family == AF_INET6, longest, 0
        # Otherwise the system would try a silent host at ever longer intervals, and miss that it is back.
        socket.connect_timeout = _milliseconds(max(CONNECT_SHARE * self.timeout, 1))
        # A full queue would also hold up the heartbeats, and so make a busy reader look dead.
        socket.rcvhwm = _LONGEST_QUEUE
        # Both ends send heartbeats. A heartbeat's time to live cannot stand in for the other end's, because libzmq
        # cancels it at the next message of any kind.
        share = LINK_HEARTBEAT_SHARE if kind in _LINK_KINDS else HEARTBEAT_SHARE
        socket.heartbeat_ivl = _milliseconds(min(share * self.timeout, _NAT_SECONDS if kind == zmq.PUSH else math.inf))
        socket.heartbeat_timeout = _milliseconds(ANSWER_SHARE * self.timeout)
        if kind in _LINK_KINDS:  # Windows counts this limit in whole seconds.
            socket.tcp_maxrt = _milliseconds(max(SENDING_SHARE * self.timeout, sys.platform == "win32"))
        if keys is not None:
            socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
        return socket

    def _authenticate(self, keys: Keys, on_unknown_key: Callable[[], None] | None) -> None:
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            if sys.platform == "win32":  # its thread makes an event loop, and the default kind cannot watch a socket
                import asyncio

                asyncio.set_event_loop_policy(asyncio.WindowsSelectorEventLoopPolicy())
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
        self._authenticator.configure_curve_callback("*", _KeyCheck(keys, on_unknown_key))


def _milliseconds(seconds: float) -> int:
    return max(math.ceil(1000 * seconds), 0)


def _monitor_of(socket: Socket, events: int) -> Socket:
    return socket.get_monitor_socket(events, f"inproc://monitor-{next(_monitor_numbers)}")


def send_in_pieces(socket: Socket, message: bytes) -> None:
    """Send a message without waiting. The pieces arrive together or not at all."""
    view, last = memoryview(message), max(len(message) - 1, 0) // PIECE * PIECE
    for start in range(0, last, PIECE):
        socket.send(view[start : start + PIECE], zmq.NOBLOCK | zmq.SNDMORE)
    socket.send(view[last:] if last else message, zmq.NOBLOCK)


def receive_whole(socket: Socket) -> bytes:
    first = socket.recv()
    return b"".join([first, *socket.recv_multipart()]) if len(first) == PIECE and socket.rcvmore else first


def receive_with_key(router: Socket) -> tuple[bytes, bytes, bytes]:
    """Return the sender of a CURVE server's next message, the message, and the public key of its connection."""
    peer, *frames = router.recv_multipart(copy=False)
    # pyzmq's authenticator gives a connection its key as the user's id.
    return peer.bytes, b"".join(frame.bytes for frame in frames), str(frames[0].get("User-Id")).encode()


def _bind(socket: Socket, address: Address) -> None:
    """Bind, and try again for a moment if the port is in use, since libzmq closes sockets in the background."""
    endpoint, deadline = f"tcp://{address.resolved()}", time.monotonic() + _REBIND_SECONDS
    while True:
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            if error.errno != zmq.EADDRINUSE or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
        else:
            return


class _KeyCheck:
    def __init__(self, keys: Keys, on_unknown_key: Callable[[], None] | None) -> None:
        self._keys, self._on_unknown_key = keys, on_unknown_key

    def callback(self, domain: str, key: bytes) -> bool:
        is_trusted = key in self._keys.trusted
        if not is_trusted and self._on_unknown_key is not None:
            self._on_unknown_key()
        return is_trusted


class Connection:
    """A socket that connects, and what became of its connection."""

    def __init__(self, socket: Socket, address: Address) -> None:
        self.socket = socket
        self.established = self.broken = False
        self.refusals: list[int] = []
        self._is_local = address.host == LOOPBACK
        self.monitor = _monitor_of(socket, _EVENTS)  # It can be read when ``refresh`` has something to find.
        with contextlib.suppress(zmq.ZMQError):  # a host that cannot exist is one that never answers
            socket.connect(f"tcp://{address}")

    def send(self, message: bytes) -> None:
        """Send without waiting. This raises zmq.Again once ZeroMQ has given up on the peer."""
        if self._is_local or len(message) <= PIECE:
            self.socket.send(message, zmq.NOBLOCK)
        else:
            send_in_pieces(self.socket, message)

    def refresh(self) -> None:
        for event in self._events():
            self.established |= event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            # ZeroMQ would reconnect by itself, but messages under way may be lost.
            self.broken |= self.established and event == zmq.EVENT_DISCONNECTED
            if event in REFUSALS:
                self.refusals.append(event)

    def close(self, linger: float = 0.0) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(round(1000 * linger))

    def _events(self) -> Iterator[int]:
        while self.monitor.poll(0):
            yield struct.unpack_from("=H", self.monitor.recv_multipart()[0])[0]
