"""Which rows of a call to ``track`` are one instant: a fixed number of them, or those with the same label."""

import json
import math
import zlib
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Indices
from distsparse.base.errors import InputError
from distsparse.estimator.times import as_array
from distsparse.network.collectives import all_equal, texts_of_all
from distsparse.network.protocol import Network
from distsparse.settings import checked_count


class Instants(NamedTuple):
    """The instants of a call to ``track``, as all ranks have agreed on them."""

    bounds: Indices  # Instant i has this rank's rows from ``bounds[i]`` up to ``bounds[i + 1]``.
    most_rows: int  # No instant has more rows on any rank.


@dataclass(frozen=True)
class Grouping:
    """One rank's ``rows_per_instant`` and ``instants``, checked."""

    rows: int
    rows_per_instant: int
    labels: NDArray[Any] | None

    @classmethod
    def checked(cls, rows: int, rows_per_instant: Any, instants: Any) -> "Grouping":
        count = checked_count("rows_per_instant", rows_per_instant)
        if instants is None:
            return cls(rows, count, None)
        if count != 1:
            raise InputError("rows_per_instant and instants both say which rows are one instant; pass only one of them")
        labels = as_array(instants)
        if labels.shape != (rows,):
            raise InputError(f"instants has the shape {labels.shape}, and must have one label for each of {rows} rows")
        if np.ma.is_masked(instants):
            labels = np.where(np.ma.getmaskarray(instants), None, labels)  # type: ignore[call-overload]
        is_missing = np.fromiter(map(_is_missing, labels), bool) if labels.dtype == object else labels != labels
        for row in np.flatnonzero(is_missing)[:1]:
            raise InputError(f"instants[{row}] is missing; drop such rows first, or give them a label")
        return cls(rows, count, labels)

    def agreed(self, network: Network, most_rows: int) -> Instants:
        """Return the instants. All ranks call this together, and ``most_rows`` is the most that any of them has."""
        if self.labels is None:
            count = math.ceil(most_rows / self.rows_per_instant)
            return Instants(np.minimum(np.arange(count + 1) * self.rows_per_instant, self.rows), self.rows_per_instant)
        starts = np.flatnonzero(np.append(self.rows > 0, self.labels[1:] != self.labels[:-1]))
        bounds = np.append(starts, self.rows)
        if network.size > 1:
            bounds = bounds[_own_instants_before(network, self.labels[starts])]
        largest = np.array([np.diff(bounds).max(initial=1)], float)
        network.maximum(largest)
        return Instants(bounds, int(largest[0]))


def _is_missing(label: Any) -> bool:
    try:
        return bool(label is None or label != label)  # NaN and NaT differ from themselves
    except TypeError:  # pandas' NA is neither equal nor unequal
        return True


def _own_instants_before(network: Network, labels: NDArray[Any]) -> Indices:
    """Merge the ranks' instants by their labels. Return how many of this rank's come before each, and how many in all.

    A rank that lacks a label has no rows in that instant.
    """
    if labels.dtype.kind in "Mm":  # The ranks' times may have different units.
        labels = labels.astype(f"{labels.dtype.kind}8[ns]").astype(np.int64)
    text = json.dumps(labels.tolist(), default=str)
    if all_equal(network, zlib.crc32(text.encode())):
        return np.arange(len(labels) + 1)
    everyone = [json.loads(other) for other in texts_of_all(network, text)]
    try:
        merged = sorted({label for own in everyone for label in own})
        are_in_order = all(first < second for own in everyone for first, second in pairwise(own))
    except TypeError:
        are_in_order = False
    if not are_in_order:
        raise InputError("the ranks' instants differ, so they must be of one type and in rising order on every rank")
    own = set(everyone[network.rank])
    return np.cumsum([0, *(label in own for label in merged)])
