"""Which of their sources' rows a model has been told to forget.

A sensor's complete rows are numbered from 0 as it takes them. Forgetting never subtracts: the model is replaced by an
older one, and the numbers from there up to the command are noted. If those rows are read again, as after a restart,
they are left out of their batches.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from distsparse.base.batch import Batch
from distsparse.sources.position import Spans
from distsparse.sources.time.spans import within


@dataclass(frozen=True)
class Forgotten:
    """The names are stored in checkpoints."""

    commands: int = 0  # So many of the commands that concern this model have been carried out.
    spans: dict[str, Spans] = field(default_factory=dict)  # These are the forgotten rows' numbers, by sensor.

    def among(self, name: str, rows: int) -> int:
        """Return how many of this sensor's first so many rows are forgotten."""
        return sum(max(min(end, rows) - first, 0) for first, end in self.spans.get(name, ()))

    def left_out_of(self, batch: Batch, name: str, first: int) -> Batch:
        """Return a sensor's batch without the forgotten rows. ``first`` is the number of its first row."""
        if not (spans := self.spans.get(name)) or spans[-1][1] <= first:
            return batch
        return batch.with_rows(~within(spans, first + np.arange(len(batch.targets))))

    def after(self, more: Mapping[str, tuple[int, int]]) -> "Forgotten":
        """Return the state after one more command, which forgets this span of each sensor."""
        spans = {name: _with_span(self.spans.get(name, ()), span) for name, span in more.items()}
        return Forgotten(self.commands + 1, {**self.spans, **spans})


def _with_span(spans: Spans, span: tuple[int, int]) -> Spans:
    joined: list[tuple[int, int]] = []
    for first, end in sorted([*spans, span]):
        if joined and first <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], end))
        elif first < end:
            joined.append((first, end))
    return tuple(joined)
