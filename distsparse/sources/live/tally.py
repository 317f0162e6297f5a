"""Counting lines that gave no row, so that reading a part of the journal again counts none twice."""


class Tally:
    """A count of a journal's lines, which keeps the numbers of those that may be read again."""

    def __init__(self, settled: int = 0) -> None:
        self.total = self._settled = settled
        self.stretches: list[tuple[int, int]] = []  # the first line and the end of each stretch that may be read again

    def add(self, first: int, count: int = 1) -> None:
        self.total += count
        if self.stretches and self.stretches[-1][1] == first:
            self.stretches[-1] = (self.stretches[-1][0], first + count)
        else:
            self.stretches.append((first, first + count))

    def before(self, line: int) -> int:
        """Return how many of the counted lines lie before this one. No earlier line may be asked for afterwards."""
        self._settled += sum(min(end, line) - first for first, end in self.stretches if first < line)
        self.stretches = [(max(first, line), end) for first, end in self.stretches if end > line]
        return self._settled
