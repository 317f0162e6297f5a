"""A deployed run whose sensors read JSON messages from pipes or a broker, and a user who follows its warnings."""

import json
import re
import shlex
import signal
import subprocess
import urllib.request

import numpy as np
from processes import free_port, wait_for

ALPHA = 0.01
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def readings(count, seed):
    random = np.random.default_rng(seed)
    wind, temperature = random.normal(8, 2, count), random.normal(15, 3, count)
    power = 3 * wind - temperature + 20 + random.normal(0, 0.3, count)
    return [
        dict(zip(("wind", "temperature", "power"), row, strict=True))
        for row in np.column_stack([wind, temperature, power]).round(4).tolist()
    ]


def as_part(rows):
    table = np.array([list(row.values()) for row in rows])
    return table[:, :-1], table[:, -1]


def renamed(rows):
    return [{key.replace("temperature", "temp"): value for key, value in row.items()} for row in rows]


def messages(rows):
    return list(map(json.dumps, rows))


def send(process, rows):
    process.popen.stdin.write("".join(f"{message}\n" for message in messages(rows)).encode())
    process.popen.stdin.flush()


def flags_in(warning):
    """Return the flags of the warning's first advice to pass some."""
    return shlex.split(re.search(r"pass (--.*?)(?:, or |$)", warning)[1])


class Plant:
    def __init__(self, processes, names, *flags, broker=None):
        """The sensor named "broker" reads that topic of ``broker``. The sensors outlast their coordinators."""
        self.processes, self._broker, self._names = processes, broker, names
        self._address, self._port = f"tcp://127.0.0.1:{free_port()}", free_port()
        self.flags = ["--target", "power", "--wait", 0.05, "--checkpoint-every", 0.2, *flags]
        self.flags += [] if "--tune" in flags else ["--alpha", ALPHA, "--tol", 1e-12]
        self.sensors = {}
        self.start_coordinator()
        for name in names:
            self.start_sensor(name)

    def start_coordinator(self, *flags):
        own = ["--bind", self._address, "--sensors", len(self._names), "--serve", self._port]
        self.coordinator = self.processes.start("coordinator", *own, *self.flags, "--resume", *flags)

    def start_sensor(self, name, *flags):
        source = self._broker.url(name) if name == "broker" else "-"
        flags = ["--name", name, "--connect", self._address, "--reconnect", "forever", *flags]
        self.sensors[name] = self.processes.start("sensor", source, *flags, stdin=subprocess.PIPE)

    def resume(self, *flags):
        self.coordinator.signal(signal.SIGTERM)
        self.coordinator.end(1)
        self.start_coordinator(*flags)
        self.processes.wait_for_estimate(lambda now: now["state"] == "running" or self._has_exited())

    def send(self, name, rows):
        if name == "broker":
            self._broker.publish(name, messages(rows))
        else:
            send(self.sensors[name], rows)

    def wait_until_saved(self, rows):
        self.processes.wait_for_rows(rows)
        return self.processes.wait_for_estimate(lambda now: now["checkpoint_instant"] == now["instants"])

    def warning(self, words):
        """Wait for the present coordinator's warning with these words, and return it."""
        pattern = f"warning: (.*{re.escape(words)}.*)\n"
        return wait_for(lambda: re.search(pattern, self.coordinator.err), explain=lambda: self.coordinator.err)[1]

    def run_command_in(self, text):
        self.processes.start_shell(re.search("`(.*)`", text)[1]).end(0)

    def get(self, route):
        with DIRECT.open(f"http://127.0.0.1:{self._port}/{route}", timeout=30) as answer:
            return answer.read().decode()

    def alarms(self):
        sensors = json.loads(self.get("estimate.json"))["sensors"]
        return {(sensor["name"], alarm["kind"]) for sensor in sensors for alarm in sensor["alarms"]}

    def _has_exited(self):
        assert self.coordinator.popen.poll() is None, self.coordinator.err
