"""The features that --cycles adds: sines and cosines of the time on a zone's clocks. The names are stored.

time/harmonics.py chooses them and computes their values.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from distsparse.sources.time.options import duration_text

_HARMONICS = (1, 2, 3)


@dataclass(frozen=True)
class Wave:
    """One feature, whose value is ``function(2π · harmonic · t / period)`` at the local time t since 1970."""

    function: Literal["sin", "cos"]
    period: int  # microseconds
    harmonic: int

    @property
    def length(self) -> Fraction:
        """The microseconds after which this wave repeats."""
        return Fraction(self.period, self.harmonic)

    @property
    def name(self) -> str:
        """The feature's name gives the wave's length, as in "sin(1d)" and "cos(1d/2)"."""
        return f"{self.function}({duration_text(self.period)}{'' if self.harmonic == 1 else f'/{self.harmonic}'})"


@dataclass(frozen=True)
class Cycles:
    """The periods that the user has asked for, and those of their waves that are features."""

    periods: tuple[int, ...] = ()
    waves: tuple[Wave, ...] = ()
    timezone: str | None = None  # This stays the run's, even if ``predict`` reads stamps that are written in another.

    @property
    def left_out(self) -> list[Wave]:
        """The waves that are no features, because they would tell nothing that the others do not."""
        return [wave for wave in waves_of(self.periods) if wave not in self.waves]

    @property
    def text(self) -> str:
        """The periods are written as the value of --cycles."""
        return ",".join(map(duration_text, self.periods))

    def only(self, periods: Collection[int]) -> "Cycles":
        """Return these cycles without the periods that are not among ``periods``."""
        waves = tuple(wave for wave in self.waves if wave.period in periods)
        return replace(self, periods=tuple(period for period in self.periods if period in periods), waves=waves)


def waves_of(periods: Iterable[int]) -> list[Wave]:
    """Return the sine and the cosine of each period's first three harmonics."""
    return [Wave(function, period, k) for period in periods for k in _HARMONICS for function in ("sin", "cos")]
