"""PooledLasso on a million sparse columns: two MPI ranks, each with half the rows, beside one with all of them.

Memory is the ranks' summed peak of resident memory, above what each had before it loaded its rows. This needs Linux.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.common import MPIEXEC, ONE_THREAD, Line
from benchmarks.wide_rows import label, largest_alpha, problem
from distsparse import PooledLasso

CASE = (4_000_000, 1_000_000, True)


def lines():
    X, y = problem(*CASE)
    alpha, row_bytes = largest_alpha(X, y) / 20, X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + y.nbytes
    with tempfile.TemporaryDirectory() as folder:
        for size in (1, 2):
            for rank in range(size):
                rows = slice(rank * len(y) // size, (rank + 1) * len(y) // size)
                sparse.save_npz(f"{folder}/X-{rank}-{size}", X[rows], compressed=False)
                np.save(f"{folder}/y-{rank}-{size}", y[rows])
        runs = {1: [], 2: []}
        for size in (1, 2, 1, 2):
            command = [MPIEXEC, "-n", str(size), sys.executable, "-m", __name__, folder, str(alpha)]
            runs[size].append(json.loads(subprocess.check_output(command, env=ONE_THREAD, timeout=1800)))
    one, two = (min(runs[size], key=lambda run: run["seconds"]) for size in (1, 2))
    are_equal = one["certified"] and two["certified"] and one["columns"] == two["columns"]
    are_equal = are_equal and np.allclose(one["coef"], two["coef"])
    work, peak = f"two ranks, {label(*CASE)}", max(run["bytes"] for run in runs[2])
    yield Line.faster(work, two["seconds"], "one rank", one["seconds"], 1.6, are_equal)
    sizes = f"{peak / 1e9:.2f} GB", f"the rows {row_bytes / 1e9:.2f} GB", f"{peak / row_bytes:.2f}x"
    yield Line("their memory", *sizes, "under 3x", peak < 3 * row_bytes)


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def run_rank(folder, alpha):
    from mpi4py import MPI

    comm, idle, times = MPI.COMM_WORLD, resident_bytes("VmRSS"), []
    X, y = (
        sparse.load_npz(f"{folder}/X-{comm.rank}-{comm.size}.npz"),
        np.load(f"{folder}/y-{comm.rank}-{comm.size}.npy"),
    )
    for _ in range(4):
        unchecked = sparse.csr_array((X.data, X.indices, X.indptr), X.shape)  # see race.fit_seconds
        comm.Barrier()
        started = time.perf_counter()
        model = PooledLasso(alpha, comm=comm).fit(unchecked, y)
        times.append(comm.allreduce(time.perf_counter() - started, MPI.MAX))
    peak, columns = comm.allreduce(resident_bytes("VmHWM") - idle), np.flatnonzero(model.coef_)
    if comm.rank == 0:
        found = {"columns": columns.tolist(), "coef": model.coef_[columns].tolist(), "certified": model.certified_}
        print(json.dumps({"seconds": min(times), "bytes": peak, **found}))


if __name__ == "__main__":
    run_rank(sys.argv[1], float(sys.argv[2]))
