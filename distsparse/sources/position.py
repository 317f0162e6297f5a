"""How far a source has been learned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Position:
    rows: int = 0
    skipped: int = 0
    checksum: int = 0  # of the used cells' values, so that a file saved in another style is still the same
