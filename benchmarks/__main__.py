"""Run this on an otherwise idle machine. The exit status is 1 if a target is missed."""

import argparse
import importlib
import os
import platform
import re
from importlib.metadata import distributions
from pathlib import Path

import scipy.linalg  # noqa: F401 - loads the BLAS that the kernels use
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.common import Line

TARGETS = [
    "stations",
    "sums",
    "delay",
    "track",
    "tuned",
    "options",
    "floor",
    "partial_fit",
    "pooled",
    "one_fit",
    "cross_validation",
    "many_columns",
    "sparse_sums",
    "network",
    "decoder",
    "reading",
    "stamps",
    "startup",
    "memory",
    "traffic",
]
STUDIES = ["threads", "accuracy", "tuning", "horizons", "solvers", "scale", "soak", "live"]


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    blas = {
        f"{info['internal_api']} {info.get('architecture')}" for info in threadpool_info() if info["user_api"] == "blas"
    }
    names = ("numpy", "numba", "scikit-learn", "ondil", "skglm", "pandas")  # Most benchmarks need only some peers.
    packages = ", ".join(f"{name} {found.version}" for name in names for found in distributions(name=name))
    processor = named[1] if named else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; BLAS kernel: {', '.join(sorted(blas))}; {packages}"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TARGETS + STUDIES)}; default: all")
    names = parser.parse_args().names or TARGETS + STUDIES
    for name in set(names) - {*TARGETS, *STUDIES}:
        parser.error(f"there is no benchmark {name}")
    print(machine())
    missed = False
    with threadpool_limits(1):
        if chosen := [name for name in names if name in TARGETS]:
            print(f"\n{Line.HEADING}")
        for name in chosen:
            for line in importlib.import_module(f"benchmarks.{name}").lines():
                print(line, flush=True)
                missed |= not line.met
        for name in (name for name in names if name in STUDIES):
            print(f"\n{name}\n")
            importlib.import_module(f"benchmarks.{name}").study()
    return int(missed)


raise SystemExit(main())
