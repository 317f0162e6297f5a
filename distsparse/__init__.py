"""Learn one sparse linear model from many sensors' streams while they run.

The names in ``__all__`` and the command line are the public interface. Every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distsparse.estimator import OnlineLasso

__all__ = ["OnlineLasso"]


def __getattr__(name: str) -> Any:
    # Imported on first use: a sensor process and --help should not pay for scikit-learn.
    if name == "OnlineLasso":
        from distsparse.estimator import OnlineLasso

        return OnlineLasso
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
