"""This package turns a kernel's Python into object code. Nothing else touches Numba's internals."""
