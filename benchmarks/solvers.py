"""Time the certified solvers on one stream of rows, to the default tolerance and on one thread."""

import argparse
import time

import numpy as np

from distsparse import OnlineLasso

SOLVERS = ("parallel", "coordinate", "ist", "douglas-rachford", "newton")
CORRELATIONS = (0.0, 0.95)
ALPHA, INSTANTS = 0.05, 500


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100, metavar="K")
    size = parser.parse_args().size
    print("µs an instant (sweeps an instant; instants that met the tolerance)\n")
    print(f"| solver | {' | '.join(f'correlation {value:g}' for value in CORRELATIONS)} |\n| --- | --- | --- |")
    for solver in SOLVERS:
        results = [measure(solver, size, correlation) for correlation in CORRELATIONS]
        cells = [f"{seconds * 1e6:,.0f} ({sweeps:.1f}; {met:.0%})" for seconds, sweeps, met in results]
        print(f"| `{solver}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
