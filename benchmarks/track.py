"""Time `OnlineLasso.track` beside ondil and scikit-learn, on one thread. docs/performance.md has the method."""

import argparse
import os
import platform
import time
import warnings
from copy import deepcopy
from importlib.metadata import version

# These pin OpenBLAS to an older kernel, which would slow the contestants unevenly.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import numpy as np
from ondil.coordinate_descent import online_coordinate_descent
from scipy.linalg.blas import dger
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.linear_model._cd_fast import enet_coordinate_descent_gram
from threadpoolctl import threadpool_info, threadpool_limits

from distsparse import OnlineLasso

ALPHA = 0.05
ACCURACY = 1e-6
TARGET = 5


class Stream:
    """Gaussian rows, 10% nonzero coefficients. The first 4K rows are history; the rest are timed."""

    def __init__(self, size, instants, seed=0):
        random = np.random.default_rng(seed)
        truth = np.zeros(size)
        truth[random.choice(size, size // 10, replace=False)] = random.normal(size=size // 10)
        self.X = random.normal(size=(4 * size + instants, size))
        self.y = self.X @ truth + np.sqrt(0.2) * random.normal(size=len(self.X))
        self.history, self.instants = 4 * size, instants
        self.start = self._optimum(self.history)
        self._best = self._objective(self._optimum(len(self.y)))

    def excess(self, coef):
        """How far a final estimate's objective is above the optimum, relative to it."""
        return self._objective(coef) / self._best - 1

    def _optimum(self, rows):
        return Lasso(ALPHA, fit_intercept=False, precompute=True, tol=1e-13).fit(self.X[:rows], self.y[:rows]).coef_

    def _objective(self, coef):
        return np.mean((self.y - self.X @ coef) ** 2) / 2 + ALPHA * np.abs(coef).sum()


def distsparse(stream):
    """Returns a function that runs the timed instants and gives (seconds, last estimate), like `peer`."""
    warm = OnlineLasso(ALPHA, fit_intercept=False, max_sweeps=1)
    warm.track(stream.X[: stream.history], stream.y[: stream.history])

    def run():
        model = deepcopy(warm)
        started = time.perf_counter()
        model.track(stream.X[stream.history :], stream.y[stream.history :])
        return time.perf_counter() - started, model.coef_

    return run


def peer(stream, solve):
    X, y = stream.X[: stream.history], stream.y[: stream.history]
    warm_gram, warm_moment = np.asfortranarray(X.T @ X), X.T @ y

    def run():
        gram, moment, coef = warm_gram.copy(order="F"), warm_moment.copy(), stream.start.copy()
        by_rows, count = gram.T, stream.history
        started = time.perf_counter()
        for row, target in zip(stream.X[stream.history :], stream.y[stream.history :], strict=True):
            dger(1.0, row, row, a=gram, overwrite_a=True)
            moment += target * row
            count += 1
            coef = solve(by_rows, moment, coef, ALPHA * count)
        return time.perf_counter() - started, coef

    return run


def ondil_solver(stream, passes):
    ones, penalised = np.ones(stream.X.shape[1]), np.ones(stream.X.shape[1], bool)

    def solve(gram, moment, coef, penalty):
        return online_coordinate_descent(
            gram, moment, coef, penalty, ones, penalised, 1.0, None, None, "cyclic", 0.0, passes - 1
        )[0]

    return solve


def sklearn_solver(stream, passes, screening):
    """The Cython kernel itself, without the checks of `Lasso.fit`."""
    # It reads y only for its norm. An endless tolerance would skip the pass, and zero would warn.
    norm, random = np.array([np.linalg.norm(stream.y)]), np.random.RandomState(0)

    def solve(gram, moment, coef, penalty):
        return enet_coordinate_descent_gram(
            coef, penalty, 0.0, gram, moment, norm, passes, 0.0, random, False, False, screening
        )[0]

    return solve


def sklearn_by_tolerance(stream, tol, screening):
    """The same kernel, sweeping only when its own gap asks for it."""
    random, norm = np.random.RandomState(0), np.zeros(1)
    norms = np.sqrt(np.cumsum(stream.y**2))

    def solve(gram, moment, coef, penalty):
        norm[0] = norms[round(penalty / ALPHA) - 1]
        return enet_coordinate_descent_gram(
            coef, penalty, 0.0, gram, moment, norm, 100, tol, random, False, False, screening
        )[0]

    return solve


def contestants(stream):
    """Each one's settings. The fastest that is accurate enough counts."""
    return {
        "distsparse": [distsparse(stream)],
        "ondil": [peer(stream, ondil_solver(stream, passes)) for passes in (1, 2)],
        "scikit-learn": [peer(stream, sklearn_solver(stream, passes, False)) for passes in (1, 2)]
        + [
            peer(stream, sklearn_by_tolerance(stream, tol, screening))
            for tol in (1e-2, 1e-3, 1e-4)
            for screening in (False, True)
        ],
    }


def measure(stream, repeats):
    """Each contestant's best time an instant, and its excess. Turns alternate, so that all see the same machine."""
    chosen = {}
    for name, settings in contestants(stream).items():
        settings[0]()  # compiles
        trials = [(*run(), run) for run in settings]
        accurate = [trial for trial in trials if stream.excess(trial[1]) <= ACCURACY] or trials
        chosen[name] = min(accurate, key=lambda trial: trial[0])
    best = {name: trial[0] for name, trial in chosen.items()}
    for _ in range(repeats):
        for name, (_, _, run) in chosen.items():
            best[name] = min(best[name], run()[0])
    return {name: (best[name] / stream.instants, stream.excess(chosen[name][1])) for name in chosen}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 500, 2000], metavar="K")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)

    kernels = {
        f"{info['internal_api']} {info.get('architecture')}" for info in threadpool_info() if info["user_api"] == "blas"
    }
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "ondil", "scikit-learn"))
    print(f"{platform.machine()}, {', '.join(sorted(kernels))}, one thread; {packages}")
    print("µs an instant (objective's excess over the optimum)\n")
    print("| K | distsparse | ondil | scikit-learn | times faster |\n| --- | --- | --- | --- | --- |")
    met = True
    for size in arguments.sizes:
        with threadpool_limits(1):
            results = measure(Stream(size, instants=max(1000, 400_000 // size)), arguments.repeats)
        ratio = min(results["ondil"][0], results["scikit-learn"][0]) / results["distsparse"][0]
        cells = [f"{seconds * 1e6:,.1f} ({excess:.0e})" for seconds, excess in results.values()]
        print(f"| {size:,} | {' | '.join(cells)} | {ratio:.1f} |", flush=True)
        met &= ratio >= TARGET and results["distsparse"][1] <= ACCURACY
    print(f"\n{TARGET} times faster, within {ACCURACY:g} of the optimum: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
