"""Learn one sparse linear model from many sensors' streams while they run.

The names in ``__all__`` and the command line are the public interface. Every submodule is internal.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from distsparse.estimator.lasso import OnlineLasso
    from distsparse.estimator.pooled import PooledLasso
    from distsparse.estimator.tuned import TunedLasso
    from distsparse.sensing.decoder import RecursiveDecoder
    from distsparse.sensing.density import DenseStreamWarning
    from distsparse.sensing.sampler import RecursiveSampler
    from distsparse.solvers.learner import Trace
    from distsparse.solvers.offline.moments import Moments
    from distsparse.solvers.offline.path import lasso_path
    from distsparse.solvers.tuned.learner import TunedTrace

    __version__: str

__all__ = [
    "DenseStreamWarning",
    "Moments",
    "OnlineLasso",
    "PooledLasso",
    "RecursiveDecoder",
    "RecursiveSampler",
    "Trace",
    "TunedLasso",
    "TunedTrace",
    "lasso_path",
]

_MODULE_OF = {
    "DenseStreamWarning": "sensing.density",
    "Moments": "solvers.offline.moments",
    "OnlineLasso": "estimator",
    "PooledLasso": "estimator.pooled",
    "RecursiveDecoder": "sensing.decoder",
    "RecursiveSampler": "sensing.sampler",
    "Trace": "solvers.learner",
    "TunedLasso": "estimator",
    "TunedTrace": "solvers.tuned.learner",
    "lasso_path": "solvers.offline.path",
}


def __getattr__(name: str) -> _typing.Any:
    # Imported on first use: a sensor process and --help should not pay for scikit-learn.
    if name in _MODULE_OF:
        return getattr(_importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
