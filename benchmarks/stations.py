"""The README's twelve-station command as a whole process, beside whole processes that fit the pooled files."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import DISTSPARSE, MPIEXEC, Line, fastest, seconds_of

FEATURES = "PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,RAIN,WSPM"
MODEL = ["--target", "PM2.5", "--features", FEATURES, "--alpha", "1", "--standardize"]
FLAGS = [*MODEL, "--overwrite", "--quiet"]
BY_THE_CLOCK = "--time year,month,day,hour --every 1h --average --lags 0:3 --half-life 30d"
READ = f"""
import sys, numpy as np, pandas as pd
columns = "{FEATURES}".split(",")
table = pd.concat(pd.read_csv(path, usecols=[*columns, "PM2.5"]) for path in sys.argv[1:]).dropna()
"""
POOLED_FIT = f"""{READ}
from sklearn.linear_model import Lasso
X = table[columns].to_numpy()
spread = X.std(axis=0)
print((Lasso(1, precompute=True, tol=1e-10).fit((X - X.mean(axis=0)) / spread, table["PM2.5"]).coef_ / spread).tolist())
"""
ONDIL = f"""{READ}
from ondil.estimators import OnlineLinearModel
table = table.sort_index(kind="stable")
X, y, starts = table[columns].to_numpy(), table["PM2.5"].to_numpy(), np.flatnonzero(np.diff(table.index)) + 1
# Its first fit needs every column to vary, and it rains only after some weeks.
model = OnlineLinearModel(method="lasso").fit(X[: starts[1000]], y[: starts[1000]])
for start, end in zip(starts[1000:], [*starts[1001:], len(y)]):
    model.update(X[start:end], y[start:end])
"""


def lines():
    if not os.environ.get("DISTSPARSE_DATA"):
        print("stations: left out, since DISTSPARSE_DATA does not name a folder with beijing/*.csv", file=sys.stderr)
        return
    files = sorted(Path(os.environ["DISTSPARSE_DATA"]).absolute().glob("beijing/*.csv"))
    with tempfile.TemporaryDirectory() as folder:

        def peer(script):
            return subprocess.check_output([sys.executable, "-c", script, *files], timeout=1800)

        def ours(*flags, launcher=(), **environment):
            command = [*launcher, *DISTSPARSE, "run", *files, *FLAGS, *flags]
            subprocess.run(command, cwd=folder, env={**os.environ, **environment}, check=True, timeout=1800)
            return json.loads(Path(folder, "results", "estimate.json").read_text())

        def first_run():
            with tempfile.TemporaryDirectory() as empty:
                return seconds_of(lambda: ours(NUMBA_CACHE_DIR=empty))

        def processor_seconds(*flags):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            ours(*flags)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

        assert np.allclose(ours()["coef"], json.loads(peer(POOLED_FIT)), rtol=0, atol=1e-6)
        cases = {
            "twelve stations": (lambda: seconds_of(ours), 1.4),
            "the same over MPI": (lambda: seconds_of(lambda: ours(launcher=[MPIEXEC, "-n", "13"])), 2.5),
            "the same with `--forgetting 0.99`": (lambda: seconds_of(ours, "--forgetting", "0.99"), 2.5),
            "the same with `--forgetting 0.95`": (lambda: seconds_of(ours, "--forgetting", "0.95"), 4),
            f"the same with `{BY_THE_CLOCK}`": (lambda: seconds_of(ours, *BY_THE_CLOCK.split()), 4),
            "the same with `--fusion`": (lambda: seconds_of(ours, "--fusion"), 3),
            "the same with nothing compiled": (first_run, 8),
        }
        pooled, *times = fastest([lambda: seconds_of(peer, POOLED_FIT), *(run for run, _ in cases.values())], repeats=3)
        for (work, (_, target)), seconds in zip(cases.items(), times, strict=True):
            yield Line.within(work, seconds, "pandas and scikit-learn", pooled, target)
        yield Line.faster("twelve stations", times[0], "ondil, each instant", seconds_of(peer, ONDIL), 15)

        plain, predicting = fastest([processor_seconds, lambda: processor_seconds("--predictions", "predicted")], 5)
        yield Line.within("twelve stations with `--predictions`, in processor time", predicting, "without", plain, 1.15)
