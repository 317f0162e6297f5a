"""Weighing the models by their recent errors. Memory m has the models 2m, its lasso, and 2m + 1, its refit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Values
from distsparse.jit.kernels import inner, local_kernel, scaled
from distsparse.solvers.tuned.residuals import steps_of

LOSS_FACTOR = 0.98
_RECENT_FACTOR = 0.9
_LARGEST_LOSS = 10.0  # of one row, so that one spike cannot hand the mixture to whichever model was lucky
_FAR_OFF = 1e4  # a model whose last squared error is this many times the best has no weight, whatever its loss
_NEARLY_BEST = 1.1


class Mixture(NamedTuple):
    recent: Reals  # F: an exponential mean of each model's squared error
    losses: Reals  # L: an exponential sum of those errors, each as a multiple of the least F at its time
    weights: Reals
    predictions: Values  # for the row under way
    errors: Reals  # squared, and summed over the instant under way


def new_mixture(models: int, dtype: DTypeLike) -> Mixture:
    recent, losses, errors = (np.zeros(models) for _ in range(3))
    return Mixture(recent, losses, np.full(models, 1 / models), np.zeros(models, dtype), errors)


@local_kernel
def mixed(mixture: Mixture) -> Any:
    total = mixture.predictions.dtype.type(0)
    for j in range(len(mixture.weights)):
        total += scaled(mixture.predictions[j], mixture.weights[j])
    return total


@local_kernel
def score(mixture: Mixture, target: Any, is_believed: bool) -> None:
    """An outlier says nothing about the models. But one that a single wild model has caused must count against it."""
    best = np.inf
    for j in range(len(mixture.errors)):
        best = min(best, inner(target - mixture.predictions[j], target - mixture.predictions[j]))
    for j in range(len(mixture.errors)):
        error = inner(target - mixture.predictions[j], target - mixture.predictions[j])
        if is_believed or error > _FAR_OFF * best:
            mixture.errors[j] += error


@local_kernel
def reweigh(mixture: Mixture, rows: int, slow_scale: float, largest: float) -> None:
    """At the end of an instant. ``slow_scale`` is the mixture's mean squared residual over a long time.

    No squared error counts as more than ``largest`` in the recent means, which would take long to forget it.
    """
    steps, least, best = steps_of(rows), np.inf, np.inf
    recent_factor = _RECENT_FACTOR if rows == 1 else _RECENT_FACTOR**steps
    loss_factor = LOSS_FACTOR if rows == 1 else LOSS_FACTOR**steps
    for j in range(len(mixture.errors)):
        mixture.errors[j] = mixture.errors[j] / rows + 1e-200  # so that models without error tie
        mixture.recent[j] = recent_factor * mixture.recent[j] + (1 - recent_factor) * min(mixture.errors[j], largest)
        least, best = min(least, mixture.recent[j]), min(best, mixture.errors[j])
    scale, least = max(least, slow_scale), np.inf
    for j in range(len(mixture.errors)):
        loss = min(max(mixture.errors[j] / scale, 1e-12), _LARGEST_LOSS)
        mixture.losses[j] = loss_factor * mixture.losses[j] + steps * loss
        least = min(least, mixture.losses[j])
    total = 0.0
    for j in range(len(mixture.errors)):
        is_far_off = mixture.errors[j] > _FAR_OFF * max(best, slow_scale)
        mixture.weights[j], mixture.errors[j] = 0.0 if is_far_off else weight_of(least / mixture.losses[j]), 0.0
        total += mixture.weights[j]
    for j in range(len(mixture.errors)):
        mixture.weights[j] /= total


@local_kernel
def weight_of(ratio: Any) -> Any:
    """From the least loss divided by a model's own. It may also be called from Python, with an array."""
    return ratio**6


@local_kernel
def leading_memory(mixture: Mixture) -> int:
    """That of the model with the least loss. Where all tie, as at the start, the shortest."""
    best = 0
    for j in range(len(mixture.losses)):
        best = j if mixture.losses[j] <= mixture.losses[best] else best
    return best // 2


@local_kernel
def chosen_memory(mixture: Mixture) -> int:
    """The longest whose refit is nearly as good as the best one."""
    least, memory = np.inf, 0
    for j in range(1, len(mixture.losses), 2):
        least = min(least, mixture.losses[j])
    while mixture.losses[2 * memory + 1] > _NEARLY_BEST * least:
        memory += 1
    return memory
