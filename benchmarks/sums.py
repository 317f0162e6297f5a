"""Sums an instant under forgetting, on measured and on collinear streams. They do not depend on the machine."""

import csv
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import Line, run_quietly
from benchmarks.stations import MODEL

SENSORS, INSTANTS = 4, 5000
GAS_FEATURES = "PT08.S1(CO),PT08.S2(NMHC),PT08.S3(NOx),PT08.S4(NO2),PT08.S5(O3),T,RH,AH"
GAS_MODEL = ["--target", "CO(GT)", "--features", GAS_FEATURES, "--missing", "-200", "--alpha", "0.01", "--standardize"]


def in_parts(path, folder):
    """Cut a file's rows into consecutive parts, one for each sensor, each under the file's header."""
    header, *rows = (line for line in path.read_text().splitlines() if line.strip(";"))
    parts = [folder / f"{path.stem}-{number}.csv" for number in range(SENSORS)]
    for part, lines in zip(parts, np.array_split(rows, SENSORS), strict=True):
        part.write_text("\n".join([header, *lines, ""]))
    return parts


def collinear(size, folder):
    """Write each sensor's file. Neighbouring columns have a correlation of 0.999, and every fourth one counts."""
    random = np.random.default_rng(size)
    X = random.normal(size=(SENSORS, INSTANTS, size))
    for k in range(1, size):
        X[..., k] = 0.999 * X[..., k - 1] + np.sqrt(1 - 0.999**2) * X[..., k]
    y = X[..., ::4] @ random.normal(size=len(range(0, size, 4))) + 0.3 * random.normal(size=(SENSORS, INSTANTS))
    parts = [folder / f"collinear-{size}-{number}.csv" for number in range(SENSORS)]
    for part, features, targets in zip(parts, X, y, strict=True):
        with part.open("w", newline="") as stream:
            names = [*(f"x{k}" for k in range(size)), "y"]
            csv.writer(stream).writerows([names, *np.column_stack([features, targets]).tolist()])
    return parts


def lines():
    with tempfile.TemporaryDirectory() as name:
        folder, cases = Path(name), []
        if data := os.environ.get("DISTSPARSE_DATA"):
            stations = [*sorted(Path(data).absolute().glob("beijing/*.csv")), *MODEL]
            gas = [*in_parts(Path(data, "air_quality", "AirQualityUCI.csv"), folder), *GAS_MODEL]
            cases += [("twelve stations", stations, *case) for case in ((1, 0.1), (0.99, 0.1), (0.95, 0.1))]
            cases.append(("the same with `--report-every 1`", [*stations, "--report-every", 1], 0.95, 0.1))
            cases.append(("air quality in four parts", gas, 0.95, 0.2))
        else:
            print("sums: measured data are left out, since DISTSPARSE_DATA is not set", file=sys.stderr)
        for size in (12, 40):
            stream = [*collinear(size, folder), "--target", "y", "--alpha", 0.001, "--standardize"]
            cases += [(f"collinear, K = {size}", stream, forgetting, 0.35) for forgetting in (0.99, 0.95)]
        for work, arguments, forgetting, most in cases:
            estimate = run_quietly(folder, *arguments, "--forgetting", forgetting)
            instants, sensors = estimate["instants"], estimate["sensors"]
            sums, sent = sensors[0]["rounds"] / instants, np.mean([one["bytes_sent"] for one in sensors]) / instants
            figures = f"{sums:.3f} ({estimate['sweeps'] / instants:.1f} sweeps, {sent:,.0f} bytes a sensor)"
            work = f"sums and votes an instant: {work}, forgetting {forgetting}"
            yield Line(work, figures, "", "", f"at most {most}", sums <= most)
