"""Zachariah and Stoica, figures 4 and 8: OL-SPICE with more cycles over the coordinates for each row."""

import numpy as np

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.outcome import Claim, Outcome, Progress
from distsparse.experiments.zachariah.streams import CONVERGED, NOT_CONVERGED, ORACLE, SINUSOIDS, SPARSE, Runs, Stream

_MOST_ROWS = 600
_COINCIDE_FROM = {SPARSE: 200, SINUSOIDS: 375}  # rows, as the paper gives them


def run(
    runs: int, columns: int, counts: Indices, cycles: tuple[int, ...], random: np.random.Generator, progress: Progress
) -> Outcome:
    counts = np.union1d(counts[counts <= _MOST_ROWS], np.arange(400, min(_MOST_ROWS, counts[-1]) + 1, 20))
    figure, panels = figures.panels(list(_COINCIDE_FROM), 2)
    claims = []
    for axes, case in zip(panels, _COINCIDE_FROM, strict=True):
        streams = (Stream.simulate(random, case, columns, counts[-1]) for _ in progress(range(runs), f"cycles, {case}"))
        errors = Runs([(stream.truth, _deviations(stream, counts, cycles)) for stream in streams]).errors
        figures.curves(axes, counts, errors, "rows", "NMSE (dB)")
        claims += _claims(case, np.array([error for name, error in errors.items() if name != ORACLE]), counts, cycles)
    figures.legend(figure, panels[0])
    return Outcome(f"{runs} runs of {counts[-1]} rows", claims, {"spice-cycles": figure})


def _deviations(stream: Stream, counts: Indices, cycles: tuple[int, ...]) -> dict[str, Reals]:
    named = {f"{count} a row": stream.descent(counts, "spice", cycles=count) for count in cycles}
    return named | {ORACLE: stream.oracle(counts)}


def _claims(case: str, errors: Reals, counts: Indices, cycles: tuple[int, ...]) -> list[Claim]:
    """Judge whether the number of cycles matters. ``errors`` has a row for each number of cycles."""
    spread = np.ptp(errors, axis=0)
    rows = _COINCIDE_FROM[case]
    together = paths.from_when(spread <= 1, counts)
    widest = spread.argmax()
    claims = [
        Claim(
            f"{case}: {', '.join(map(str, cycles))} cycles a row give very similar errors (we allow 3 dB)",
            f"they are up to {spread[widest]:.1f} dB apart, at {counts[widest]} rows",
            spread[widest] <= 3,
        ),
        Claim(
            f"{case}: they coincide from about {rows} rows (we allow 1 dB, and a quarter more rows)",
            paths.rows_text(together, counts[-1]),
            together <= 1.25 * rows,
        ),
    ]
    return [claim.provided(errors[:, -1].max() < CONVERGED, NOT_CONVERGED) for claim in claims]
