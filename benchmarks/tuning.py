"""TunedLasso beside the best fixed lasso in hindsight and other methods. Each peer is tuned with the answer."""

import itertools
import os
import warnings

import numpy as np
from ondil.estimators import OnlineLinearModel
from river import linear_model, optim
from scipy.linalg.blas import dsymv, dsyr
from sklearn.linear_model import LassoCV, lasso_path

from benchmarks import streams
from benchmarks.common import heading, row
from distsparse import OnlineLasso, TunedLasso

SEEDS = range(100, 100 + int(os.environ.get("DISTSPARSE_SEEDS", 3)))
SETTLED = 200  # rows that no error counts
REFIT_EVERY = 500  # rows, for LassoCV


# Each method gives, for each of its settings, the coefficients after each row and each row's prediction before it.


def tuned(X, y):
    trace = TunedLasso().track(X, y)
    yield trace.coef, trace.prediction


def automatic(X, y):
    trace = OnlineLasso().track(X, y)
    yield trace.coef, trace.prediction


def fixed_lasso(X, y):
    for share, forgetting in itertools.product((1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1), (1, 0.995, 0.98, 0.95)):
        trace = OnlineLasso(share * y.std(), forgetting=forgetting, standardize=True, max_sweeps=10).track(X, y)
        yield trace.coef, trace.prediction


def cross_validated(X, y):
    coef, prediction = np.zeros(X.shape), np.zeros(len(y))
    for end in range(SETTLED, len(y), REFIT_EVERY):
        units = X[:end].std(axis=0) + 1e-12
        model = LassoCV(alphas=30, max_iter=300).fit(X[:end] / units, y[:end])
        coef[end:], prediction[end:] = model.coef_ / units, model.predict(X[end:] / units)
    yield coef, prediction


def ondil_model(forgetting=1.0):
    return OnlineLinearModel(forget=1 - forgetting, method="lasso", ic="bic")


def ondil_path(X, y, step=20):
    """Updated every ``step`` rows, since each update costs milliseconds."""
    for forgetting in (1, 0.995, 0.98):
        coef, prediction = np.zeros(X.shape), np.zeros(len(y))
        model = ondil_model(forgetting).fit(X[:SETTLED], y[:SETTLED])
        for start in range(SETTLED, len(y), step):
            rows = slice(start, start + step)
            coef[rows], prediction[rows] = ondil_coef(model, X.shape[1]), model.predict(X[rows])
            model.update(X[rows], y[rows])
        yield coef, prediction


def ondil_coef(model, size):
    return model.predict(np.eye(size)) - model.predict(np.zeros((1, size)))


def rls(X, y, forgettings=(1, 0.999, 0.995, 0.98), prior=10):
    mean, units = X.mean(axis=0), X.std(axis=0)
    rows = np.column_stack([(X - mean) / units, np.ones(len(y))])
    for forgetting in forgettings:
        coef, prediction = np.empty(rows.shape), np.empty(len(y))
        now, inverse = np.zeros(rows.shape[1]), np.eye(rows.shape[1], order="F") * prior
        for t, x in enumerate(rows):
            gain, prediction[t] = dsymv(1.0, inverse, x), x @ now
            scale = 1 / (forgetting + x @ gain)
            coef[t] = now = now + scale * (y[t] - prediction[t]) * gain
            inverse = dsyr(-scale, gain, a=inverse, overwrite_a=True)
            inverse /= forgetting
        yield coef[:, :-1] / units, prediction


def river(X, y):
    mean, units, size = X.mean(axis=0), X.std(axis=0), X.shape[1]
    rows = [dict(enumerate(values)) for values in ((X - mean) / units).tolist()]
    for rate, l1 in itertools.product((0.03 / size, 0.3 / size), (0, 0.05)):
        model = linear_model.LinearRegression(optim.SGD(rate), l1=l1 * y.std(), intercept_init=y.mean())
        coef, prediction = np.empty(X.shape), np.empty(len(y))
        for t, (features, target) in enumerate(zip(rows, y.tolist(), strict=True)):
            prediction[t] = model.predict_one(features)
            model.learn_one(features, target)
            if t % 10 == 0 or t == len(y) - 1:  # reading the weights takes longer than learning
                coef[t : t + 10] = _weights(model, size)
        yield coef / units, prediction


