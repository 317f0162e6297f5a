"""Real brokers on loopback, clients that publish to them and listen, and a proxy that loses packets."""

import contextlib
import getpass
import itertools
import json
import os
import select
import shutil
import signal
import socket
import socketserver
import subprocess
import threading

import paho.mqtt.client as mqtt
import psutil
from processes import free_port, needs, wait_for

_CONNACK, _PUBACK, _SUBACK = 2, 4, 9


def program():
    return shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


def messages_of(X, y):
    return [
        json.dumps({**{f"x{k}": v for k, v in enumerate(row, 1)}, "y": t})
        for row, t in zip(X.tolist(), y.tolist(), strict=True)
    ]


class Clients:
    """Clients of the broker that listens on ``self.port``."""

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self.port}/{topic}"

    def publish(self, topic, payloads, qos=1, retain=False):
        """A ``{}`` in the topic stands for the number of the message."""
        with self._client() as client:
            topics = (topic.replace("{}", str(k)) for k in itertools.count())
            for sent in [client.publish(next(topics), payload, qos, retain) for payload in payloads]:
                sent.wait_for_publish(30)

    @contextlib.contextmanager
    def listening(self, topic):
        """The list fills with the messages."""
        heard, subscribed = [], []
        with self._client() as client:
            client.on_message = lambda _client, _data, message: heard.append(message)
            client.on_subscribe = lambda *_: subscribed.append(True)
            client.subscribe(topic, 1)
            wait_for(lambda: subscribed)
            yield heard

    def retained(self, topic):
        with self.listening(topic) as heard:
            return json.loads(wait_for(lambda: heard, limit=10)[0].payload)

    @contextlib.contextmanager
    def _client(self):
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", self.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        try:
            wait_for(client.is_connected)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


class Broker(Clients):
    """Mosquitto."""

    def __init__(self, processes, *settings, prefix=()):
        needs(program(), "mosquitto")
        self.processes, self.port, self._prefix = processes, free_port(), prefix
        self.folder = processes.folder / f"broker-{self.port}"
        self.folder.mkdir()
        self._settings = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {self.folder}/"]
        self._settings += [f"listener {self.port} 127.0.0.1", "allow_anonymous true", *settings]

    def secure(self, user, password):
        """Adds a port that needs TLS and this password. Returns that port, and the authority's certificate."""
        port, key, certificate = free_port(), self.folder / "key", self.folder / "ca.pem"
        request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        request += ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
        subprocess.run(request, check=True, capture_output=True, timeout=30)
        passwords = self.password_file(user, password)
        self._settings = ["per_listener_settings true", *self._settings, f"listener {port} 127.0.0.1"]
        self._settings += [f"certfile {certificate}", f"keyfile {key}", f"password_file {passwords}"]
        return port, certificate

    def password_file(self, user, password):
        (path := self.folder / "users").write_text(f"{user}:{password}\n")
        subprocess.run(["mosquitto_passwd", "-U", path], check=True, capture_output=True, timeout=30)
        return path

    def start(self, *for_this_time):
        (self.folder / "conf").write_text("\n".join([*self._settings, *for_this_time, ""]))
        self.process = self.processes.start_command(*self._prefix, program(), "-c", self.folder / "conf")
        wait_for(lambda: " running" in self.process.err, explain=lambda: self.process.err)
        return self

    def stop(self, forget=False):
        self.process.signal(signal.SIGTERM)
        self.process.end(0)
        if forget:
            (self.folder / "mosquitto.db").unlink()

    def wait_until_clients_are_gone(self):
        """A broker queues a client's messages only once it has noticed that the client has left."""
        process = psutil.Process(self.process.popen.pid)
        wait_for(lambda: all(one.status == psutil.CONN_LISTEN for one in process.net_connections()))

    @contextlib.contextmanager
    def without_version_5(self):
        """Gives a port that answers MQTT 5 as an older broker does, and passes all else on."""
        with Proxy(self, has_version_5=False) as proxy:
            yield proxy.port


