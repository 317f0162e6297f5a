"""What the benchmarks share: their data, their timing and their table."""

import json
import os
import subprocess
import sys
import sysconfig
import time
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from sklearn.linear_model import Lasso

from distsparse import OnlineLasso

ALPHA = 0.05
SIZES = (100, 500, 2000)
DISTSPARSE = [sys.executable, "-m", "distsparse"]
MPIEXEC = Path(sysconfig.get_path("scripts")) / "mpiexec"
ONE_THREAD = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Line:
    HEADING = "| work | distsparse | peer | ratio | target | |\n| --- | --- | --- | --- | --- | --- |"

    work: str
    ours: str
    peer: str
    ratio: str
    target: str
    met: bool

    @classmethod
    def faster(cls, work, ours, name, theirs, target, accurate=True):
        ratio = theirs / ours
        return cls(
            work,
            timed(ours),
            f"{name} {timed(theirs)}",
            f"{ratio:.1f}x faster",
            f"{target}x",
            accurate and ratio >= target,
        )

    @classmethod
    def within(cls, work, ours, name, theirs, target):
        ratio = ours / theirs
        return cls(work, timed(ours), f"{name} {timed(theirs)}", f"{ratio:.2f}x", f"at most {target}x", ratio <= target)

    def __str__(self):
        return row(self.work, self.ours, self.peer, self.ratio, self.target, "met" if self.met else "**missed**")


def row(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def heading(*cells):
    print(row(*cells), row(*["---"] * len(cells)), sep="\n")


def timed(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def fastest(runs, repeats=7):
    """Each run returns its seconds. Turns alternate, so that all see the same machine."""
    return np.min([[run() for run in runs] for _ in range(repeats)], axis=0)


def warm(run, seconds=0.15):
    """The best of as many runs in a row as fit, so that a short one is not judged on cold caches."""

    def best():
        deadline, times = time.perf_counter() + seconds, [run()]
        while time.perf_counter() < deadline:
            times.append(run())
        return min(times)

    return best


def seconds_of(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def gaussian(rows, size, seed=0, complex_=False):
    """Rows, targets and the truth, of which 10% is nonzero."""
    random = np.random.default_rng(seed)
    truth = np.zeros(size)
    truth[random.choice(size, max(size // 10, 1), replace=False)] = random.normal(size=max(size // 10, 1))
    X = random.normal(size=(rows, size))
    X = (X + 1j * random.normal(size=X.shape)) / np.sqrt(2) if complex_ else X
    return X, X @ truth + np.sqrt(0.2) * random.normal(size=rows), truth


def lasso(X, y, alpha=ALPHA, fit_intercept=False):
    return Lasso(alpha, fit_intercept=fit_intercept, precompute=True, tol=1e-13, max_iter=10**5).fit(X, y).coef_


class Stream:
    """The first 4K rows are history, and the rest are timed."""

    def __init__(self, size, complex_=False):
        self.history, self.instants = 4 * size, max(1000, 400_000 // size)
        self.X, self.y, _ = gaussian(self.history + self.instants, size, complex_=complex_)

    @cached_property
    def start(self):
        return lasso(self.X[: self.history], self.y[: self.history])

    def excess(self, coef):
        """How far a final estimate's objective is above the optimum, relative to it."""
        return self._objective(coef) / self._best - 1

    @cached_property
    def _best(self):
        return self._objective(lasso(self.X, self.y))

    def _objective(self, coef):
        return np.mean((self.y - self.X @ coef) ** 2) / 2 + ALPHA * np.abs(coef).sum()


stream_of = cache(Stream)


class Tracker:
    """Calling it runs the timed instants, and gives the seconds a sweep."""

    def __init__(self, stream, **parameters):
        self._stream = stream
        self._warm = OnlineLasso(**parameters or {"alpha": ALPHA, "fit_intercept": False, "max_sweeps": 1})
        self._warm.track(stream.X[: stream.history], stream.y[: stream.history], stream.history // 400)

    def __call__(self):
        stream, model = self._stream, deepcopy(self._warm)
        seconds = seconds_of(model.track, stream.X[stream.history :], stream.y[stream.history :])
        self.coef = model.coef_
        return seconds / (model.n_sweeps_ - self._warm.n_sweeps_)


def run_quietly(folder, *arguments):
    """A whole run. Returns its estimate."""
    command = [*DISTSPARSE, "run", *map(str, arguments), "--quiet", "--overwrite"]
    subprocess.run(command, cwd=folder, check=True, timeout=1800)
    return json.loads((Path(folder) / "results" / "estimate.json").read_text())
