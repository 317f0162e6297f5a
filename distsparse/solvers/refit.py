"""The pruned least-squares refit of a lasso's support, on the pooled rows. A network needs one sum for it."""

from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Values
from distsparse.core.aggregation import SMALLEST_VARIANCE
from distsparse.core.dense_gram import DenseGram
from distsparse.core.moments import RunningMoments
from distsparse.core.problem import Problem
from distsparse.jit.compiler import compiled
from distsparse.network.collectives import adopt, sum_hermitian
from distsparse.network.protocol import Network
from distsparse.solvers.pruning import Pruning, new_pruning, prune


class Refit(NamedTuple):
    values: Values  # the coefficients, then the intercept
    explained: float  # the share of the target's variance


def refit(moments: RunningMoments, problem: Problem, network: Network) -> Refit:
    """It reads only what a saved learner holds, and changes nothing."""
    own, width, is_free = moments.state[0], len(problem.coef), problem.factors[:-1] == 0
    columns = np.append(width - 1, np.flatnonzero((problem.coef[:-1] != 0) | is_free))  # the target comes first
    weight = own["scale"] * own["weight"]
    apart = ((moments.last_row - problem.mean) + moments.offset if own["centred"] else problem.mean)[columns]
    gram = DenseGram.of(moments, own["scale"]).part(columns, np.ones(len(columns)))
    matrix, totals = gram.with_row(apart * np.sqrt(weight)).matrix(), np.array([weight, own["squared_weight"]])
    network.sum(totals)
    if network.size > 1:
        sum_hermitian(network, matrix)

    values, explained = np.zeros(width, problem.coef.dtype), np.zeros(1)
    # Rounding differs from one processor type to the next, so one sensor decides for all.
    if network.rank == 0 and totals[0] > 0:
        rounding = 16 * np.finfo(float).eps ** 2 * totals[0] * np.abs(problem.mean[columns]) ** 2
        varies = matrix.diagonal().real > rounding + SMALLEST_VARIANCE * totals[0]
        if varies[0]:
            matrix, columns = matrix[np.ix_(varies, varies)], columns[varies]
            kept = _kept(matrix, problem, columns, totals[0] ** 2 / totals[1])
            values[columns[kept]] = coef = _least_squares(matrix[np.ix_(kept, kept)], matrix[kept, 0])
            explained[0] = min(np.vdot(matrix[kept, 0], coef).real / matrix[0, 0].real, 1.0)
        values[-1] = problem.mean[-1] - problem.mean[:-1] @ values[:-1]
    if network.size > 1:
        adopt(network, 0, [values, explained])
    return Refit(values, float(explained[0]))


def _kept(matrix: Values, problem: Problem, columns: Indices, effective_rows: float) -> Indices:
    """Their places in the matrix."""
    size = len(columns)
    pruning = new_pruning(size - 1, len(problem.coef) - 1, matrix.dtype, bool(problem.state["positive"][0]))
    pruning.matrix[:, :size], pruning.columns[:], pruning.is_kept[:] = (
        matrix,
        range(size),
        problem.factors[columns] == 0,
    )
    pruning.state["size"], pruning.state["effective_rows"] = size, effective_rows
    compiled(_prune, (pruning,), matrix.dtype)(pruning)
    return np.sort(pruning.columns[1 : pruning.state["size"][0]])


def _prune(pruning: Pruning) -> None:
    prune(pruning)


def _least_squares(gram: Values, rhs: Values) -> Values:
    """Without the ridge that pruning needs. Unpenalised columns may depend on each other."""
    unit = 1 / np.sqrt(gram.diagonal().real)
    return np.asarray(unit * np.linalg.lstsq(gram * unit * unit[:, None], rhs * unit, rcond=1e-13)[0])
