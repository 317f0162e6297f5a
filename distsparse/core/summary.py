"""Moments as plain arrays, which can be aged, sent, and added to another sensor's."""

from typing import NamedTuple

import numpy as np

from distsparse.base.arrays import Values
from distsparse.core.dense_gram import DenseGram
from distsparse.core.moments import NEGLIGIBLE_WEIGHT, RunningMoments


class Summary(NamedTuple):
    """The target is the last column. With an intercept the mean is ``shift + offset``, and ``gram`` is about that."""

    rows: int
    weight: float  # Σ w
    squared_weight: float
    shift: Values  # one of the rows, so that ``offset`` is small whatever the columns' level
    offset: Values
    gram: Values  # Σ w ū uᵀ

    @classmethod
    def of(cls, moments: RunningMoments) -> "Summary":
        state = moments.state[0]
        weights = float(state["scale"] * state["weight"]), float(state["squared_weight"])
        gram = DenseGram.of(moments, state["scale"]).matrix()
        return cls(int(state["rows"]), *weights, moments.last_row.copy(), moments.offset.copy(), gram)

    def aged(self, factor: float) -> "Summary":
        factor = factor if factor * self.weight >= NEGLIGIBLE_WEIGHT else 0.0
        return self._replace(
            weight=factor * self.weight, squared_weight=factor**2 * self.squared_weight, gram=factor * self.gram
        )

    def plus(self, other: "Summary") -> "Summary":
        """Those of both sets of rows, by the pairwise update of Chan, Golub and LeVeque."""
        rows, weight = self.rows + other.rows, self.weight + other.weight
        if not (self.weight and other.weight):
            return (self if self.weight else other)._replace(rows=rows)
        apart, share = (other.shift - self.shift) + (other.offset - self.offset), other.weight / weight
        gram = self.gram + other.gram + np.outer(self.weight * share * apart.conj(), apart)
        squared_weight = self.squared_weight + other.squared_weight
        return Summary(rows, weight, squared_weight, self.shift, self.offset + share * apart, gram)

    def put_into(self, moments: RunningMoments) -> None:
        """Replace whatever they hold."""
        gram, width = moments.gram, len(moments.squares)
        gram.matrix[:, :width] = self.gram.T
        gram.column_at[:] = gram.slot_of[:] = np.arange(width)
        gram.used[:] = False
        for name, value in {"waiting": 0, "transposed": 0, "front": 0, "folded": True, "pinned": False}.items():
            gram.state[name] = value
        moments.squares[:], moments.last_row[:], moments.offset[:] = self.gram.diagonal().real, self.shift, self.offset
        state = moments.state[0]
        state["rows"], state["weight"], state["squared_weight"] = self.rows, self.weight, self.squared_weight
        state["scale"], state["staleness"], state["moves_left"] = 1.0, 0.0, 0  # the last has the gradient recomputed


def triangle_of(gram: Values) -> Values:
    return np.concatenate([row[k:] for k, row in enumerate(gram)])


def from_triangle(triangle: Values, width: int) -> Values:
    gram, start = np.empty((width, width), triangle.dtype), 0
    for k in range(width):
        gram[k:, k] = triangle[start : start + width - k].conj()
        gram[k, k:] = triangle[start : start + width - k]
        start += width - k
    return gram
