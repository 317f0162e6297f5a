"""One row a call, with default options, beside scikit-learn's `SGDRegressor`."""

from sklearn.linear_model import SGDRegressor

from benchmarks.common import ALPHA, Line, fastest, gaussian, seconds_of
from distsparse import OnlineLasso


def lines():
    X, y, _ = gaussian(1400, 100)
    rows = [(X[k : k + 1], y[k : k + 1]) for k in range(400, 1400)]

    def runner(model):
        model.partial_fit(X[:400], y[:400])
        return lambda: seconds_of(lambda: [model.partial_fit(*row) for row in rows]) / len(rows)

    ours, theirs = fastest([runner(OnlineLasso()), runner(SGDRegressor(penalty="l1", alpha=ALPHA))])
    yield Line.faster("`partial_fit`, one row, K = 100", ours, "SGDRegressor", theirs, 5)
