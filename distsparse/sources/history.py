"""What a run was like before ``--resume`` changed it. The names are stored in its manifest."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from distsparse.base.arrays import Reals
from distsparse.sources.columns import Design


@dataclass(frozen=True)
class History:
    """All that is needed to go on from a checkpoint or a copy that is older than a change.

    A time is the number of an instant. Under --every it is that of an interval, since instants may be renumbered.
    """

    designs: tuple[Design, ...] = ()  # Each has more features than the next, and the last has more than the run now.
    forgettings: tuple[tuple[int, float], ...] = ()  # In order of time, each factor has applied up to its time.

    def design_with(self, n_features: int) -> Design | None:
        return next((design for design in self.designs if design.n_features == n_features), None)

    def ageing(self, forgetting: float, start: ArrayLike, end: ArrayLike, root: ArrayLike = 1) -> Reals:
        """Return the factor by which weights shrink from one time to another, or a root of it.

        ``forgetting`` is the run's present factor.
        """
        total, since = np.ones(np.shape(end)), -math.inf
        for until, factor in (*self.forgettings, (math.inf, forgetting)):
            total *= factor ** (np.maximum(np.minimum(end, until) - np.maximum(start, since), 0) / np.asarray(root))
            since = until
        return total


def positions_in(earlier: Design, design: Design) -> list[int]:
    """Return the index of each of the design's features among those of an earlier one."""
    index = {name: k for k, name in enumerate(earlier.features)}
    return [index[name] for name in design.features]
