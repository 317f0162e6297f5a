"""2 to 64 real sensors on both transports: the result is checked, and traffic is counted an instant."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import ALPHA, gaussian, heading, lasso, row, run_quietly

SIZE, INSTANTS = 100, 500


def study():
    heading("sensors", "transport", "sweeps", "rounds", "bytes, mean sensor", "busiest", "coordinator", "off by")
    for sensors in (2, 4, 8, 16, 32, 64):
        X, y, _ = gaussian(sensors * INSTANTS, SIZE)
        expected = lasso(X, y, fit_intercept=True)
        with tempfile.TemporaryDirectory() as folder:
            sources = [f"{k}.npy" for k in range(sensors)]
            for source, rows in zip(sources, np.split(np.column_stack([X, y]), sensors), strict=True):
                np.save(Path(folder, source), rows)
            for transport in ("mpi", "zmq"):
                flags = ["--alpha", ALPHA, "--report-every", 100, "--timeout", 60, "--transport", transport]
                estimate = run_quietly(folder, *sources, *flags)
                miss = np.abs(estimate["coef"] - expected).max()
                assert miss < 1e-6
                assert estimate["rows"] == len(y)
                sent = [sensor["bytes_sent"] / INSTANTS for sensor in estimate["sensors"]]
                counts = [f"{count / INSTANTS:.2f}" for count in (estimate["sweeps"], estimate["sensors"][0]["rounds"])]
                traffic = [
                    f"{count:,.0f}" for count in (np.mean(sent), max(sent), estimate["coordinator_bytes"] / INSTANTS)
                ]
                print(row(sensors, transport, *counts, *traffic, f"{miss:.0e}"), flush=True)
