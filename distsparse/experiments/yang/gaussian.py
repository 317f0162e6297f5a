"""The stream of Yang and colleagues: Gaussian rows, a tenth of the coefficients nonzero, noise of variance 0.2."""

import math
from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Reals

GAIN = 10.0  # the paper's penalty at instant t is μ = GAIN / t
_NOISE = math.sqrt(0.2)


@dataclass(frozen=True)
class Size:
    """The size of an experiment that compares streams of several widths."""

    runs: dict[int, int]  # maps a number of columns to its number of runs
    rows: int = 1000

    def __str__(self) -> str:
        runs = " and ".join(f"{count} runs at K = {columns}" for columns, count in self.runs.items())
        return f"{runs}, of {self.rows:,} rows"


QUICK, FULL = Size({100: 30, 500: 8}), Size({100: 100, 500: 100})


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
