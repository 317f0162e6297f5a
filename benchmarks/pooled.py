"""PooledLasso on the 40 equations of examples/lorenz96.py, in one process. Both sides are given the same library."""

import numpy as np
from pysindy import STLSQ

from benchmarks.common import Line, fastest, seconds_of
from distsparse import PooledLasso
from examples.lorenz96 import TRAJECTORIES, VARIABLES, exact_equations, measure


def lines():
    library, derivatives = measure(range(TRAJECTORIES))
    with_constant = np.column_stack([library, np.ones(len(library))])
    # Every true coefficient has the size 1 or more, so this threshold lets STLSQ finish in its fewest iterations.
    ours, peer = PooledLasso("auto", refit="stepwise"), STLSQ(threshold=0.5)
    runs = [
        lambda: seconds_of(ours.fit, library, derivatives),
        lambda: seconds_of(peer.fit, with_constant, derivatives),
    ]
    our_time, their_time = fastest(runs, repeats=2)
    are_exact = exact_equations(ours.coef_) == exact_equations(peer.coef_[:, :-1]) == VARIABLES
    work = f"Lorenz-96: {VARIABLES} equations, {library.shape[1]} terms, {len(library):,} rows"
    yield Line.faster(work, our_time, "PySINDy's STLSQ", their_time, 10, are_exact)
