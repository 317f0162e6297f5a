"""Cognitive radio: where do the transmitters stand, given the power that scattered receivers measure?

    python examples/power_map.py [READINGS.csv]

The file has a header, and then a reading on each line: x and y in metres, and power on a linear scale.
Without one, 80 receivers measure transmitters at (200, 700), (600, 200) and (800, 800) through fading. The lasso
finds those three on its grid, and their powers within 10%.
"""

import argparse

import numpy as np

from distsparse import OnlineLasso
from distsparse.base.arrays import Reals

GRID = 11  # candidate positions along each side
NEAR, EXPONENT = 100.0, 3  # power is level within NEAR metres, and then falls by this power of distance


def gains(receivers: Reals, transmitters: Reals) -> Reals:
    """The share of each transmitter's power that reaches each receiver, as [receiver, transmitter]."""
    distances = np.linalg.norm(receivers[:, None] - transmitters, axis=2)
    return 1 / (1 + (distances / NEAR) ** EXPONENT)


def generate() -> Reals:
    """100 readings from each receiver. Two stand in opposite corners, so that the grid covers the whole area."""
    random = np.random.default_rng(0)
    receivers = np.tile([[0, 0], [1000, 1000], *random.uniform(0, 1000, (78, 2))], (100, 1))
    arriving = gains(receivers, np.array([[200, 700], [600, 200], [800, 800]])) * [1.0, 2.0, 1.5]
    fading = random.gamma(8, 1 / 8, arriving.shape)  # Rayleigh, averaged over eight measurements
    return np.column_stack([receivers, (arriving * fading).sum(axis=1) + 0.05])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    file = parser.parse_args().file
    readings = np.loadtxt(file, delimiter=",", skiprows=1) if file else generate()
    receivers, power = readings[:, :2], readings[:, 2]

    xs, ys = np.linspace(receivers.min(axis=0), receivers.max(axis=0), GRID).T
    candidates = np.array([(x, y) for y in ys[::-1] for x in xs])
    X = gains(receivers, candidates)
    model = OnlineLasso(positive=True)  # no transmitter has negative power; the intercept is the noise floor
    model.track(X, power, rows_per_instant=80)

    print("Power over the area, from 0 to 9, with north at the top:")
    field = model.predict(gains(candidates, candidates))
    for row in np.rint(9 * (field - field.min()) / (np.ptp(field) or 1)).reshape(GRID, GRID):
        print("  " + " ".join(f"{level:.0f}" if level else "." for level in row))
    print("Transmitters above a twentieth of the strongest:")
    for k in np.flatnonzero(model.coef_ > model.coef_.max() / 20):
        print(f"  x {candidates[k, 0]:6.0f}  y {candidates[k, 1]:6.0f}  power {model.coef_[k]:.3g}")


if __name__ == "__main__":
    main()
