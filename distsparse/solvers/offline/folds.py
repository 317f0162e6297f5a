"""Cross-validation from each fold's moments. A training set is the sum of the other folds' moments."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Reals, Values
from distsparse.settings import Settings
from distsparse.solvers.offline.moments import Moments, about_zero
from distsparse.solvers.offline.path import Lassos


class Split(NamedTuple):
    """One fold that is held out, and the lassos of all the other folds' rows."""

    number: int
    held_out: Moments
    training: Moments
    lassos: Lassos

    def errors(self, coef: Values, target: int) -> Reals:
        """Return the held-out mean squared error of each row of ``coef``, with its intercept from the training rows."""
        held_out, n_features = self.held_out, coef.shape[1]
        used = np.flatnonzero(coef.any(axis=0))
        columns = np.append(used, n_features + target)
        vectors = np.column_stack([coef[:, used], -np.ones(len(coef))])
        products = vectors @ held_out._scatter[np.ix_(columns, columns)].T
        spread = np.maximum((vectors.conj() * products).real.sum(axis=1), 0) / held_out.weight
        # The mean residual follows from the distance between the two means, which keeps its digits under an offset.
        apart = (held_out._shift - self.training._shift) + (held_out._offset - self.training._offset)
        return np.asarray(spread + np.abs(vectors @ apart[columns]) ** 2)


def splits(folds: Sequence[Moments], settings: Settings) -> Iterator[Split]:
    """Hold out each fold that has weight in turn. At least two must have some."""
    numbers = [number for number, fold in enumerate(folds) if fold.weight]
    parts = [folds[number] if settings.fit_intercept else about_zero(folds[number]) for number in numbers]
    for number, part, training in zip(numbers, parts, _sums_without_each(parts, []), strict=True):
        yield Split(number, part, training, Lassos(training, settings))


def _sums_without_each(parts: list[Moments], outside: list[Moments]) -> Iterator[Moments]:
    """Yield for each part the sum of the other parts and of what is ``outside``.

    Subtracting a part from the total would cancel digits. Halving takes only F log F additions for F parts.
    """
    if len(parts) == 1:
        yield outside[0]
        return
    first, second = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    yield from _sums_without_each(first, [total(second + outside)])
    yield from _sums_without_each(second, [total(first + outside)])


def total(parts: Sequence[Moments]) -> Moments:
    """Return the sum of at least one part."""
    return sum(parts[1:], parts[0])
