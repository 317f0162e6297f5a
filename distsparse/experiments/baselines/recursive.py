"""Rivals of the online solvers. Each takes one row in each instant, and returns its estimate after every row.

``gain`` is the weight of ‖x‖₁ beside half the weighted sum of squares, so it is Yang's t·μ.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve
from scipy.linalg.blas import dger

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.experiments.baselines.decoders import shrink
from distsparse.solvers.newton import LONGEST_STEP, converge, new_newton

_POWER_STEPS = 3


def exact_lasso(features: Reals, targets: Reals, gain: float, forgetting: float = 1.0) -> Reals:
    """Return the optimum at every instant, found by Newton's method from the optimum of the instant before."""
    x = np.zeros(features.shape[1])
    estimates = np.empty(features.shape)
    for t, gram, rhs in _sums(features, targets, forgetting):
        estimates[t] = x = exact_optimum(gram, rhs, gain, x)
    return estimates


def exact_optimum(gram: Reals, rhs: Reals, gain: float, start: Reals) -> Reals:
    """Return the minimiser of ½xᵀGx − bᵀx + gain·‖x‖₁."""
    newton = new_newton(gram, LONGEST_STEP / gram.trace(), widest=len(start))
    envelope = newton.envelope
    envelope.rhs[:], envelope.weights[:], envelope.point[:], envelope.product[:] = rhs, gain, start, gram @ start
    converge(newton, 1e-9 * gain, most_iterations=1000)
    return newton.estimate


def one_coordinate(features: Reals, targets: Reals, gain: float, forgetting: float = 1.0) -> Reals:
    """Run the online sequential algorithm of Angelosante and colleagues: instant t minimises over entry t mod K."""
    x = np.zeros(features.shape[1])
    estimates = np.empty(features.shape)
    for t, gram, rhs in _sums(features, targets, forgetting):
        k = t % len(x)
        x[k] = shrink(rhs[k] - gram[k] @ x + gram[k, k] * x[k], gain) / gram[k, k]
        estimates[t] = x
    return estimates


def exact_line_search(features: Reals, targets: Reals, gain: float) -> Reals:
    """Run the parallel algorithm with the step that minimises the objective itself, and not its upper bound."""
    x = np.zeros(features.shape[1])
    estimates = np.empty(features.shape)
    for t, gram, rhs in _sums(features, targets):
        diagonal, gradient = gram.diagonal(), gram @ x - rhs
        direction = shrink(diagonal * x - gradient, gain) / diagonal - x
        gram_direction = gram @ direction
        length = best_length(x, direction, float(gradient @ direction), float(direction @ gram_direction), gain)
        x = x + length * direction
        # Reset an estimate that is worse than zero.
        if x @ (gradient + length * gram_direction - rhs) / 2 + gain * np.abs(x).sum() > 0:
            x = np.zeros_like(x)
        estimates[t] = x
    return estimates


def best_length(x: Reals, direction: Reals, slope: float, curvature: float, gain: float) -> float:
    """Return the γ from 0 to 1 that minimises slope·γ + curvature·γ²/2 + gain·‖x + γ·direction‖₁."""
    if curvature <= 0:
        return 0.0
    crossing = np.flatnonzero(x * direction < 0)
    kinks = -x[crossing] / direction[crossing]
    order = kinks.argsort()
    # The norm's slope only grows from one piece between the kinks to the next, so the pieces' own minimisers only fall.
    slopes = np.abs(direction).sum() - 2 * np.append(np.abs(direction[crossing[order]])[::-1].cumsum()[::-1], 0)
    minimisers = -(slope + gain * slopes) / curvature
    return float(np.minimum(minimisers, np.append(kinks[order], np.inf)).max().clip(0, 1))


def sparls(features: Reals, targets: Reals, gain: float, optimal: bool) -> Reals:
    """Run SPARLS: one EM step an instant, which is thresholding with the step 1/λmax(G), or the cheaper 1/tr(G).

    λmax is tracked by power iteration. That underestimates it, which lengthens the step and so favours this rival.
    """
    x = np.zeros(features.shape[1])
    estimates = np.empty(features.shape)
    eigenvector = features[0]
    for t, gram, rhs in _sums(features, targets):
        if optimal:
            for _ in range(_POWER_STEPS):
                eigenvector = gram @ (eigenvector / np.linalg.norm(eigenvector))
            step = 1 / float(np.linalg.norm(eigenvector))
        else:
            step = 1 / float(gram.trace())
        estimates[t] = x = shrink(x - step * (gram @ x - rhs), step * gain)
    return estimates


def truncated_gradient(features: Reals, targets: Reals, rate: float, gravity: float) -> Reals:
    """Run Langford, Li and Zhang's method: a gradient step on the newest row alone, then soft thresholding."""
    x = np.zeros(features.shape[1])
    estimates = np.empty(features.shape)
    for t, (row, target) in enumerate(zip(features, targets, strict=True)):
        estimates[t] = x = shrink(x + rate * (target - row @ x) * row, rate * gravity)
    return estimates


def least_squares(features: Values, targets: Values, ridge: float, counts: Indices) -> Values:
    """Return what RLS holds after each of these rising numbers of rows: the minimiser of ‖y − Xx‖² + ridge·‖x‖²."""
    gram = ridge * np.eye(features.shape[1], dtype=features.dtype)
    rhs = np.zeros_like(features[0])
    estimates = []
    for start, end in zip([0, *counts], counts, strict=False):
        adjoint = features[start:end].conj().T
        gram += adjoint @ features[start:end]
        rhs += adjoint @ targets[start:end]
        estimates.append(solve(gram, rhs, assume_a="pos", check_finite=False))
    return np.array(estimates)


def _sums(features: Reals, targets: Reals, forgetting: float = 1.0) -> Iterator[tuple[int, Reals, Reals]]:
    """Yield each row's index, and the weighted sums XᵀX and Xᵀy up to it. The matrix is updated in place."""
    gram, rhs = np.zeros((features.shape[1],) * 2), np.zeros(features.shape[1])
    for t, (row, target) in enumerate(zip(features, targets, strict=True)):
        if forgetting < 1:
            gram *= forgetting
        dger(1.0, row, row, a=gram.T, overwrite_a=True)
        rhs = forgetting * rhs + target * row
        yield t, gram, rhs
