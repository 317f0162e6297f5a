"""The joint response: the x̂ that minimises Re qᴴΔ + ½ΔᴴHΔ + Σ μ_k |x_k + Δ_k|, with Δ = x̂ − x.

H is a shared correlation matrix (curvature.py), scaled by the columns' deviations. Every sensor solves this model by
itself, without any sum, and gets the same bits.
"""

import math

from distsparse.base.arrays import UnsignedIndices, Values
from distsparse.core.penalty import prox_in_unit, threshold
from distsparse.core.problem import Problem, active_columns
from distsparse.jit.kernels import inner, kernel, long_kernel, scaled
from distsparse.solvers.curvature import DIAGONAL, Curvature, unit_of
from distsparse.solvers.support_step import take_step

WHOLE_BLOCK = -1  # stands in for the number of a span where a block has none
TRUSTED_SWEEPS = 3  # with a good H, an instant ends within this many sweeps
_MOST_PASSES, _FEWEST_PASSES = 200, 4
# A Newton step can often use the last one's factor, so on average it costs a pass for every so many nonzero columns.
_COLUMNS_A_PASS = 16
# H keeps the deviations from when it was summed, unless one has changed by more than this factor since. Following
# each small change would spoil H for nearly equal columns, whose difference varies far less than they do.
_LEEWAY = 1.25


@kernel
def respond_jointly(
    curvature: Curvature, span: int, problem: Problem, response: Values, reduction: float, sweeps: int
) -> bool:
    """Write x̂ for this span's H into ``response``, and return whether zero columns were considered.

    They are left out if few columns are nonzero and ``kkt_holds``.

    With a good H an instant ends in a few sweeps. If it has taken more, as while rows are fewer than columns,
    H is a poor model and not worth solving well: each further sweep halves the passes.
    """
    halvings = min(max(min(sweeps, curvature.state[0].extra_sweeps) + 1 - TRUSTED_SWEEPS, 0), 16)
    passes = max(_MOST_PASSES >> halvings, _FEWEST_PASSES)
    matrix = curvature.correlation if span == WHOLE_BLOCK else curvature.of_spans[span]
    units = curvature.units if span == WHOLE_BLOCK else curvature.units_of_spans[span]
    columns, factor = curvature.all_columns, curvature.support_step.state[0]
    if factor.span != span:
        factor.span, factor.factorised = span, 0
    takes_all = not (problem.state[0].kkt_holds and _copy_submatrix(curvature, matrix, span, problem))
    if not takes_all:
        matrix, columns = curvature.submatrix, curvature.submatrix_columns[: curvature.state[0].submatrix_size]
        for k in active_columns(problem):
            response[k] = 0
    for i in range(len(columns)):
        then, now = units[columns[i]], unit_of(problem, columns[i])
        curvature.inverse_root[i] = min(max(then, now * (1 / _LEEWAY)), now * _LEEWAY) if then else now
    _descend(curvature, problem, matrix, columns, response, reduction, passes)
    return takes_all


@kernel
def _copy_submatrix(curvature: Curvature, matrix: Values, span: int, problem: Problem) -> bool:
    """Copy the nonzero columns' part of H, unless it is there already. Return whether they are few enough."""
    state, columns = curvature.state[0], curvature.submatrix_columns
    count = 0
    is_same = span == state.submatrix_span
    for k in active_columns(problem):
        if problem.coef[k] != 0:
            if count == len(columns):
                state.submatrix_size = 0
                return False
            is_same &= count < state.submatrix_size and columns[count] == k
            columns[count] = k
            count += 1
    if not is_same:
        for i in range(count):
            row, whole_row = curvature.submatrix[i], matrix[columns[i]]
            for j in range(count):
                row[j] = whole_row[columns[j]]
    state.submatrix_size = count
    state.submatrix_span = span
    return True


@kernel
def _descend(
    curvature: Curvature,
    problem: Problem,
    matrix: Values,
    columns: UnsignedIndices,
    response: Values,
    reduction: float,
    passes: int,
) -> None:
    """Run coordinate descent on these columns' H, until a pass moves only ``reduction`` times as far as the first.

    Whenever the passes have cost about as much as a Newton step on the nonzero columns would, it takes one.
    """
    noise = problem.state[0].noise
    inverse_root = curvature.inverse_root
    slope = curvature.slope
    size = len(columns)
    for i in range(size):
        k = columns[i]
        response[k] = problem.coef[k]
        slope[i] = scaled(problem.gradient[k], inverse_root[i])

    enough = 0.0
    last_step = 0
    for number in range(passes):
        largest = 0.0
        nonzeros = 0
        for i in range(size):
            k = columns[i]
            unit = inverse_root[i]
            limit = threshold(problem, k, noise) * unit
            if unit == 0 or (response[k] == 0 and inner(slope[i], slope[i]) <= limit * limit):
                continue
            rhs = response[k] - scaled(slope[i], unit * (1 / DIAGONAL))
            value = prox_in_unit(problem, k, rhs, 1 / DIAGONAL, unit, noise)
            change = scaled(value - response[k], 1 / unit)
            response[k] = value
            nonzeros += value != 0
            largest = max(largest, inner(change, change))
            row = matrix[i]
            for other in range(size):
                slope[other] += row[other] * change
        if number == 0:
            enough = largest * reduction * reduction
        if largest <= enough:
            break
        is_slow = number + 1 - last_step >= 1 + nonzeros // _COLUMNS_A_PASS
        if is_slow and 1 < nonzeros <= len(curvature.support_step.rows):
            _step_on_support(curvature, problem, matrix, columns, response)
            last_step = number + 1


@long_kernel
def _step_on_support(
    curvature: Curvature, problem: Problem, matrix: Values, columns: UnsignedIndices, response: Values
) -> None:
    """Move the nonzero entries of a real response by a Newton step, and keep the model's gradient current."""
    step, inverse_root, slope = curvature.support_step, curvature.inverse_root, curvature.slope
    count = 0
    for i in range(len(columns)):
        value, unit = response[columns[i]].real, inverse_root[i]
        if value != 0 and unit != 0:
            limit = threshold(problem, columns[i], problem.state[0].noise) * unit
            if step.columns[count] != columns[i]:
                step.columns[count], step.state[0].factorised = columns[i], 0
            step.rows[count] = i
            step.values[count] = value / unit
            step.downhill[count] = -slope[i].real - math.copysign(limit, value)
            count += 1
    take_step(step, matrix, count)
    for place in range(count):
        row_number = step.rows[place]
        k, unit, row = columns[row_number], inverse_root[row_number], matrix[row_number]
        change = step.values[place] - response[k].real / unit
        response[k] = step.values[place] * unit
        for other in range(len(columns)):
            slope[other] += scaled(row[other], change)
