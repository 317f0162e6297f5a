"""Fosson's O-DR. With z kept from one instant to the next, one sweep is

    x = (I + τG)⁻¹(z + τb)      u = S_μτ(2x − z)      z += 2(u − x)

and the estimate is the sparse u. Unless τ is given, the columns are scaled to unit variance and τ follows
their spectrum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import cholesky, get_lapack_funcs

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.core.moments import RunningMoments, dot
from distsparse.core.penalty import prox
from distsparse.core.problem import Problem
from distsparse.jit.compiler import compiled
from distsparse.jit.kernels import Scalars, local_kernel, new_scalars, scaled
from distsparse.solvers.central import Quadratic

_FULL, _DAMPED = 2.0, 1.6  # z moves by one of these factors times u − x
_SINGULAR = 1e-10  # eigenvalues below this share of the largest count as zero
_BARELY_CONTRACTING = 0.05  # if τ·λmin is below this, the move of z is damped unless it must be as published
_LONGEST_DEFAULT_STEP = 100.0


class Splitting(NamedTuple):
    """What one instant's sweeps need. It holds (I + τG)⁻¹ as diag(diagonal) + sign · CᴴC, with C = root."""

    diagonal: Reals
    root: Values
    rhs: Values  # τb
    columns: Indices
    unit: Reals
    given: Values  # scratch: z + τb
    solved: Values  # scratch: x
    state: Scalars  # sign, step, relaxation


class DouglasRachford:
    _splitting: Splitting | None = None

    def __init__(self, n_features: int, dtype: DTypeLike) -> None:
        self.state = np.zeros(n_features, dtype)  # z, in the data's units

    def prepare(self, moments: RunningMoments, problem: Problem, step: float | None, exact: bool) -> None:
        self._splitting = None  # frees the last instant's matrix before the next is built
        quadratic = Quadratic.of(moments, problem, step is None or bool(problem.state["standardize"][0]))
        spectrum = quadratic.gram.eigenvalues()
        size = len(quadratic.columns)
        ridge = quadratic.ridge.min()
        floor = _SINGULAR * spectrum[-1]
        smallest = (spectrum[0] if len(spectrum) == size else 0.0) + ridge
        as_published = step is not None and not exact and smallest > floor
        if step is None:
            ends = spectrum[spectrum > floor][[0, -1]] + ridge
            step = min(float(1 / np.sqrt(ends.prod())), _LONGEST_DEFAULT_STEP)
        # The full step only reflects z along directions that G does not see, and so would cycle.
        relaxation = _FULL if as_published or step * smallest > _BARELY_CONTRACTING else _DAMPED
        diagonal, sign, root = _resolvent(quadratic, step)
        state = new_scalars(sign=float, step=float, relaxation=float)
        state[0] = sign, step, relaxation
        self._splitting = Splitting(
            diagonal=diagonal,
            root=np.ascontiguousarray(root),
            rhs=step * quadratic.rhs,
            columns=quadratic.columns,
            unit=quadratic.unit,
            state=state,
            given=np.empty(size, self.state.dtype),
            solved=np.empty(size, self.state.dtype),
        )

    def respond(self, problem: Problem, response: Values) -> None:
        assert self._splitting is not None
        arguments = (self._splitting, problem, self.state, response)
        compiled(reflect, arguments, response.dtype)(*arguments)


def _resolvent(quadratic: Quadratic, step: float) -> tuple[Reals, float, Values]:
    """Return the ``diagonal``, ``sign`` and ``root`` by which a Splitting holds (I + τG)⁻¹."""
    gram = quadratic.gram
    diagonal = 1 + step * quadratic.ridge
    if gram.has_few_rows:  # by Woodbury's identity, this factors only a matrix of rows × rows
        rows = gram.rows * np.sqrt(step / diagonal)
        root = _inverse_factor(rows @ rows.conj().T, np.ones(len(rows))) @ rows
        root /= np.sqrt(diagonal)
        return 1 / diagonal, -1.0, root
    matrix = gram.matrix()
    matrix *= step
    return np.zeros(len(matrix)), 1.0, _inverse_factor(matrix, diagonal)


def _inverse_factor(matrix: Values, diagonal: Reals) -> Values:
    """Return L⁻¹, where L Lᴴ = matrix + diag(diagonal). It overwrites ``matrix``."""
    on_diagonal = np.diag_indices_from(matrix)
    # With a huge step, rounding could swallow the added diagonal, and leave a singular matrix.
    matrix[on_diagonal] = (matrix[on_diagonal] + diagonal) * (1 + 1e-14)
    # LAPACK is column-major, so it works in place on the transpose, whose upper factor is Lᵀ.
    upper = cholesky(matrix.T, lower=False, overwrite_a=True, check_finite=False)
    inverse: Values = get_lapack_funcs("trtri", (upper,))(upper, lower=False, overwrite_c=True)[0]
    return inverse.T


def reflect(splitting: Splitting, problem: Problem, z: Values, response: Values) -> None:
    unit = splitting.unit
    for j, k in enumerate(splitting.columns):
        splitting.given[j] = scaled(z[k], 1 / unit[j]) + splitting.rhs[j]
    _solve(splitting)
    for j, k in enumerate(splitting.columns):
        smooth = scaled(splitting.solved[j], unit[j])
        step = splitting.state[0].step * unit[j] * unit[j]
        response[k] = prox(problem, k, scaled(smooth, 2.0) - z[k], step)
        z[k] += scaled(response[k] - smooth, splitting.state[0].relaxation)


@local_kernel
def _solve(splitting: Splitting) -> None:
    given, solved = splitting.given, splitting.solved
    for j in range(len(given)):
        solved[j] = scaled(given[j], splitting.diagonal[j])
    for i in range(len(splitting.root)):
        row = splitting.root[i]
        along = scaled(dot(row, given), splitting.state[0].sign)
        for j in range(len(given)):
            solved[j] += row[j].conjugate() * along
