"""Time the certified solvers on one stream of rows, to the default tolerance and on one thread."""

import time

import numpy as np

from benchmarks.common import ALPHA, heading, row
from distsparse import OnlineLasso

SOLVERS = ("parallel", "coordinate", "ist", "douglas-rachford", "newton")
CORRELATIONS = (0.0, 0.95)
SIZE, INSTANTS = 100, 500


def measure(solver, size, correlation):
    """Seconds and sweeps an instant, and the share of instants that met the tolerance, after 4K rows."""
    random, history = np.random.default_rng(0), 4 * size
    own, common = (random.normal(size=(history + INSTANTS, width)) for width in (size, 1))
    X = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
    y = X[:, ::10] @ random.normal(size=X[:, ::10].shape[1]) + np.sqrt(0.2) * random.normal(size=len(X))
    model = OnlineLasso(ALPHA, solver=solver)
    model.track(X[:history], y[:history])
    started = time.process_time()
    trace = model.track(X[history:], y[history:])
    return (time.process_time() - started) / INSTANTS, trace.sweeps.mean(), np.mean(trace.gap <= model.tol)


def study():
    print("µs an instant (sweeps an instant; instants that met the tolerance)\n")
    heading("solver", *(f"correlation {value:g}" for value in CORRELATIONS))
    for solver in SOLVERS:
        results = [measure(solver, SIZE, correlation) for correlation in CORRELATIONS]
        cells = [f"{seconds * 1e6:,.0f} ({sweeps:.1f}; {met:.0%})" for seconds, sweeps, met in results]
        print(row(f"`{solver}`", *cells), flush=True)
