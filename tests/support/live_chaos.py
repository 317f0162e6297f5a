"""A chaos trial on live sources. Whatever fails is started again, as systemd would, and every row must count once."""

import os
import signal
import subprocess
import time

from broker import Broker, messages_of
from cluster import ALPHA, Operator, assert_ended_by_a_fault, distinct_parts
from processes import assert_is_near_lasso, wait_for

ROWS, BURSTS = 300, 6
FAULTS = [
    "kill",
    "kill",
    "terminate",
    "freeze",
    "cut",
    "cut off",
    "kill coordinator",
    "terminate coordinator",
    "broker",
]


class LiveTrial:
    """Sensors 1 and 3 have a broker on their own host, and 2 a named pipe whose writer outlasts it."""

    def __init__(self, dice, processes, hosts, seed, log):
        self._dice, self._processes, self._hosts, self._log = dice, processes, hosts, log
        self._parts = dict(enumerate(distinct_parts(3, ROWS, seed), 1))
        self._brokers = {host: Broker(processes, prefix=hosts.prefix(host)).start() for host in (1, 3)}
        self._address, self._running = f"tcp://{hosts.address(0)}:5555", {}

    def play(self, flags):
        dice, processes = self._dice, self._processes
        late = dice.choice([[], [3]])
        self._flags = [*flags, "--alpha", ALPHA, "--tol", 1e-12, "--wait", 0.05, "--resume", "--sensors", 3 - len(late)]
        self._flags += [*dice.choice([[], ["--every", "200ms"]]), *dice.choice([[], ["--keep-lost"]]), "--open"]
        if dice.random() < 0.3:
            self._log.append("firewall")
            self._hosts.firewall(dice.randint(1, 3))
        self._operator = Operator(dice, processes, flags, self._log, may_retire=False)
        os.mkfifo(processes.folder / "feed")
        with (processes.folder / "feed").open("r+b", buffering=0) as self._pipe:
            self._pipe.write(b"x1,x2,x3,x4,x5,x6,y\n")
            for host in {0, 1, 2, 3}.difference(late):
                self._start(host)
            self._running[0].wait_until_it_says("subscribed to", 2 - len(late))
            self._publish(0, [host for host in self._parts if host not in late])
            processes.wait_for_estimate(lambda estimate: estimate["rows"])
            for host in late:
                self._log.append("new sensor")
                self._start(host)
                self._running[0].wait_until_it_says("subscribed to", 2)
                self._publish(0, late)
            faulty = dice.sample(range(1, BURSTS), dice.randint(1, 3))
            for burst in range(1, BURSTS):
                if burst == 2:
                    self._operator.perhaps_command()
                self._inflict(burst) if burst in faulty else self._publish(burst)
                time.sleep(dice.uniform(0, 0.5))
            estimate = wait_for(self._all_learned, 90, lambda: str(processes.estimate()["sensors"]))
        assert_is_near_lasso(estimate, self._operator.rows_left(estimate, self._parts.values()), ALPHA)
        assert [(sensor["skipped"], sensor["lost_rows"]) for sensor in estimate["sensors"]] == [(0, 0)] * 3
        for process in self._running.values():  # none may hang
            process.signal(signal.SIGTERM)
            process.end(limit=20)
        return "live, whole"

    def _all_learned(self):
        for host, process in self._running.items():
            if process.popen.poll() is not None:
                self._start(host)
        estimate = self._processes.estimate()
        assert all(sensor["rows"] + sensor["forgotten_rows"] <= ROWS for sensor in estimate["sensors"]), (
            "rows count twice"
        )
        forgotten = sum(sensor["forgotten_rows"] for sensor in estimate["sensors"])
        has_all = estimate["rows"] + forgotten == 3 * ROWS and self._operator.has_taken_effect(estimate)
        is_whole = has_all and not any(sensor["status"] == "lost" for sensor in estimate["sensors"])
        return estimate if is_whole else None

    def _start(self, host):
        if host in self._running:
            assert_ended_by_a_fault(self._running[host].end(limit=20))
        if host == 0:
            command = ["coordinator", "--bind", self._address, *self._flags]
        else:
            source = self._brokers[host].url("t") if host in self._brokers else "feed"
            command = ["sensor", source, "--connect", self._address, "--name", f"s{host}", "--reconnect", "forever"]
            command += ["--checkpoint-dir", f"disk{host}"]
        self._running[host] = self._processes.start(*command, "--insecure", prefix=self._hosts.prefix(host))

    def _publish(self, burst, hosts=(1, 2, 3)):
        rows = slice(burst * ROWS // BURSTS, (burst + 1) * ROWS // BURSTS)
        for host in hosts:
            X, y = (values[rows] for values in self._parts[host])
            if host in self._brokers:
                command = [
                    "mosquitto_pub",
                    "-h",
                    "127.0.0.1",
                    "-p",
                    str(self._brokers[host].port),
                    "-t",
                    "t",
                    "-q",
                    "1",
                    "-l",
                ]
                text = "".join(f"{message}\n" for message in messages_of(X, y))
                subprocess.run([*self._hosts.prefix(host), *command], input=text.encode(), check=True, timeout=30)
            else:
                self._pipe.write(
                    "".join(f"{str([*row, t])[1:-1]}\n" for row, t in zip(X.tolist(), y.tolist(), strict=True)).encode()
                )

    def _inflict(self, burst):
        """Half of the burst's sensors publish just before the fault, and the others while it lasts."""
        dice, hosts = self._dice, self._hosts
        fault, (victim, other) = dice.choice(FAULTS), dice.sample(list(self._parts), 2)
        self._log.append(fault)
        host = 0 if "coordinator" in fault else victim
        # A pipe cannot take back what was read: a kill in the moment before that is on disk would lose it.
        before = [k for k in self._parts if dice.random() < 0.5 and (k, host, fault) != (2, 2, "kill")]
        links = [(victim, k) for k in ([other] if fault == "cut" else {0, *self._parts} - {victim}) if "cut" in fault]
        if (host, fault) == (2, "kill"):
            time.sleep(0.5)
        self._publish(burst, before)
        if fault == "broker":
            broker = self._brokers[dice.choice([1, 3])]
            broker.stop()
            broker.start()
        elif not links:
            signals = {"kill": signal.SIGKILL, "terminate": signal.SIGTERM, "freeze": signal.SIGSTOP}
            self._running[host].signal(signals[fault.split()[0]])
        for link in links:
            hosts.cut(*link)
        if "kill" in fault:
            self._running[host].end()
        self._publish(burst, [k for k in self._parts if k not in before])
        time.sleep(dice.uniform(0, 4))
        for link in links:
            hosts.mend(*link)
        if fault == "freeze":
            self._running[host].signal(signal.SIGCONT)
        elif not links and fault != "broker":
            self._start(host)
