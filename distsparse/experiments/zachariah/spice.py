"""Zachariah and Stoica, figures 1 to 8: OL-SPICE beside a lasso that does not know the noise, and one that does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.zachariah import cycles
from distsparse.experiments.zachariah.streams import (
    CONVERGED,
    DENSE,
    HELD,
    LASSO,
    NOT_CONVERGED,
    RANDOM,
    RLS,
    SINUSOIDS,
    SPARSE,
    SPICE,
    TOLD,
    Runs,
    Stream,
)


@dataclass(frozen=True)
class SpiceSize:
    runs: int
    rows: int
    columns: int = 500
    cycles: tuple[int, ...] = (1, 10, 100)


QUICK, FULL = SpiceSize(8, 1000), SpiceSize(100, 10_000)
_SNRS = (0, 10, 20, 30, 40)
_SWEPT_ROWS = 250
_SETTLED = 125  # OL-SPICE is to be ahead from this many rows: the paper's "about 100", and a quarter more


def run(size: SpiceSize, random: np.random.Generator, progress: Progress) -> Outcome:
    # The row counts are closer together where the curves cross, so that a claim's verdict does not rest on the spacing.
    spaced = [*np.geomspace(HELD + 5, size.rows, 40), *np.geomspace(100, min(400, size.rows), 35)]
    counts = np.unique(np.round(spaced).astype(np.int64))

    runs, doubled = {}, []
    for case in (SPARSE, DENSE, RANDOM, SINUSOIDS):
        trials = []
        for _ in progress(range(size.runs), case):
            stream = Stream.simulate(random, case, size.columns, size.rows)
            trials.append((stream.truth, stream.deviations(counts)))
            if case == SPARSE:
                doubled.append((stream.truth, stream.lassos(counts, times=2)))
        runs[case] = Runs(trials)
    errors = {case: runs[case].errors for case in runs}
    by_snr, doubled_by_snr = _by_snr(size, random, progress)
    cycled = cycles.run(size.runs, size.columns, counts, size.cycles, random, progress)

    def overtakes(case: str, rivals: list[str], rows: int, leader: str = SPICE) -> Claim:
        is_ahead = np.all([errors[case][leader] < errors[case][name] for name in rivals], axis=0)
        ahead = paths.from_when(is_ahead, counts)
        statement = (
            f"{case}: {leader} is ahead of {' and of '.join(rivals)} from about {rows} rows (we allow a quarter more)"
        )
        claim = Claim(statement, paths.rows_text(ahead, size.rows), ahead <= 1.25 * rows)
        first, last = errors[case][SPICE][[0, -1]]
        return claim.provided(last <= first - 10, "OL-SPICE's error has not fallen by 10 dB over the stream")

    claims = [
        overtakes(SPARSE, [LASSO], 100),
        overtakes(RANDOM, [LASSO], 100),
        overtakes(DENSE, [LASSO, TOLD, RLS], 300),
        overtakes(SINUSOIDS, [LASSO], 300),
        overtakes(SPARSE, [LASSO], 750, leader=RLS),
        *_bias_claims(runs[SPARSE], counts),
        *_snr_claims(by_snr),
        *cycled.claims,
    ]
    notes = [
        f"{case}, at the end: " + listing({name: error[-1] for name, error in named.items()}, ".1f", " dB")
        for case, named in errors.items()
    ]
    notes += _doubled_notes(Runs(doubled), doubled_by_snr, errors[SPARSE][RLS], counts)
    drawn = {"spice": _draw(errors, counts, by_snr), "spice-bias": _draw_bias(runs[SPARSE], counts), **cycled.figures}
    return Outcome(f"{size.runs} runs of {size.rows:,} rows, K = {size.columns}", claims, drawn, notes)


def _by_snr(
    size: SpiceSize, random: np.random.Generator, progress: Progress
) -> tuple[dict[str, Reals], dict[str, Reals]]:
    """Return each estimator's error at each SNR, and the lassos' errors with 2λ.

    Only the noise's size differs between the SNRs.
    """
    count = np.array([min(_SWEPT_ROWS, size.rows)])
    streams = [Stream.simulate(random, SPARSE, size.columns, count[0]) for _ in range(size.runs)]

    def swept(deviations: Callable[[Stream], dict[str, Reals]]) -> dict[str, Reals]:
        points = [
            Runs([(stream.truth, deviations(stream.at_snr(snr))) for stream in streams]).errors
            for snr in progress(_SNRS, "SNRs")
        ]
        return {name: np.concatenate([point[name] for point in points]) for name in points[0]}

    return swept(lambda stream: stream.deviations(count)), swept(lambda stream: stream.lassos(count, times=2))


def _at_snrs(errors: Reals) -> str:
    return f"{', '.join(f'{error:.1f}' for error in errors)} dB at SNRs of {_SNRS[0]} to {_SNRS[-1]} dB"


def _bias_shares(runs: Runs, counts: Indices, names: tuple[str, ...]) -> dict[str, float]:
    return {name: float(np.median(runs.bias_share(name)[counts >= _SETTLED])) for name in names}


def _doubled_notes(runs: Runs, by_snr: dict[str, Reals], rls: Reals, counts: Indices) -> list[str]:
    """Describe the lassos' results with twice the paper's λ.

    The paper adds λ‖x‖₁ to the sum of squares. What it reports of the lassos fits half of that sum better.
    """
    ahead = paths.from_when(rls < runs.errors[LASSO], counts)
    return [
        f"with twice the paper's λ, RLS is ahead of the lasso {paths.rows_text(ahead, counts[-1])}, and the squared "
        f"bias is this share of the error: {listing(_bias_shares(runs, counts, (LASSO, TOLD)), '.0%')}",
        *(f"with twice the paper's λ, the {name} has {_at_snrs(errors)}" for name, errors in by_snr.items()),
    ]


def _snr_claims(by_snr: dict[str, Reals]) -> list[Claim]:
    """Judge the claims about noise at all our SNRs, since the paper's text does not give the range of its figure 3."""
    helped = [
        Claim(
            f"less noise helps {label} (we ask for 1 dB at each step of 10 dB)",
            _at_snrs(by_snr[name]),
            np.diff(by_snr[name]).max() <= -1,
        )
        for name, label in [(SPICE, SPICE), (TOLD, f"the {TOLD}")]
    ]
    unmoved = Claim(
        "it hardly affects the lasso and RLS (we allow 1 dB)",
        f"lasso {_at_snrs(by_snr[LASSO])}; RLS {_at_snrs(by_snr[RLS])}",
        max(np.ptp(by_snr[LASSO]), np.ptp(by_snr[RLS])) <= 1,
    )
    return [*helped, unmoved.provided(by_snr[LASSO][-1] < by_snr[RLS][-1], "the lasso is no better than RLS")]


