"""The evidence behind Yang's time-and-norm weighting: z = d · |G⁺b|, from the pooled moments."""

import math

import numpy as np

from distsparse.base.arrays import Values
from distsparse.core.dense_gram import DenseGram
from distsparse.core.moments import RunningMoments
from distsparse.core.problem import Problem
from distsparse.network.collectives import sum_hermitian
from distsparse.network.protocol import Network

_SINGULAR = 1e-12  # eigenvalues below this share of the largest count as zero


def instants_between(n_features: int, network: Network) -> int:
    """Return how many instants lie between two refreshes of the evidence.

    Summing a triangle of G every K/6 instants about doubles the traffic.
    """
    return 1 if network.size == 1 else math.ceil(n_features / 6)


def refresh_evidence(moments: RunningMoments, own_mean: Values, problem: Problem, network: Network) -> None:
    """Compute ``problem.evidence`` anew on all sensors. ``own_mean`` is this sensor's mean less the pooled one."""
    scale, weight = moments.state["scale"][0], moments.state["weight"][0]
    own = DenseGram.of(moments, scale).with_row(own_mean * np.sqrt(scale * weight))
    evidence = np.zeros(len(problem.coef))
    columns = np.flatnonzero(problem.variance[:-1])
    if len(columns):
        gram, rhs = own.part(columns, np.ones(len(columns))).matrix(), own.last_column()[columns]
        if network.size > 1:
            sum_hermitian(network, gram)
            network.sum(rhs.view(float))
        # LAPACK rounds differently from one processor type to the next, so one sensor solves for all.
        if network.rank == 0:
            solution = _least_squares(gram, rhs, standardize=bool(problem.state["standardize"][0]))
            evidence[columns] = problem.variance[columns] * np.abs(solution)
    network.sum(evidence)
    problem.evidence[:] = evidence


def _least_squares(gram: Values, rhs: Values, standardize: bool) -> Values:
    """Return G⁺b, and overwrite ``gram`` on the way.

    Scaling the columns to unit length keeps the digits. But where there are many solutions it changes which is
    the shortest, so there it is undone unless the user asked to standardize.
    """
    from scipy.linalg import cho_solve, eigh, get_lapack_funcs

    unit = 1 / np.sqrt(gram.diagonal().real)
    gram *= unit
    gram *= unit[:, None]
    # LAPACK is column-major, so it works in place on the transpose, which is the conjugate. So is the solution.
    matrix, rhs = gram.T, rhs.conj()
    factor, failed = get_lapack_funcs("potrf", (matrix,))(matrix, lower=False, clean=False, overwrite_a=True)
    if not failed and np.abs(factor.diagonal()).min() ** 2 > 1e3 * _SINGULAR:
        return np.asarray(unit * cho_solve((factor, False), unit * rhs, check_finite=False)).conj()

    np.fill_diagonal(matrix, 1)  # the factor has replaced only the diagonal and the upper triangle
    if not standardize:
        matrix /= unit
        matrix /= unit[:, None]
        unit = np.ones(len(unit))
    values, vectors = eigh(matrix, lower=True, overwrite_a=True, check_finite=False, driver="ev")
    inverse = np.divide(1, values, out=np.zeros(len(values)), where=np.abs(values) > _SINGULAR * values[-1])
    along_vectors = ((unit * rhs).conj() @ vectors).conj()  # Vᴴb, without a conjugated copy of V
    return np.asarray(unit * (vectors @ (inverse * along_vectors))).conj()
