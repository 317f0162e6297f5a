"""Reading files with stamps beside pandas, and the Aberdeen command beside pandas and scikit-learn."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import DISTSPARSE, Line, fastest, seconds_of
from distsparse.sources.choosing import SourceColumns
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.factory import open_source
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.time.options import Timing
from distsparse.sources.time.ordered import stamped

ROWS = 500_000
PARTS = ["year", "month", "day", "hour", "minute", "second"]
# How each is written, and how pandas is told to read it. It is not left to find the format.
STYLES = {
    "ISO 8601": ("%Y-%m-%d %H:%M:%S", lambda table: pd.to_datetime(table["t0"], format="ISO8601")),
    "with an offset": ("%Y-%m-%dT%H:%M:%S+0000", lambda table: pd.to_datetime(table["t0"], format="ISO8601", utc=True)),
    "month first, AM and PM": (
        "%m/%d/%Y %I:%M:%S %p",
        lambda table: pd.to_datetime(table["t0"], format="%m/%d/%Y %I:%M:%S %p"),
    ),
    "seconds since 1970": (None, lambda table: pd.to_datetime(table["t0"], unit="s")),
    "six columns": (
        "%Y,%-m,%-d,%-H,%-M,%-S",
        lambda table: pd.to_datetime(table.iloc[:, :6].set_axis(PARTS, axis=1)),
    ),
}
FEATURES = ["P1", "temperature", "humidity"]
POOLED_FIT = f"""
import sys, glob, numpy as np, pandas as pd
from sklearn.linear_model import Lasso
wanted = {{*{FEATURES}, "P2", "timestamp"}}
options = dict(sep=";", usecols=wanted.__contains__, parse_dates=["timestamp"], index_col="timestamp")
read = lambda path: pd.read_csv(path, **options)
table = pd.concat(pd.concat(map(read, glob.glob(folder + "/*"))).resample("10min").mean() for folder in sys.argv[1:])
ages = np.asarray((table.index.max() - table.index) / pd.Timedelta("1D"))
kept = table.notna().all(axis=1).to_numpy()
model = Lasso(0.01, tol=1e-12, max_iter=10**5).fit(table[{FEATURES}][kept], table["P2"][kept], 2 ** -ages[kept])
print(model.coef_.tolist())
"""


def read(path, names):
    """Sorted, and checked for wild stamps, which pandas is spared."""
    selection = ColumnSelection(time=names)
    source = open_source([str(path)], TextFormat(), selection, print)
    source.start(SourceColumns({"": source.columns(0)}).design(selection))
    source = stamped(source, names, Timing(), (), print)
    stamps = np.concatenate([chunk.stamps for chunk in iter(lambda: source.next_chunk(0), None)])
    source.close()
    return stamps


def lines():
    times = pd.date_range("2024-01-01", periods=ROWS, freq="61s", unit="us")
    values = [",".join(row) for row in np.random.default_rng(0).normal(size=(ROWS, 3)).round(3).astype(str)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stamped.csv")
        for style, (pattern, parse) in STYLES.items():
            cells = times.strftime(pattern) if pattern else (times.asi8 // 10**6).astype(str)
            names = tuple(f"t{k}" for k in range(cells[0].count(",") + 1))
            rows = map(",".join, zip(cells, values, strict=True))
            path.write_text("\n".join([",".join([*names, "a", "b", "y"]), *rows]))
            assert np.array_equal(read(path, names), times.asi8)
            runs = [lambda: seconds_of(read, path, names), lambda: seconds_of(lambda: parse(pd.read_csv(path)))]  # noqa: B023
            ours, theirs = fastest(runs, repeats=3)
            yield Line.within(f"{ROWS:,} rows with stamps: {style}", ours, "pandas", theirs, 1.5)
        if os.environ.get("DISTSPARSE_DATA"):
            yield _aberdeen(sorted(Path(os.environ["DISTSPARSE_DATA"]).absolute().glob("aberdeen/*")), folder)


def _aberdeen(stations, folder):
    flags = ["--time", "timestamp", "--every", "10min", "--average", "--half-life", "1d", "--target", "P2"]
    flags += ["--features", ",".join(FEATURES), "--alpha", "0.01", "--overwrite", "--quiet"]

    def ours():
        subprocess.run([*DISTSPARSE, "run", *stations, *flags], cwd=folder, check=True, timeout=600)
        return json.loads(Path(folder, "results", "estimate.json").read_text())["coef"]

    def theirs():
        return json.loads(subprocess.check_output([sys.executable, "-c", POOLED_FIT, *stations], timeout=600))

    assert np.allclose(ours(), theirs(), rtol=0, atol=1e-6)
    seconds = fastest([lambda: seconds_of(ours), lambda: seconds_of(theirs)], repeats=3)
    return Line.within(
        "six stations' folders, as a whole process", seconds[0], "pandas and scikit-learn", seconds[1], 1.5
    )
