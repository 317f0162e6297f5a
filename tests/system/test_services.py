"""The steps and the systemd units of docs/deploying.md, run as written by a user without privileges.

Each host has its own network, and its own /etc, /opt and /var in memory, so the machine keeps no user and no file.
"""

import configparser
import json
import os
import re
import shlex
import shutil
import signal
import sys
import sysconfig
from pathlib import Path

import namespaces
import platformdirs
import psutil
import pytest
from broker import program as mosquitto
from cases import on_each_launcher
from cluster import distinct_parts
from processes import ROOT, free_port, needs, wait_for

PAGE = (ROOT / "docs" / "deploying.md").read_text()
SECTION = PAGE.partition("## As services")[2].partition("\n## ")[0]
ON_EACH_HOST, ON_THE_HUB, ON_A_SENSOR = re.findall(r"^```bash\n(.*?)^```", SECTION, re.MULTILINE | re.DOTALL)
UNITS = dict(re.findall(r"^```ini\n# (\S+)\n(.*?)^```", SECTION, re.MULTILINE | re.DOTALL))
(BROKER_SETTINGS,) = re.findall(r"^```text\n(# /etc/mosquitto.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"


def steps_to_reach(paths, spare):
    """Return mounts that let any user reach these paths, as when Python is in root's home. They show nothing else."""
    closed = {}
    for path in paths:
        if top := next((parent for parent in reversed(path.parents) if not parent.stat().st_mode & 1), None):
            closed.setdefault(top, set()).add(path)
    for k, (top, inside) in enumerate(closed.items()):
        yield f"mkdir {spare}/{k}; mount --rbind {top} {spare}/{k}; mount -t tmpfs -o mode=755 tmpfs {top}"
        for path in sorted(inside):
            yield f"mkdir -p {path}; mount --rbind {spare}/{k}/{path.relative_to(top)} {path}"


class Host:
    def __init__(self, processes, hosts, number):
        self._processes = processes
        (spare := processes.folder / f"host-{number}").mkdir()
        needed = {Path(path).resolve() for path in (sys.prefix, sys.base_prefix, ROOT)}
        script = [
            f"umask 022; mount -t tmpfs tmpfs {spare}",
            *(
                f"mkdir {spare}/{name} {spare}/{name}.work; mount -t overlay overlay /{name} "
                f"-o lowerdir=/{name},upperdir={spare}/{name},workdir={spare}/{name}.work"
                for name in ("etc", "opt")
            ),
            # The code that the tests have compiled is handed to the service, to save it the time.
            # Other tests may be writing more of it, under names that vanish.
            f"mkdir -m 700 {spare}/compiled; cp {self._compiled_code()}/*.code {spare}/compiled",
            *steps_to_reach(needed, spare),
            *(f"mount -t tmpfs -o mode=755 tmpfs /var/{name}" for name in ("lib", "cache", "log")),
            f"mkdir /var/cache/distsparse; mv {spare}/compiled /var/cache/distsparse/distsparse",
            f"mkdir -p /opt/distsparse/bin; ln -s {sysconfig.get_path('scripts')}/distsparse /opt/distsparse/bin",
            f"rm -f /etc/hosts; printf '127.0.0.1 localhost\\n{hosts.address(0)} hub.example.org\\n' > /etc/hosts",
            "echo host is ready >&2; exec sleep infinity",
        ]
        holder = processes.start_command(*hosts.prefix(number), "unshare", "--mount", "sh", "-ec", "\n".join(script))
        holder.wait_until_it_says("host is ready")
        self._pid, self.root = holder.popen.pid, Path(f"/proc/{holder.popen.pid}/root")

    @staticmethod
    def _compiled_code():
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        return Path(chosen, "distsparse") if chosen else platformdirs.user_cache_path("distsparse")

    def start(self, *command, environment=()):
        inside = ["nsenter", "--target", self._pid, "--mount", "--net"]
        variables = [f"PATH={PATH}", f"PYTHONPATH={ROOT}", "PYTHONDONTWRITEBYTECODE=1", *environment]
        return self._processes.start_command(*inside, "env", "-i", *variables, *command)

    def run(self, script):
        return self.start("bash", "-ec", f"cd /var/log\n{script}").end(0).out

    def file(self, path):
        return self.root / path.lstrip("/")


class Service:
    """What systemd does for the keys that the page's units have."""

    def __init__(self, host, name):
        self._host, self._path = host, f"/etc/systemd/system/distsparse-{name}.service"
        host.file(self._path).write_text(UNITS[self._path])
        parser = configparser.ConfigParser(interpolation=None)
        parser.read_string(UNITS[self._path].replace("\\\n", " "))
        self.unit = parser["Service"]

    def verify(self):
        ended = self._host.start("systemd-analyze", "verify", self._path).end(0)
        assert "distsparse" not in ended.out + ended.err

    def start(self):
        host, unit, user = self._host, self.unit, self.unit["User"]
        folders = f"/var/lib/{unit['StateDirectory']} /var/cache/{unit['CacheDirectory']}"
        home = host.run(f"mkdir -p {folders}; chown -R {user}: {folders}; getent passwd {user}").split(":")[5]
        environment = [f"HOME={home}", unit["Environment"]]
        if "EnvironmentFile" in unit:
            environment += host.file(unit["EnvironmentFile"]).read_text().split()
        as_user = ["setpriv", "--reuid", user, "--regid", user, "--init-groups"]
        self.process = host.start(*as_user, *shlex.split(unit["ExecStart"]), environment=environment)

    def stop(self):
        assert psutil.Process(self.process.popen.pid).uids().effective != 0
        self.process.signal(signal.SIGTERM)
        ended = self.process.end()
        assert str(ended.status) in ["0", *self.unit.get("SuccessExitStatus", "").split()], ended.err
        return ended


@pytest.mark.slow
def test_the_pages_steps_and_units_learn_stop_cleanly_and_go_on(processes):
    tools = ("useradd", "runuser", "setpriv", "nsenter", "systemd-analyze", "mosquitto_passwd", "mosquitto_pub")
    has_tools = mosquitto() and all(shutil.which(tool, path=PATH) for tool in tools)
    needs(namespaces.available() and has_tools, f"root, iproute2, nftables, mosquitto, {', '.join(tools)}")
    with namespaces.Hosts(3) as hosts:
        hub, *stations = (Host(processes, hosts, number) for number in range(3))
        hub.run(ON_EACH_HOST + ON_THE_HUB)
        services = [Service(hub, "coordinator")]
        for name, host in zip(("north", "south"), stations, strict=True):
            for key in ("coordinator.key", f"{name}.key_secret"):
                shutil.copy(hub.file(f"/etc/distsparse/keys/{key}"), host.file("/var/log"))
            host.run(ON_EACH_HOST + ON_A_SENSOR.replace("north", name))
            host.file("/etc/mosquitto/test.conf").write_text(f"user root\n{BROKER_SETTINGS}")
            host.run("mosquitto_passwd -b -c /etc/mosquitto/passwords distsparse change-me")
            host.start(mosquitto(), "-c", "/etc/mosquitto/test.conf").wait_until_it_says(" running")
            services.append(Service(host, "sensor"))
            services[-1].unit["ExecStart"] = services[-1].unit["ExecStart"].replace("north", name)
        for service in services[:2]:
            service.verify()

        estimate = hub.file("/var/lib/distsparse/results/estimate.json")
        for first in (0, 20):
            for service in services:
                service.start()
            services[0].process.wait_until_it_says("subscribed to", 2)
            # The last row of each sensor closes the intervals before it, and waits in its own.
            for name, host in zip(("north", "south"), stations, strict=True):
                rows = [
                    json.dumps({"time": 1_700_000_000 + 10 * k, "wind": k % 7, "temperature": k % 5, "power": k % 7})
                    for k in range(first, first + 20)
                ]
                host.run(
                    f"mosquitto_pub -u distsparse -P change-me -q 1 -t plant/{name} -l <<< '{os.linesep.join(rows)}'"
                )
            wait_for(
                lambda least=2 * (first + 19): estimate.exists() and json.loads(estimate.read_text())["rows"] >= least,
                explain=lambda: "\n".join(service.process.err for service in services),
            )
            said = "".join(service.stop().err for service in (services[1], services[0], services[2]))
            assert not re.search("denied|cannot be kept|cannot write|MPLCONFIGDIR", said), said
        assert hub.file("/var/lib/distsparse/results/report.html").exists()

        # Keys that root has made, as with sudo, are refused with a cure that works.
        hub.run("chown root /etc/distsparse/keys/*")
        services[0].start()
        services[0].process.end().refused("coordinator.key_secret: Permission denied", "chown")
        hub.run("chown -R distsparse /etc/distsparse/keys")
        services[0].start()
        services[0].process.wait_until_it_says("tcp://")


@pytest.fixture
def broken_numba(processes):
    """Return an environment in which Numba cannot be imported, and no code is cached."""
    (package := processes.folder / "broken" / "numba").mkdir(parents=True)
    (package / "__init__.py").write_text("raise ImportError('Numba needs an older NumPy')")
    return {"PYTHONPATH": f"{package.parent}{os.pathsep}{ROOT}", "NUMBA_CACHE_DIR": str(package.parent)}


@on_each_launcher("flags", [[], ["--fusion"]])
def test_a_run_that_cannot_compile_names_the_cause(processes, broken_numba, launcher, flags):
    environment = {**broken_numba, **(launcher.environment if launcher else {})}
    sources = processes.write_sources(distinct_parts(2, 20))
    ended = processes.start_sources(sources, *flags, mpi=launcher, environment=environment).end(1)
    (message,) = (line for line in ended.err.splitlines() if line.startswith("distsparse:"))
    assert "for this machine: ImportError: Numba needs an older NumPy" in message
    assert "--resume" not in ended.err


def test_a_sensor_that_cannot_compile_tells_its_coordinator_why(processes, broken_numba):
    address, (source,) = f"tcp://127.0.0.1:{free_port()}", processes.write_sources(distinct_parts(1, 20))
    coordinator = processes.start("coordinator", "--bind", address, "--sensors", 1, "--timeout", 2)
    sensor = processes.start("sensor", source, "--connect", address, environment=broken_numba)
    assert "Numba needs an older NumPy" in sensor.end(1).err
    assert re.search("sensor s1: cannot compile .* Numba needs an older NumPy", coordinator.end(1).err)


@pytest.fixture
def late_failure(processes):
    """Return an environment in which the sensor s2 cannot compile what it first needs while the run goes on."""
    (processes.folder / "sitecustomize.py").write_text(
        "from distsparse.base.errors import CompileError\n"
        "from distsparse.nodes.sensor import process\n"
        "class Failing(process.Learning):\n"
        "    def __init__(self, client, config, plan, source, name, *more):\n"
        "        super().__init__(client, config, plan, source, name, *more)\n"
        "        if name == 's2':\n"
        "            self._trainer.step = self.fail\n"
        "    def fail(self, *_, **__):\n"
        "        raise CompileError('cannot compile for a reason')\n"
        "process.Learning = Failing\n"
    )
    return {"PYTHONPATH": f"{processes.folder}{os.pathsep}{ROOT}"}


@pytest.mark.slow
def test_a_later_failure_to_compile_ends_a_run_with_its_cause(processes, late_failure, launcher):
    environment = {**late_failure, **(launcher.environment if launcher else {})}
    sources = processes.write_sources(distinct_parts(2, 20))
    ended = processes.start_sources(sources, "--timeout", 3, mpi=launcher, environment=environment).end(1)
    assert "distsparse: cannot compile for a reason" in ended.err


def test_sensors_that_started_by_themselves_go_on_without_one_that_fails_later(processes, late_failure):
    address, sources = f"tcp://127.0.0.1:{free_port()}", processes.write_sources(distinct_parts(2, 20))
    coordinator = processes.start("coordinator", "--bind", address, "--sensors", 2)
    sensors = [processes.start("sensor", name, "--connect", address, environment=late_failure) for name in sources]
    assert [sensor.end().status for sensor in sensors] == [0, 1]
    assert "sensor s2: cannot compile for a reason" in coordinator.end(3).err
