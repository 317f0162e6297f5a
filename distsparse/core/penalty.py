"""The penalty Σ μ_k |x_k|: its weights, value, proximal map, subgradient and dual norm.

μ_k = noise · weights_k, where noise is 1 for a numeric alpha and the residual's size σ for "auto" and "spice".
``positive`` adds the constraint x ≥ 0. Solvers and the certificate use the penalty only through this file.
"""

import math
from typing import Any

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.core.problem import Problem, active_columns
from distsparse.jit.kernels import inner, kernel, modulus, scaled, with_modulus
from distsparse.settings import Settings

# σ never falls below this share of √κ. Without a floor, noiseless or underdetermined data stall at a
# wrong point whose lasso gap looks closed.
NOISE_FLOOR = 1e-3
_UNPENALISED_FROM = 3.7  # Yang's a: the adaptive weight falls from 1 at z = μ to 0 at z = aμ


# The weights.


def configure(problem: Problem, settings: Settings) -> None:
    state = problem.state
    if settings.alpha == "auto":
        state["alpha"] = max(1.0, math.sqrt(2 * math.log(len(problem.coef) - 1)))
    else:
        state["alpha"] = 1.0 if settings.alpha == "spice" else settings.alpha
    for name in ("decay", "l2", "self_tuned", "adaptive", "standardize", "positive"):
        state[name] = getattr(settings, name)
    state["has_factors"], problem.factors[:-1] = settings.penalty_factor is not None, settings.penalty_factor or 1
    problem.ridge[:] = 0
    state["uniform_weight"] = -1  # no weight is negative, so the next instant writes them all


@kernel
def level_at(problem: Problem, instant: int) -> float:
    """alpha / t^decay. Processors round pow and log differently, so one sensor computes this and sends it to all."""
    state = problem.state[0]
    return float(state.alpha / float(instant) ** state.decay if state.decay else state.alpha)


@kernel
def apply_penalty(problem: Problem, level: float) -> None:
    """After phase 1: set the weights from the new variances, and add the ridge term to the new gradient."""
    state = problem.state[0]
    variance, weights = problem.variance, problem.weights
    if state.self_tuned:
        level /= math.sqrt(state.effective_rows)
    if state.self_tuned or state.standardize:
        for k in range(len(weights)):
            weights[k] = level * math.sqrt(variance[k])
    elif state.adaptive or state.has_factors or level != state.uniform_weight:
        for k in range(len(weights)):
            weights[k] = level
        state.uniform_weight = level
    state.some_unpenalised = level == 0
    if state.has_factors:
        for k in range(len(weights) - 1):
            weights[k] *= problem.factors[k]
            state.some_unpenalised |= weights[k] == 0 and variance[k] > 0
    if state.adaptive and level > 0:
        for k in range(len(weights) - 1):
            reduced = (_UNPENALISED_FROM * weights[k] - problem.evidence[k]) / (_UNPENALISED_FROM - 1)
            weights[k] = min(max(reduced, 0.0), weights[k])
            state.some_unpenalised |= weights[k] == 0 and variance[k] > 0
    if state.l2:
        for k in range(len(weights) - 1):
            problem.ridge[k] = state.l2 * variance[k] if state.standardize else state.l2
            problem.gradient[k] += scaled(problem.coef[k], problem.ridge[k])
    update_value(problem)


# The value.


@kernel
def update_value(problem: Problem) -> None:
    """Recompute the penalty's value, s² and σ, after the coefficients or the gradient have changed."""
    state = problem.state[0]
    coef_dot_gradient = penalty_value = 0.0
    for k in active_columns(problem):
        coef_dot_gradient += inner(problem.coef[k], problem.gradient[k])
        penalty_value += problem.weights[k] * modulus(problem.coef[k])
    state.coef_dot_gradient, state.penalty_value = coef_dot_gradient, penalty_value
    state.mean_square = max(coef_dot_gradient - problem.gradient[-1].real, 0.0)
    state.noise = max(math.sqrt(state.mean_square), noise_floor(problem)) if state.self_tuned else 1.0


def values_at(problem: Problem, coef: Values) -> Reals:
    """Σ weights_k |x_k| for other coefficients than the problem's own, one vector in each row."""
    return np.asarray(np.abs(coef) @ problem.weights[:-1])


@kernel
def value_change(weight: float, old: Any, new: Any) -> float:
    """weight · (|new| − |old|) for old ≠ new, in a form that keeps its digits when they are close."""
    return float(weight * (inner(new + old, new - old) / (modulus(new) + modulus(old))))


@kernel
def noise_floor(problem: Problem) -> float:
    return NOISE_FLOOR * math.sqrt(problem.variance[-1])


# The proximal map.


@kernel
def prox(value: Any, threshold: float, positive: bool) -> Any:
    """Soft thresholding, S: reduce the modulus by the threshold and keep the phase. ``positive`` also clips at zero."""
    size = modulus(value)
    # | and & evaluate both sides, which leaves the callers' loops without a branch.
    return 0.0 if (size <= threshold) | (positive & (value.real < 0)) else with_modulus(value, size - threshold)


@kernel
def prox_sign(value: float, threshold: float, positive: bool) -> float:
    """The sign of ``prox`` for a real value: 1, 0 or −1."""
    return (1.0 if value > threshold else 0.0) - (1.0 if (value < -threshold) & (not positive) else 0.0)


# Optimality.


@kernel
def least_subgradient(problem: Problem, k: int) -> Any:
    """Entry k of the objective's shortest subgradient, up to its sign. It is zero at the optimum."""
    weight = problem.state[0].noise * problem.weights[k]
    if problem.coef[k] == 0:
        return prox(-problem.gradient[k], weight, problem.state[0].positive)
    return problem.gradient[k] + scaled(problem.coef[k], weight / modulus(problem.coef[k]))


@kernel
def dual_norm(problem: Problem) -> float:
    """max_k |q_k| / weights_k over the columns that vary, or ``noise`` if that is larger. All weights are above 0."""
    state = problem.state[0]
    positive, norm = state.positive, state.noise
    for k in active_columns(problem):
        norm = _raised_by_column(norm, problem, k, positive)
    # The zero columns are many, and seldom matter, so two cheaper tests come before the search among them.
    if not state.kkt_holds and any_zero_exceeds(problem, norm):
        for k in range(len(problem.coef) - 1):
            norm = _raised_by_column(norm, problem, np.uint64(k), positive)
    return float(norm)


@kernel
def any_zero_exceeds(problem: Problem, factor: float) -> bool:
    """Whether |q_k| > factor · weights_k for some x_k = 0. It counts them, since a search would not vectorise."""
    count = 0
    for k in range(len(problem.coef) - 1):
        limit = factor * problem.weights[k]
        count += (problem.coef[k] == 0) & (inner(problem.gradient[k], problem.gradient[k]) > limit * limit)
    return count > 0


@kernel
def _raised_by_column(norm: float, problem: Problem, k: np.uint64, positive: bool) -> float:
    # Under x ≥ 0 only a gradient that asks for a larger coefficient is limited.
    slope = -problem.gradient[k].real if positive else modulus(problem.gradient[k])
    return float(slope / problem.weights[k]) if slope > norm * problem.weights[k] and problem.variance[k] > 0 else norm
