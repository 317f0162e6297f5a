"""Yang and colleagues, theorem 5: with a penalty that decays, one sweep an instant converges to the true coefficients.

The theorem is about every stream, and asks only for bounded moments. So the worst run is judged, on rows that are
correlated and not Gaussian, with skewed noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, toeplitz

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.outcome import Claim, Outcome, Progress


@dataclass(frozen=True)
class ConsistencySize:
    runs: int
    rows: int
    columns: int = 20


QUICK, FULL = ConsistencySize(20, 100_000), ConsistencySize(20, 1_000_000)
_CORRELATION = 0.5
_NOISE = math.sqrt(0.2)
_CONSTANT = "μ = 0.1"
_PENALTIES = {"μ = 10/t": (10.0, 1.0), "μ = 1/√t": (1.0, 0.5), _CONSTANT: (0.1, 0.0)}  # alpha and decay
_DECADES = 3  # the figure shows this many decades of rows, up to the stream's end
_FALL = 10.0  # a hundredfold of rows must gain this many dB, which is half of what least squares gains


def run(size: ConsistencySize, random: np.random.Generator, progress: Progress) -> Outcome:
    counts = np.geomspace(size.rows / 10**_DECADES, size.rows, 10 * _DECADES + 1).round().astype(np.int64)
    trials = [_errors(random, size.columns, counts) for _ in progress(range(size.runs), "runs")]
    worst = {name: paths.decibels(np.max([trial[name] for trial in trials], axis=0)) for name in _PENALTIES}
    figure, (axes,) = figures.panels([f"the worst of {size.runs} runs, K = {size.columns}"], 1, (7.5, 3.4))
    figures.curves(axes, counts, worst, "rows", "relative squared error (dB)")
    axes.set_xscale("log")
    figures.legend(figure, axes)

    falls = {name: -np.diff(error[::10]) for name, error in worst.items()}
    measured = {
        name: f"{', '.join(f'{value:.1f}' for value in error[::10])} dB at {counts[0]:,} to {counts[-1]:,} rows"
        for name, error in worst.items()
    }
    claims = [
        Claim(
            f"with {name} every run converges to the truth (we ask that the last hundredfold gains {_FALL:.0f} dB)",
            measured[name],
            falls[name][-2:].sum() >= _FALL,
        )
        for name in _PENALTIES
        if name != _CONSTANT
    ]
    constant = Claim(
        f"with a constant penalty, {_CONSTANT}, the error levels off (we allow 1 dB in the last tenfold)",
        measured[_CONSTANT],
        abs(falls[_CONSTANT][-1]) <= 1,
    ).provided(worst[_CONSTANT][-1] < -10, "it has not come within a tenth of zero's error")
    return Outcome(f"{size.runs} runs of {size.rows:,} rows", [*claims, constant], {"consistency": figure})


def _errors(random: np.random.Generator, columns: int, counts: Indices) -> dict[str, Reals]:
    """Simulate one run, and return the relative squared error with each penalty after each of these numbers of rows."""
    mixing = cholesky(toeplitz(_CORRELATION ** np.arange(columns)))
    features = random.laplace(scale=math.sqrt(0.5), size=(counts[-1], columns)) @ mixing
    # The coefficients have one size, or the worst run would always be the one that drew the smallest.
    truth = random.permutation(np.arange(columns) < max(columns // 10, 1)) * random.choice([-1.0, 1.0], columns)
    targets = features @ truth + _NOISE * (random.exponential(size=counts[-1]) - 1)
    errors = {}
    for name, (alpha, decay) in _PENALTIES.items():
        path = paths.path(features, targets, paths.published(alpha=alpha, decay=decay))
        errors[name] = paths.squared_error(path[counts - 1], truth) / (truth @ truth)
    return errors
