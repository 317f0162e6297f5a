"""Fosson's O-DISTA: one node, which has its own estimate and moments and talks only to its neighbours.

With "mean" taken over the node and its neighbours, one sweep is two exchanges and a step:

    c = mean of x      c̄ = mean of c      x = S_μτ/2[(x + c̄ − τ(G_v x − b_v)) / 2]

The iteration runs on ξ = x / unit, with the intercept at ``shift`` as one more entry, which has no penalty.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals, Values
from distsparse.base.batch import Batch
from distsparse.core.moments import RunningMoments, add_row, ageing_over, dot, forget, new_moments, number_of
from distsparse.core.penalty import soft_threshold
from distsparse.core.product import multiply
from distsparse.jit.kernels import (
    Scalars,
    aligned_zeros,
    inner,
    local_kernel,
    new_scalars,
    scaled,
    set_all,
    view_kernel,
)
from distsparse.settings import Settings

LAST_SWEEP = 0  # a message's first entry: the lowest number that its sender has heard proposed as the last sweep
_DIVERGED = 1e200  # a ‖ξ‖² above this is far beyond any data, and still short of overflow


class Node(NamedTuple):
    moments: RunningMoments
    estimate: Values  # ξ, then the intercept's entry
    coef: Values  # x, then −1
    shift: Values  # the agreed origin of each column and of the target
    unit: Reals  # x = unit · ξ; it is zero for a column that has not varied yet
    thresholds: Reals  # μ, in the units of ξ
    ridge: Reals  # in the units of ξ
    own_mean: Values  # this node's mean minus the shift
    product: Values  # scratch
    message: Reals
    state: Scalars


def new_node(width: int, dtype: DTypeLike, settings: Settings) -> Node:
    node = Node(
        moments=new_moments(width, dtype, settings.fit_intercept, short_lived=settings.forgetting == 0),
        estimate=aligned_zeros(width, dtype),
        coef=aligned_zeros(width, dtype),
        shift=aligned_zeros(width, dtype),
        unit=np.ones(width - 1),
        thresholds=np.zeros(width - 1),
        ridge=np.zeros(width - 1),
        own_mean=aligned_zeros(width, dtype),
        product=aligned_zeros(width, dtype),
        message=np.zeros(1 + width * np.dtype(dtype).itemsize // 8),
        state=new_scalars(
            step=float,  # τ, or zero for a node that only averages
            forgetting=float,
            positive=np.bool_,
            diverged=np.bool_,
            instants=np.int64,
            sweeps=np.int64,
            next_agreement=np.int64,  # the instant at which shift and unit are agreed anew
        ),
    )
    node.coef[-1] = -1
    return node


def add_rows(node: Node, batch: Batch, prediction: Values) -> None:
    """Begin an instant: age the old rows, then predict and learn the new ones."""
    state = node.state[0]
    before, state.instants = state.instants, number_of(batch, 0, state.instants)
    if state.forgetting < 1 and state.instants > before:
        forget(node.moments, ageing_over(state.instants - before, state.forgetting))
    intercept = node.estimate[-1] - dot(node.shift, node.coef)
    for row in range(len(batch.targets)):
        prediction[row] = dot(batch.features[row], node.coef) + intercept
        add_row(node.moments, batch, row, node.coef)


def take_exchange(node: Node, received: Reals, second: bool) -> None:
    """Average the message with the neighbours', one a row. After a sweep's second exchange, also step."""
    _average(node.message, received)
    if second:
        _step(node, payload(node))


@view_kernel
def payload(node: Node) -> Values:
    return node.message[LAST_SWEEP + 1 :].view(node.estimate.dtype)


@local_kernel
def _average(message: Reals, received: Reals) -> None:
    last_sweep = message[LAST_SWEEP]
    for neighbour in range(len(received)):
        last_sweep = min(last_sweep, received[neighbour, LAST_SWEEP])
        for k in range(len(message)):
            message[k] += received[neighbour, k]
    share = 1 / (len(received) + 1)
    for k in range(len(message)):
        message[k] *= share
    message[LAST_SWEEP] = last_sweep


@local_kernel
def _step(node: Node, mean: Values) -> None:
    """Take the thresholded step, and leave the new estimate in ``mean`` too, as the next sweep's first message."""
    state, own, estimate = node.state[0], node.moments.state[0], node.estimate
    step = state.step
    size = len(node.unit)
    share = 1 / own.weight if step else 0.0
    if step:
        multiply(node.moments.gram, node.coef, node.product)
    mean_residual = dot(node.own_mean, node.coef) + estimate[size]
    norm = 0.0
    for k in range(size):
        slope = scaled(node.product[k], share) + node.own_mean[k].conjugate() * mean_residual
        slope = scaled(slope, node.unit[k]) + scaled(estimate[k], node.ridge[k])
        halfway = scaled(estimate[k] + mean[k] - scaled(slope, step), 0.5)
        estimate[k] = soft_threshold(halfway, 0.5 * step * node.thresholds[k], state.positive)
        norm += inner(estimate[k], estimate[k])
    if own.centred:
        estimate[size] = scaled(estimate[size] + mean[size] - scaled(mean_residual, step), 0.5)
    if norm + inner(estimate[size], estimate[size]) > _DIVERGED:
        set_all(estimate, 0)
        state.diverged = True
    for k in range(size):
        node.coef[k] = scaled(estimate[k], node.unit[k])
    for k in range(size + 1):
        mean[k] = estimate[k]
    state.sweeps += 1