def _bias_claims(runs: Runs, counts: Indices) -> list[Claim]:
    """Judge the claims about bias and variance, from the rows at which the estimators have settled.

    The paper names no range of rows. Before they settle, the error of all of them is mostly bias.
    """
    share = _bias_shares(runs, counts, (SPICE, LASSO, TOLD))
    bias = {name: runs.squared_bias[name] for name in share}
    lowest = paths.from_when(bias[SPICE] < np.minimum(bias[LASSO], bias[TOLD]), counts)
    imbalance = {name: abs(value - 0.5) for name, value in share.items()}
    measured = (
        f"from {_SETTLED} rows, the squared bias is in the median this share of the error: {listing(share, '.0%')}"
    )
    claims = [
        Claim(
            "both lassos have much less variance than squared bias (we allow half as much)",
            measured,
            min(share[LASSO], share[TOLD]) >= 2 / 3,
        ),
        Claim(
            "OL-SPICE has the two in a better balance",
            measured,
            imbalance[SPICE] < min(imbalance[LASSO], imbalance[TOLD]),
        ),
        Claim(
            "OL-SPICE has less bias than both lassos (we ask for that over most of the stream)",
            paths.rows_text(lowest, counts[-1]),
            lowest < counts[-1] / 2,
        ),
    ]
    converged = max(runs.errors[name][-1] for name in share) < CONVERGED
    return [claim.provided(converged, NOT_CONVERGED) for claim in claims]


def _draw(errors: dict[str, dict[str, Reals]], counts: Indices, by_snr: dict[str, Reals]) -> Figure:
    figure, panels = figures.panels([*errors, f"{SPARSE}, {min(_SWEPT_ROWS, counts[-1])} rows"], 3, (3.9, 3.2))
    for axes, named in zip(panels, errors.values(), strict=False):
        figures.curves(axes, counts, named, "rows", "NMSE (dB)")
        axes.set_xscale("log")
    figures.curves(panels[-1], _SNRS, by_snr, "SNR (dB)", "NMSE (dB)", marker="o")
    figures.legend(figure, panels[0], 6)
    return figure


def _draw_bias(runs: Runs, counts: Indices) -> Figure:
    figure, panels = figures.panels([f"{SPARSE}: variance", f"{SPARSE}: squared bias"], 2)
    for axes, part in zip(panels, (runs.variance, runs.squared_bias), strict=True):
        parts = {name: part[name] for name in (SPICE, LASSO, TOLD, RLS)}
        named = {name: paths.decibels(np.where(values > 0, values, np.nan)) for name, values in parts.items()}
        figures.curves(axes, counts, named, "rows", "share of the truth's energy (dB)")
        axes.set_xscale("log")
    panels[1].sharey(panels[0])
    panels[1].autoscale(axis="y")
    figures.legend(figure, panels[0])
    return figure
