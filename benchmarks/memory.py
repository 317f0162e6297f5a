"""A real sensor's peak resident memory, checkpoint included, above that of one with ten columns."""

import contextlib
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import DISTSPARSE, Line, gaussian


def peak_of_a_sensor(size, shares):
    X, y, _ = gaussian(180, size)
    # Enough sweeps for curvature to be shared, if it may be.
    flags = (
        f"--alpha 2 --tol 0 --max-sweeps {size // 100 + 2 if shares else 1} --rows-per-instant 3 --no-polish --quiet"
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "rows.npy"), np.column_stack([X, y]))
        peak = 0
        with psutil.Popen(
            [*DISTSPARSE, "run", "rows.npy", *flags.split()], cwd=folder, stderr=subprocess.DEVNULL
        ) as run:
            while run.poll() is None:
                with contextlib.suppress(psutil.Error, OSError, IndexError):
                    status = Path(f"/proc/{run.children()[0].pid}/status").read_text()
                    peak = 1024 * int(status.split("VmHWM:")[1].split()[0])
                time.sleep(0.005)
        with np.load(max(Path(folder, "results", "checkpoint").glob("*.npz"))) as checkpoint:
            assert checkpoint["curvature.known"][0] == shares
    return peak


def lines():
    idle = min(peak_of_a_sensor(10, shares=False) for _ in range(2))  # the first may compile
    for size in (5000, 10_000):
        for shares, limit in ((False, 1.25), (True, 2.25)):
            above, matrix = peak_of_a_sensor(size, shares) - idle, 8 * size**2
            work = f"a sensor's memory, K = {size:,}{', curvature shared' * shares}"
            sizes = f"{above / 1e6:,.0f} MB", f"8K² = {matrix / 1e6:,.0f} MB"
            yield Line(work, *sizes, f"{above / matrix:.2f}x", f"at most {limit}x", above <= limit * matrix)
