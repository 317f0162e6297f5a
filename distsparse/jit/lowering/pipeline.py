"""Compiling an entry point and all the kernels that it calls into one piece of object code.

Numba by itself optimises and assembles each function together with everything below it, so a kernel is compiled
once for each level of calls above it. Here Numba only infers the types and writes LLVM IR for each kernel.
LLVM then optimises and assembles the whole once.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from distsparse.jit.blas import SYMBOL_PREFIX
from distsparse.jit.kernels import KERNELS, Options
from distsparse.jit.lowering import blas, simd
from distsparse.jit.lowering.objects import from_object, type_of
from distsparse.jit.signature import Kind

_REORDERED = {"reassoc", "contract", "nsz"}
# Beside BLAS, the code may call only these. Any process has them, but it may not have Numba's own helpers.
_C_LIBRARY = {"sqrt", "pow", "log", "memcpy", "memmove", "memset"}
# Every array here lacks a reference count, so Numba's calls to change one can be made empty.
_NO_REFERENCE_COUNTS = "".join(
    f"define void @{name}(i8* %memory) alwaysinline {{ ret void }}\n" for name in ("NRT_incref", "NRT_decref")
)


class _Collector(JITCodeLibrary):  # type: ignore[misc]
    """A code library that keeps each function's IR as it is written, where Numba's own would start to optimise it."""

    def __init__(self) -> None:
        super().__init__(cpu_target.target_context.codegen(), "distsparse")
        self.modules: list[ir.Module] = []
        self.compiled: dict[tuple[Callable[..., Any], tuple[Any, ...]], Any] = {}

    def add_ir_module(self, module: ir.Module) -> None:
        self.modules.append(module)

    def compile(self, function: Callable[..., Any], argument_types: tuple[Any, ...], options: Options) -> Any:
        if options.for_reals is not None and not isinstance(argument_types[0], types.Complex):
            function = options.for_reals
        if (function, argument_types) not in self.compiled:
            flags = compiler.Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.no_rewrites = True  # they only serve expressions on whole arrays, which would allocate
            flags.error_model = "numpy"
            flags.forceinline = options.inline
            flags.fastmath = _REORDERED if options.reorders else False
            # Without its runtime Numba refuses to return a view, and with it the IR is longer. So only those get it.
            flags.nrt = options.returns_view
            contexts = cpu_target.typing_context, cpu_target.target_context
            result = compiler.compile_extra(*contexts, function, argument_types, None, flags, {}, library=self)
            self.compiled[function, argument_types] = result
        return self.compiled[function, argument_types]


_collectors: list[_Collector] = []  # holds the collector that is in use, if any
_registered: set[Callable[..., Any]] = set()


def object_code(entry: Callable[..., Any], kinds: Sequence[Kind], symbol: str, failed: int, machine: Any) -> bytes:
    """Compile ``entry`` to the object code of a C function named ``symbol``.

    That function returns the entry point's whole number or 0, or ``failed`` if the entry point raises.
    """
    with global_compiler_lock:
        _register_new_kernels()
        _collectors[:] = [collector := _Collector()]
        try:
            result = collector.compile(entry, tuple(map(type_of, kinds)), Options())
        finally:
            _collectors.clear()
        module = _linked(collector, _wrapper(result, symbol, failed), symbol)
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False  # as Numba has them
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        _check_self_contained(module, entry)
        return bytes(machine.emit_object(module))


def _register_new_kernels() -> None:
    """Make the kernels declared since the last call callable from compiled code.

    Importing a module declares its kernels.
    """
    definitions: dict[Any, Any] = {**blas.INTRINSICS, **simd.INTRINSICS}
    definitions.update({function: functools.partial(_kernel_call, function) for function in KERNELS})
    for function in definitions.keys() - _registered:
        _register(function, definitions[function])
        _registered.add(function)
    cpu_target.typing_context.refresh()
    cpu_target.target_context.refresh()


def _register(function: Callable[..., Any], define: Callable[..., Any]) -> None:
    """Teach Numba how to compile a call of ``function``.

    ``define`` takes the arguments' types, and returns the signature and a function that writes the call.
    """

    def infer(*argument_types: Any) -> Any:
        # Otherwise each constant argument, such as False, would compile a version of its own.
        return define(*map(types.unliteral, argument_types))[0]

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return define(*signature.args)[1](context, builder, signature, arguments)

    infer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda context: infer)
    lower_builtin(function, types.VarArg(types.Any))(lower)


def _kernel_call(function: Callable[..., Any], *argument_types: Any) -> Any:
    result = _collectors[0].compile(function, argument_types, KERNELS[function])

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.call_internal(builder, result.fndesc, result.signature, arguments)

    return result.signature, call


def _wrapper(result: Any, symbol: str, failed: int) -> ir.Module:
    context, signature = result.target_context, result.signature
    module = context.create_module(symbol)
    answer = ir.IntType(64)
    scalars = {types.boolean: answer, types.int64: answer, types.float64: ir.DoubleType()}
    prototype = ir.FunctionType(answer, [scalars.get(kind, cgutils.voidptr_t) for kind in signature.args])
    function = ir.Function(module, prototype, symbol)
    builder = ir.IRBuilder(function.append_basic_block())
    arguments = []
    for kind, given in zip(signature.args, function.args, strict=True):
        if kind == types.boolean:
            arguments.append(builder.icmp_signed("!=", given, answer(0)))
        else:
            arguments.append(given if kind in scalars else from_object(context, builder, kind, given))
    status, value = context.call_internal_no_propagate(builder, result.fndesc, signature, arguments)
    returns_nothing = signature.return_type == types.none
    value = answer(0) if returns_nothing else context.cast(builder, value, signature.return_type, types.int64)
    builder.ret(builder.select(status.is_error, answer(failed), value))
    return module


def _linked(collector: _Collector, wrapper: ir.Module, symbol: str) -> Any:
    module = binding.parse_assembly(cgutils.normalize_ir_text(str(wrapper)) + "\n" + _NO_REFERENCE_COUNTS)
    for part in collector.modules:
        module.link_in(binding.parse_assembly(cgutils.normalize_ir_text(str(part))))
    # Link in Numba's own implementations of min, abs and so on.
    for library in dict.fromkeys(collector._linking_libraries):
        module.link_in(library._get_module_for_linking(), preserve=True)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol and not value.name.startswith("llvm."):
            value.linkage = "internal"  # so that what has been inlined everywhere is dropped
    module.verify()
    return module


def _check_self_contained(module: Any, entry: Callable[..., Any]) -> None:
    """Refuse code that needs a symbol which a process may lack, since LLVM would abort the process that loads it."""
    needed = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    if unknown := sorted(name for name in needed - _C_LIBRARY if not name.startswith(("llvm.", SYMBOL_PREFIX))):
        raise TypeError(f"{entry.__name__} needs {', '.join(unknown)}; a kernel may not allocate or use Python objects")
