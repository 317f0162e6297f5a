"""The stream of Yang and colleagues: Gaussian rows, a tenth of the coefficients nonzero, noise of variance 0.2."""

import math

import numpy as np

from distsparse.base.arrays import Reals

GAIN = 10.0  # the paper's penalty at instant t is μ = GAIN / t
_NOISE = math.sqrt(0.2)


def simulate(
    random: np.random.Generator, columns: int, rows: int, persistence: float = 1.0
) -> tuple[Reals, Reals, Reals]:
    """Return features, targets, and the true coefficients at each row.

    A random tenth of the coefficients are AR(1) processes of variance 1 with the factor ``persistence``, so 1 keeps
    them constant. The others are zero.
    """
    features = random.normal(size=(rows, columns))
    truth = np.zeros((rows, columns))
    nonzero = truth[:, : max(columns // 10, 1)]
    nonzero[:] = random.normal(size=nonzero.shape)
    for row in range(1, rows):
        nonzero[row] = persistence * nonzero[row - 1] + math.sqrt(1 - persistence**2) * nonzero[row]
    truth = truth[:, random.permutation(columns)]
    return features, (features * truth).sum(axis=1) + _NOISE * random.normal(size=rows), truth
