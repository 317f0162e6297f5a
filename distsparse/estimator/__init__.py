"""The scikit-learn estimators."""

from distsparse import compat
from distsparse.estimator.lasso import OnlineLasso
from distsparse.estimator.tuned import TunedLasso

__all__ = ["OnlineLasso", "TunedLasso"]  # pickles of format 1 look for OnlineLasso here

compat.provide_released_names()
