"""Ten million rows through a pipe into a real sensor, one an instant: its memory, and its distance from the optimum.

The columns are correlated and offset by 1e6, and nothing is polished, so drift would have nowhere to hide.
"""

import io
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import ALPHA, DISTSPARSE, heading, lasso, row

SIZE, BLOCK, BLOCKS = 10, 10_000, 1000


def blocks(random, count):
    """Whole numbers of 1/1024, so that text holds them exactly."""
    truth = np.resize([2.0, 0, 0, -1], SIZE)
    for _ in range(count):
        X = random.normal(size=(BLOCK, SIZE)) + 2 * random.normal(size=(BLOCK, 1))
        yield np.round(1024 * np.column_stack([X, X @ truth + random.normal(size=BLOCK)])) / 1024


def study():
    heading("rows", "sensor's memory", "coordinator's memory")
    flags = f"--alpha {ALPHA} --tol 1e-10 --no-polish --quiet --report-every 10000 --checkpoint-every 5"
    with tempfile.TemporaryDirectory() as folder:
        with psutil.Popen([*DISTSPARSE, "run", "-", *flags.split()], cwd=folder, stdin=subprocess.PIPE) as run:
            for number, block in enumerate(blocks(np.random.default_rng(0), BLOCKS), 1):
                np.savetxt(text := io.BytesIO(), block + 1e6, "%.10f", ",")
                run.stdin.write(text.getvalue())
                if number in (10, 100, 500, BLOCKS):
                    sizes = [f"{process.memory_info().rss / 1e6:.1f} MB" for process in (run.children()[0], run)]
                    print(row(f"{number * BLOCK:,}", *sizes), flush=True)
        estimate = json.loads(Path(folder, "results", "estimate.json").read_text())
    rows = np.concatenate(list(blocks(np.random.default_rng(0), BLOCKS)))
    miss = np.abs(estimate["coef"] - lasso(rows[:, :-1], rows[:, -1], fit_intercept=True)).max()
    print(
        f"\n{estimate['rows']:,} rows in {estimate['seconds']:.0f} s, and {miss:.0e} from scikit-learn on all of them"
    )
    assert estimate["rows"] == len(rows)
    assert miss < 1e-6
