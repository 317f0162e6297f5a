"""An experiment's progress and verdicts: drawn on a terminal, and as plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

from distsparse.experiments.outcome import Item, Outcome

_SECONDS_BETWEEN_LINES = 5


def progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    if sys.stderr.isatty():
        yield from track(items, label, console=Console(stderr=True), transient=True)
        return
    next_line_at = 0.0
    for number, item in enumerate(items, 1):
        if time.monotonic() >= next_line_at:
            print(f"{label}: {number} of {len(items)}", file=sys.stderr, flush=True)
            next_line_at = time.monotonic() + _SECONDS_BETWEEN_LINES
        yield item


def show(name: str, outcome: Outcome, figures: list[Path]) -> None:
    print(f"{name}: {outcome.setup}")
    verdicts = ["holds" if claim.holds else "does not hold" for claim in outcome.claims]
    if sys.stdout.isatty():
        table = Table("claim", "measured", "verdict", box=box.SIMPLE_HEAD, leading=1)
        for claim, verdict in zip(outcome.claims, verdicts, strict=True):
            table.add_row(claim.statement, claim.measured, f"[{'green' if claim.holds else 'red'}]{verdict}")
        Console().print(table)
    else:
        for claim, verdict in zip(outcome.claims, verdicts, strict=True):
            print(f"claim: {claim.statement}\n  measured: {claim.measured}\n  {verdict}")
    for note in outcome.notes:
        print(f"note: {note}")
    for path in figures:
        print(f"figure: {path}")
