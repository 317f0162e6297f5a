"""What a model's state shows to be amiss. Each kind of warning is given once."""

from collections.abc import Callable

import numpy as np

from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.round_results import RoundResults
from distsparse.settings import Settings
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
        if ended or first < _INSTANTS_TO_JUDGE_UNITS <= learner.instants:
            self._once("uneven units", self._uneven_units(learner))

    def check_sweeps(self, learner: Learner, stagnations_before: int) -> None:
        """Warn if a round's sweeps have diverged or stagnated.

        A checkpoint keeps the count of stagnations, so those from before the round may have been cured since.
        """
        settings = learner.settings
        if learner.divergences:
            # Under --resume, a --step that is left out keeps its stored value.
            cure = "" if settings.step is None else f"; lower --step {settings.step:g}, or pass --step auto"
            self._once("diverged", f"the estimate diverged and was reset to zero{cure}")
        if learner.stagnations > stagnations_before:
            cure = "raise it" + (", or pass --standardize" if _may_standardize(settings) else "")
            self._once("stagnated", f"sweeps stopped making progress above --tol {settings.tol:g}; {cure}")

    def check_polished(self, learner: Learner, wanted_gap: float) -> None:
        if learner.gap > wanted_gap:
            cure = "; try --standardize" if _may_standardize(learner.settings) else ""
            self._warn(f"polishing stopped making progress at a gap of {learner.gap:.1e}{cure}")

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
        if not (_may_standardize(settings) and settings.alpha) or (fit := learner.fit) is None:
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


def _may_standardize(settings: Settings) -> bool:
    """Return whether --standardize is worth advising. A self-tuned penalty is already scaled for each column."""
    return not (settings.standardize or settings.self_tuned)
