"""What this process may use of its machine, and what tells that machine from another."""

import contextlib
import os
import socket
import sys
from pathlib import Path

from distsparse.base.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USUAL_DESCRIPTORS = 40  # the standard streams, the source, checkpoints, and ZeroMQ's own


def available_memory() -> int:
    """In bytes: the least of the machine's memory, a container's limit and this process's limit."""
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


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
    """Clones of one image have the same host name and the same /etc/machine-id, so this uses neither alone."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        import uuid

        boot = f"{uuid.getnode():x}"
    return f"{socket.gethostname()[:150]} {boot}"


def folder_id(path: Path) -> str:
    """The same in two processes only if this path is the same folder for both. Containers may share a kernel."""
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{machine_id()} {status.st_dev} {status.st_ino}"
