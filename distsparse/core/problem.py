"""The pooled problem and its estimate, of which every sensor holds a bit-identical copy.

    minimise  s²/2 + Σ μ_k |x_k|,    s² = κ − 2 Re bᴴx + xᴴG x,    the ridge being part of G

Vectors have K + 1 entries, the last for the target (see moments.py).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, UnsignedIndices, Values
from distsparse.jit.kernels import Scalars, aligned_zeros, kernel, new_scalars, view_kernel


class Problem(NamedTuple):
    coef: Values  # x, then −1
    active: UnsignedIndices  # the active set: n_active ascending columns, among them all with x_k ≠ 0
    gradient: Values  # q = G x − b, then bᴴx − κ
    variance: Reals  # d without the ridge, then κ; exactly 0 for a column that does not vary
    ridge: Reals
    weights: Reals  # μ = noise · weights
    factors: Reals  # the user's penalty_factor, which multiplies the weights
    evidence: Reals  # z = d · |G⁺b|: the larger it is, the less the adaptive penalty weights a column
    mean: Values  # the pooled mean of each column, or zero without an intercept
    state: Scalars


def new_problem(width: int, dtype: DTypeLike) -> Problem:
    problem = Problem(
        coef=aligned_zeros(width, dtype),
        active=np.zeros(width, np.uint64),
        gradient=aligned_zeros(width, dtype),
        variance=aligned_zeros(width, float),
        ridge=aligned_zeros(width, float),
        weights=aligned_zeros(width, float),
        factors=aligned_zeros(width, float),
        evidence=aligned_zeros(width, float),
        mean=aligned_zeros(width, dtype),
        state=new_scalars(
            n_active=np.int64,
            rows=np.int64,  # counts the rows that all sensors have ever learned
            weight=float,  # W = Σ w, the summed weight of those rows
            effective_rows=float,  # W² / Σ w²
            mean_square=float,  # s², the mean squared residual
            coef_dot_gradient=float,  # Re xᴴq
            penalty_value=float,  # Σ weights_k |x_k|, which is the penalty divided by noise
            noise=float,  # σ for a self-tuned penalty, otherwise 1
            uniform_weight=float,  # the value last written to all the weights, which saves writing it again
            kkt_holds=np.bool_,  # each zero coefficient meets its optimality condition, |q_k| ≤ μ_k
            some_unpenalised=np.bool_,  # some μ_k is zero
            # The rest are the user's settings.
            alpha=float,  # under a self-tuned penalty, this is the factor of the weights
            decay=float,
            l2=float,
            self_tuned=np.bool_,
            adaptive=np.bool_,
            has_factors=np.bool_,
            standardize=np.bool_,
            positive=np.bool_,
        ),
    )
    problem.coef[-1] = -1
    return problem


@view_kernel
def active_columns(problem: Problem) -> UnsignedIndices:
    return problem.active[: problem.state[0].n_active]


@kernel
def residual(problem: Problem, row: Values) -> Any:
    """Return g·x − y for a row (g, y)."""
    total = -row[-1]
    for k in active_columns(problem):
        total += row[k] * problem.coef[k]
    return total
