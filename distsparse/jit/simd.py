"""Loops over whole cache lines of numbers, for kernels. lowering/simd.py writes them as explicit vector code.

The compiler's own vector loops first test for overlap and for a remainder, and need 32 entries to start.
That costs more than a short row does. These take a ``count`` that may be rounded up to a whole cache line, so the
arrays must be padded. Like a ``local_kernel``, they reorder sums. They cannot be called from Python.
"""

from typing import Any

from distsparse.base.arrays import Values


def add_scaled(total: Values, rows: tuple[Values, ...], factors: tuple[Any, ...], count: int) -> None:
    """Add Σ factors[i] · rows[i] to ``total``."""
    raise NotImplementedError


def inner_product(left: Values, right: Values, count: int) -> Any:
    """Return Σ conj(left) · right."""
    raise NotImplementedError


def prefetch(values: Values) -> None:
    """Start to bring these values from memory into the cache. They need no padding."""
    raise NotImplementedError
