"""The coefficients' error after 2K rows. Each method gets its best setting from a grid, judged by the truth."""

import itertools

import numpy as np
import vowpalwabbit
from river import linear_model, optim

from benchmarks.common import gaussian, heading, row
from distsparse import OnlineLasso

SIZE, SEEDS = 500, range(2)


def distsparse(X, y, **parameters):
    """One sweep a row, as in the paper, so that it is no more a batch method than the others."""
    return OnlineLasso(fit_intercept=False, max_sweeps=1, **parameters).track(X, y).coef[-1]


def recursive_least_squares(X, y, ridge):
    """Without forgetting, RLS ends exactly here."""
    return np.linalg.solve(X.T @ X + ridge * np.eye(X.shape[1]), X.T @ y)


def river(X, y, rate, l1):
    model = linear_model.LinearRegression(optim.SGD(rate), l1=l1, intercept_lr=0)
    for features, target in zip(X.tolist(), y.tolist(), strict=True):
        model.learn_one(dict(enumerate(features)), target)
    return np.array([model.weights.get(k, 0.0) for k in range(X.shape[1])])


def ftrl(X, y, rate, l1):
    model = vowpalwabbit.Workspace(f"--ftrl --ftrl_alpha {rate} --ftrl_beta 1 --l1 {l1} --noconstant --quiet")
    for features, target in zip(X.tolist(), y.tolist(), strict=True):
        model.learn(f"{target} | {' '.join(f'{k}:{value}' for k, value in enumerate(features))}")
    coef = np.array([model.predict(f"| {k}:1") for k in range(X.shape[1])])
    model.finish()
    return coef


METHODS = {
    "distsparse": (distsparse, {"alpha": [0.01, 0.02, 0.05]}),
    'distsparse, "spice"': (distsparse, {"alpha": ["spice"]}),
    'distsparse, "auto"': (distsparse, {"alpha": ["auto"]}),
    "RLS": (recursive_least_squares, {"ridge": [0.01, 0.1, 1, 10]}),
    "river, SGD with L1": (river, {"rate": [0.001, 0.002, 0.003], "l1": [0.1, 0.15, 0.2, 0.3]}),
    "Vowpal Wabbit, FTRL": (ftrl, {"rate": [0.5, 1, 2], "l1": [150, 300, 600]}),
}


def study():
    data = [gaussian(2 * SIZE, SIZE, seed) for seed in SEEDS]
    heading("method", "best setting", "error")
    for name, (learn, grid) in METHODS.items():
        errors = {}
        for values in itertools.product(*grid.values()):
            setting = dict(zip(grid, values, strict=True))
            error = np.mean([np.sum((learn(X, y, **setting) - truth) ** 2) / np.sum(truth**2) for X, y, truth in data])
            errors[", ".join(f"{key} {value}" for key, value in setting.items())] = np.nan_to_num(error, nan=np.inf)
        best = min(errors, key=errors.get)
        print(row(name, best, f"{10 * np.log10(errors[best]):.1f} dB"), flush=True)
