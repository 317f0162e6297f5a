"""Checking that the ranks' parts of one call fit together, so that all ranks go on or all raise."""

import zlib
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from distsparse.base.errors import InputError
from distsparse.estimator.validation import Data
from distsparse.network.collectives import first_error
from distsparse.network.protocol import Network

UNITS_DIFFER = "dates or durations have another unit from one rank to the next; convert them to one"
_AGREEMENT_LENGTH = 13  # the vector that agreed_shape reduces has this many entries


@dataclass(frozen=True)
class Shape:
    """The shape and kind of all ranks' rows in one call."""

    n_features: int
    is_complex: bool
    most_rows: int
    is_sparse: bool  # X is sparse on some rank
    has_weight: bool  # some row has a weight above zero


def refuse_on_all_ranks(network: Network, refusal: Exception) -> NoReturn:
    """Raise ``refusal`` here, and its text on the ranks that are in ``agreed_shape``."""
    if network.size > 1:
        network.maximum(np.ones(_AGREEMENT_LENGTH))
        first_error(network, str(refusal))
    raise refusal


def agreed_shape(network: Network, rows: Data, call: object, known_names: NDArray[np.object_] | None) -> Shape:
    """Combine the ranks' parts of a call, or raise on every rank if they do not fit together.

    ``call`` is whatever must be equal on all ranks: the method, its settings and the state so far.
    """
    if network.size == 1:
        return Shape(rows.features.shape[1], rows.is_complex, len(rows.targets), rows.is_sparse, rows.has_weight)

    # A rank that is given no rows now still has to compare the names that it saw earlier.
    given = known_names if rows.names is None else rows.names
    names = None if given is None else _fingerprint(list(given))
    ranges = [*_range(_fingerprint(call)), *_range(rows.features.shape[1] or None), *_range(names)]
    ranges += _range(_fingerprint(sorted(rows.time_units.items())) if rows.time_units else None)
    largest = np.array([0, rows.is_complex, len(rows.targets), rows.is_sparse, rows.has_weight, *ranges], float)
    network.maximum(largest)
    refused, is_complex, most_rows, is_sparse, has_weight = largest[:5]
    last_call, widest, last_names, last_units = largest[5::2]
    first_call, narrowest, first_names, first_units = -largest[6::2]
    if refused:
        rank, error = first_error(network, None)
        raise InputError(f"on rank {rank}: {error}")
    if last_call > first_call:
        raise InputError("the ranks differ in their parameters or calls; all must make the same ones in turn")
    if widest > narrowest:
        raise InputError(f"X has {narrowest:.0f} columns on one rank and {widest:.0f} on another")
    if last_names > first_names:
        raise InputError("X has other column names, or another order of them, from one rank to the next")
    if last_units > first_units:
        raise InputError(UNITS_DIFFER)
    return Shape(int(max(widest, 0)), bool(is_complex), int(most_rows), bool(is_sparse), bool(has_weight))


def _range(value: int | None) -> tuple[float, float]:
    """Return the value and its negative, so that a maximum gives the largest and the smallest. None affects neither."""
    return (-np.inf, -np.inf) if value is None else (value, -value)


def _fingerprint(value: object) -> int:
    return zlib.crc32(repr(value).encode())
