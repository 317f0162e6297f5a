"""`track` beside the least that keeps the whole gradient: one `syrk` of the rows, and one read of G's active rows."""

import numpy as np
from scipy.linalg.blas import dgemv, dsyrk

from benchmarks.common import Line, Tracker, fastest, seconds_of, stream_of, warm


def floor_of(stream, active):
    rows, size = np.asfortranarray(stream.X[stream.history :].T), stream.X.shape[1]
    gram, direction, product = np.zeros((size, size), order="F"), np.ones(active), np.zeros(size)

    def work():
        dsyrk(1.0, rows, beta=1.0, c=gram, overwrite_c=True)
        columns = gram[:, :active]
        for _ in range(stream.instants):
            dgemv(1.0, columns, direction, 0.0, product, 0, 1, 0, 1, 0, 1)

    return lambda: seconds_of(work) / stream.instants


def lines():
    for size in (500, 2000):
        stream = stream_of(size)
        ours, floor = fastest([warm(Tracker(stream)), warm(floor_of(stream, np.count_nonzero(stream.start)))])
        yield Line.within(f"`track`, K = {size:,}", ours, "the floor", floor, 2)
