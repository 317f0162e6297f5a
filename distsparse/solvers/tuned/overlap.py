"""How many rows share one error.

Forecasts that are made a few instants apart miss the same events, so their errors come in runs. Rows whose errors
overlap tell less than as many independent ones, and the lasso's penalty has to allow for that. The overlap is measured
and not assumed, since a target may also come late while its errors are independent.
"""

from typing import Any

from distsparse.jit.kernels import Scalars, inner, local_kernel, new_scalars, short_local_kernel

STORED = ("total", "squares", "ratios", "weight")


def new_overlap() -> Scalars:
    return new_scalars(
        total=complex,  # an exponential sum of the residuals, over about one horizon
        squares=float,  # what the square of that sum would be on average if the residuals were independent
        ratios=float,  # an exponential sum of the first's square divided by the second
        weight=float,  # the weight that those ratios have gathered
    )


@short_local_kernel
def add_residual(overlap: Scalars, residual: Any) -> None:
    state = overlap[0]
    state.total = state.total + residual
    state.squares = state.squares + inner(residual, residual)


@local_kernel
def close_instant(overlap: Scalars, horizon: int, factor: float) -> None:
    """Add the instant's ratio to those before it, which keep ``factor`` of their weight."""
    state = overlap[0]
    if state.squares < 1e-200:  # there are no residuals yet, or the target is stuck
        state.total, state.squares = 0j, 0.0
        return
    state.ratios = factor * state.ratios + inner(state.total, state.total) / state.squares
    state.weight = factor * state.weight + 1
    kept = 1 - 1 / horizon
    state.total, state.squares = kept * state.total, kept * kept * state.squares


@short_local_kernel
def rows_per_error(overlap: Scalars) -> float:
    """Return the factor by which the residuals' correlation raises the variance of their sum. It is at least 1."""
    state = overlap[0]
    return float(max(state.ratios / state.weight, 1.0)) if state.weight else 1.0