def _weights(model, size):
    weights = model.weights
    return [weights.get(k, 0.0) for k in range(size)]


METHODS = {"`TunedLasso`": tuned, '`"auto"`': automatic, "fixed lasso": fixed_lasso, "`LassoCV`": cross_validated}
METHODS |= {"ondil, BIC": ondil_path, "RLS": rls, "river": river}


def at_the_end(X, y):
    """For each method, its last coefficients under each of its settings."""
    model = ondil_model().fit(X, y)
    return [
        [next(tuned(X, y))[0][-1]],
        [OnlineLasso().fit(X, y).coef_],
        lasso_path(X - X.mean(axis=0), y - y.mean(), eps=1e-4, alphas=60)[1].T,
        [LassoCV(alphas=30).fit(X, y).coef_],
        [ondil_coef(model, X.shape[1])],
        [coef[-1] for coef, _ in rls(X, y, [1])],
        [coef[-1] for coef, _ in river(X, y)],
    ]


def error(coef, truth):
    return np.nan_to_num(((coef - truth) ** 2).sum(axis=-1) / (truth**2).sum(axis=-1), nan=np.inf)


def decibels(errors):
    """Of each method's mean over the seeds."""
    return [f"{value:.1f}" for value in 10 * np.log10(np.mean(errors, axis=0))]


def static_cases():
    heading("last error, dB", *METHODS, "support F1")
    for correlation, nonzeros in itertools.product((0, 0.9), (3, 10, 50)):
        errors, scores = [], []
        for X, y, truth in (streams.static(seed, nonzeros, correlation) for seed in SEEDS):
            found = at_the_end(X, y)
            errors.append([error(np.array(settings), truth).min() for settings in found])
            ours = found[0][0] != 0
            scores.append(2 * (ours & (truth != 0)).sum() / (ours.sum() + nonzeros))
        name = f"{nonzeros} nonzeros{', correlated' if correlation else ''}"
        print(row(name, *decibels(errors), f"{np.mean(scores):.2f}"), flush=True)


def changing_cases():
    heading("mean error, dB", *METHODS, "rows back to -20 dB")
    for kind in ("swing", "jumps", "outliers"):
        errors, delays = [], []
        for X, y, truth in (streams.changing(seed, kind) for seed in SEEDS):
            paths = [[error(coef, truth) for coef, _ in method(X, y)] for method in METHODS.values()]
            errors.append([min(path[SETTLED:].mean() for path in settings) for settings in paths])
            delays += [np.argmax(np.append(paths[0][0][start:], 0) < 0.01) for start in (1000, 2000)]
        print(row(kind, *decibels(errors), f"at most {max(delays)}" if kind == "jumps" else ""), flush=True)


def measured_cases():
    heading("prediction error, as a multiple of the fixed lasso's", *METHODS, "coverage")
    for name, (X, y) in streams.measured().items():
        errors = [
            np.nanmin([np.sqrt(np.mean((prediction - y)[SETTLED:] ** 2)) for _, prediction in method(X, y)])
            for method in METHODS.values()
        ]
        trace = TunedLasso().track(X, y)
        coverage = ((trace.lower <= y) & (y <= trace.upper))[SETTLED:].mean()
        print(row(name, *(f"{value / errors[2]:.2f}" for value in errors), f"{coverage:.1%}"), flush=True)


def damped_cases():
    heading(
        "lightly damped system", "RLS's error, as a share of the deviation", "`TunedLasso`'s, as a multiple of that"
    )
    for seed in SEEDS:
        X, y = streams.damped(seed)
        runs = [next(tuned(X, y)), *(run for prior in (1e4, 1e8, 1e12) for run in rls(X, y, prior=prior))]
        ours, *theirs = (np.sqrt(np.mean((prediction - y)[SETTLED:] ** 2)) for _, prediction in runs)
        print(row(seed, f"{np.nanmin(theirs) / y.std():.0e}", f"{ours / np.nanmin(theirs):.2f}"), flush=True)


def study():
    with warnings.catch_warnings(action="ignore"):  # the peers' settings include bad ones
        for cases in (static_cases, changing_cases, measured_cases, damped_cases):
            cases()
            print()
