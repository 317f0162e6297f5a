"""What an experiment is given, and what it hands back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np
from matplotlib.figure import Figure

Item = TypeVar("Item")


class Progress(Protocol):
    def __call__(self, items: Sequence[Item], label: str) -> Iterable[Item]:
        """Yield the items, and show how far that has got."""


@dataclass(frozen=True)
class Claim:
    statement: str  # what the paper claims, and our pass mark where it gives no number
    measured: str
    holds: bool | np.bool_

    def provided(self, premise: bool | np.bool_, otherwise: str) -> "Claim":
        """Return this claim, but failed unless the premise holds.

        Use it where a useless estimator could meet the claim.
        """
        return self if premise else Claim(self.statement, f"{self.measured}; but {otherwise}", False)


@dataclass(frozen=True)
class Outcome:
    setup: str  # the experiment's size, in words
    claims: list[Claim]
    figures: dict[str, Figure]  # by file name, without the suffix
    notes: list[str] = field(default_factory=list)  # measurements about which the paper says nothing


def listing(values: Mapping[str, float], spec: str, unit: str = "") -> str:
    """Return text such as "RLS -3.1 dB, lasso -9.0 dB". ``spec`` is the format of each number."""
    return ", ".join(f"{name} {value:{spec}}{unit}" for name, value in values.items())
