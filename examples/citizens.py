"""Citizen stations that do not tick together learn how fine dust follows coarse dust and the weather.

    python examples/citizens.py [STATION_FOLDER ...]

A folder holds a station's files as Sensor.Community archives them: one a day for the particle sensor, and one for the
climate sensor. Without folders, three stations are simulated in ./stations, and are kept there.

On a week of six stations in Aberdeen, 2 of 3 columns account for 78% of the variance of P2.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

START, DAY = np.datetime64("2019-05-01T00:00:00"), 86_400


def simulate(folder: Path) -> list[Path]:
    """P2 is 0.4 P1 + 0.05 humidity, plus noise. Each station starts a day later than the one before."""
    random, stations = np.random.default_rng(0), [folder / name for name in ("harbour", "park", "school")]
    hours = np.arange(0, 5 * DAY + 1, 3600)
    for first_day, station in enumerate(stations):
        station.mkdir(parents=True, exist_ok=True)
        hourly = random.uniform([2, 5, 40], [30, 15, 90], (len(hours), 3)).T
        for day in range(first_day, 4):
            for instrument, names in (("particles", ["P1", "P2"]), ("climate", ["temperature", "humidity"])):
                seconds = day * DAY + random.integers(100, 200, 500).cumsum()
                dust, temperature, humidity = (np.interp(seconds, hours, values) for values in hourly)
                fine = 0.4 * dust + 0.05 * humidity + random.normal(0, 0.3, len(seconds))
                columns = (dust, fine) if instrument == "particles" else (temperature, humidity)
                lines = [f"{START + at};{one:.2f};{two:.2f}" for at, one, two in zip(seconds, *columns, strict=True)]
                path = station / f"2019-05-{day + 1:02}_{instrument}.csv"
                path.write_text("\n".join([";".join(["timestamp", *names]), *lines, ""]))
    return stations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--out", default="citizens-results")
    given = parser.parse_args()
    command = [
        sys.executable, "-m", "distsparse", "run", *(given.folders or simulate(Path("stations"))),
        "--time", "timestamp", "--every", "10min", "--average", "--half-life", "1d",
        "--target", "P2", "--features", "P1,temperature,humidity", "--out", given.out, "--overwrite",
    ]  # fmt: skip
    if status := subprocess.call(command):
        sys.exit(status)


if __name__ == "__main__":
    main()
