"""What this process may use of its machine, and what tells that machine from another."""

import contextlib
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from distsparse.base.errors import InputError

_USUAL_DESCRIPTORS = 40  # the standard streams, the source, checkpoints, and ZeroMQ's own


def available_memory() -> int:
    """Return the bytes that the machine's memory, a container, a Slurm job and this process's limit all allow."""
    limits = [sys.maxsize, _physical_memory(), _slurm_limit(), *cgroup_limits()]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def memory_remark() -> str:
    """Return the words that follow the amount of available memory in a message, if a Slurm job limits it."""
    is_from_slurm = "SLURM_JOB_ID" in os.environ and available_memory() < _physical_memory()
    return " in this Slurm job (--mem asks for more)" if is_from_slurm else ""


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control group and of each above it, in bytes.

    Slurm and systemd set theirs on an inner group.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 has one tree for all controllers, and names none here.
        tree, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):  # a container sees its own group as the top of the tree
            with contextlib.suppress(ValueError, OSError):
                yield int((root / "sys/fs/cgroup" / tree / folder / file).read_text())


def _physical_memory() -> int:
    """Return the size of the machine's memory in bytes, or 0 if it is unknown."""
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong(0)
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value << 10
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return 0


def _slurm_limit() -> int:
    """Return the bytes that the Slurm job asked for on this node, or 0.

    Not every cluster enforces that amount with control groups.
    """

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    if "SLURM_JOB_ID" not in os.environ:
        return 0
    return (number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")) << 20


def allow_open_files(needed: int, purpose: str) -> None:
    """Raise the soft limit if it leaves little room for ``needed`` more descriptors, or refuse."""
    if sys.platform == "win32":
        return
    import resource

    needed += _USUAL_DESCRIPTORS
    soft, hard = (sys.maxsize if limit < 0 else limit for limit in resource.getrlimit(resource.RLIMIT_NOFILE))
    # Sockets close in the background, so for a moment the old ones and the new ones are open. More may join, too.
    if soft < (wanted := min(max(2 * needed, 4096), hard)):
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
            soft = wanted
    if soft < needed:
        raise InputError(
            f"{purpose} need {needed:,} open files, and the limit is {soft:,}; "
            "raise it with ulimit -n, or LimitNOFILE= in a systemd unit"
        )


def machine_id() -> str:
    """Return a text that tells this machine from any other.

    Clones of one image have the same host name and the same /etc/machine-id, so neither would be enough.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        import uuid

        boot = f"{uuid.getnode():x}"
    return f"{socket.gethostname()[:150]} {boot}"


def folder_id(path: Path) -> str:
    """Return a text that is the same in two processes only if this path is the same folder for both.

    The machine alone does not tell, because containers may share a kernel.
    """
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{machine_id()} {status.st_dev} {status.st_ino}"
