"""The models, weights and interval of the last instants, which predict the rows that come ``horizon`` instants later.

They lie in a ring, so that an instant's work does not grow with the horizon. With a horizon of 1 the ring has no room,
and rows are predicted by the present models.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Indices, Reals, Values
from distsparse.jit.kernels import Scalars, local_kernel, new_scalars


class Past(NamedTuple):
    """A ring with one entry of each array an instant. The oldest entry predicts the instant under way."""

    numbers: Indices
    models: Values  # an entry has a row for each model, with its coefficients and then its intercept
    weights: Reals
    half_widths: Reals
    state: Scalars

    @property
    def slots(self) -> Indices:
        """Return the positions of the entries in use, from the oldest to the newest."""
        return np.asarray((self.state["oldest"][0] + np.arange(self.state["count"][0])) % max(len(self.numbers), 1))


def new_past(horizon: int, models: int, n_features: int, dtype: DTypeLike) -> Past:
    room = horizon + 1 if horizon > 1 else 0
    state = new_scalars(horizon=np.int64, oldest=np.int64, count=np.int64)
    state["horizon"] = horizon
    arrays = np.zeros((room, models, n_features + 1), dtype), np.zeros((room, models)), np.zeros(room)
    return Past(np.zeros(room, np.int64), *arrays, state)


@local_kernel
def add_entry(past: Past, number: int) -> int:
    """Make an entry for the instant of this number, in place of any that it has, and return the entry's position."""
    state, room = past.state[0], len(past.numbers)
    while state.count and (state.count == room or past.numbers[(state.oldest + state.count - 1) % room] >= number):
        state.count -= 1
    slot = (state.oldest + state.count) % room
    past.numbers[slot] = number
    state.count += 1
    return int(slot)


@local_kernel
def move_on_to(past: Past, number: int) -> None:
    """Drop the entries before the one that predicts the instant of this number."""
    state, room = past.state[0], len(past.numbers)
    while state.count > 1 and past.numbers[(state.oldest + 1) % room] <= number - state.horizon:
        state.oldest = (state.oldest + 1) % room
        state.count -= 1
