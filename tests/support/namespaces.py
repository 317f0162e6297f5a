"""Hosts of our own on one machine: network namespaces on a bridge, with links that can be cut."""

import contextlib
import json
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path


def _ip(*arguments, check=True):
    return subprocess.run(["ip", *map(str, arguments)], check=check, capture_output=True, timeout=30).returncode


def _pids_in(namespace):
    listing = subprocess.run(["ip", "netns", "pids", namespace], capture_output=True, timeout=30)
    return list(map(int, listing.stdout.split()))


def _kill_all_in(namespace):
    deadline = time.monotonic() + 30
    while (pids := _pids_in(namespace)) and time.monotonic() < deadline:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.02)


def available():
    return hasattr(os, "geteuid") and os.geteuid() == 0 and all(map(shutil.which, ("ip", "nft")))


class Hosts:
    """Host 0 is for the coordinator. The bridge has a namespace too, so the machine's own network is untouched."""

    def __init__(self, count, delay_ms=0):
        """A packet from one host to another takes ``delay_ms``, half of it on each one's link."""
        self._delay_ms, self._stack = delay_ms, contextlib.ExitStack()
        self._setups = {}  # for each host that has some, the commands that come before any of its own
        stem = f"distsparse-{secrets.token_hex(3)}"
        self._names, self._switch = [f"{stem}-{k}" for k in range(count)], f"{stem}-switch"

    def __enter__(self):
        try:
            _ip("netns", "add", self._switch)
            _ip("-n", self._switch, "link", "add", "bridge0", "up", "type", "bridge")
            for k, name in enumerate(self._names):
                _ip("netns", "add", name)
                _ip("-n", self._switch, "link", "add", f"port{k}", "type", "veth", "peer", "eth0", "netns", name)
                bridge = self._delayed_bridge(k) if self._delay_ms else "bridge0"
                _ip("-n", self._switch, "link", "set", f"port{k}", "master", bridge, "up")
                _ip("-n", name, "address", "add", f"{self.address(k)}/24", "dev", "eth0")
                for device in ("lo", "eth0"):
                    _ip("-n", name, "link", "set", device, "up")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in self._names:
            _kill_all_in(name)  # launchers and Slurm leave daemons that are nobody's children
        self._stack.close()
        for name in (*self._names, self._switch):
            _ip("netns", "delete", name, check=False)

    def address(self, host):
        return f"10.77.0.{host + 1}"

    def prefix(self, host):
        inside = ["ip", "netns", "exec", self._names[host]]
        if host not in self._setups:
            return inside
        script = "; ".join([*self._setups[host], 'exec "$@"'])
        return [*inside, "unshare", "--uts", "--ipc", "--mount", "sh", "-ec", script, "sh"]

    def pids(self, host):
        return _pids_in(self._names[host])

    def traffic(self, host):
        """Return the bytes of the packets that it has sent and received so far, without their Ethernet headers."""
        command = ["ip", "-n", self._names[host], "-j", "-s", "link", "show", "eth0"]
        (link,) = json.loads(subprocess.check_output(command, timeout=30))
        return sum(link["stats64"][way]["bytes"] - 14 * link["stats64"][way]["packets"] for way in ("rx", "tx"))

    def name(self, host, hostname, addresses):
        """Give it a host name, and an /etc/hosts with these names' addresses."""
        table = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "hosts")
        table.write_text("".join(f"{at} {name}\n" for name, at in {"localhost": "127.0.0.1", **addresses}.items()))
        self._setups.setdefault(host, []).extend([f"hostname {hostname}", f"mount --bind {table} /etc/hosts"])

    def mount(self, host, folder, at):
        """Only this host sees ``folder`` there. Its commands start anew in their working directory."""
        self._setups.setdefault(host, []).extend([f"mount --bind {folder} {at}", 'cd "$(pwd -P)"'])

    def separate_memory(self, host):
        """So that MPI cannot take a short cut to another host through /dev/shm."""
        self._setups.setdefault(host, []).append("mount -t tmpfs tmpfs /dev/shm")

    def add_ipv6(self, host):
        self._run(host, "ip", "address", "add", f"fd77::{host + 1}/64", "dev", "eth0", "nodad")
        return f"fd77::{host + 1}"

    def firewall(self, host):
        """It can call the coordinator's host, and nothing else gets in or out."""
        allowed = "ct state established accept; {0} lo accept"
        rules = f"""table inet field {{
            chain in {{ type filter hook input priority 0; policy drop; {allowed.format("iif")}; }}
            chain out {{
                type filter hook output priority 0; policy drop; {allowed.format("oif")}
                ip daddr {self.address(0)} accept
            }}
        }}\n"""
        self._run(host, "nft", "-f", "-", input=rules.encode())

    def let_in_only(self, host, port):
        """It can call any host, but can be called only on this port."""
        rules = f"""flush ruleset
        table inet field {{
            chain in {{
                type filter hook input priority 0; policy drop; ct state established accept; iif lo accept
                tcp dport {port} accept
            }}
        }}\n"""
        self._run(host, "nft", "-f", "-", input=rules.encode())

    def remove_firewall(self, host):
        self._run(host, "nft", "flush", "ruleset")

    def limit_rate(self, host, rate):
        self._run(
            host, "tc", "qdisc", "add", "dev", "eth0", "root", "tbf", "rate", rate, "burst", "4kb", "latency", "200ms"
        )

    def _run(self, host, *command, **options):
        subprocess.run(["ip", "netns", "exec", self._names[host], *command], check=True, timeout=30, **options)

    def cut(self, one, other):
        """Packets vanish without a word, as when a cable is pulled: they go to a hardware address nobody has."""
        for here, there in ((one, other), (other, one)):
            self._neighbour("replace", here, there, "lladdr", "02:00:00:00:00:01", "nud", "permanent")

    def mend(self, one, other):
        for here, there in ((one, other), (other, one)):
            self._neighbour("delete", here, there)

    def _delayed_bridge(self, k):
        """A bridge that reaches the main one through VDE's wirefilter, since not every kernel has netem."""
        bridge, near, far = f"delayed{k}", f"near{k}", f"far{k}"
        socket = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "hub")
        _ip("-n", self._switch, "link", "add", bridge, "up", "type", "bridge")
        for tap, master in ((near, bridge), (far, "bridge0")):
            _ip("-n", self._switch, "tuntap", "add", tap, "mode", "tap")
            _ip("-n", self._switch, "link", "set", tap, "master", master, "up")
        self._start("vde_switch", "--hub", "--tap", near, "--sock", socket)
        deadline = time.monotonic() + 10
        while not (socket / "ctl").exists():
            assert time.monotonic() < deadline, "vde_switch did not start"
            time.sleep(0.01)
        self._start("wirefilter", "-v", f"{socket}:tap://{far}", "-d", self._delay_ms / 2)
        return bridge

    def _start(self, *command):
        """VDE's programs end with their standard input, so that is kept open."""
        command = ["ip", "netns", "exec", self._switch, *map(str, command)]
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = self._stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, **silent))
        self._stack.callback(process.kill)

    def _neighbour(self, verb, here, there, *more):
        _ip("-n", self._names[here], "neighbour", verb, self.address(there), "dev", "eth0", *more)
