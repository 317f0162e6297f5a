"""Rivals of the recursive decoder. Each minimises ½‖A_i x − y‖² + λ‖x‖₁ for one window after another.

Window i holds n samples, and its matrix A_i is A with the columns rotated by i. Like the decoder, the rivals keep
sample j at index j mod n. In that order the matrix is always A, so whatever depends on it alone is computed once.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from distsparse.base.arrays import Reals
from distsparse.core.dense_gram import DenseGram

_MOST_ITERATIONS = 100_000


def shrink(values: Reals, threshold: float) -> Reals:
    """Move each value towards zero by ``threshold``, and stop at zero. This is soft thresholding."""
    return np.asarray(values - values.clip(-threshold, threshold))


class Rival(ABC):
    """A lasso solver that is offered the last window's solution as its starting point."""

    def __init__(self, matrix: Reals, penalty: float, tol: float = 1e-8) -> None:
        self._matrix, self._penalty, self._tol = matrix, penalty, tol
        self._solution = np.zeros(matrix.shape[1])
        self._windows = 0

    def update(self, y: Reals) -> Reals:
        """Return the solution for the next window's measurements, oldest sample first."""
        oldest = self._windows % len(self._solution)
        self._solution[oldest - 1] = 0  # the newest sample takes the index of the one that has left
        self._solution = self._solve(y, self._solution)
        self._windows += 1
        return np.roll(self._solution, -oldest)

    @abstractmethod
    def _solve(self, y: Reals, start: Reals) -> Reals: ...

    def _gradient(self, y: Reals, solution: Reals) -> Reals:
        return (self._matrix @ solution - y) @ self._matrix


class Fista(Rival):
    """FISTA, with the momentum restarted whenever it points uphill, which makes it converge linearly."""

    def __init__(self, matrix: Reals, penalty: float, tol: float = 1e-8) -> None:
        super().__init__(matrix, penalty, tol)
        self._step = 1 / DenseGram.of_rows(matrix).largest_eigenvalue()

    def _solve(self, y: Reals, start: Reals) -> Reals:
        solution = start
        extrapolated = start
        momentum = 1.0
        step = self._step
        for _ in range(_MOST_ITERATIONS):
            previous = solution
            solution = shrink(extrapolated - step * self._gradient(y, extrapolated), step * self._penalty)
            residual, move = extrapolated - solution, solution - previous
            if np.abs(residual).max() <= step * self._tol * self._penalty:
                break
            old_momentum = 1.0 if residual @ move > 0 else momentum
            momentum = (1 + math.sqrt(1 + 4 * old_momentum**2)) / 2
            extrapolated = solution + (old_momentum - 1) / momentum * move
        return solution


class Admm(Rival):
    """Over-relaxed ADMM, with the dual variable kept from window to window as well.

    The default ρ was the fastest of those from 0.2 to 1.5 on the paper's streams.
    """

    _RELAXATION = 1.8

    def __init__(self, matrix: Reals, penalty: float, tol: float = 1e-8, rho: float = 0.7) -> None:
        super().__init__(matrix, penalty, tol)
        # ρ(AᵀA + ρI)⁻¹ = I − CᵀC, by Woodbury's identity. C is kept as ``_root``.
        small = cholesky(rho * np.eye(len(matrix)) + matrix @ matrix.T, lower=True)
        self._root = np.ascontiguousarray(solve_triangular(small, matrix, lower=True))
        self._rho = rho
        self._dual = np.zeros(matrix.shape[1])

    def _solve(self, y: Reals, start: Reals) -> Reals:
        solution = start
        rhs = y @ self._matrix / self._rho
        tolerance = self._tol * self._penalty
        for _ in range(_MOST_ITERATIONS):
            given = rhs + solution - self._dual
            smooth = given - (self._root @ given) @ self._root
            if np.abs(smooth - solution).max() <= tolerance:
                break
            blend = solution + self._RELAXATION * (smooth - solution) + self._dual
            solution = shrink(blend, self._penalty / self._rho)
            self._dual = blend - solution
        return solution


class InteriorPoint(Rival):
    """Truncated Newton on the barrier of −u ≤ x ≤ u, as in l1_ls, until the relative duality gap is ``tol``.

    It starts each window from the centre: the last solution lies on the boundary, where a barrier cannot start.
    """

    def _solve(self, y: Reals, start: Reals) -> Reals:
        penalty = self._penalty
        size = len(start)
        x, bound, change = np.zeros(size), np.ones(size), np.zeros(size)
        barrier_weight = 1 / penalty
        length = 0.0
        dual = 0.0
        for _ in range(400):
            residual = self._matrix @ x - y
            gradient = residual @ self._matrix
            feasible = residual * penalty / max(np.abs(gradient).max(), penalty)
            dual = max(dual, float(-feasible @ (feasible / 2 + y)))
            gap = residual @ residual / 2 + penalty * np.abs(x).sum() - dual
            if gap <= self._tol * dual:
                break
            if length >= 0.5:
                barrier_weight = max(2 * min(2 * size / gap, barrier_weight), barrier_weight)

            # Find Newton's step for x and the bounds u, on the objective plus the log barrier divided by its weight.
            below, above = 1 / (bound + x), 1 / (bound - x)
            x_gradient = gradient + (above - below) / barrier_weight
            bound_gradient = penalty - (above + below) / barrier_weight
            hessian_same = (below**2 + above**2) / barrier_weight  # the barrier's ∂²/∂x², which is also its ∂²/∂u²
            hessian_cross = (below**2 - above**2) / barrier_weight  # its ∂²/∂x∂u
            # The bounds' block of the Hessian is diagonal, so they are eliminated.
            diagonal = 4 * (below * above / barrier_weight) ** 2 / hessian_same
            gradient_norm = math.hypot(np.linalg.norm(x_gradient), np.linalg.norm(bound_gradient))
            accuracy = min(0.1, 1e-3 * gap / min(1.0, gradient_norm))
            rhs = hessian_cross / hessian_same * bound_gradient - x_gradient
            change = self._conjugate_gradients(diagonal, rhs, change, accuracy)
            bound_change = -(bound_gradient + hessian_cross * change) / hessian_same

            # Halve the step until it stays inside the bounds and lowers the objective enough.
            length = 1.0
            image = self._matrix @ change
            slope = x_gradient @ change + bound_gradient @ bound_change
            growth = np.concatenate([(bound_change + change) * below, (bound_change - change) * above])
            while length > 1e-12:
                if length * growth.min() > -1:
                    rise = length * (image @ (residual + length * image / 2) + penalty * bound_change.sum())
                    if rise - np.log1p(length * growth).sum() / barrier_weight <= 0.01 * length * slope:
                        break
                length /= 2
            else:  # no step helps any more
                break
            x, bound = x + length * change, bound + length * bound_change
        return x

    def _conjugate_gradients(self, diagonal: Reals, rhs: Reals, start: Reals, accuracy: float) -> Reals:
        """Return (AᵀA + diag(diagonal))⁻¹ rhs. The preconditioner assumes columns of about length 1."""
        shape = (len(rhs), len(rhs))
        hessian = LinearOperator(shape, lambda v: (self._matrix @ v) @ self._matrix + diagonal * v, dtype=float)
        preconditioner = LinearOperator(shape, lambda v: v / (1 + diagonal), dtype=float)
        return np.asarray(cg(hessian, rhs, start, rtol=accuracy, maxiter=5000, M=preconditioner)[0])
