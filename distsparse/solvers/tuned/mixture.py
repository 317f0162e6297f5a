"""Weighing the models by their recent errors. Memory m has the models 2m, its lasso, and 2m + 1, its refit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Values
from distsparse.jit.kernels import inner, local_kernel, scaled
from distsparse.solvers.tuned.residuals import steps_of

LOSS_FACTOR = 0.98  # the losses span about 50 rows
_RECENT_FACTOR = 0.9  # the recent errors span about 10
_LARGEST_LOSS = 10.0  # caps one row's loss, so that a spike cannot hand the mixture to whichever model was lucky
_FAR_OFF = 1e4  # a model whose last squared error is this many times the best has no weight, whatever its loss
_FAR_OFF_UNGUARDED = 100.0  # the same without ``robust``, where an odd row more often sends a model astray
_NEARLY_BEST = 1.1  # a longer memory is preferred while its refit's loss is at most this many times the best
NEARLY_EXACT = 1e-3  # a model is nearly exact if its squared errors are below this share of the target's variance


class Mixture(NamedTuple):
    recent: Reals  # F: an exponential mean of each model's squared error
    losses: Reals  # L: an exponential sum of those errors, each as a multiple of the least F at its time
    weights: Reals
    predictions: Values  # each model's prediction of the row under way
    errors: Reals  # each model's squared errors, summed over the instant under way


def new_mixture(models: int, dtype: DTypeLike) -> Mixture:
    recent, losses, errors = (np.zeros(models) for _ in range(3))
    return Mixture(recent, losses, np.full(models, 1 / models), np.zeros(models, dtype), errors)


@local_kernel
def mixed(mixture: Mixture, weights: Reals) -> Any:
    total = mixture.predictions.dtype.type(0)
    for j in range(len(weights)):
        total += scaled(mixture.predictions[j], weights[j])
    return total


@local_kernel
def score(mixture: Mixture, target: Any, is_believed: bool) -> None:
    """Add each model's squared error on this row to the instant's sums.

    An outlier says nothing about the models, so it is left out. But one that a single wild model has caused must count
    against that model.
    """
    best = np.inf
    for j in range(len(mixture.errors)):
        best = min(best, inner(target - mixture.predictions[j], target - mixture.predictions[j]))
    for j in range(len(mixture.errors)):
        error = inner(target - mixture.predictions[j], target - mixture.predictions[j])
        if is_believed or error > _FAR_OFF * best:
            mixture.errors[j] += error


@local_kernel
def reweigh(mixture: Mixture, rows: int, usual: float, largest: float, stretch: float, robust: bool) -> None:
    """Update the models' losses and weights at the end of an instant.

    ``usual`` is the usual squared error. The losses are summed over ``stretch`` times as many instants as with a
    horizon of 1.

    No squared error counts as more than ``largest`` in the recent means, which would take long to forget it.
    """
    steps = steps_of(rows)
    least = np.inf
    best = np.inf
    recent_factor = _RECENT_FACTOR if rows == 1 else _RECENT_FACTOR**steps
    loss_factor = LOSS_FACTOR if steps == stretch else LOSS_FACTOR ** (steps / stretch)
    for j in range(len(mixture.errors)):
        mixture.errors[j] = mixture.errors[j] / rows + 1e-200  # so that models without error tie
        mixture.recent[j] = recent_factor * mixture.recent[j] + (1 - recent_factor) * min(mixture.errors[j], largest)
        least, best = min(least, mixture.recent[j]), min(best, mixture.errors[j])
    scale = max(least, usual)
    least = np.inf
    for j in range(len(mixture.errors)):
        loss = min(max(mixture.errors[j] / scale, 1e-12), _LARGEST_LOSS)
        mixture.losses[j] = loss_factor * mixture.losses[j] + steps * loss
        least = min(least, mixture.losses[j])
    total = 0.0
    for j in range(len(mixture.errors)):
        is_far_off = mixture.errors[j] > (_FAR_OFF if robust else _FAR_OFF_UNGUARDED) * max(best, usual)
        mixture.weights[j] = 0.0 if is_far_off else weight_of(least / mixture.losses[j])
        mixture.errors[j] = 0.0
        total += mixture.weights[j]
    for j in range(len(mixture.errors)):
        mixture.weights[j] /= total


@local_kernel
def weight_of(ratio: Any) -> Any:
    """Return a model's weight before normalising, given the least loss divided by its own.

    Python may call this too, with an array.
    """
    return ratio**6


@local_kernel
def leading_memory(mixture: Mixture) -> int:
    """Return the index of the memory whose model has the least loss. In a tie, as at the start, the shortest wins."""
    best = 0
    for j in range(len(mixture.losses)):
        best = j if mixture.losses[j] <= mixture.losses[best] else best
    return best // 2


@local_kernel
def chosen_memory(mixture: Mixture) -> int:
    """Return the index of the longest memory whose refit is nearly as good as the best refit."""
    least = np.inf
    memory = 0
    for j in range(1, len(mixture.losses), 2):
        least = min(least, mixture.losses[j])
    while mixture.losses[2 * memory + 1] > _NEARLY_BEST * least:
        memory += 1
    return memory