class RabbitMq(Clients):
    """RabbitMQ from the path, or from the prefix in DISTSPARSE_RABBITMQ. All its ports are on loopback."""

    def __init__(self, processes):
        prefix = os.environ.get("DISTSPARSE_RABBITMQ")
        path = f"{prefix}/bin{os.pathsep}{os.environ['PATH']}" if prefix else os.environ["PATH"]
        self._server, epmd = (shutil.which(name, path=path) for name in ("rabbitmq-server", "epmd"))
        needs(self._server and epmd, "rabbitmq-server, on the path or under the prefix in DISTSPARSE_RABBITMQ")
        self.processes, self.port, epmd_port = processes, free_port(), free_port()
        folder = processes.folder / "rabbitmq"
        folder.mkdir()
        (folder / "plugins").write_text("[rabbitmq_mqtt].\n")
        settings = ["listeners.tcp = none", f"mqtt.listeners.tcp.1 = 127.0.0.1:{self.port}"]
        settings += ["distribution.listener.interface = 127.0.0.1", "disk_free_limit.absolute = 1MB"]
        self._settings, self._file = settings, folder / "rabbitmq.conf"
        # Erlang would start a port mapper that outlives the test, and keep every core busy while it waits.
        erlang = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +S 1 +sbwt none +sbwtdcpu none"
        variables = {
            "PATH": path,
            "HOME": folder,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": epmd_port,
            "ERL_CRASH_DUMP_SECONDS": 0,
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": free_port(),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": f"{erlang} +sbwtdio none",
            "RABBITMQ_CONFIG_FILE": self._file,
            "RABBITMQ_CONF_ENV_FILE": folder / "none",
            "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
            "RABBITMQ_MNESIA_BASE": folder / "data",
            "RABBITMQ_LOG_BASE": folder / "log",
        }
        self._environment = {name: str(value) for name, value in variables.items()}
        processes.start_command(epmd, environment=self._environment)
        wait_for(lambda: _listens(epmd_port))

    def start(self, *for_this_time):
        self._file.write_text("\n".join([*self._settings, *for_this_time, ""]))
        self.process = self.processes.start_command(self._server, environment=self._environment)
        wait_for(lambda: _listens(self.port), limit=240, explain=lambda: self.process.err, pause=0.2)
        return self


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Proxy:
    """A port in front of a broker, which can lose packets and cut connections."""

    def __init__(self, broker, has_version_5=True):
        self.connacks_to_lose = 0  # Each is lost with its connection.
        self.subacks_to_lose = 0
        self.loses_acknowledgements = False
        self.acknowledgements = 0  # Clients have sent so many, with those that were lost.
        self.hangs_up_on = None  # A client that sends a packet with these bytes is cut off.
        self._broker, self._has_version_5, self._clients = broker, has_version_5, []
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), lambda client, *_: self._serve(client))
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]

    url = Clients.url

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self.cut()
        self._server.server_close()

    def cut(self):
        for client in self._clients:
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _serve(self, client):
        self._clients.append(client)
        with contextlib.suppress(OSError, EOFError):
            if b"MQTT\x05" in (hello := _packet(client)) and not self._has_version_5:
                client.sendall(b"\x20\x02\x00\x01")  # CONNACK: unacceptable protocol version
                return
            with socket.create_connection(("127.0.0.1", self._broker.port)) as real:
                real.sendall(hello)
                while True:
                    sender = select.select([client, real], [], [])[0][0]
                    kind = (packet := _packet(sender))[0] >> 4
                    if kind == _CONNACK and self.connacks_to_lose:
                        self.connacks_to_lose -= 1
                        return
                    if kind == _SUBACK and self.subacks_to_lose:
                        self.subacks_to_lose -= 1
                    elif sender is real:
                        client.sendall(packet)
                    elif self.hangs_up_on and self.hangs_up_on in packet:
                        return
                    elif not (kind == _PUBACK and self.loses_acknowledgements):
                        real.sendall(packet)
                    self.acknowledgements += kind == _PUBACK and sender is client


def _packet(connection):
    """One whole packet: a byte for its kind, its length at seven bits a byte, and the rest."""

    def take(count):
        data = connection.recv(count, socket.MSG_WAITALL) if count else b""
        if len(data) < count:
            raise EOFError
        return data

    header = take(2)
    while header[-1] & 128:
        header += take(1)
    return header + take(sum((byte & 127) << 7 * k for k, byte in enumerate(header[1:])))
