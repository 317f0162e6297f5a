"""Sweeps an instant on measured data, with and without shared curvature.

    python -m benchmarks.sweeps DATA

DATA holds beijing/*.csv and dryer/dryer.dat. An instant is the next row of every source, in one process.
"""

import argparse
import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distsparse import OnlineLasso
from distsparse.base.arrays import Values
from distsparse.sources.batcher import RowBatcher
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat


@dataclass(frozen=True)
class Case:
    files: str
    choice: ColumnSelection
    alpha: float  # about a hundredth of the target's standard deviation


_CALENDAR = ("No", "year", "month", "day", "hour")
CASES = {
    "stations": Case("beijing/*.csv", ColumnSelection("PM2.5", ignore=_CALENDAR), 0.8),
    "stations, 12 lags": Case(
        "beijing/*.csv", ColumnSelection("PM2.5", ignore=_CALENDAR, lags=(1, 12), target_lags=12), 0.8
    ),
    "dryer, 10 + 10 lags": Case("dryer/dryer.dat", ColumnSelection(lags=(1, 10), target_lags=10), 0.008),
}
FORGETTINGS = (1.0, 0.99)


def instants(folder: Path, case: Case) -> Iterator[tuple[Values, Values]]:
    """The features and targets of each instant that has a complete row."""
    with contextlib.ExitStack() as stack:
        opened = (
            open_source([str(path)], TextFormat(), ColumnSelection(), print) for path in sorted(folder.glob(case.files))
        )
        supplies = [stack.enter_context(contextlib.closing(source)) for source in opened]
        design = SourceColumns({source.label: source.columns(0) or [] for source in supplies}).design(case.choice)
        for source in supplies:
            source.start(design)
        feeds = [RowBatcher(source, design, rows_per_instant=1, wait=0) for source in supplies]
        while count := max(batcher.offer(500) or 0 for batcher in feeds):
            batches = [batcher.peek(count) for batcher in feeds]
            times = np.concatenate([np.flatnonzero(np.diff(batch.bounds)) for batch in batches])
            order, starts = np.argsort(times, kind="stable"), np.cumsum(np.bincount(times))[:-1]
            features = np.split(np.concatenate([batch.features for batch in batches])[order], starts)
            targets = np.split(np.concatenate([batch.targets for batch in batches])[order], starts)
            yield from ((X, y) for X, y in zip(features, targets, strict=True) if len(y))
            for batcher in feeds:
                batcher.advance(count)


def measure(folder: Path, case: Case, forgetting: float, share_curvature: bool = True) -> tuple[OnlineLasso, float]:
    """The model at the end, and the share of instants at which it met the gap."""
    model = OnlineLasso(case.alpha, standardize=True, forgetting=forgetting, share_curvature=share_curvature)
    met = [model.partial_fit(X, y).converged_ for X, y in instants(folder, case)]
    return model, float(np.mean(met))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    for case in CASES.values():
        if not any(folder.glob(case.files)):
            parser.error(f"there is no {folder / case.files}")
    print("| data | columns | instants | forgetting | sweeps, shared | gap met | sweeps, not shared | gap met |")
    print("| --- |" + " ---: |" * 7)
    for (name, case), forgetting in itertools.product(CASES.items(), FORGETTINGS):
        results = [measure(folder, case, forgetting, shares) for shares in (True, False)]
        figures = " | ".join(f"{model.n_sweeps_ / model.n_instants_:.2f} | {met:.2%}" for model, met in results)
        model = results[0][0]
        print(f"| {name} | {model.n_features_in_} | {model.n_instants_:,} | {forgetting:g} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
