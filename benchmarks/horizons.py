"""TunedLasso's forecasts beside the best fixed lasso in hindsight, with each target known only a horizon later."""

import itertools
import warnings

import numpy as np

from benchmarks import streams
from benchmarks.common import heading, row
from distsparse import OnlineLasso, TunedLasso

HORIZONS = (1, 6, 24)
SETTLED = 200  # No error counts before this instant.


def fixed_lassos(X, y, instants, horizon):
    for share, forgetting in itertools.product((1e-3, 0.01, 0.03, 0.1), (1, 0.9995, 0.998, 0.99)):
        model = OnlineLasso(share * y.std(), forgetting=forgetting, standardize=True, max_sweeps=5, horizon=horizon)
        yield model.track(X, y, instants=instants).prediction


def cell(X, y, instants, horizon):
    """Return one cell of the table. The first column of X is the target's last known value."""
    counts = instants >= np.unique(instants)[SETTLED]

    def error(prediction):
        return np.sqrt(np.mean((prediction - y)[counts] ** 2))

    trace = TunedLasso(horizon=horizon).track(X, y, instants=instants)
    best = min(map(error, fixed_lassos(X, y, instants, horizon)))
    coverage = ((trace.lower <= y) & (y <= trace.upper))[counts].mean()
    return f"{error(trace.prediction) / best:.2f}, {coverage:.1%}, {error(X[:, 0]) / best:.2f}"


def study():
    print("Each cell has TunedLasso's error, its coverage, and the error of repeating the last known value.")
    print("Errors are multiples of the best fixed lasso's.\n")
    heading("stream", *(f"{horizon} ahead" for horizon in HORIZONS))
    with warnings.catch_warnings(action="ignore"):  # the peers' settings include bad ones
        for name, (tables, target) in streams.to_forecast().items():
            cells = (cell(*streams.shifted(tables, target, horizon), horizon) for horizon in HORIZONS)
            print(row(name, *cells), flush=True)
