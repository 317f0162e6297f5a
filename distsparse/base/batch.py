"""The one type in which rows travel from a source to the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.base.arrays import Indices, Reals, Values

NO_WEIGHTS: Reals = np.zeros(0)


class Batch(NamedTuple):
    """Rows grouped into instants: instant i has the rows from ``bounds[i]`` up to ``bounds[i + 1]``.

    The last three may be empty. They are never None, so that one compiled kernel serves batches with and without them.
    """

    features: Values
    targets: Values
    bounds: Indices
    weights: Reals = NO_WEIGHTS  # Each row has a weight; this is empty if all are 1.
    # The stamps are the instants' numbers, and are empty if those follow on one by one. They may leap over empty
    # intervals, which age the rows too. An instant with the same number as the one before adds its rows to that one.
    stamps: Indices = np.zeros(0, np.int64)
    owners: Indices = np.zeros(0, np.int64)  # at a fusion centre, the number of each row's sensor

    @classmethod
    def one_instant(cls, features: Values, targets: Values, weights: Reals = NO_WEIGHTS) -> "Batch":
        return cls(features, targets, np.array([0, len(targets)]), weights)

    @classmethod
    def without_rows(cls, instants: int, n_features: int) -> "Batch":
        return cls(np.empty((0, n_features)), np.empty(0), np.zeros(instants + 1, np.int64))

    @classmethod
    def merged(cls, batches: Sequence["Batch"]) -> "Batch":
        """Join several sensors' rows for the same instants into one batch. Each instant keeps the sensors' order."""
        order = _merging_order(batches)

        def in_order(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
            joined = np.concatenate(parts)
            return joined[order] if len(joined) else joined

        features, targets, bounds, weights, stamps, owners = zip(*batches, strict=True)
        if any(map(len, weights)):
            weights = tuple(batch.row_weights for batch in batches)
        total = np.sum(bounds, axis=0)
        return cls(in_order(features), in_order(targets), total, in_order(weights), stamps[0], in_order(owners))

    @staticmethod
    def unmerged(batches: Sequence["Batch"], values: Values) -> list[Values]:
        """Split ``values``, which has one for each row of the merged batch, into an array for each of the batches."""
        own = np.empty_like(values)
        own[_merging_order(batches)] = values
        return np.split(own, np.cumsum([len(batch.targets) for batch in batches[:-1]], dtype=int))

    @property
    def instants(self) -> int:
        return len(self.bounds) - 1

    @property
    def is_complex(self) -> bool:
        return "c" in (self.features.dtype.kind, self.targets.dtype.kind)

    @property
    def row_weights(self) -> Reals:
        """Return each row's weight, also where ``weights`` is empty."""
        return self.weights if len(self.weights) else np.ones(len(self.targets))

    @property
    def row_owners(self) -> Indices:
        """Return the number of each row's sensor, which is 0 where ``owners`` is empty."""
        return self.owners if len(self.owners) else np.zeros(len(self.targets), np.int64)

    def numbers(self, before: int) -> Indices:
        """Return the number of each instant. Without stamps, they count on from the instant ``before``."""
        return self.stamps if len(self.stamps) else before + 1 + np.arange(self.instants)

    def row_numbers(self, before: int) -> Indices:
        """Return the number of each row's instant, as ``numbers`` counts them."""
        return np.repeat(self.numbers(before), np.diff(self.bounds))

    def between(self, first: int, end: int) -> "Batch":
        """Return the instants from ``first`` up to ``end``, without copying their rows."""
        rows = slice(self.bounds[first], self.bounds[end])
        bounds = self.bounds[first : end + 1] - rows.start
        stamps = self.stamps[first:end]
        owners = self.owners[rows]
        return Batch(self.features[rows], self.targets[rows], bounds, self.weights[rows], stamps, owners)

    def with_rows(self, is_kept: NDArray[np.bool_]) -> "Batch":
        """Return the same instants with only these rows."""
        weights = self.weights[is_kept] if len(self.weights) else self.weights
        owners = self.owners[is_kept] if len(self.owners) else self.owners
        bounds = np.append(0, np.cumsum(is_kept))[self.bounds]
        return Batch(self.features[is_kept], self.targets[is_kept], bounds, weights, self.stamps, owners)

    def for_kernels(self, dtype: DTypeLike) -> "Batch":
        """Return the batch in the exact types and memory layout that compiled code assumes without checking."""
        contiguous = np.ascontiguousarray
        return Batch(
            contiguous(self.features, dtype),
            contiguous(self.targets, dtype),
            contiguous(self.bounds, np.int64),
            contiguous(self.weights, np.float64),
            contiguous(self.stamps, np.int64),
            contiguous(self.owners, np.int64),
        )


def _merging_order(batches: Sequence[Batch]) -> Indices:
    instant_of_row = [np.repeat(np.arange(batch.instants), np.diff(batch.bounds)) for batch in batches]
    return np.argsort(np.concatenate(instant_of_row), kind="stable")
