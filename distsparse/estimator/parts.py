"""The folds of ``PooledLasso.fit``: which rows each one has."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from distsparse.base.arrays import Indices
from distsparse.base.errors import InputError
from distsparse.network.protocol import Network
from distsparse.solvers.offline.rows import CheckedRows


def checked_cv(cv: Any, is_alone: bool) -> Any:
    """Return a count of folds, or a splitter."""
    if isinstance(cv, Integral) and int(cv) >= 2:
        return int(cv)
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise InputError(f"cv must be a whole number from 2 up, or a splitter such as KFold, not {cv!r}")
    if not is_alone:
        raise InputError("a splitter cannot see other ranks' rows; give cv a number, or pass the folds to fit_moments")
    return check_cv(cv)


def consecutive_parts(own_rows: int, cv: int, must_split: bool, network: Network) -> list[slice]:
    """Return this rank's rows in each fold. The folds are those of ``KFold`` for all rows in the ranks' order.

    If there are fewer rows than folds, they make one fold, unless they ``must_split``.
    """
    counts = np.zeros(network.size)
    counts[network.rank] = own_rows
    network.sum(counts)
    rows, before = int(counts.sum()), int(counts[: network.rank].sum())
    if rows < cv:
        if must_split:
            raise InputError(f"cv={cv} folds need as many rows, and n_samples={rows}; lower cv, or give alpha a number")
        return [slice(None)]
    numbers = np.arange(cv + 1)
    bounds = np.clip(numbers * (rows // cv) + np.minimum(numbers, rows % cv) - before, 0, own_rows)
    return list(map(slice, bounds[:-1], bounds[1:]))


def parts_of_splitter(splitter: Any, rows: CheckedRows) -> list[Indices]:
    """Return its test sets. A training set is made by adding up the other folds, so the splitter must agree."""
    everything = np.arange(len(rows.weights))
    pairs = [(everything[train], everything[test]) for train, test in splitter.split(rows.features, rows.targets)]
    tests = [test for _, test in pairs]
    if not pairs or not all(np.array_equal(np.sort(np.concatenate(sets)), everything) for sets in (tests, *pairs)):
        raise InputError("cv must hold out each row exactly once and train on all the others, as KFold does")
    return tests
