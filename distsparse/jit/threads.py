"""How many threads BLAS uses, and what it is good at."""

import os
from functools import cache
from typing import Any

from distsparse.jit import blas


class BlasThreads:
    """A context in which BLAS uses this many threads. threadpoolctl's own context takes longer than an instant."""

    def __init__(self, count: int) -> None:
        self._count = 1 if count == 1 else min(count, os.cpu_count() or 1)  # asking takes longer than an instant

    @staticmethod
    def find_libraries() -> None:
        """Load BLAS now, rather than on first use."""
        _libraries()

    def __enter__(self) -> None:
        self._before = [
            (library, count) for library in _libraries() if (count := library.get_num_threads()) != self._count
        ]
        for library, _ in self._before:
            library.set_num_threads(self._count)

    def __exit__(self, *_: object) -> None:
        for library, count in self._before:
            library.set_num_threads(count)


@cache
def has_small_matrix_kernels() -> bool:
    """Return whether BLAS multiplies small matrices without copying them first, as OpenBLAS does with AVX-512."""
    kinds = {getattr(library, "architecture", "") for library in _libraries()}
    return bool(kinds) and kinds <= {"SkylakeX", "Cooperlake", "SapphireRapids"}


@cache
def _libraries() -> list[Any]:
    """Return the BLAS libraries that threadpoolctl can control.

    Apple's Accelerate, which SciPy uses from macOS 14 on, is not one.
    """
    from threadpoolctl import ThreadpoolController

    blas.library()  # only libraries that are loaded can be found
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
