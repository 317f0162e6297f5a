"""A complex line spectrum from a decay with half its samples left out, which the spectrum then fills in.

    python examples/spectrum.py [FID]

FID is a Bruker NMR decay: big-endian 32-bit integers, real and imaginary in turn. Without one, four tones
at -0.31, 0.05, 0.12 and 0.4 cycles a sample are generated.

On a decay of aspirin, half of 512 samples give the same four strongest lines as all of them, and an error of 3.2% on
those left out.
"""

import argparse

import numpy as np

from distsparse import OnlineLasso
from distsparse.base.arrays import Values

SAMPLES, FILTER_DELAY = 512, 64
FREQUENCIES = np.fft.fftfreq(2 * SAMPLES)  # twice as fine as a Fourier transform of the samples


def read_decay(file: str) -> Values:
    return np.fromfile(file, ">i4").astype(float).view(complex)[FILTER_DELAY : FILTER_DELAY + SAMPLES]


def generate(random: np.random.Generator) -> Values:
    tones = np.exp(np.outer(np.arange(SAMPLES), 2j * np.pi * np.array([-0.31, 0.05, 0.12, 0.4]) - 1 / 2000))
    return tones @ [1, 0.7j, -0.5, 0.3] + random.normal(0, 0.02, (SAMPLES, 2)) @ [1, 1j]


def strongest(signal: Values) -> str:
    """The frequencies of the four highest peaks in the signal's spectrum, as text."""
    size = np.abs(np.fft.fft(signal, len(FREQUENCIES)))
    is_peak = np.all([size > np.roll(size, shift) for shift in range(-6, 7) if shift], axis=0)
    highest = np.argsort(-size * is_peak)[:4]
    return "".join(f"{frequency:8.3f}" for frequency in np.sort(FREQUENCIES[highest]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fid", nargs="?")
    file, random = parser.parse_args().fid, np.random.default_rng(0)
    decay = read_decay(file) if file else generate(random)
    if len(decay) < SAMPLES:
        parser.error(f"this needs {FILTER_DELAY + SAMPLES} complex samples")

    times = np.arange(SAMPLES)
    kept = random.permutation(SAMPLES) < SAMPLES // 2
    X = np.exp(2j * np.pi * np.outer(times, FREQUENCIES))
    model = OnlineLasso(alpha=0.003 * decay[kept].std(), fit_intercept=False)
    model.track(X[kept], decay[kept], rows_per_instant=64)

    print(f"{np.count_nonzero(model.coef_)} of {len(FREQUENCIES)} frequencies are in use. The four strongest lines:")
    print(f"  the lasso, from half the samples {strongest(model.predict(X))}")
    print(f"  all samples                      {strongest(decay)}")
    print("Relative error on the samples left out:")
    interpolated = np.interp(times[~kept], times[kept], decay[kept])
    for name, guess in (("lasso", model.predict(X[~kept])), ("interpolation", interpolated)):
        print(f"  {name:15}{np.linalg.norm(guess - decay[~kept]) / np.linalg.norm(decay[~kept]):.3f}")


if __name__ == "__main__":
    main()
