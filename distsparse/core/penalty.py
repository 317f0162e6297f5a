"""The penalty Σ μ_k |x_k|: its weights, value, proximal map, subgradient and dual norm.

μ_k = noise · weights_k, where noise is 1 for a numeric alpha and the residual's size σ for "auto" and "spice".
``positive`` adds the constraint x ≥ 0. The certificate, screening, and the solvers that step on a ``Problem`` use
the penalty only through this file, and tell it which column they mean.

Newton's method, O-DISTA, the tuned learner and the sensing decoder are derived for the ℓ1 norm alone. They solve
lassos of their own, in their own units, and call ``soft_threshold`` or its sign directly. The joint response's Newton
step holds for the ℓ1 norm alone too.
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
# If "auto" asks a column for this much correlation with the target, an empty model may be due to too few rows.
HIGH_CORRELATION = 0.3
_UNPENALISED_FROM = 3.7  # Yang's a: the adaptive weight falls from 1 at z = μ to 0 at z = aμ


# The weights.


def selection_threshold(n_features: int) -> float:
    """Return 2 ln K, and at least 1. Among K columns of pure noise, a squared t-statistic seldom exceeds that."""
    return max(1.0, 2 * math.log(n_features))


def level_of(settings: Settings, n_features: int) -> float:
    """Return the number that multiplies every column's weight: alpha, or the factor that its name stands for."""
    if isinstance(settings.alpha, str):
        return math.sqrt(selection_threshold(n_features)) if settings.alpha == "auto" else 1.0
    return settings.alpha


def configure(problem: Problem, settings: Settings) -> None:
    state = problem.state
    state["alpha"] = level_of(settings, len(problem.coef) - 1)
    for name in ("decay", "l2", "self_tuned", "adaptive", "standardize", "positive"):
        state[name] = getattr(settings, name)
    state["has_factors"] = settings.penalty_factor is not None
    problem.factors[:-1] = settings.penalty_factor or 1
    problem.ridge[:] = 0
    state["uniform_weight"] = -1  # no weight is negative, so the next instant writes them all


@kernel
def level_at(problem: Problem, instant: int) -> float:
    """Return alpha / t^decay at instant t.

    Processors round pow differently, so one sensor computes this and sends it to all.
    """
    state = problem.state[0]
    return float(state.alpha / float(instant) ** state.decay if state.decay else state.alpha)


@kernel
def apply_penalty(problem: Problem, level: float) -> None:
    """Set the weights from the newly pooled variances, and add the ridge term to the newly pooled gradient."""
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


@kernel
def threshold(problem: Problem, k: Any, noise: float) -> float:
    """Return μ_k at this noise. A zero coefficient is optimal as long as |q_k| does not exceed it."""
    return float(noise * problem.weights[k])


def thresholds(problem: Problem) -> Reals:
    """Return every column's μ_k at the present noise."""
    return np.asarray(problem.state["noise"][0] * problem.weights[:-1])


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
    """Return Σ weights_k |x_k| for each row x of ``coef``, instead of for the problem's own coefficients."""
    return np.asarray(np.abs(coef) @ problem.weights[:-1])


@kernel
def value_change(problem: Problem, k: Any, old: Any, new: Any) -> float:
    """Return μ_k (|new| − |old|) for old ≠ new, in a form that keeps its digits when they are close."""
    weight = threshold(problem, k, problem.state[0].noise)
    return float(weight * (inner(new + old, new - old) / (modulus(new) + modulus(old))))


@kernel
def noise_floor(problem: Problem) -> float:
    return NOISE_FLOOR * math.sqrt(problem.variance[-1])


# The proximal map. The first three kernels are one map in the forms that solvers need. Each multiplies in its own
# order, so replacing one by another would change the last bits of the results. Inner loops pass the noise, because
# reading it from the problem for each column is slower.


@kernel
def prox(problem: Problem, k: Any, value: Any, step: float) -> Any:
    """Return the x that minimises step · μ_k |x| + |x − value|² / 2."""
    state = problem.state[0]
    return soft_threshold(value, threshold(problem, k, step * state.noise), state.positive)


@kernel
def prox_in_unit(problem: Problem, k: Any, value: Any, step: float, unit: float, noise: float) -> Any:
    """Return ``prox`` at this noise, for a step that is taken on x / unit and so is step · unit² on x itself."""
    return soft_threshold(value, threshold(problem, k, noise) * unit * unit * step, problem.state[0].positive)


@kernel
def prox_of_quadratic(problem: Problem, k: Any, rhs: Any, diagonal: float, noise: float) -> Any:
    """Return the x that minimises μ_k |x| + diagonal · |x|² / 2 − Re(conj(rhs) x), with μ_k taken at this noise."""
    return scaled(soft_threshold(rhs, threshold(problem, k, noise), problem.state[0].positive), 1 / diagonal)


@kernel
def noise_after_prox(problem: Problem, k: Any, mean_square: float, slope: Any, diagonal: float) -> float:
    """Return the residual s at the minimum of s + weights_k |x_k| over x_k, assuming that x_k is not zero there.

    ``mean_square`` and ``slope`` are the present s² and q_k. Zachariah and Stoica's threshold √(v / (n − 1)) is
    weights_k times the result.
    """
    weight = problem.weights[k]
    # Multiplying by a reciprocal is faster here: the processor can divide before the slope is known.
    least_mean_square = max(mean_square - inner(slope, slope) * (1 / diagonal), 0.0)
    room = diagonal - weight * weight
    return math.sqrt(least_mean_square * (diagonal / room)) if room > 0 else math.inf


@kernel
def soft_threshold(value: Any, amount: float, positive: bool) -> Any:
    """Return S(value): reduce the modulus by ``amount`` and keep the phase. ``positive`` also clips at zero."""
    size = modulus(value)
    # | and & evaluate both sides, which leaves the callers' loops without a branch.
    return 0.0 if (size <= amount) | (positive & (value.real < 0)) else with_modulus(value, size - amount)


@kernel
def soft_threshold_sign(value: float, amount: float, positive: bool) -> float:
    """Return the sign of ``soft_threshold`` for a real value: 1, 0 or −1."""
    return (1.0 if value > amount else 0.0) - (1.0 if (value < -amount) & (not positive) else 0.0)


# Optimality.


@kernel
def least_subgradient(problem: Problem, k: int) -> Any:
    """Return entry k of the objective's shortest subgradient, up to its sign. It is zero at the optimum."""
    if problem.coef[k] == 0:
        return prox(problem, k, -problem.gradient[k], 1.0)
    weight = threshold(problem, k, problem.state[0].noise)
    return problem.gradient[k] + scaled(problem.coef[k], weight / modulus(problem.coef[k]))


@kernel
def dual_norm(problem: Problem) -> float:
    """Return max_k |q_k| / weights_k over the columns that vary, or ``noise`` if that is larger.

    All weights must be above 0.
    """
    state = problem.state[0]
    positive = state.positive
    norm = state.noise
    for k in active_columns(problem):
        norm = _raised_by_column(norm, problem, k, positive)
    # The zero columns are many, and seldom matter, so two cheaper tests come before the search among them.
    if not state.kkt_holds and any_zero_exceeds(problem, norm):
        for k in range(len(problem.coef) - 1):
            norm = _raised_by_column(norm, problem, np.uint64(k), positive)
    return float(norm)


@kernel
def any_zero_exceeds(problem: Problem, factor: float) -> bool:
    """Return whether |q_k| > factor · weights_k for some x_k = 0.

    It counts them, since a search would not vectorise.
    """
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
