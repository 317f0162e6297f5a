"""Starting an MPI launcher that runs this very command, for --transport mpi.

The command line imports this module at once, so it must import nothing heavy.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from types import FrameType
from typing import NoReturn

from distsparse.base.errors import InputError
from distsparse.nodes.launch.environment import is_in_slurm_step
from distsparse.nodes.launch.library import NO_MPI, Library, own_launcher
from distsparse.nodes.launch.signals import REPEAT_SECONDS, Interruption

# BLAS reads these when it is loaded. Without them every sensor starts an idle thread for each core.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_RELAUNCHED = "DISTSPARSE_RELAUNCHED"
_PR_SET_PDEATHSIG = 1


def was_relaunched() -> bool:
    return _RELAUNCHED in os.environ


def relaunch(ranks: int) -> NoReturn:
    """Run this command again as so many MPI ranks, and exit with the launcher's status."""
    if was_relaunched():  # each rank would start as many again, without end
        raise InputError(
            f"{os.environ[_RELAUNCHED]} has started this process without telling it its rank; "
            "start the job with the launcher of the MPI that mpi4py uses, or leave out --transport mpi"
        )
    is_open_mpi = Library.load().is_open_mpi
    if (launcher := own_launcher() or shutil.which("mpiexec") or shutil.which("mpirun")) is None:
        raise InputError(f"there is no mpiexec; {NO_MPI}")
    flags = ["--oversubscribe"] if is_open_mpi else []
    if is_open_mpi and os.geteuid() == 0:
        flags.append("--allow-run-as-root")
    command = [launcher, *flags, "-n", str(ranks), sys.executable, "-P", "-m", "distsparse", *sys.argv[1:]]
    environment = {**os.environ, _RELAUNCHED: launcher}
    if is_in_slurm_step():  # the new ranks must not take the step's PMI or PMIx server for their own
        environment = {name: value for name, value in environment.items() if not name.startswith(("PMI_", "PMIX_"))}
        environment["SLURM_OVERLAP"] = "1"  # the launcher may call srun
    sys.stdout.flush()
    if sys.platform == "win32":  # there exec starts a new process, splits its arguments anew, and does not wait
        signal.signal(signal.SIGINT, lambda *_: None)  # the launcher gets Ctrl-C too
        sys.exit(subprocess.call(command, env=environment))
    if is_open_mpi:
        sys.exit(_run_open_mpi(command, environment))
    os.execve(launcher, command, environment)


def _run_open_mpi(command: list[str], environment: dict[str, str]) -> int:
    """Run Open MPI's launcher so that a signal leaves the ranks time for a checkpoint, and return its status.

    On Ctrl-C or SIGTERM that launcher kills the ranks too soon, but it passes SIGUSR1 on to them. So it gets a session
    of its own, away from the terminal, and is sent SIGUSR1 instead. A second Ctrl-C does kill the ranks.
    """
    interruption = Interruption()
    launcher = subprocess.Popen(
        command, env=environment, close_fds=False, start_new_session=True, preexec_fn=_end_with_parent
    )

    def pass_on(number: int, frame: FrameType | None) -> None:
        is_second = number == signal.SIGINT and interruption.older_than(REPEAT_SECONDS)
        interruption.request()
        launcher.send_signal(signal.SIGTERM if is_second else signal.SIGUSR1)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # Under nohup, SIGHUP stays ignored.
            signal.signal(number, pass_on)
    status = launcher.wait()
    return status if status >= 0 else 128 - status


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
