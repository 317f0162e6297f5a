"""OnlineLasso.fit on sparse rows, beside the same rows as a dense array, which it learns one by one."""

import numpy as np

from benchmarks.common import Line, fastest
from benchmarks.race import fit_seconds
from benchmarks.wide_rows import label, largest_alpha, problem
from distsparse import OnlineLasso

CASE = (30_000, 5_000, True)


def lines():
    X, y = problem(*CASE)
    alpha, dense = largest_alpha(X, y) / 20, X.toarray()
    ours, peer = OnlineLasso(alpha).fit(X, y), OnlineLasso(alpha)
    times = fastest([lambda: fit_seconds(ours, X, y), lambda: fit_seconds(peer, dense, y)], repeats=2)
    are_equal = ours.certified_ and np.allclose(ours.coef_, peer.coef_, rtol=0, atol=1e-8)
    yield Line.faster(f"OnlineLasso.fit, {label(*CASE)}", times[0], "as dense rows", times[1], 8, are_equal)
