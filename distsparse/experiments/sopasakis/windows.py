"""The sparse stream of Sopasakis and colleagues, and timing a decoder on its windows."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.sensing.sampler import RecursiveSampler

Decode = Callable[[Reals], Reals]  # takes the next window's measurements; returns its samples, oldest first

_NOISE = 0.1
_PUBLISHED_LENGTH = 10**6  # the paper's stream has this many samples, and their amplitude depends on that


@dataclass(frozen=True)
class Windows:
    matrix: Reals
    samples: Reals
    measurements: Reals  # one row a window
    penalty: float

    @classmethod
    def simulate(cls, random: np.random.Generator, size: int, count: int, density: float = 0.1) -> Self:
        """Simulate ``count`` windows of ``size`` samples, with four measurements for each expected nonzero."""
        height, length = round(4 * density * size), size + count - 1
        matrix = random.normal(size=(height, size)) / math.sqrt(height)
        amplitudes = random.choice([-1, 1], length) * random.uniform(1, 2, length)
        samples = np.where(random.random(length) < density, amplitudes, 0.0)
        samples *= 8 * _NOISE * math.sqrt(2 * math.log(_PUBLISHED_LENGTH))
        sampler = RecursiveSampler(matrix, samples[:size])
        clean = np.array([sampler.measurements, *map(sampler.push, samples[size:])])
        penalty = 4 * _NOISE * math.sqrt(2 * math.log(size))
        return cls(matrix, samples, clean + _NOISE * random.normal(size=clean.shape), penalty)

    def timed(self, decode: Decode, count: int | None = None) -> tuple[float, Reals]:
        """Decode the first window and ``count`` more. Return the mean processor seconds a window, and the solutions.

        The first window is not timed, because it has no earlier solution to start from.
        """
        first, *rest = self.measurements[: None if count is None else count + 1]
        solutions = [decode(first)]
        started = time.process_time()
        solutions += map(decode, rest)
        return (time.process_time() - started) / len(rest), np.array(solutions)
