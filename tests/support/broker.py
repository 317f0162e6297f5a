"""A real Mosquitto on loopback, and clients that publish to it and listen."""

import contextlib
import getpass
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
from processes import free_port, needs, wait_for


def program():
    return shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


def messages_of(X, y):
    return [
        json.dumps({**{f"x{k}": v for k, v in enumerate(row, 1)}, "y": t})
        for row, t in zip(X.tolist(), y.tolist(), strict=True)
    ]


class Broker:
    def __init__(self, processes, *settings, prefix=()):
        needs(program(), "mosquitto")
        self.processes, self.port, self._prefix = processes, free_port(), prefix
        self.folder = processes.folder / f"broker-{self.port}"
        self.folder.mkdir()
        self._settings = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {self.folder}/"]
        self._settings += [f"listener {self.port} 127.0.0.1", "allow_anonymous true", *settings]

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self.port}/{topic}"

    def secure(self, user, password):
        """Adds a port that needs TLS and this password. Returns that port, and the authority's certificate."""
        port, key, certificate, passwords = free_port(), *(self.folder / name for name in ("key", "ca.pem", "users"))
        request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        request += ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
        subprocess.run(request, check=True, capture_output=True, timeout=30)
        passwords.write_text(f"{user}:{password}\n")
        subprocess.run(["mosquitto_passwd", "-U", passwords], check=True, capture_output=True, timeout=30)
        self._settings = ["per_listener_settings true", *self._settings, f"listener {port} 127.0.0.1"]
        self._settings += [f"certfile {certificate}", f"keyfile {key}", f"password_file {passwords}"]
        return port, certificate

    def start(self):
        (self.folder / "conf").write_text("\n".join([*self._settings, ""]))
        self.process = self.processes.start_command(*self._prefix, program(), "-c", self.folder / "conf")
        wait_for(lambda: " running" in self.process.err, explain=lambda: self.process.err)
        return self

    def stop(self, forget=False):
        self.process.signal(signal.SIGTERM)
        self.process.end(0)
        if forget:
            (self.folder / "mosquitto.db").unlink()

    def publish(self, topic, payloads, qos=1, retain=False):
        with self._client() as client:
            for sent in [client.publish(topic, payload, qos, retain) for payload in payloads]:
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
    def without_version_5(self):
        """Gives a port that answers MQTT 5 as an older broker does, and passes all else on."""
        broker_port = self.port

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                if b"MQTT\x05" in (hello := self.request.recv(4096)):
                    self.request.sendall(b"\x20\x02\x00\x01")  # CONNACK: unacceptable protocol version
                    return
                with socket.create_connection(("127.0.0.1", broker_port)) as real, contextlib.suppress(OSError):
                    real.sendall(hello)
                    others = {real: self.request, self.request: real}
                    while data := (ready := select.select(list(others), [], [])[0][0]).recv(4096):
                        others[ready].sendall(data)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, daemon=True).start()
            yield server.server_address[1]
            server.shutdown()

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
