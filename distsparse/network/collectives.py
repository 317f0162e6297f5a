"""Further collective operations, built on the network's sum and maximum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Reals
from distsparse.network.protocol import Network

_LONGEST_PIECE = 1 << 15


def all_equal(network: Network, value: int) -> bool:
    """Return whether every sensor has the same whole number, which must be below 2⁵³."""
    extremes = np.array([value, -value], float)  # The second is negated, so that its maximum gives the minimum.
    network.maximum(extremes)
    return bool(extremes[0] == -extremes[1])


def any_of(network: Network, *flags: bool) -> list[bool]:
    """Return, for each flag, whether it is set on some sensor."""
    values = np.array(flags, float)
    network.maximum(values)
    return [bool(value) for value in values]


def sum_in_pieces(network: Network, values: Reals) -> None:
    """Sum, in place, a vector that may be longer than a transport's longest message."""
    for start in range(0, len(values), _LONGEST_PIECE):
        network.sum(values[start : start + _LONGEST_PIECE])


def sum_hermitian(network: Network, matrix: NDArray[Any]) -> None:
    """Sum a Hermitian matrix over the sensors, in place. Only the lower triangle travels, a few rows at a time."""
    size = len(matrix)
    height = max(_LONGEST_PIECE // 4 // size, 1)
    for start in range(0, size, height):
        band, is_lower = slice(start, start + height), np.tri(min(height, size - start), size, start, dtype=bool)
        entries = matrix[band][is_lower]
        network.sum(entries.view(float))
        matrix[band][is_lower] = entries
        matrix.T[band][is_lower] = entries.conj()


def adopt(network: Network, donor: int, vectors: Sequence[NDArray[Any]]) -> None:
    """Overwrite these vectors by those of rank ``donor``: all of them, or none if the network fails."""
    values = np.concatenate(vectors, dtype=complex)
    if network.rank != donor:
        values[:] = 0  # The sum is then the donor's values.
    sum_in_pieces(network, values.view(float))
    for vector, part in zip(vectors, np.split(values, np.cumsum(list(map(len, vectors)))[:-1]), strict=True):
        vector[:] = part if vector.dtype.kind == "c" else part.real


def texts_of_all(network: Network, text: str) -> list[str]:
    """Return, on every rank, each rank's text."""
    own, lengths = np.frombuffer(text.encode(errors="replace"), np.uint8), np.zeros(network.size)
    lengths[network.rank] = len(own)
    network.sum(lengths)
    letters = np.zeros(int(lengths.sum()))
    parts = np.split(letters, np.cumsum(lengths[:-1]).astype(int))
    parts[network.rank][:] = own
    sum_in_pieces(network, letters)
    return [part.astype(np.uint8).tobytes().decode() for part in parts]


def first_error(network: Network, error: str | None) -> tuple[int, str]:
    """Return, on every rank, the lowest rank that has an error, and its text. Some rank must have an error."""
    # A network can only take maxima, so the rank is negated.
    lowest = np.array([-float(network.size if error is None else network.rank)])
    network.maximum(lowest)
    rank = int(-lowest[0])
    return rank, texts_of_all(network, (error or "") if network.rank == rank else "")[rank]
