"""scikit-learn's, skglm's and adelie's lassos, each served by a process of its own.

    python lasso_peers.py PEER FOLDER

The folder holds X, y and the alphas. For each line "TOLERANCE LIMIT" that it reads, the process fits, saves the
result in the folder, and prints the processor's seconds. It ends if those reach the limit. One alpha gives the
coefficients and the intercept, and several give their mean held-out errors.

adelie needs NumPy 1, so this file imports nothing of distsparse.
"""

import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.model_selection import KFold

FOLDS = 5
WARM_SECONDS = 0.15  # a short fit is repeated for this long, so that it is not judged on cold caches


def by_columns(X):
    """All three peers work by columns, so they are given that layout before the clock starts."""
    return X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)


def scikit_learn(X, y, alphas, tol):
    from sklearn.linear_model import Lasso, LassoCV

    if len(alphas) > 1:
        return LassoCV(alphas=alphas, cv=FOLDS, tol=tol, max_iter=10**5).fit(X, y).mse_path_.mean(axis=1)
    model = Lasso(alphas[0], tol=tol, max_iter=10**5, copy_X=False).fit(X, y)
    return np.append(model.coef_, model.intercept_)


def skglm(X, y, alphas, tol):
    from skglm import Lasso

    def path(train, alphas):
        coefs = Lasso(tol=tol).path(by_columns(X[train]), y[train], alphas)[1]
        return coefs[:-1], coefs[-1]

    def fit(alpha):
        model = Lasso(alpha, tol=tol).fit(X, y)
        return np.append(model.coef_, model.intercept_)

    return cross_validate(X, y, alphas, path, fit) if len(alphas) > 1 else fit(alphas[0])


def adelie(X, y, alphas, tol):
    import adelie as ad

    matrix = ad.matrix.sparse(sparse.csc_matrix(X)) if sparse.issparse(X) else ad.matrix.dense(X)

    def path(train, alphas):
        weights = np.zeros(len(y))  # its own cross-validation also holds rows out by their weights
        weights[train] = 1
        glm = ad.glm.gaussian(y, weights=weights / weights.sum())
        state = ad.grpnet(matrix, glm, lmda_path=alphas, tol=tol, early_exit=False, progress_bar=False)
        return state.betas.toarray().T, state.intercepts

    def fit(alpha):
        coefs, intercepts = path(slice(None), alphas[alphas >= alpha])  # on a grid, it comes down the path
        return np.append(coefs[:, -1], intercepts[-1])

    return cross_validate(X, y, alphas, path, fit) if len(alphas) > 1 else fit(alphas[0])


def cross_validate(X, y, alphas, path, fit):
    """Do what LassoCV does, with the same folds, and with the last fit to all rows."""
    errors = np.zeros(len(alphas))
    for train, test in KFold(FOLDS).split(y):
        coefs, intercepts = path(train, alphas)
        rows = slice(test[0], test[-1] + 1)
        errors += np.mean((X[rows] @ coefs + intercepts - y[rows, np.newaxis]) ** 2, axis=0) / FOLDS
    fit(alphas[errors.argmin()])
    return errors


PEERS = {"adelie": adelie, "scikit-learn": scikit_learn, "skglm": skglm}


def serve(name, folder):
    warnings.simplefilter("ignore")
    X = sparse.load_npz(folder / "X.npz") if (folder / "X.npz").exists() else np.load(folder / "X.npy")
    X, y, alphas = by_columns(X), np.load(folder / "y.npy"), np.load(folder / "alphas.npy")
    few_X, few_y = by_columns(X[:2000, :400]), y[:2000]
    few_alphas = np.abs((few_y - few_y.mean()) @ few_X).max() / len(few_y) * np.array([0.5, 0.4])
    PEERS[name](few_X, few_y, few_alphas[: len(alphas)], 1e-8)  # skglm compiles on its first call
    for line in sys.stdin:
        tol, limit = map(float, line.split())
        times = []
        while sum(times) < WARM_SECONDS:
            # scikit-learn's Lasso is allowed to centre X in place, which saves it time.
            given = X.copy("F") if name == "scikit-learn" and len(alphas) == 1 and not sparse.issparse(X) else X
            signal.setitimer(signal.ITIMER_PROF, limit)
            started = time.process_time()
            result = PEERS[name](given, y, alphas, tol)
            times.append(time.process_time() - started)
            signal.setitimer(signal.ITIMER_PROF, 0)
        np.save(folder / f"{name}.npy", result)
        print(min(times), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1], Path(sys.argv[2]))
