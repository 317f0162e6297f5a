"""The pruned least-squares refit of a lasso's support, on the pooled rows. A network needs one sum for it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices, Values
from distsparse.core.aggregation import without_rounding
from distsparse.core.dense_gram import DenseGram
from distsparse.core.moments import RunningMoments
from distsparse.core.problem import Problem
from distsparse.jit.compiler import compiled
from distsparse.network.collectives import adopt, sum_hermitian
from distsparse.network.protocol import Network
from distsparse.solvers.pruning import Pruning, new_pruning, prune


class Refit(NamedTuple):
    values: Values  # the coefficients, then the intercept
    explained: float  # the share of the target's variance that the refit accounts for


def refit(moments: RunningMoments, problem: Problem, network: Network) -> Refit:
    """Return the refit of a learner's estimate. It reads only what a saved learner holds, and changes nothing."""
    own = moments.state[0]
    width = len(problem.coef)
    is_free = problem.factors[:-1] == 0
    columns = np.append(width - 1, np.flatnonzero((problem.coef[:-1] != 0) | is_free))  # the target comes first
    weight = own["scale"] * own["weight"]
    apart = ((moments.last_row - problem.mean) + moments.offset if own["centred"] else problem.mean)[columns]
    gram = DenseGram.of(moments, own["scale"]).part(columns, np.ones(len(columns)))
    matrix = gram.with_row(apart * np.sqrt(weight)).matrix()
    totals = np.array([weight, own["squared_weight"]])
    network.sum(totals)
    if network.size > 1:
        sum_hermitian(network, matrix)

    values = np.zeros(width, problem.coef.dtype)
    explained = np.zeros(1)
    # Rounding differs from one processor type to the next, so one sensor decides for all.
    if network.rank == 0 and totals[0] > 0:
        varies = without_rounding(matrix.diagonal().real / totals[0], problem.mean[columns]) > 0
        if varies[0]:
            matrix, columns = matrix[np.ix_(varies, varies)], columns[varies]
            positive = bool(problem.state["positive"][0])
            effective_rows = totals[0] ** 2 / totals[1]
            kept = pruned(matrix, problem.factors[columns] == 0, width - 1, effective_rows, positive)
            values[columns[kept]] = coef = least_squares(matrix[np.ix_(kept, kept)], matrix[kept, 0])
            explained[0] = min(np.vdot(matrix[kept, 0], coef).real / matrix[0, 0].real, 1.0)
        values[-1] = problem.mean[-1] - problem.mean[:-1] @ values[:-1]
    if network.size > 1:
        adopt(network, 0, [values, explained])
    return Refit(values, float(explained[0]))


def pruned(
    matrix: Values, is_free: NDArray[np.bool_], n_features: int, effective_rows: float, positive: bool
) -> Indices:
    """Return the places of the columns that pruning keeps, in a Gram matrix whose first column is the target.

    ``n_features`` counts all the columns that the lasso chose from.
    """
    size = len(matrix)
    pruning = new_pruning(size - 1, n_features, matrix.dtype, positive)
    pruning.matrix[:, :size] = matrix
    pruning.columns[:] = range(size)
    pruning.is_kept[:] = is_free
    pruning.state["size"] = size
    pruning.state["effective_rows"] = effective_rows
    compiled(_prune, (pruning,), matrix.dtype)(pruning)
    return np.sort(pruning.columns[1 : pruning.state["size"][0]])


def _prune(pruning: Pruning) -> None:
    prune(pruning)


def least_squares(gram: Values, rhs: Values) -> Values:
    """Solve the normal equations without the ridge that pruning needs. The columns may depend on each other."""
    unit = 1 / np.sqrt(gram.diagonal().real)
    return np.asarray(unit * np.linalg.lstsq(gram * unit * unit[:, None], rhs * unit, rcond=1e-13)[0])
