"""Jobs on a real Slurm of three nodes, with launch/slurm.sbatch as it is shipped."""

import shlex
import subprocess

import pytest
from cluster import ALPHA, distinct_parts
from compute_nodes import Slurm
from processes import ROOT, Mpi, assert_is_lasso, wait_for

pytestmark = pytest.mark.slow

PARTS = distinct_parts(2, 2000)
RUN = ["distsparse", "run", "s1.csv", "s2.csv", "--alpha", str(ALPHA)]
SCRIPT = [ROOT / "launch" / "slurm.sbatch", *RUN[2:]]
THREE_NODES = ["--nodes", 3, "--ntasks", 3]
LIMIT = 180
# On the way a job passes through brief states, such as SIGNALING, so only those that end it are listed.
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY"}


@pytest.fixture
def slurm(nodes, processes):
    processes.write_sources(PARTS)
    return Slurm(nodes)


class Job:
    def __init__(self, slurm, processes, mpi, *arguments):
        self._slurm = slurm
        self.number = int(slurm.start(processes, "sbatch", "--parsable", *arguments, mpi=mpi).end(0).out)
        self._log = processes.folder / f"slurm-{self.number}.out"

    @property
    def log(self):
        return self._log.read_text() if self._log.exists() else ""

    def update(self, *fields):
        self._slurm.command("scontrol", "update", f"JobId={self.number}", *fields)

    def wait_for(self, state, restarts=0):
        def reached():
            fields = self._slurm.job(self.number)
            assert fields["JobState"] not in ENDED - {state}, (fields, self.log)
            return (fields["JobState"], int(fields["Restarts"])) == (state, restarts) and fields

        return wait_for(reached, LIMIT, lambda: self.log, pause=0.3)


def test_at_the_time_limit_the_job_checkpoints_requeues_itself_and_finishes(slurm, processes, each_mpi):
    # The pace is in a file so that it can be lifted for the second part of the job.
    (pace := processes.folder / "pace.toml").write_text("pace = 3\ncheckpoint-every = 1000\n")
    job = Job(slurm, processes, each_mpi, *THREE_NODES, *SCRIPT, "--config", pace)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 3, limit=LIMIT)
    pace.write_text("")
    job.update("EndTime=now+85")  # Slurm looks every 30 s whether the limit will be within a minute by its next look
    job.wait_for("PENDING", restarts=1)
    stopped = processes.estimate()
    assert (stopped["state"], stopped["checkpoint_instant"]) == ("interrupted", stopped["instants"])
    assert len(list((processes.folder / "results" / "checkpoint").glob(f"s*.{stopped['instants']:012d}.npz"))) == 2
    job.update("TimeLimit=60")
    slurm.release(job.number)
    job.wait_for("COMPLETED", restarts=1)
    assert [sensor["host"] for sensor in processes.estimate()["sensors"]] == ["node2", "node3"]
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)
    assert job.log.index(f"interrupted at instant {stopped['instants']:,}") < job.log.index(
        "from 4,000 rows of 2 sensors"
    )


def test_a_dead_rank_ends_the_job(slurm, processes, mpi):
    job = Job(slurm, processes, mpi, *THREE_NODES, *SCRIPT, "--pace", 3, "--checkpoint-every", 0.2)
    estimate = processes.wait_for_estimate(lambda estimate: estimate["checkpoint_instant"], limit=LIMIT)
    next(rank for rank in slurm.nodes.ranks() if rank.pid == estimate["sensors"][1]["pid"]).kill()
    job.wait_for("FAILED")
    wait_for(lambda: not slurm.nodes.ranks())
    Job(slurm, processes, mpi, *THREE_NODES, *SCRIPT).wait_for("COMPLETED")
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)


def test_every_mismatch_names_the_plugin_that_works(slurm, processes):
    for name, works in (("mpich", "pmi2"), ("openmpi", "pmix")):
        for plugin in sorted({"none", "pmi2", "pmix"} - {works}):
            ended = slurm.start(processes, "srun", *THREE_NODES, f"--mpi={plugin}", *RUN, mpi=Mpi.find(name)).end()
            ended.refused(f"use srun --mpi={works}")
            assert len([line for line in ended.err.splitlines() if not line.startswith("srun: ")]) == 1, ended.err


@pytest.mark.parametrize(("plugin", "tasks"), [("pmi2", 3), ("pmix", 3), ("pmi2", 1)])
def test_commands_typed_in_an_interactive_shell(slurm, processes, mpi, plugin, tasks):
    run, srun = shlex.join(RUN), f"srun --overlap --mpi=$(distsparse --slurm-mpi) -n {tasks}"
    typed = {"zmq": run, "own": f"{run} --transport mpi", **({"srun": f"{srun} {run}"} if tasks == 3 else {})}
    typed["mpiexec"] = f"SLURM_OVERLAP=1 mpiexec -n 3 {run}"
    # script gives srun the terminal that --pty needs.
    command = ["script", "-qec", f"srun --mpi={plugin} -N {tasks} -n {tasks} --pty bash --norc", "/dev/null"]
    shell = slurm.start(processes, *command, mpi=mpi, stdin=subprocess.PIPE)
    lines = " && ".join(f"{line} --out {out} 2>{out}.log </dev/null" for out, line in typed.items())
    shell.popen.stdin.write(f"{lines}; exit $?\n".encode())
    shell.popen.stdin.flush()
    status = shell.end(limit=2 * LIMIT).status
    logs = {log.stem: log.read_text() for log in processes.folder.glob("*.log")}
    assert status == 0, logs
    for out in typed:
        assert processes.estimate(out)["transport"] == ("zmq" if out == "zmq" else "mpi")
        assert_is_lasso(processes.estimate(out), PARTS, ALPHA)
    assert (f"start the command with {srun}" in logs["zmq"]) == (tasks == 3)


def test_a_batch_job_without_srun_is_warned_and_its_memory_is_known(slurm, processes, mpi):
    job = Job(slurm, processes, mpi, *THREE_NODES, "--wrap", shlex.join(RUN))
    job.wait_for("COMPLETED")
    assert "has 3 nodes, but over ZeroMQ all sensors run on node1" in job.log
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)

    job = Job(slurm, processes, mpi, *THREE_NODES, "--mem", "512M", *SCRIPT, "--lags", "1:1200", "--out", "wide")
    job.wait_for("FAILED")
    assert "7,200 columns need 0.8 GiB of memory, and there are 0.5 in this Slurm job (--mem" in job.log
