"""What a row costs TunedLasso: over a stream's first 4K rows, and after them. Both estimators have their defaults."""

from copy import deepcopy

import numpy as np
from ondil.estimators import OnlineLinearModel

from benchmarks.common import Line, fastest, seconds_of, stream_of
from distsparse import OnlineLasso, TunedLasso


def a_row(model, X, y):
    return lambda: seconds_of(deepcopy(model).track, X, y) / len(y)


def lines():
    for size in (100, 500):
        stream, models = stream_of(size), (TunedLasso(), OnlineLasso())
        for name, rows in (("first", slice(stream.history)), ("later", slice(stream.history, None))):
            X, y, work = stream.X[rows], stream.y[rows], f"`TunedLasso`, K = {size}, {name} rows"
            ours, plain = fastest([a_row(model, X, y) for model in models], repeats=5)
            yield Line.within(work, ours, "`OnlineLasso`", plain, 15)
            for model in models:
                model.track(X, y)
        path = OnlineLinearModel(method="lasso", ic="bic").fit(stream.X[: stream.history], stream.y[: stream.history])
        theirs = np.median([seconds_of(path.update, X[t : t + 1], y[t : t + 1]) for t in range(50)])
        yield Line.faster(work, ours, "ondil's path", theirs, 10)
