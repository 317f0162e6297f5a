"""Zachariah and Stoica, figure 10: a radar image from a few of its spatial frequencies, in complex numbers.

The text leaves two scales open. For the noise we take the paper's own definition of the SNR, which is relative to
the smallest coefficient. Its formula has Fourier entries of modulus 1, but the blank image that it reports for the
lasso needs the unitary transform, so we take that. The other three readings are run too, and given as notes.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from distsparse.base.arrays import Indices, Reals
from distsparse.experiments import figures, paths
from distsparse.experiments.baselines import recursive
from distsparse.experiments.outcome import Claim, Outcome, Progress, listing
from distsparse.experiments.zachariah.streams import RLS, SPICE, TOLD, lasso_alpha


@dataclass(frozen=True)
class RadarSize:
    runs: int
    side: int = 32
    scatterers: int = 10
    other_runs: int = 2  # each other reading of the paper's scales gets this many runs


QUICK, FULL = RadarSize(15), RadarSize(60, other_runs=5)
_SNR = 25
_ADJUSTED = "adjusted lasso"
_EARLY, _LATE = 2, 3  # these index the four snapshots: after an eighth of the samples, and after all


@dataclass(frozen=True)
class _Interpretation:
    unitary: bool
    noise_by_samples: bool  # the SNR is relative to the samples' power, and not to a scatterer's

    def __str__(self) -> str:
        transform = "the unitary transform" if self.unitary else "entries of modulus 1"
        return f"{transform} and noise {_SNR} dB below {'the samples' if self.noise_by_samples else 'a scatterer'}"


_CHOSEN = _Interpretation(unitary=True, noise_by_samples=False)


@dataclass(frozen=True)
class _Scenes:
    truth: Reals  # [scene, pixel]
    images: dict[str, Reals]  # by estimator, the moduli as [scene, snapshot, pixel]

    def visible(self, name: str, snapshot: int) -> int:
        """Count the scenes in which the scatterers are the brightest pixels."""
        image, there = self.images[name][:, snapshot], self.truth > 0
        return int((image.min(axis=1, where=there, initial=np.inf) > image.max(axis=1, where=~there, initial=0)).sum())

    def among_brightest(self, name: str, snapshot: int) -> float:
        """Return the share of the scatterers that are among as many brightest pixels, and brighter than the next."""
        image, there = self.images[name][:, snapshot], self.truth > 0
        next_brightest = np.sort(image, axis=1)[:, -there[0].sum() - 1, None]
        return float((image > next_brightest)[there].mean())

    def intensity(self, name: str, snapshot: int) -> float:
        """Return the mean intensity at the scatterers' pixels. The true one is 1."""
        return float(self.images[name][:, snapshot][self.truth > 0].mean())


def run(size: RadarSize, random: np.random.Generator, progress: Progress) -> Outcome:
    counts = size.side**2 // np.array([32, 16, 8, 1])

    def simulated(reading: _Interpretation, runs: int, label: str) -> _Scenes:
        truths, images = zip(
            *(_trial(random, size, counts, reading) for _ in progress(range(runs), label)), strict=True
        )
        return _Scenes(np.array(truths), {name: np.array([scene[name] for scene in images]) for name in images[0]})

    scenes = simulated(_CHOSEN, size.runs, "scenes")
    notes = []
    for reading in itertools.starmap(_Interpretation, itertools.product((True, False), repeat=2)):
        if reading != _CHOSEN:
            other = simulated(reading, size.other_runs, "another reading")
            early, late = ({name: other.intensity(name, at) for name in other.images} for at in (_EARLY, _LATE))
            notes.append(
                f"with {reading}, the scatterers' intensity after {counts[_EARLY]} samples is: "
                f"{listing(early, '.2f')}; after {counts[_LATE]:,}: {listing(late, '.2f')}"
            )
    setup = f"{size.runs} scenes of {size.side} by {size.side} pixels with {size.scatterers} scatterers, with {_CHOSEN}"
    return Outcome(setup, _claims(scenes, counts), {"radar": _draw(scenes, counts, size.side)}, notes)


