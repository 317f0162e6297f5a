"""Telling from the environment which launcher, if any, has started this process as a rank.

The command line imports this module at once, so it must import nothing heavy.
"""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

OPEN_MPI, MPICH, SLURM, PALS = "Open MPI's mpirun", "MPICH's mpiexec", "srun", "Cray's PALS"
PRRTE = "prterun"  # Open MPI's mpirun is built on it


@dataclass(frozen=True)
class Launch:
    launcher: str
    rank: int
    size: int | None  # This is None where the launcher tells the size only to the MPI library.
    # Ranks find each other through "pmi" or "pmix". This is None if they use neither, or if that is unknown.
    interface: str | None


def find_launch() -> Launch | None:
    """Return how this process was launched, or None if it is no rank of a parallel job.

    A launcher inside a Slurm job passes on Slurm's variables with its own, so Slurm's are looked at last.
    """
    if (rank := _number("OMPI_COMM_WORLD_RANK")) is not None:
        return Launch(OPEN_MPI, rank, _number("OMPI_COMM_WORLD_SIZE"), "pmix")
    if (rank := _number("PALS_RANKID")) is not None:
        return Launch(PALS, rank, None, None)
    if (rank := _number("PMI_ID")) is not None:  # MPICH sets this under -pmi-port.
        return Launch(MPICH, rank, None, "pmi")
    if (rank := _number("PMI_RANK")) is not None and not _is_pmi_from_slurm():
        return Launch(MPICH, rank, _number("PMI_SIZE"), "pmi")
    if (rank := _number("PMIX_RANK")) is not None and not _is_pmix_from_slurm():
        return Launch(PRRTE if "PRTE_LAUNCHED" in os.environ else "a PMIx launcher", rank, None, "pmix")
    rank, size = _number("SLURM_PROCID"), _number("SLURM_STEP_NUM_TASKS")
    # One Slurm task is a script on a node, not a parallel job.
    if rank is None or size is None or size == 1 or _is_typed_in_slurm_shell():
        return None
    # Both plugins put the step's number at the end of a variable. Another number is that of an enclosing step.
    step = f".{os.environ.get('SLURM_STEP_ID')}"
    names = {"pmix": "PMIX_NAMESPACE", "pmi": "PMI_JOBID"}
    interface = next((interface for interface, name in names.items() if os.environ.get(name, "").endswith(step)), None)
    return Launch(SLURM, rank, size, interface)


def forget_enclosing_step(launch: Launch) -> None:
    """Remove the variables that a job inherits when it is started from a shell in a Slurm step.

    MPI would abort on them.
    """
    if launch.launcher == PALS:  # We do not know which of the variables PALS sets itself.
        return
    if launch.interface != "pmi" and _is_pmi_from_slurm():
        _forget("PMI_")
    if launch.interface != "pmix" and _is_pmix_from_slurm():
        _forget("PMIX_")


def is_in_slurm_step() -> bool:
    """Return whether this process runs in a step of a Slurm job.

    If so, a further srun needs --overlap, or it waits for the cores that this step holds.
    """
    return "SLURM_STEP_NUM_TASKS" in os.environ


def slurm_nodes() -> int:
    """Return how many nodes this process's Slurm job has, or 0 outside a job."""
    return _number("SLURM_JOB_NUM_NODES") or 0


def _is_pmi_from_slurm() -> bool:
    """Return whether the PMI variables come from Slurm's pmi2 plugin, and not from MPICH's launcher.

    Both set the same variables, but MPICH's launchers add one of two that Slurm does not.
    """
    is_from_mpich = "MPI_LOCALRANKID" in os.environ or "MPI_APPNUM" in os.environ
    return is_in_slurm_step() and "PMI_JOBID" in os.environ and not is_from_mpich


def _is_pmix_from_slurm() -> bool:
    return os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.")


def _is_typed_in_slurm_shell() -> bool:
    """Return whether this command was typed in an interactive shell that is a Slurm task.

    Under ``srun -n 3 --pty bash`` a command has the variables of task 0, but no other task runs it. The task then reads
    a terminal. And an interactive shell, unlike a script, gives each command a process group.
    """
    if sys.platform != "linux" or (task := _number("SLURM_TASK_PID")) is None:
        return False
    try:
        return Path(f"/proc/{task}/fd/0").readlink().is_relative_to("/dev/pts") and os.getpgid(task) != os.getpgrp()
    except OSError:
        return False


def _forget(prefix: str) -> None:
    for name in [name for name in os.environ if name.startswith(prefix)]:
        del os.environ[name]


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None
