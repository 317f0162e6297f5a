"""The MPI library that mpi4py loads: which launchers go with it, and starting it.

The command line imports this module at once, so it must import nothing heavy.
"""

import contextlib
import os
import shutil
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from distsparse.base.errors import InputError
from distsparse.nodes.launch.environment import SLURM, Launch, forget_enclosing_step

NO_MPI = (
    'install Microsoft MPI and pip install ".[mpi]"; or run without MPI, over ZeroMQ'
    if sys.platform == "win32"
    else 'install MPI with pip install ".[mpich]", or ".[mpi]" for your own; or run without MPI, over ZeroMQ'
)


@dataclass(frozen=True)
class Library:
    vendor: str
    version: tuple[int, ...]
    description: str  # This is the library's version text in lower case. MPICH's says how it was configured.

    @classmethod
    def load(cls) -> "Library":
        """Load the library and ask it what it is, without starting MPI."""
        try:
            import mpi4py

            mpi4py.rc.initialize = False
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(f"MPI cannot be loaded ({str(error).splitlines()[0]}); {NO_MPI}") from None
        return cls(*MPI.get_vendor(), MPI.Get_library_version().lower())

    def __str__(self) -> str:
        return f"{self.vendor} {'.'.join(map(str, self.version))}"

    @property
    def is_open_mpi(self) -> bool:
        return self.vendor == "Open MPI"

    @property
    def slurm_plugin(self) -> str:
        """Return the value that srun needs for --mpi to start this library's ranks."""
        if "cray mpich" in self.description:
            return "cray_shasta"
        return "pmix" if self.is_open_mpi or "pmix" in self.description or _is_pmix_loaded() else "pmi2"

    def is_known_to_lack(self, interface: str | None) -> bool:
        if interface == "pmix":
            return self.vendor == "MPICH" and self.slurm_plugin == "pmi2"
        return interface == "pmi" and self.is_open_mpi and self.version >= (5,)


def start_mpi(launch: Launch) -> None:
    """Start MPI, or raise InputError on every rank if the launcher and the library do not go together."""
    forget_enclosing_step(launch)
    library = Library.load()
    if library.is_known_to_lack(launch.interface):  # The library would abort inside MPI_Init, or complain at length.
        raise InputError(_mismatch(launch, library))
    from mpi4py import MPI

    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_MULTIPLE)  # heartbeats have a thread of their own
    size = MPI.COMM_WORLD.Get_size()
    if launch.size is None and size == 1:  # only the user knows whether there should be more
        MPI.Finalize()
        raise InputError(
            "MPI finds only one rank, and a run needs one for each source and one to coordinate; "
            f"if you asked for more, {_mismatch(launch, library)}"
        )
    if launch.size not in (None, size):
        MPI.Finalize()
        raise InputError(_mismatch(launch, library))


def own_launcher() -> str | None:
    """Return the path of the mpiexec that belongs to the library, if there is one.

    It lies beside the library that mpi4py was told to load, or else where an MPI wheel puts it, beside this Python.
    """
    chosen = Path(os.environ.get("MPI4PY_LIBMPI", ""))
    folder = chosen.parent.parent / "bin" if chosen.is_file() else sysconfig.get_path("scripts")
    return shutil.which("mpiexec", path=str(folder))


def _mismatch(launch: Launch, library: Library) -> str:
    launcher = launch.launcher
    srun = f"srun --mpi={library.slurm_plugin}"
    if launcher == SLURM:
        used = {"pmix": "--mpi=pmix", "pmi": "--mpi=pmi2", None: "neither PMI nor PMIx"}[launch.interface]
        launcher = f"srun with {used}"
        cure = f"use {srun}"
        if library.slurm_plugin in used:
            cure = "use that MPI's own mpiexec, or an MPI that was built for this Slurm"
    else:
        own = f" ({path})" if (path := own_launcher()) else ""
        in_slurm = f", or {srun}" if "SLURM_JOB_ID" in os.environ else ""
        cure = f"use that MPI's own launcher{own}{in_slurm}, or leave it out and pass --transport mpi"
    return f"this job was started by {launcher}, but mpi4py uses {library}, so the ranks cannot find each other; {cure}"


def _is_pmix_loaded() -> bool:
    with contextlib.suppress(OSError):
        return b"/libpmix" in Path("/proc/self/maps").read_bytes()
    return False
