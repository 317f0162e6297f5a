"""The values of the waves of --cycles, and which waves can be told apart in rows that are evenly spaced."""

import functools
from collections.abc import Sequence
from datetime import tzinfo
from fractions import Fraction

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.sources.cycles import Cycles, Wave, waves_of
from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.options import DAY, Timing
from distsparse.sources.time.zones import in_zone

_SOME_STAMP = 18_262 * DAY  # This is 1 January 2020. The choice of waves must not depend on when a run starts.
# sin(π) comes out as 1e-16. Without rounding, a penalty that scales the columns would take that error for a signal.
_DECIMALS = 14


def cycles_for(periods: Sequence[int], timing: Timing) -> Cycles:
    """Return the cycles of these periods, without the waves that are known to be of no use before a row is read."""
    if not periods:
        return Cycles()
    waves, gap, stamp = waves_of(periods), None, _SOME_STAMP
    if timing.average:
        grid = grid_of(timing)
        gap, stamp = grid.length, grid.start(grid.number(stamp))
        waves = [wave for wave in waves if wave.length > gap]  # An interval's mean evens out a shorter wave.
    cycles = Cycles(tuple(periods), tuple(waves), timing.timezone)
    return Cycles(cycles.periods, distinct_waves(cycles, gap, stamp), cycles.timezone)


def distinct_waves(cycles: Cycles, gap: int | None, stamp: int) -> tuple[Wave, ...]:
    """Return the waves that are neither constant nor a combination of others. Of two aliases, the longer one stays.

    The rows are ``gap`` microseconds apart, and one of them has this ``stamp``. With None they may have any stamps.
    """
    sizes = dict(zip(cycles.waves, np.abs(wave_values(cycles, np.array([stamp]))[0]), strict=True))
    found: dict[tuple[Fraction, str], Wave] = {}
    for wave in sorted(cycles.waves, key=lambda wave: (-wave.length, wave.harmonic, -sizes[wave])):
        if gap is None:
            found.setdefault((wave.length, wave.function), wave)
        elif turn := gap / wave.length % 1:  # This is how much of a turn the wave makes from one row to the next.
            # At half a turn the sine and the cosine both only alternate in sign, so the larger one is enough.
            found.setdefault((min(turn, 1 - turn), "" if 2 * turn == 1 else wave.function), wave)
    return tuple(wave for wave in cycles.waves if wave in found.values())


def wave_values(cycles: Cycles, stamps: Indices) -> Reals:
    """Return a row for each stamp, with a column for each wave. The waves follow the clocks when those change."""
    local = in_zone(stamps, zone_of(cycles.timezone))
    values = np.empty((len(stamps), len(cycles.waves)))
    for k, wave in enumerate(cycles.waves):
        # The phase is reduced in whole numbers, so that equal phases give equal values however far apart they are.
        turns = local % wave.period * wave.harmonic % wave.period / wave.period
        values[:, k] = (np.sin if wave.function == "sin" else np.cos)(2 * np.pi * turns)
    return values.round(_DECIMALS)


@functools.cache
def zone_of(timezone: str | None) -> tzinfo:
    """Return the zone that a value of --timezone names."""
    return Timing(timezone=timezone).zone()
