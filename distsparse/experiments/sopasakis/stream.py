"""Sopasakis and colleagues, figures 1 and 2: the time to decode a window, by its length and by the density."""

from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.experiments import figures
from distsparse.experiments.baselines.decoders import Admm, Fista, InteriorPoint
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.sopasakis import recovery
from distsparse.experiments.sopasakis.windows import Windows
from distsparse.sensing.decoder import RecursiveDecoder


@dataclass(frozen=True)
class StreamSize:
    lengths: tuple[int, ...]  # the densities are tried at the last of these window lengths
    densities: tuple[float, ...]
    windows: int  # the rivals, being slow, decode a tenth of them


QUICK, FULL = (
    StreamSize((500, 1000, 2000), (0.05, 0.15), 100),
    StreamSize((1000, 2000, 3000, 4000, 5000), (0.025, 0.05, 0.15), 100),
)
_DENSITY = 0.1
_AGREEMENT = 0.01  # a tenth of the noise; a faster answer counts only if it is the same answer
_STREAM_LENGTH = 3  # in window lengths, so that refine releases samples both before the end and at it
_RIVALS = {"FISTA": Fista, "ADMM": Admm, "interior point": InteriorPoint}


@dataclass(frozen=True)
class _Comparison:
    seconds: dict[str, float]  # each decoder's time for one window
    iterations: float  # the mean number of Newton iterations for one window
    disagreement: float  # the largest difference between a rival's entry and the decoder's


def run(size: StreamSize, random: np.random.Generator, progress: Progress) -> Outcome:
    longest = size.lengths[-1]
    densities = sorted([*size.densities, _DENSITY])
    cases = [(length, _DENSITY) for length in size.lengths] + [(longest, density) for density in size.densities]
    comparisons = {
        (length, density): _compare(Windows.simulate(random, length, size.windows + 1, density))
        for length, density in progress(cases, "streams")
    }
    by_length = [comparisons[n, _DENSITY] for n in size.lengths]
    by_density = [comparisons[longest, share] for share in densities]

    figure, panels = figures.panels([f"{_DENSITY:.0%} nonzero", f"n = {longest:,}"], 2)
    plots = [(size.lengths, by_length, "window length n"), (densities, by_density, "share of nonzeros")]
    for axes, (x, series, label) in zip(panels, plots, strict=True):
        times = {name: [1e3 * comparison.seconds[name] for comparison in series] for name in series[0].seconds}
        figures.curves(axes, np.array(x), times, label, "ms a window", marker="o")
        axes.set_yscale("log")
    figures.legend(figure, panels[0])

    iterations = {f"n = {n:,}:": comparison.iterations for n, comparison in zip(size.lengths, by_length, strict=True)}
    claims = [
        Claim(
            "about 4 Newton iterations a window (we allow 5)", listing(iterations, ".1f"), max(iterations.values()) <= 5
        )
    ]
    for name in _RIVALS:
        ratios = [comparison.seconds[name] / comparison.seconds["Newton"] for comparison in comparisons.values()]
        claims.append(
            Claim(f"10 times faster than {name}", f"{min(ratios):,.0f} to {max(ratios):,.0f} times", min(ratios) >= 10)
        )
    disagreement = max(comparison.disagreement for comparison in comparisons.values())
    claims = [claim.provided(disagreement < _AGREEMENT, "its solutions are not the rivals'") for claim in claims]
    recovered = recovery.run(Windows.simulate(random, longest, _STREAM_LENGTH * longest), progress)
    notes = [f"no rival's entry differs from Newton's by more than {disagreement:.0e}", *recovered.notes]
    setup = f"{size.windows} windows at each of {len(cases)} settings, n up to {longest:,}; {recovered.setup}"
    return Outcome(setup, [*claims, *recovered.claims], {"stream": figure, **recovered.figures}, notes)


def _compare(windows: Windows) -> _Comparison:
    """Time the product's decoder and each rival on the same windows."""
    decoder = RecursiveDecoder(windows.matrix, windows.penalty)
    iterations = []

    def decode(y: Reals) -> Reals:
        solution = decoder.update(y)
        iterations.append(decoder.n_iter_)
        return solution

    seconds = {}
    disagreement = 0.0
    seconds["Newton"], ours = windows.timed(decode)
    for name, rival in _RIVALS.items():
        seconds[name], theirs = windows.timed(rival(windows.matrix, windows.penalty).update, max(len(ours) // 10, 1))
        disagreement = max(disagreement, np.abs(theirs - ours[: len(theirs)]).max())
    return _Comparison(seconds, float(np.mean(iterations[1:])), disagreement)
