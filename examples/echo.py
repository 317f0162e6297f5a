"""Echo cancellation: a short echo path somewhere in 512 taps, learned from speech, beside RLS and NLMS.

    python examples/echo.py [--speech FILE.wav] [--path FILE.txt]

The path file lists an impulse response at 8 kHz, such as one of ITU-T G.168. Whatever is not given is
generated. The echo is the speech through the path, and noise 30 dB below it.

With G.168's path D.2 and recorded speech, the taps' errors after 0.125 s and 1 s are −27.6 and −36.8 dB for the lasso,
−15.7 and −32.6 for RLS, and −0.8 and −7.5 for NLMS. On the generated, steady input the lasso is ahead of RLS at first,
and 3 dB behind after a second.
"""

import argparse
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.io import wavfile
from scipy.linalg.blas import dsymv, dsyr
from scipy.signal import lfilter, resample_poly
from threadpoolctl import threadpool_limits

from distsparse import OnlineLasso
from distsparse.base.arrays import Reals

RATE, TAPS, DELAY = 8000, 512, 160
BLOCK = 40  # samples between updates of the lasso: 5 ms
SECONDS = (0.125, 0.25, 0.5, 1.0)


def read_speech(file: str) -> Reals:
    """The recording in mono at 8 kHz, without the silence at its start."""
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):  # it warns of metadata
        rate, samples = wavfile.read(file)
    mono = samples.reshape(len(samples), -1).mean(axis=1)
    speech = resample_poly(mono - mono.mean(), RATE, rate)
    return speech[np.argmax(np.abs(speech) > 0.1 * np.abs(speech).max()) :]


def rls(X: Reals, y: Reals) -> Reals:
    """Recursive least squares. Returns the taps after each sample."""
    taps, inverse, path = np.zeros(TAPS), np.eye(TAPS, order="F"), np.empty(X.shape)
    for t, (x, target) in enumerate(zip(X, y, strict=True)):
        gain = dsymv(1.0, inverse, x)
        scale = 1 / (1 + x @ gain)
        path[t] = taps = taps + scale * (target - x @ taps) * gain
        inverse = dsyr(-scale, gain, a=inverse, overwrite_a=True)
    return path


def nlms(X: Reals, y: Reals) -> Reals:
    """Normalised least mean squares. Returns the taps after each sample."""
    taps, path = np.zeros(TAPS), np.empty(X.shape)
    for t, (x, target) in enumerate(zip(X, y, strict=True)):
        path[t] = taps = taps + 0.5 * (target - x @ taps) * x / (x @ x + 0.01 * TAPS)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--speech")
    parser.add_argument("--path")
    given, random = parser.parse_args(), np.random.default_rng(0)
    coloured = lfilter([1], [1, -1.3, 0.6], random.normal(size=RATE))
    speech = read_speech(given.speech)[:RATE] if given.speech else coloured
    response = np.loadtxt(given.path) if given.path else random.normal(size=64) * np.exp(-np.arange(64) / 10)
    if len(speech) < RATE or len(response) > TAPS - DELAY:
        parser.error(f"this needs a second of speech, and a path of at most {TAPS - DELAY} taps")

    truth = np.pad(response / np.linalg.norm(response), (DELAY, TAPS - DELAY - len(response)))
    X = sliding_window_view(np.pad(speech / speech.std(), (TAPS - 1, 0)), TAPS)[:, ::-1].copy()
    echo = X @ truth
    y = echo + random.normal(0, echo.std() * 10 ** (-30 / 20), len(echo))

    model = OnlineLasso(alpha="spice", fit_intercept=False)
    paths = {"lasso": model.track(X, y, BLOCK).coef.repeat(BLOCK, axis=0)}
    with threadpool_limits(1):  # threads only slow products this small
        paths |= {"RLS": rls(X, y), "NLMS": nlms(X, y)}
    print("Error of the taps in dB, after" + "".join(f"{seconds:8g} s" for seconds in SECONDS))
    for name, path in paths.items():
        errors = [np.linalg.norm(path[int(seconds * RATE) - 1] - truth) for seconds in SECONDS]
        print(f"  {name:28}" + "".join(f"{20 * np.log10(error):10.1f}" for error in errors))


if __name__ == "__main__":
    main()
