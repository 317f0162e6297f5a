"""The MPI library that mpi4py loads: which launchers go with it, and starting it. Quick to import."""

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
    description: str  # in lower case; MPICH's says how it was configured

    @classmethod
    def load(cls) -> "Library":
        """Without starting MPI."""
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
        """What srun needs as --mpi."""
        if "cray mpich" in self.description:
            return "cray_shasta"
        return "pmix" if self.is_open_mpi or "pmix" in self.description or _is_pmix_loaded() else "pmi2"

    def is_known_to_lack(self, interface: str | None) -> bool:
        if interface == "pmix":
            return self.vendor == "MPICH" and self.slurm_plugin == "pmi2"
        return interface == "pmi" and self.is_open_mpi and self.version >= (5,)


def start_mpi(launch: Launch) -> None:
    """Raises on every rank if the launcher and the library do not go together."""
    forget_enclosing_step(launch)
    library = Library.load()
    if library.is_known_to_lack(launch.interface):  # it would abort or complain inside MPI_Init, at length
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
    """The one beside the library that mpi4py was told to load, or else that an MPI wheel puts beside this Python."""
    chosen = Path(os.environ.get("MPI4PY_LIBMPI", ""))
    folder = chosen.parent.parent / "bin" if chosen.is_file() else sysconfig.get_path("scripts")
    return shutil.which("mpiexec", path=str(folder))


def _mismatch(launch: Launch, library: Library) -> str:
    launcher, srun = launch.launcher, f"srun --mpi={library.slurm_plugin}"
    if launcher == SLURM:
        used = {"pmix": "--mpi=pmix", "pmi": "--mpi=pmi2", None: "neither PMI nor PMIx"}[launch.interface]
        launcher, cure = f"srun with {used}", f"use {srun}"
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
