"""What a row costs TunedLasso, over whole streams from their first row with a tenth of the columns in use."""

import numpy as np
from ondil.estimators import OnlineLinearModel

from benchmarks.common import Line, fastest, gaussian, seconds_of
from distsparse import OnlineLasso, TunedLasso


def lines():
    for size in (100, 500):
        X, y, _ = gaussian(4000, size)

        def a_row(kind, X=X, y=y):
            return lambda: seconds_of(kind().track, X, y) / len(y)

        ours, plain = fastest([a_row(TunedLasso), a_row(OnlineLasso)], repeats=4)
        yield Line.within(f"`TunedLasso`, K = {size}", ours, "`OnlineLasso`", plain, 15)
        model = OnlineLinearModel(method="lasso", ic="bic").fit(X[:2000], y[:2000])
        theirs = np.median([seconds_of(model.update, X[t : t + 1], y[t : t + 1]) for t in range(2000, 2050)])
        yield Line.faster(f"`TunedLasso`, K = {size}", ours, "ondil's path", theirs, 10)
