"""Time `RecursiveDecoder` beside warm FISTA and scikit-learn's warm Gram solver, on one thread.

The stream is the paper's. Every contestant starts a window from its last solution and computes Aᵀy within the
time; what depends on A alone is outside it. Only the decoder's time also covers checks, debiasing and averaging.
`refine` works once in n windows, so it is timed over whole streams, `flush` included.
"""

import time
from functools import partial

import numpy as np
from sklearn.linear_model._cd_fast import enet_coordinate_descent_gram
from threadpoolctl import threadpool_limits

from benchmarks.common import Line, fastest
from distsparse import RecursiveDecoder
from distsparse.experiments.baselines.decoders import Fista, Rival
from distsparse.experiments.sopasakis.windows import Windows

ACCURACY = 1e-8  # of the optimality conditions, as a share of the penalty: the decoder's default
TARGETS = {"FISTA": 10, "scikit-learn": 3}
REFINE_TARGET = 2


class GramDescent(Rival):
    """The Cython kernel itself, without the checks of `Lasso.fit`. Its `tol` is a duality gap."""

    def __init__(self, matrix, penalty, tol, gram, screening):
        super().__init__(matrix, penalty, tol)
        self._gram, self._screening, self._random = gram, screening, np.random.RandomState(0)

    def _solve(self, y, start):
        options = (10_000, self._tol, self._random, False, False, self._screening)
        return enet_coordinate_descent_gram(start, self._penalty, 0.0, self._gram, y @ self._matrix, y, *options)[0]


def violation(solution, gradient, penalty):
    """By how much the optimality conditions are missed, as a share of the penalty."""
    misses = np.where(solution == 0, np.abs(gradient) - penalty, np.abs(gradient + np.copysign(penalty, solution)))
    return float(misses.max() / penalty)


def typical_violation(windows, solutions):
    """The median over the warm windows, which spares the rivals their unlucky ones."""
    by_slot = np.array([np.roll(solution, i) for i, solution in enumerate(solutions)])
    gradients = (by_slot @ windows.matrix.T - windows.measurements[: len(by_slot)]) @ windows.matrix
    return np.median([violation(*pair, windows.penalty) for pair in zip(by_slot[1:], gradients[1:], strict=True)])


def loosest(windows, make, accuracy):
    """A maker of the contestant with the loosest tolerance, by half decades, that is accurate enough."""
    for tol in accuracy * 10 ** np.arange(0.5, -5, -0.5):
        if typical_violation(windows, windows.timed(make(tol).update, count=3)[1]) <= accuracy:
            return lambda tol=tol: make(tol)
    raise RuntimeError(f"no tolerance reaches an accuracy of {accuracy:g}")


def measure(size, repeats=3, accuracy=ACCURACY):
    """Seconds a window by contestant: the best of the repeats. Turns alternate, so that all see the same machine."""
    with threadpool_limits(1):
        windows = Windows.simulate(np.random.default_rng(0), size, count=1 + max(100_000 // size, 20))
        problem, gram = (windows.matrix, windows.penalty), windows.matrix.T @ windows.matrix
        entries = [
            ("distsparse", lambda: RecursiveDecoder(*problem, tol=accuracy)),
            ("FISTA", loosest(windows, lambda tol: Fista(*problem, tol), accuracy)),
            ("scikit-learn", loosest(windows, lambda tol: GramDescent(*problem, tol, gram, False), accuracy)),
            ("scikit-learn", loosest(windows, lambda tol: GramDescent(*problem, tol, gram, True), accuracy)),
        ]
        best = {}
        for name, make in entries * repeats:
            seconds, solutions = windows.timed(make().update)
            if name == "distsparse" and typical_violation(windows, solutions) > accuracy:
                raise RuntimeError(f"the decoder missed an accuracy of {accuracy:g}")
            best[name] = min(best.get(name, np.inf), seconds)
    return best


def whole_stream(windows, refine):
    """Processor seconds a window."""
    decoder = RecursiveDecoder(windows.matrix, windows.penalty, refine=refine)
    started = time.process_time()
    for y in windows.measurements:
        decoder.update(y)
        decoder.pop()
    decoder.flush()
    return (time.process_time() - started) / len(windows.measurements)


def refine_line(size):
    windows = Windows.simulate(np.random.default_rng(0), size, count=max(5 * size, 5000))
    refined, averaged = fastest([partial(whole_stream, windows, refine) for refine in (True, False)], repeats=3)
    return Line.within(f"`refine=True`, n = {size:,}", refined, "`refine=False`", averaged, REFINE_TARGET)


def lines():
    yield from map(refine_line, (100, 300, 1000))
    for size in (1000, 5000):
        seconds = measure(size)
        for name, target in TARGETS.items():
            yield Line.faster(f"`RecursiveDecoder`, n = {size:,}", seconds["distsparse"], name, seconds[name], target)
