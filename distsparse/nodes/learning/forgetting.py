"""Which of their sources' rows a model has been told to forget.

A sensor's rows are numbered from 0 as it takes them. Incomplete ones count too, so that the numbers outlast a change of
the columns. Forgetting never subtracts: the model is replaced by an older one, and the numbers from there up to the
command are noted. If those rows are read again, as after a restart, they are left out of their batches.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from distsparse.base.arrays import Indices
from distsparse.base.batch import Batch
from distsparse.sources.position import Spans
from distsparse.sources.time.spans import within


@dataclass(frozen=True)
class Forgotten:
    """The names are stored in checkpoints."""

    commands: int = 0  # So many of the commands that concern this model have been carried out.
    spans: dict[str, Spans] = field(default_factory=dict)  # These are the forgotten rows' numbers, by sensor.
    rows: dict[str, int] = field(default_factory=dict)  # So many of the complete rows taken so far are among them.

    def among(self, name: str, taken: int) -> int:
        """Return how many of this sensor's first so many numbers are forgotten."""
        return sum(max(min(end, taken) - first, 0) for first, end in self.spans.get(name, ()))

    def left_out_of(self, batch: Batch, name: str, numbers: Indices) -> Batch:
        """Return a sensor's batch, whose rows have these numbers, without the forgotten ones."""
        spans = self.spans.get(name)
        if not (spans and len(numbers)) or spans[-1][1] <= numbers[0]:
            return batch
        return batch.with_rows(~within(spans, numbers))

    def plus_rows(self, name: str, count: int) -> "Forgotten":
        return replace(self, rows={**self.rows, name: self.rows.get(name, 0) + count}) if count else self

    def after(self, more: Mapping[str, tuple[int, int]], kept: "Forgotten") -> "Forgotten":
        """Return the state after one more command, which forgets this span of each sensor.

        ``kept`` is the state of the checkpoint that it goes back to. After a restart that may have met the command.
        """
        spans = {
            name: _joined([*self.spans.get(name, ()), *kept.spans.get(name, ()), span]) for name, span in more.items()
        }
        return Forgotten(self.commands + 1, {**self.spans, **spans}, self.rows)


def _joined(spans: list[tuple[int, int]]) -> Spans:
    joined: list[tuple[int, int]] = []
    for first, end in sorted(spans):
        if joined and first <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], end))
        elif first < end:
            joined.append((first, end))
    return tuple(joined)
