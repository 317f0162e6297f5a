"""Choosing between the whole Gram matrix and a working set, by estimates of their time and memory.

Every estimate comes from counts that are summed over the ranks, so all ranks choose alike. The choice affects only the
time and the memory of a fit, and not its gap.
"""

import math
from typing import Any

import numpy as np

from distsparse.base.errors import InputError
from distsparse.network.collectives import any_of
from distsparse.network.communicator import failing_together
from distsparse.network.protocol import Network
from distsparse.solvers.memory import fits, shortage
from distsparse.solvers.offline.fitting import Recipe
from distsparse.solvers.offline.rows import CheckedRows, is_sparse
from distsparse.solvers.offline.summing import SUMMING_MATRICES, multiplications

FIRST_COLUMNS = 100  # the first working set has at most this many columns that have a penalty

# Times are counted in multiplications within a BLAS product of matrices.
_READING = 25  # for each entry of a pass through dense rows
_READING_SPARSE = 100
_COPYING = 100  # for each entry of a dense working set, or of all rows if the whole Gram matrix is summed
_HANDLING = 2000  # for each entry of a Gram matrix: to add it, scale it and solve with it
_ADDING = 1000  # for each entry of a Gram matrix, to add it to a learner's
_ROUND = 1e8  # for Python's part of a round

_MOST_LEVELS_AT_ONCE = 10
# A fit holds about this many Gram matrices: of a working set, of all columns, or with folds this many beside their own.
_MATRICES, _WHOLE_MATRICES, _MATRICES_BESIDE_FOLDS = 7, 5, 10
_SHARE_OF_WHOLE = 0.7  # working sets are given up before they take this share of the whole Gram matrix's time


def sparse_sum_pays(features: Any, item_size: int) -> bool:
    """Return whether a learner should take sparse rows as their moments, instead of one by one as dense rows."""
    count, width = features.shape
    is_faster = multiplications(features) + _ADDING * width**2 + _ROUND < count * width**2
    return is_faster and fits(SUMMING_MATRICES * width**2 * item_size)


class OverBudgetError(Exception):
    """The working sets have grown so large that the whole Gram matrix is the faster way to go on."""


class Budget:
    """The time that one fit may spend on working sets. It has no limit if the whole Gram matrix does not fit."""

    def __init__(self, rows: CheckedRows, recipe: Recipe, n_folds: int, network: Network) -> None:
        features, self._network = rows.features, network
        self._width, n_targets = features.shape[1], rows.targets.shape[1]
        entries = int(features.size)  # of a sparse matrix, this counts only the stored ones
        reading = entries * (_READING_SPARSE if is_sparse(features) else _READING)
        is_complex = "c" in (features.dtype.kind, rows.targets.dtype.kind)
        totals = np.array([len(rows.weights), entries, reading, multiplications(features), is_complex], float)
        network.sum(totals)
        count, self._entries, self._reading, self._squaring, is_complex = (totals / network.size).tolist()
        self.dtype = np.dtype(complex if is_complex else float)
        # Each level has a residual and a gradient. Together they stay smaller than the rows.
        self.levels_at_once = int(np.clip(self._entries / (4 * (count + self._width)), 1, _MOST_LEVELS_AT_ONCE))

        matrices = n_folds + _MATRICES_BESIDE_FOLDS if n_folds > 1 else _WHOLE_MATRICES
        self.whole_bytes = matrices * (self._width + n_targets) ** 2 * self.dtype.itemsize
        self.whole_fits = not any_of(network, not fits(self.whole_bytes))[0]
        self._left = _SHARE_OF_WHOLE * self._gram_time(self._width, n_folds) if self.whole_fits else math.inf
        levels = 0 if recipe.alphas is None else recipe.alphas if isinstance(recipe.alphas, int) else len(recipe.alphas)
        rounds = n_folds * math.ceil(levels / self.levels_at_once) + 1
        self._least = n_targets * (rounds * self._round_time(FIRST_COLUMNS, 1) + self._reading)

    @property
    def favours_working_set(self) -> bool:
        return bool(self._least < self._left)

    def spend_round(self, columns: int, levels: int) -> None:
        """Count a round on so many columns. Raise on all ranks if there is no time or no memory for it."""
        self._left -= self._round_time(columns, levels)
        if self._left < 0:
            raise OverBudgetError
        with failing_together(self._network):
            copies = 2 * self._entries * columns / self._width  # of the set's columns, as they are and weighted
            if not fits(needed := int(_MATRICES * columns**2 + copies) * self.dtype.itemsize):
                raise InputError(
                    f"this penalty keeps too many of the {self._width:,} columns: the working set's "
                    f"{shortage(columns, needed)}; raise alpha, or give alphas as a list without the smallest"
                )

    def _round_time(self, columns: int, levels: int) -> float:
        return float(_ROUND + self._reading + levels * self._entries + self._gram_time(columns, 1))

    def _gram_time(self, columns: int, matrices: int) -> float:
        share = min(columns / self._width, 1)
        return float(self._squaring * share**2 + _COPYING * self._entries * share + _HANDLING * matrices * columns**2)
