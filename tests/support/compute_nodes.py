"""A login node and three compute nodes, as network namespaces, for MPI's launchers and for a real Slurm."""

import contextlib
import os
import secrets
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import time
from pathlib import Path

import psutil
from namespaces import Hosts
from processes import ROOT, needs, wait_for

NAMES = ["node0", "node1", "node2", "node3"]  # launch/hostfile names the last three


class Nodes(Hosts):
    def __init__(self):
        super().__init__(len(NAMES))

    def __enter__(self):
        super().__enter__()
        addresses = {name: self.address(host) for host, name in enumerate(NAMES)}
        for host, name in enumerate(NAMES):
            self.name(host, name, addresses)
            self.separate_memory(host)
        # Not under pytest's folder, whose paths are too long for a Unix socket.
        self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        self.folder.chmod(0o755)
        return self

    def launcher(self, mpi, hostfile=None):
        """``mpi``'s launcher on node0, with the hostfile that is shipped for it. A script stands in for ssh."""
        cases = "".join(
            f'{name}) exec {shlex.join(self.prefix(host))} sh -c "$*";;\n' for host, name in enumerate(NAMES)
        )
        shell = self.folder / "remote-shell"
        shell.write_text(
            f'#!/bin/sh\nwhile [ "${{1#-}}" != "$1" ]; do shift; done\nhost=$1\nshift\ncase $host in\n{cases}esac\n'
        )
        shell.chmod(0o755)
        if mpi.is_open_mpi:
            flags = ["--prtemca", "plm_ssh_agent", shell, "--prtemca", "plm_ssh_no_tree_spawn", 1, "--bind-to", "none"]
            flags += ["--hostfile", hostfile or ROOT / "launch" / "hostfile.openmpi"]
        else:
            flags = ["-launcher", "ssh", "-launcher-exec", shell, "-f", hostfile or ROOT / "launch" / "hostfile"]
        return type(mpi)([*self.prefix(0), *mpi.command, *flags], mpi.environment)

    def ranks(self):
        """The processes of distsparse on the compute nodes."""
        return self.running("python")

    def running(self, program):
        found = []
        for pid in (pid for host in range(1, len(NAMES)) for pid in self.pids(host)):
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                if Path(process.exe()).name.startswith(program):
                    found.append(process)
        return found


class Slurm:
    """slurmctld on node0, and slurmd on the others. They end with the nodes."""

    def __init__(self, nodes):
        needs(all(map(shutil.which, ("slurmctld", "slurmd", "srun", "munged"))), "Slurm and MUNGE")
        self.nodes, folder = nodes, nodes.folder
        path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
        self.environment = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": NAMES[0],
            "SlurmUser": "root",
            "AuthInfo": f"socket={folder}/munge.socket",
            "StateSaveLocation": folder / "state",
            "SlurmdSpoolDir": folder / "%n",
            "TmpFS": folder / "%n.tmp",  # PMIx makes a folder of the same name on each node
            "SlurmctldPidFile": folder / "slurmctld.pid",
            "SlurmdPidFile": folder / "%n.pid",
            "SlurmctldLogFile": folder / "slurmctld.log",
            "SlurmdLogFile": folder / "%n.log",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU_Memory",
            "DefMemPerCPU": 1000,
            "SlurmdParameters": "config_overrides",  # the nodes claim more cores and memory than there may be
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "MessageTimeout": 60,
            "ReturnToService": 2,
            "NodeName": "node[1-3] CPUs=4 RealMemory=8000",
            "PartitionName": "all Nodes=ALL Default=YES State=UP",
        }
        (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # v2's plugin would look for systemd
        (key := folder / "munge.key").write_bytes(secrets.token_bytes(128))
        key.chmod(0o600)
        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed"))
        self._on(0, "munged", "--force", f"--socket={folder}/munge.socket", *files)
        self._on(0, "slurmctld")
        for host in range(1, len(NAMES)):
            (folder / f"{NAMES[host]}.tmp").mkdir()
            self._on(host, "slurmd")
        self.wait_until_idle()

    def command(self, *command):
        """What a client prints."""
        return self._on(0, *command).strip()

    def wait_until_idle(self):
        def explain():
            return "".join(path.read_text()[-2000:] for path in self.nodes.folder.glob("*.log"))

        wait_for(lambda: self.command("sinfo", "--noheader", "--format", "%D %T") == "3 idle", 120, explain, 0.2)

    def release(self, job):
        """Slurm holds a requeued job for two minutes, so that nothing of its last run is left. Check that instead."""
        wait_for(lambda: not self.nodes.running("slurmstepd"), 120, pause=0.2)
        time.sleep(2)  # a node refuses a job whose credential it has revoked in the same second
        self.command("scontrol", "update", f"JobId={job}", "StartTime=now")

    def start(self, processes, *command, mpi, **options):
        """A client on node0, whose jobs use ``mpi``'s library."""
        environment = {**self.environment, **mpi.environment}
        return processes.start_command(*self.nodes.prefix(0), *command, environment=environment, **options)

    def job(self, number):
        """Its fields, such as JobState and Restarts."""
        words = self.command("scontrol", "--oneliner", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def _on(self, host, *command):
        command = [*self.nodes.prefix(host), *map(str, command)]
        environment = {**os.environ, **self.environment}
        ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout
