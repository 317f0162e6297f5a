"""SciPy's BLAS routines, for kernels to call. They cannot be called from Python.

Each routine takes one tuple with the Fortran arguments in their usual order: an array stands for the
address of its first entry. The arrays' dtype chooses between the real and the complex routine.
"""

import ctypes
import importlib
import importlib.machinery
import importlib.util
import sys
import threading
from functools import cache
from pathlib import Path
from typing import Any

PLAIN, ADJOINT, LOWER, RIGHT = ord("N"), ord("C"), ord("L"), ord("R")
# Compiled code holds a routine's name, since its address is new in every process.
SYMBOL_PREFIX = "distsparse_blas_"
_MODULE = "scipy.linalg.cython_blas"
_importing = threading.Lock()


def gemv(arguments: tuple[Any, ...]) -> None:
    raise NotImplementedError


def gemm(arguments: tuple[Any, ...]) -> None:
    raise NotImplementedError


def herk(arguments: tuple[Any, ...]) -> None:
    raise NotImplementedError


def trsm(arguments: tuple[Any, ...]) -> None:
    raise NotImplementedError


ROUTINES = {gemv: ("dgemv", "zgemv"), gemm: ("dgemm", "zgemm"), herk: ("dsyrk", "zherk"), trsm: ("dtrsm", "ztrsm")}


def addresses() -> dict[str, int]:
    """Return each routine's address by its symbol. Cython exports each in a capsule named after its C signature."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opener = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = opener(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = {name: library().__pyx_capi__[name] for names in ROUTINES.values() for name in names}
    return {SYMBOL_PREFIX + name: pointer_of(capsule, name_of(capsule)) for name, capsule in capsules.items()}


def library() -> Any:
    """Import SciPy's wrapper of BLAS, if possible without the rest of scipy.linalg, which is slow to import."""
    with _importing:
        return _import_alone() or importlib.import_module(_MODULE)


@cache
def _import_alone() -> Any:
    if "scipy.linalg" not in sys.modules:
        import scipy

        spec = importlib.machinery.PathFinder.find_spec(_MODULE, [str(Path(scipy.__file__).with_name("linalg"))])
        if spec is not None and spec.loader is not None:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            sys.modules.pop(_MODULE, None)  # so that a later import of it also makes it an attribute of its package
            return module
    return None
