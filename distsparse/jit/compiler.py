"""Machine code for an entry point: compiled by one process, kept on disk, and loaded by all without Numba."""

import contextlib
import ctypes
import importlib.util
import logging
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, cast

import llvmlite
from llvmlite import binding

from distsparse.base.errors import CompileError
from distsparse.jit import blas
from distsparse.jit.cache import CodeCache
from distsparse.jit.kernels import Function
from distsparse.jit.signature import Kind, fingerprint, kind_of

_FAILED = -(1 << 63)  # what machine code returns in place of raising
_C_TYPES: dict[Kind, Any] = {bool: ctypes.c_int64, int: ctypes.c_int64, float: ctypes.c_double}

_loaded: dict[tuple[Callable[..., Any], Hashable], Any] = {}
_listeners: list[Callable[[], None]] = []
_loading = threading.RLock()  # a live source's thread loads the scanner, and LLVM's engine is for one thread
_log = logging.getLogger(__name__)


def call_before_compiling(listener: Callable[[], None]) -> None:
    """Have ``listener`` called before this process compiles anything. Loading cached code does not call it."""
    _listeners[:] = [listener]


def compiling_notice() -> str:
    """Return what a listener should tell the user: that compiling takes time, and whether it will happen again."""
    return CodeCache().notice()


def compiled(entry: Function, arguments: tuple[Any, ...], variant: Hashable = None) -> Function:
    """Return ``entry`` as machine code for arguments of these kinds. Each set of kinds needs its own ``variant``.

    ``entry`` may return a whole number or nothing. The code checks nothing about its arguments: callers must keep
    to the dtypes given here, and to C-contiguous arrays. It releases the GIL.
    """
    if (entry, variant) not in _loaded:
        with _loading:
            if (entry, variant) not in _loaded:
                _loaded[entry, variant] = _load(entry, tuple(map(kind_of, arguments)))
    return cast(Function, _loaded[entry, variant])


def prepare_to_load(*entries: Callable[..., Any]) -> None:
    """Do the part of loading that needs no arguments, so that processes which are forked later need not repeat it."""
    with contextlib.suppress(Exception):  # Loading will fail in the same way, and then explains it.
        _numba_version()
        _engine()
        for entry in entries:
            fingerprint(entry)


def _load(entry: Callable[..., Any], kinds: tuple[Kind, ...]) -> Callable[..., int]:
    with _explaining_failure(entry):
        tools = _numba_version(), llvmlite.__version__, os.environ.get("NUMBA_BOUNDSCHECK")
        symbol = f"{entry.__name__}_{fingerprint(entry, kinds, _processor(), *tools)}"
        engine = _engine()
    if not engine.get_function_address(symbol):
        code = _object_code(entry, kinds, symbol)
        with _explaining_failure(entry):
            # A live source's thread needs no BLAS, and must not race to import it.
            if blas.SYMBOL_PREFIX.encode() in code:
                for name, address in blas.addresses().items():
                    binding.add_symbol(name, address)
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *(_C_TYPES.get(kind, ctypes.py_object) for kind in kinds))
    function = prototype(engine.get_function_address(symbol))

    def call(*arguments: Any) -> int:
        if (answer := function(*arguments)) == _FAILED:
            raise RuntimeError(f"the kernel {entry.__name__} has raised, as for an index out of bounds")
        return cast(int, answer)

    return call


def _object_code(entry: Callable[..., Any], kinds: tuple[Kind, ...], symbol: str) -> bytes:
    """Read the object code from the cache, or compile it. Each version of each entry point has a file of its own."""
    stored = CodeCache()
    if code := stored.read(symbol):
        return code
    with stored.lock(entry.__name__):
        if code := stored.read(symbol):  # another process has compiled it meanwhile
            return code
        for listener in _listeners:
            listener()
        with _explaining_failure(entry):
            from distsparse.jit.lowering.pipeline import object_code

            started = time.monotonic()
            code = object_code(entry, kinds, symbol, _FAILED, _target_machine())
        _log.info("compiled %s in %.1f s", entry.__name__, time.monotonic() - started)
        stored.write(symbol, code)
    return code


@contextlib.contextmanager
def _explaining_failure(entry: Callable[..., Any]) -> Iterator[None]:
    """Turn a failure of Numba or LLVM into a message. The log has its traceback at the level ``info``."""
    try:
        yield
    except Exception as error:  # A broken installation or a restricted process fails in many ways.
        _log.info("could not compile %s", entry.__name__, exc_info=True)
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")
        raise CompileError(f"cannot compile {entry.__name__} for this machine: {cause}") from error


@cache
def _numba_version() -> str:
    """Return a text that differs between Numba's versions. Importing Numba takes longer than a short run does."""
    spec = importlib.util.find_spec("numba")
    if spec is not None and spec.origin is not None:
        with contextlib.suppress(OSError):
            return Path(spec.origin).with_name("_version.py").read_text(encoding="utf-8")
    from importlib.metadata import version  # This is the usual way, but is slow to import as well.

    return version("numba")


@cache
def _processor() -> tuple[str, str, str]:
    """Return the target triple, and the processor's name and features. Numba's variables can override those."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and name != "generic":
        with contextlib.suppress(RuntimeError):  # LLVM cannot tell them on every system
            features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), name or binding.get_host_cpu_name(), features or ""


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = _processor()
    relocation = (
        "static" if triple.startswith("x86") else "pic" if triple.startswith("p") else "default"
    )  # as Numba does
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def _engine() -> Any:
    """Return LLVM's execution engine, which holds the loaded code and resolves its calls."""
    binding.check_jit_execution()  # Where a policy forbids executable memory, this raises, and loading would crash.
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
