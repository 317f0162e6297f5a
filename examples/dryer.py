"""Identifying a hair dryer: which past inputs and temperatures set the present temperature?

    python examples/dryer.py [FILE]

FILE has two columns, input and output, between spaces. The first half is learned, and the second is
simulated from the input alone. Without a file, a plant with a delay of three samples is generated.

On DaISy's hair dryer, the model keeps 7 of 20 terms. Its error is 0.043 one step ahead and 0.122 from the input alone,
against 0.824 for the mean.
"""

import argparse

import numpy as np
from scipy.signal import lfilter, lfiltic

from distsparse import OnlineLasso
from distsparse.base.arrays import Reals

LAGS = 10


def generate() -> tuple[Reals, Reals]:
    """y[0] = 0.8 y[-1] + 0.15 u[-3] + 0.05 u[-4], and noise."""
    random = np.random.default_rng(0)
    u = random.choice([3.41, 6.41], 500).repeat(2)
    return u, lfilter([1], [1, -0.8], lfilter([0, 0, 0, 0.15, 0.05], [1], u) + random.normal(0, 0.02, len(u)))


def past(signal: Reals) -> Reals:
    """A row for each sample from number LAGS on, with the values 1 to LAGS samples before it."""
    return np.column_stack([signal[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    file = parser.parse_args().file
    u, y = np.loadtxt(file, unpack=True) if file else generate()

    half = len(y) // 2
    X = np.hstack([past(u), past(y)])
    names = [f"{signal}[-{lag}]" for signal in ("u", "y") for lag in range(1, LAGS + 1)]
    model = OnlineLasso(alpha=0.005 * y.std(), standardize=True)
    model.track(X[: half - LAGS], y[LAGS:half])
    print(f"{np.count_nonzero(model.coef_)} of {2 * LAGS} terms are in use:")
    for k in np.flatnonzero(model.coef_):
        print(f"  {names[k]} {model.coef_[k]:9.4f}")

    # Run the model as a filter that feeds back its own output, starting from the end of the first half.
    inputs = X[half - LAGS :, :LAGS] @ model.coef_[:LAGS] + model.intercept_
    feedback = [1, *-model.coef_[LAGS:]]
    simulated, _ = lfilter([1], feedback, inputs, zi=lfiltic([1], feedback, y[:half][::-1]))
    print("Root mean square error on the second half:")
    for name, guess in (
        ("one step ahead", model.predict(X[half - LAGS :])),
        ("from the input alone", simulated),
        ("repeating the last value", y[half - 1 : -1]),
        ("the first half's mean", y[:half].mean()),
    ):
        print(f"  {name:26}{np.sqrt(np.mean((y[half:] - guess) ** 2)):.4f}")


if __name__ == "__main__":
    main()