def _claims(scenes: _Scenes, counts: Indices) -> list[Claim]:
    runs = len(scenes.truth)
    three = (SPICE, RLS, _ADJUSTED)
    shown = scenes.among_brightest(SPICE, _EARLY)
    late = {name: scenes.visible(name, _LATE) for name in three}
    seen = {name: scenes.intensity(name, _EARLY) for name in three}
    intensity = {name: scenes.intensity(name, _LATE) for name in three}
    brightest = float(scenes.images[TOLD].max())
    located = min(late.values()) > runs / 2
    return [
        Claim(
            f"OL-SPICE shows the scatterers' pattern after {counts[_EARLY]} samples "
            "(we ask that four in five of the brightest pixels are scatterers)",
            f"{shown:.0%} are, and in {scenes.visible(SPICE, _EARLY)} of {runs} scenes all",
            shown >= 0.8,
        ),
        Claim(
            "RLS and the adjusted lasso need far more samples (we ask that by then they have under half its intensity)",
            listing(seen, ".2f"),
            max(seen[RLS], seen[_ADJUSTED]) < seen[SPICE] / 2,
        ).provided(shown >= 0.8, "OL-SPICE does not show the pattern either"),
        Claim(
            "the lasso that is told the noise shows no scatterer (we allow a pixel a tenth of one)",
            f"its brightest pixel at any time is {brightest:.2f}",
            brightest <= 0.1,
        ).provided(late[_ADJUSTED] > runs / 2, "nor does the adjusted lasso"),
        Claim(
            f"after {counts[_LATE]:,} samples the other three locate the scatterers (we ask for that in most scenes)",
            f"scenes of {runs} in which they are the brightest: {listing(late, '.0f')}",
            located,
        ),
        Claim(
            "and they have their intensity, which is 1 (we allow 20%)",
            listing(intensity, ".2f"),
            all(abs(value - 1) <= 0.2 for value in intensity.values()),
        ),
    ]


def _trial(
    random: np.random.Generator, size: RadarSize, counts: Indices, reading: _Interpretation
) -> tuple[Reals, dict[str, Reals]]:
    """Return one true image, and the moduli of each estimator's image after these numbers of samples."""
    pixels = size.side**2
    dft = np.fft.fft(np.eye(size.side), norm="ortho" if reading.unitary else "backward")
    truth = random.permutation((np.arange(pixels) < size.scatterers).astype(float))
    features = random.permutation(np.kron(dft, dft))
    clean = features @ truth
    noise = math.sqrt((np.mean(np.abs(clean) ** 2) if reading.noise_by_samples else 1) / 10 ** (_SNR / 10))
    targets = clean + noise / math.sqrt(2) * random.normal(size=2 * pixels).view(complex)

    def coordinate_descent(alpha: float | str, decay: float = 0.0) -> Reals:
        settings = paths.published(alpha=alpha, decay=decay, solver="coordinate")
        return np.abs(paths.path(features, targets, settings)[counts - 1])

    return truth, {
        RLS: np.abs(recursive.least_squares(features, targets, 1.0, counts)),
        TOLD: coordinate_descent(lasso_alpha(pixels) * math.sqrt(2) * noise, 0.5),
        _ADJUSTED: coordinate_descent(lasso_alpha(pixels) / 100, 0.5),
        SPICE: coordinate_descent("spice"),
    }


def _draw(scenes: _Scenes, counts: Indices, side: int) -> Figure:
    """Draw each estimator's images of the first scene."""
    truth, images = scenes.truth[0], {name: image[0] for name, image in scenes.images.items()}
    titles = [*images, *[""] * (len(images) * (len(counts) - 1))]
    figure, panels = figures.panels(titles, len(images), (2.0, 1.9))
    rows, columns = np.divmod(np.flatnonzero(truth), side)
    shown = [path[snapshot] for snapshot in range(len(counts)) for path in images.values()]
    for axes, image in zip(panels, shown, strict=True):
        axes.imshow(image.reshape(side, side), cmap="gray_r", vmin=0, vmax=1)
        axes.scatter(columns, rows, 70, facecolors="none", edgecolors=figures.COLOURS[1], label="true scatterer")
        axes.set(xticks=[], yticks=[])
    for axes, count in zip(panels[:: len(images)], counts, strict=True):
        axes.set_ylabel(f"{count:,} samples")
    figures.legend(figure, panels[0])
    return figure
