"""Learn one sparse linear model from many sensors' streams while they run.

The names in ``__all__`` and the command line are the public interface. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distsparse.estimator import OnlineLasso
    from distsparse.sensing.decoder import RecursiveDecoder
    from distsparse.sensing.sampler import RecursiveSampler

__all__ = ["OnlineLasso", "RecursiveDecoder", "RecursiveSampler"]

_HOMES = {"OnlineLasso": "estimator", "RecursiveDecoder": "sensing.decoder", "RecursiveSampler": "sensing.sampler"}


def __getattr__(name: str) -> Any:
    # Imported on first use: a sensor process and --help should not pay for scikit-learn.
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
