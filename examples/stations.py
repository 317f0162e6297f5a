"""A network of stations learns what explains PM2.5, and the model is tried at a station that took no part.

    python examples/stations.py [STATION.csv ...]

Each file but the last becomes a sensor process. Without files, four stations are simulated.

On the first five Beijing stations by name, the model keeps 8 of 10 columns. Its error at the fifth is 29.9 µg/m³,
where PM2.5 has a standard deviation of 80.9.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

FEATURES = "PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,RAIN,WSPM"


def simulate(folder: Path) -> list[Path]:
    """Write files of correlated columns with missing cells. PM2.5 is 0.6 PM10 + 0.02 CO, plus noise of size 5."""
    random = np.random.default_rng(0)
    weather = random.normal(size=(2000, 1))
    means = np.array([100, 15, 50, 1200, 60, 13, 1010, 2, 1, 2])
    spreads = np.array([25, 4, 12, 300, 15, 8, 7, 9, 0.2, 0.4])
    paths = [folder / f"{name}.csv" for name in ("north", "south", "east", "west")]
    for path in paths:
        X = means + spreads * (weather + random.normal(size=(2000, 10)))
        table = np.column_stack([X, 0.6 * X[:, 0] + 0.02 * X[:, 3] + random.normal(0, 5, 2000)])
        table[random.random(table.shape) < 0.005] = np.nan
        np.savetxt(path, table, "%.2f", ",", header=f"{FEATURES},PM2.5", comments="")
    return paths


def distsparse(*arguments: object) -> None:
    """Run the command line, and exit if it fails."""
    if status := subprocess.call([sys.executable, "-m", "distsparse", *map(str, arguments)], stderr=sys.stdout):
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--target", default="PM2.5")
    parser.add_argument("--features", default=FEATURES)
    parser.add_argument("--alpha", default="1", help="the penalty, in the target's units")
    given = parser.parse_args()
    if len(given.files) == 1:
        parser.error("give at least two stations: one to learn from, and one to try the model at")

    with tempfile.TemporaryDirectory() as scratch:
        *network, other = given.files or simulate(Path(scratch))
        out = Path(scratch) / "results"
        distsparse(
            "run", *network, "--target", given.target, "--features", given.features, "--standardize",
            "--alpha", given.alpha, "--rows-per-instant", 24, "--quiet", "--out", out,
        )  # fmt: skip
        estimate = json.loads((out / "estimate.json").read_text())
        print(f"{len(network)} stations learned from {estimate['rows']:,} rows:")
        for name, value in zip(estimate["features"], estimate["coef"], strict=True):
            if value:
                print(f"  {name:8}{value:9.4f}")
        print(f"At {other.stem}: ", end="", flush=True)
        distsparse("predict", out, other, "--out", out / "predictions.csv")


if __name__ == "__main__":
    main()
