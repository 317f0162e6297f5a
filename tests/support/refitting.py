"""Independent fits for the refit, penalty factors and sensors' own intercepts."""

import numpy as np
from reference import pooled_lasso


def pruned_refit(X, y, support, weights=None, free=(), intercept=True):
    """Backward elimination, by fitting again without each column. Returns the coefficients, then the intercept."""
    weights = np.ones(len(y)) if weights is None else weights
    n, root, support = weights.sum() ** 2 / (weights @ weights), np.sqrt(weights), list(support)

    def fit(columns):
        design = np.column_stack([X[:, columns], np.full(len(y), float(intercept))]) * root[:, None]
        values = np.linalg.lstsq(design, y * root, rcond=None)[0]
        return values, np.linalg.norm(design @ values - y * root) ** 2

    while candidates := [k for k in support if k not in free]:
        residual = fit(support)[1]
        gain, weakest = min((fit([j for j in support if j != k])[1] - residual, k) for k in candidates)
        needed = max(1, 2 * np.log(X.shape[1])) * max(residual, 1e-6 * fit([])[1])
        if len(support) < n / 2 and gain * (n - len(support) - 1) >= needed:
            break
        support.remove(weakest)
    values = np.zeros(X.shape[1] + 1, np.result_type(X, y))
    values[[*support, -1]] = fit(support)[0]
    return values


def lasso_with_free_columns(X, y, alpha, free, weights=None):
    """By projecting the columns of ``free`` out first. Returns the coefficients of X, and those of ``free``."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)

    def along_free(values):
        return np.linalg.lstsq(free * root[:, None], (values.T * root).T, rcond=None)[0]

    coef, _ = pooled_lasso(X - free @ along_free(X), y - free @ along_free(y), alpha, weights=weights)
    return coef, along_free(y - X @ coef)
