"""Timing PooledLasso beside the fastest of the peers in lasso_peers.py, by the processor's time on one thread.

adelie needs NumPy 1, and so an environment of its own. ADELIE_PYTHON names that environment's interpreter.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import lasso_peers
from benchmarks.common import ONE_THREAD, Line, timed

# Each peer gets the loosest of these that is accurate enough. skglm's is a size of the gradient, so it goes by alpha.
TOLERANCES = {
    "adelie": np.logspace(-6, -16, 11),
    "scikit-learn": np.logspace(-3, -10, 8),
    "skglm": np.logspace(-1, -8, 8),
}
PATIENCE = 3  # a peer is stopped once it has taken this many times as long as the fastest so far, plus a second


def fit_seconds(model, X, y):
    """Time a whole fit as the peers do. A sparse matrix remembers that it was checked, so each fit gets a new one."""
    times = []
    while sum(times) < lasso_peers.WARM_SECONDS:
        given = type(X)((X.data, X.indices, X.indptr), X.shape) if sparse.issparse(X) else X
        started = time.process_time()
        model.fit(given, y)
        times.append(time.process_time() - started)
    return min(times)


class Peer:
    """A peer's process. ``seconds`` is its best time, or the limit at which it was stopped."""

    def __init__(self, name, folder):
        self.name, self._folder, self.is_accurate = name, folder, False
        python = os.environ["ADELIE_PYTHON"] if name == "adelie" else sys.executable
        command, pipes = (
            [python, lasso_peers.__file__, name, folder],
            {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
        )
        self.process = subprocess.Popen(command, text=True, env={**ONE_THREAD, "OMP_NUM_THREADS": "1"}, **pipes)

    def tune(self, tolerances, limit, is_accurate):
        for self._tol in tolerances:
            self.seconds = self._run(limit)
            if self.seconds >= limit:
                return
            if is_accurate(np.load(self._folder / f"{self.name}.npy")):
                self.is_accurate = True
                return
        raise RuntimeError(f"{self.name} is not accurate enough at any tolerance")

    def run_again(self):
        self.seconds = min(self.seconds, self._run(PATIENCE * self.seconds + 1))

    def _run(self, limit):
        if self.process.poll() is None:
            print(self._tol, limit, file=self.process.stdin, flush=True)
        if answer := self.process.stdout.readline():
            return float(answer)
        if self.process.wait() != -signal.SIGPROF:
            raise RuntimeError(f"{self.name} has failed")
        return limit

    def __str__(self):
        return f"{self.name} {'' if self.is_accurate else 'over '}{timed(self.seconds)}"


def race(work, model, layouts, y, alphas, is_accurate, target, repeats):
    """Yield a line for each of ``layouts``, which holds X in several ways by name. The model has been fitted once.

    ``is_accurate`` judges what a peer returns. The first peer gets ``PATIENCE`` times what would meet the target.
    """
    ours, peers = {name: fit_seconds(model, X, y) for name, X in layouts.items()}, []
    with tempfile.TemporaryDirectory() as path, contextlib.ExitStack() as stack:
        folder, X = Path(path), next(iter(layouts.values()))
        sparse.save_npz(folder / "X", X, compressed=False) if sparse.issparse(X) else np.save(folder / "X", X)
        np.save(folder / "y", y)
        np.save(folder / "alphas", alphas)
        for name, tolerances in TOLERANCES.items():
            if name == "adelie" and "ADELIE_PYTHON" not in os.environ:
                work += " (without adelie: set ADELIE_PYTHON)"
                continue
            limit = (
                PATIENCE * min([peer.seconds for peer in peers if peer.is_accurate] or [target * max(ours.values())])
                + 1
            )
            peers.append(peer := Peer(name, folder))
            stack.enter_context(peer.process)
            peer.tune(tolerances * (alphas[-1] if name == "skglm" else 1), limit, is_accurate)
        for _ in range(repeats):
            ours = {name: min(ours[name], fit_seconds(model, X, y)) for name, X in layouts.items()}
            for peer in peers:
                if peer.is_accurate:
                    peer.run_again()
    peers.sort(key=lambda peer: peer.seconds)
    for name, seconds in ours.items():
        ratio = peers[0].seconds / seconds
        said = f"{'' if peers[0].is_accurate else 'over '}{ratio:.1f}x faster"
        is_met = model.certified_ and ratio >= target
        yield Line(f"{work}, {name}", timed(seconds), "; ".join(map(str, peers)), said, f"{target}x", is_met)
