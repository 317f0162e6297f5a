"""`track` beside ondil's and scikit-learn's kernels, each warm and with a BLAS rank-one update."""

import time
import warnings

import numpy as np
from ondil.coordinate_descent import online_coordinate_descent
from scipy.linalg.blas import dger
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model._cd_fast import enet_coordinate_descent_gram

from benchmarks.common import ALPHA, SIZES, Line, Tracker, fastest, stream_of, warm

ACCURACY = 1e-6
TIMES_FASTER = {100: 12, 500: 11, 2000: 20}


class Peer:
    def __init__(self, name, stream, solve):
        self.name, self._stream, self._solve = name, stream, solve

    def __call__(self):
        stream, count = self._stream, self._stream.history
        X, y = stream.X[:count], stream.y[:count]
        gram, moment, coef = np.asfortranarray(X.T @ X), X.T @ y, stream.start.copy()
        by_rows, solve, started = gram.T, self._solve, time.perf_counter()
        for row, target in zip(stream.X[count:], stream.y[count:], strict=True):
            dger(1.0, row, row, a=gram, overwrite_a=True)
            moment += target * row
            count += 1
            coef = solve(by_rows, moment, coef, count)
        self.coef = coef
        return (time.perf_counter() - started) / stream.instants


def ondil(stream, passes):
    ones, penalised = np.ones(stream.X.shape[1]), np.ones(stream.X.shape[1], bool)

    def solve(gram, moment, coef, rows):
        return online_coordinate_descent(
            gram, moment, coef, ALPHA * rows, ones, penalised, 1.0, None, None, "cyclic", 0.0, passes - 1
        )[0]

    return Peer("ondil", stream, solve)


def scikit_learn(stream, passes, tol, screening):
    """The Cython kernel itself, without the checks of `Lasso.fit`. It reads y only for its norm."""
    random, norms = np.random.RandomState(0), np.sqrt(np.cumsum(stream.y**2))

    def solve(gram, moment, coef, rows):
        return enet_coordinate_descent_gram(
            coef, ALPHA * rows, 0.0, gram, moment, norms[rows - 1 : rows], passes, tol, random, False, False, screening
        )[0]

    return Peer("scikit-learn", stream, solve)


def best_peer(stream):
    """Of a grid of settings, the fastest that is accurate enough."""
    peers = [ondil(stream, passes) for passes in (1, 2)] + [
        scikit_learn(stream, passes, 0.0, False) for passes in (1, 2)
    ]
    peers += [scikit_learn(stream, 100, tol, screening) for tol in (1e-3, 1e-4) for screening in (False, True)]
    peers[0]()  # compiles
    trials = [(peer(), stream.excess(peer.coef) > ACCURACY, peer) for peer in peers]
    return min(trials, key=lambda trial: (trial[1], trial[0]))[2]


def lines():
    warnings.simplefilter("ignore", ConvergenceWarning)
    for size in SIZES:
        stream = stream_of(size)
        tracker, peer = Tracker(stream), best_peer(stream)
        ours, theirs = fastest([warm(tracker), warm(peer)], repeats=7 if size < 2000 else 2)
        excess = stream.excess(tracker.coef)
        work = f"`track`, K = {size:,} (excess {excess:.0e})"
        yield Line.faster(work, ours, peer.name, theirs, TIMES_FASTER[size], excess <= ACCURACY)
