"""Small agreements, built on the network's sum and maximum."""

import numpy as np

from distsparse.network.protocol import Network


def first_complaint(network: Network, complaint: str | None) -> tuple[int, str]:
    """The lowest rank that has a complaint, and its text, on every rank. At least one must have one."""
    lowest = np.array([-np.inf if complaint is None else -float(network.rank)])
    network.maximum(lowest)
    rank = int(-lowest[0])
    text = (complaint or "").encode(errors="replace") if network.rank == rank else b""
    length = np.array([float(len(text))])
    network.sum(length)
    letters = np.zeros(int(length[0]))
    letters[: len(text)] = list(text)
    network.sum(letters)
    return rank, letters.astype(np.uint8).tobytes().decode()
