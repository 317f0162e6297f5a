"""What a model's state shows to be amiss. Each kind of warning is given once."""

from collections.abc import Callable

import numpy as np

from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.solvers.learner import Learner
from distsparse.sources.columns import Design
from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.options import iso

# After this many instants, warn if one column's deviation is this many times another's.
_INSTANTS_TO_JUDGE_UNITS, _UNEVEN = 1000, 30
_FORGOTTEN = 1e-6  # A row with less weight than this counts as forgotten.


class ModelWarnings:
    def __init__(self, design: Design, warn: Callable[[str], None]) -> None:
        self._design, self._warn = design, warn
        self._warned: set[str] = set()

    def check(self, learner: Learner, first: int, ended: bool) -> None:
        """Warn of what the learner shows. ``first`` is the instant before those just learned."""
        self._once("too few rows", learner.too_few_rows_warning(ended))
        self._once("short memory", learner.short_memory_warning(in_run=True))
        if learner.divergences:
            self._once("diverged", learner.divergence_warning)
        if learner.stagnations:
            self._once("stagnated", learner.stagnation_warning)
        if ended or first < _INSTANTS_TO_JUDGE_UNITS <= learner.instants:
            self._once("uneven units", self._uneven_units(learner))

    def check_for_leap(self, learned: RoundResults, config: RunConfig, origin: int | None) -> None:
        """Warn of a long gap between instants, since a wrong clock that lasts cannot be told from an outage."""
        every, forgetting = config.timing.every, config.settings.forgetting
        if origin is None or every is None or "leap" in self._warned or forgetting < _FORGOTTEN:
            return
        numbers = np.append(learned.instants_before, learned.numbers)
        for at in np.flatnonzero((forgetting ** np.diff(numbers) < _FORGOTTEN) & (numbers[:-1] > 0))[:1]:
            grid = grid_of(config.timing)
            start, end = (iso(grid.start(origin + int(number))) for number in (numbers[at], numbers[at + 1] - 1))
            self._once(
                "leap",
                f"no sensor has a row from {start} to {end}, so earlier rows have lost their weight; "
                "if that was no outage, a clock is wrong",
            )

    def _once(self, kind: str, text: str | None) -> None:
        if text is not None and kind not in self._warned:
            self._warned.add(kind)
            self._warn(text)

    def _uneven_units(self, learner: Learner) -> str | None:
        settings = learner.settings
        if settings.self_tuned or settings.standardize or not settings.alpha or (fit := learner.fit) is None:
            return None
        deviations = fit.deviations[:-1]
        widest, narrowest = deviations.argmax(), np.where(deviations > 0, deviations, np.inf).argmin()
        if not deviations[widest] > _UNEVEN * deviations[narrowest]:
            return None
        names = self._design.features
        return (
            f"{names[widest]} varies {deviations[widest] / deviations[narrowest]:,.0f} times as much as "
            f"{names[narrowest]}, so a numeric alpha favours it; if their units differ, pass --standardize"
        )
