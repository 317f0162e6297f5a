"""How well the stream itself is recovered: by one window, by the paper's averaging, and by ``refine``."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distsparse.base.arrays import Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.sopasakis.windows import Windows
from distsparse.sensing.decoder import RecursiveDecoder

_COMPARED = 60  # only this many windows are compared, as fitting all again would take longer than decoding
_LASSO, _REFIT, _AVERAGED, _REFINED = "the window's lasso", "its refit", "averaged", "refined"


@dataclass(frozen=True)
class _Decoded:
    samples: Reals
    solutions: dict[int, Reals]  # the lassos of the compared windows
    seconds: float  # the processor time for one window


def run(windows: Windows, progress: Progress) -> Outcome:
    truth = windows.samples
    (count, length) = (len(windows.measurements), windows.matrix.shape[1])
    compared = np.unique(np.linspace(0, count - 1, _COMPARED, dtype=np.int64))
    plain, refining = (_decode(windows, set(compared), refine, progress) for refine in (False, True))
    streams = {_AVERAGED: plain.samples, _REFINED: refining.samples}
    by_window = {
        _LASSO: np.array([plain.solutions[i] for i in compared]),
        _REFIT: np.array([_refit(windows, i, plain.solutions[i]) for i in compared]),
        **{name: sliding_window_view(samples, length)[compared] for name, samples in streams.items()},
    }
    true_windows = sliding_window_view(truth, length)[compared]
    errors = {name: paths.squared_error(values, true_windows) / length for name, values in by_window.items()}

    figure, (axes,) = figures.panels([f"n = {length:,}"], 1, (7.5, 3.2))
    figures.curves(axes, compared, errors, "window", "mean squared error")
    axes.set_yscale("log")
    figures.legend(figure, axes)

    mean = {name: float(paths.decibels(errors[name].mean())) for name in (_LASSO, _REFIT, _AVERAGED)}
    mean["zero"] = float(paths.decibels(np.mean(true_windows**2)))
    averaging = Claim(
        "debiasing and averaging improve on one window (we ask for 1 dB less error than its lasso, its refit and zero)",
        "mean squared error: " + listing(mean, ".1f", " dB"),
        mean[_AVERAGED] + 1 <= min(mean[_LASSO], mean[_REFIT], mean["zero"]),
    )
    right = (np.sign(by_window[_LASSO]) == np.sign(true_windows)).all(axis=1)
    note = f"a window's lasso has the true support in {right.sum()} of {len(right)} windows"
    claims = [averaging, *_refining_claims(truth, streams, refining.seconds / plain.seconds)]
    return Outcome(f"a stream of {count:,} windows", claims, {"stream-averaging": figure}, [note])


def _refining_claims(truth: Reals, streams: dict[str, Reals], slowdown: float) -> list[Claim]:
    error = {name: float(paths.decibels(np.mean((samples - truth) ** 2))) for name, samples in streams.items()}
    zeros = {name: float(np.mean(samples[truth == 0] == 0)) for name, samples in streams.items()}
    found = float(np.mean(np.sign(streams[_REFINED][truth != 0]) == np.sign(truth[truth != 0])))
    claims = [
        Claim(
            "not in the paper: refine has at least 20 dB less error than averaging",
            "mean squared error of the whole stream: " + listing(error, ".1f", " dB"),
            error[_REFINED] + 20 <= error[_AVERAGED],
        ),
        Claim("with refine, 99% of the true zeros are exact", listing(zeros, ".1%"), zeros[_REFINED] >= 0.99),
        Claim("refine takes at most twice the time a window", f"{slowdown:.2f} times", slowdown <= 2),
    ]
    return [claim.provided(found >= 0.99, f"it finds only {found:.0%} of the nonzeros") for claim in claims]


def _decode(windows: Windows, compared: set[int], refine: bool, progress: Progress) -> _Decoded:
    decoder = RecursiveDecoder(windows.matrix, windows.penalty, refine=refine)
    solutions = {}
    # A window of a decoder of its own comes first, so that loading the compiled code is not timed.
    (first := RecursiveDecoder(windows.matrix[:, :2], windows.penalty, refine=refine)).update(windows.measurements[0])
    first.flush()
    started = time.process_time()
    for i in progress(range(len(windows.measurements)), "refining" if refine else "averaging"):
        solution = decoder.update(windows.measurements[i])
        if i in compared:
            solutions[i] = solution
    samples = decoder.flush()
    return _Decoded(samples, solutions, (time.process_time() - started) / len(windows.measurements))


def _refit(windows: Windows, index: int, solution: Reals) -> Reals:
    """Return least squares on the entries of one window's solution that pass the decoder's default threshold."""
    support = np.flatnonzero(np.abs(solution) > windows.penalty / 10)
    fit = np.zeros(len(solution))
    columns = windows.matrix[:, (support + index) % len(solution)]
    fit[support] = np.linalg.solve(columns.T @ columns, windows.measurements[index] @ columns)
    return fit
