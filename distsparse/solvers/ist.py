"""Fosson's O-IST. One sweep is  x = S_μτ(x − τq),  with τ = 1/λmax(G) unless it is given."""

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Values
from distsparse.core.moments import RunningMoments
from distsparse.core.penalty import prox
from distsparse.core.problem import Problem
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import scaled
from distsparse.solvers.central import Quadratic


class IterativeThresholding:
    def __init__(self, n_features: int, dtype: DTypeLike) -> None:
        self.state = np.zeros(0, dtype)
        self._steps = np.zeros(n_features)

    def prepare(self, moments: RunningMoments, problem: Problem, step: float | None, exact: bool) -> None:
        standardize = bool(problem.state["standardize"][0])
        if step is None:
            step = 1 / Quadratic.of(moments, problem, standardize).largest_eigenvalue()
        variance = problem.variance[:-1]
        self._steps[:] = 0
        np.divide(step, variance if standardize else 1.0, out=self._steps, where=variance > 0)

    def respond(self, problem: Problem, response: Values) -> None:
        arguments = (problem, self._steps, response)
        compiled(thresholded_step, arguments, response.dtype)(*arguments)


def thresholded_step(problem: Problem, steps: Reals, response: Values) -> None:
    for k in range(len(steps)):
        downhill = problem.coef[k] - scaled(problem.gradient[k], steps[k])
        response[k] = prox(problem, k, downhill, steps[k])
