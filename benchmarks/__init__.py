"""Measurements beside peers. docs/performance.md has the method and the figures."""

import os

# These pin OpenBLAS to an older kernel, which would slow the contestants unevenly.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)
