"""Compiles the kernels of every ingest with numba, and keeps them as plain machine code.

Importing numba and waking its own cache costs more than half a second a command. Kept code loads
through llvmlite alone, so numba is imported only when a kernel has to be compiled.
"""

import ctypes
import hashlib
import importlib
import inspect
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast, get_args

import numpy as np

from refgrid.core.logs import get_logger

log = get_logger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])
# An argument's type, and its dimensions: 0 for a number.
_Kind = tuple[str, int]

_ENTRY = "refgrid_entry"
_C_LIBRARY = {"sin", "cos", "hypot", "sqrt", "floor", "rint", "memcpy", "memmove", "memset"}
_lock = threading.Lock()
_owners: list[object] = []  # of the memory that loaded code lives in


def native(kernel: _Function) -> _Function:
    """Compile a function, and the functions that it calls by name, on first use.

    It takes C-contiguous arrays and numbers, returns numbers, and runs free of the GIL. It may not
    allocate or raise, and no index is checked.
    """
    returned = kernel.__annotations__["return"]
    results = get_args(returned) or (() if returned is None else (returned,))
    loaded: dict[tuple[_Kind, ...], Any] = {}

    @wraps(kernel)
    def call(*arguments: Any) -> Any:
        kinds: list[_Kind] = []
        flat: list[Any] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise ValueError(f"{kernel.__name__} takes only contiguous arrays")
                kinds.append((argument.dtype.str, argument.ndim))
                flat += (argument.ctypes.data, *argument.shape)
            else:
                kinds.append(("f8" if isinstance(argument, float) else "i8", 0))
                flat.append(argument)
        key = tuple(kinds)
        if key not in loaded:
            with _lock:
                if key not in loaded:
                    loaded[key] = _load(cast(FunctionType, kernel), key, len(results))
        out = (ctypes.c_double * len(results))()
        loaded[key](out, *flat)
        values = tuple(kind(value) for kind, value in zip(results, out, strict=True))
        return values if len(values) > 1 else next(iter(values), None)

    return cast(_Function, call)


def _load(kernel: FunctionType, kinds: Sequence[_Kind], results: int) -> Any:
    import llvmlite.binding as llvm

    parameters: list[Any] = [ctypes.c_void_p]
    for kind, dimensions in kinds:
        number = ctypes.c_double if kind == "f8" else ctypes.c_int64
        parameters += [ctypes.c_void_p, *[ctypes.c_int64] * dimensions] if dimensions else [number]
    prototype = ctypes.CFUNCTYPE(None, *parameters)

    name = _cache_name(kernel, kinds, results)
    code = _read_cache(name)
    if code is None:
        callback = _compile(kernel, kinds, results)
        try:
            code = _standalone(callback)
        except Exception:
            # Another release of numba may lay its code out otherwise. That costs time, no more.
            log.debug("%s cannot be kept as machine code", kernel.__name__, exc_info=True)
            _owners.append(callback)
            return prototype(callback.address)
        _write_cache(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return prototype(engine.get_function_address(_ENTRY))


def _compile(kernel: FunctionType, kinds: Sequence[_Kind], results: int) -> Any:
    """The kernel as a C function of pointers, sizes and numbers."""
    numba: Any = importlib.import_module("numba")  # its own annotations are partial

    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    functions = _functions_of(kernel)
    scopes = {function.__module__: dict(function.__globals__) for function in functions}
    compiled = {
        function: numba.njit(**options)(
            FunctionType(function.__code__, scopes[function.__module__])
        )
        for function in functions
    }
    for function in functions:
        for name, called in _called_by(function).items():
            scopes[function.__module__][name] = compiled[called]

    parameters, passed = {"out": numba.types.CPointer(numba.float64)}, []
    for number, (kind, dimensions) in enumerate(kinds):
        item = numba.from_dtype(np.dtype(kind))
        sizes = [f"size{number}_{axis}" for axis in range(dimensions)]
        parameters[f"a{number}"] = numba.types.CPointer(item) if sizes else item
        parameters |= dict.fromkeys(sizes, numba.int64)
        passed.append(f"carray(a{number}, ({', '.join(sizes)},))" if sizes else f"a{number}")
    targets = ", ".join(f"out[{index}]" for index in range(results)) or "_"
    scope = {"carray": numba.carray, "kernel": compiled[kernel], "__name__": __name__}
    source = f"def entry({', '.join(parameters)}): {targets} = kernel({', '.join(passed)})"
    exec(source, scope)
    return numba.cfunc(numba.void(*parameters.values()), error_model="numpy")(scope["entry"])


def _functions_of(kernel: FunctionType) -> list[FunctionType]:
    """The kernel, and every function that it can reach."""
    functions = [kernel]
    for function in functions:
        functions += [called for called in _called_by(function).values() if called not in functions]
    return functions


def _called_by(function: FunctionType) -> dict[str, FunctionType]:
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {name: inspect.unwrap(f) for name, f in named.items() if isinstance(f, FunctionType)}


def _standalone(callback: Any) -> bytes:
    """An object file that needs nothing of numba's or Python's."""
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(callback.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == callback.native_name:
            value.name = _ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    # With everything private, the optimiser sees that nothing raises, and drops the reporting.
    machine = _machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = True
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    needed = {
        value.name
        for value in (*module.functions, *module.global_variables)
        if value.is_declaration
    }
    if foreign := {name for name in needed - _C_LIBRARY if not name.startswith("llvm.")}:
        raise LookupError(f"the code calls {sorted(foreign)}")
    return bytes(machine.emit_object(module))


def _machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, jit=True)


@cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _cache_name(kernel: FunctionType, kinds: Sequence[_Kind], results: int) -> str:
    """Changes with the code, the constants that it reads, the compiler and the processor.

    The code is that in memory: an upgrade may have changed the files since they were imported.
    """
    import llvmlite

    code = [(_fingerprint(f.__code__), _globals_read(f)) for f in _functions_of(kernel)]
    versions = llvmlite.__version__, sys.implementation.cache_tag
    facts = code, _BUILDERS, _ENTRY, kinds, results, versions, sys.platform, _processor()
    return f"{kernel.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}.o"


def _globals_read(function: FunctionType) -> list[object]:
    """What numba freezes into the code: globals, and the attributes of refgrid's own modules."""
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    own = [v for v in values if isinstance(v, ModuleType) and v.__name__.startswith("refgrid")]
    values += [vars(module).get(name) for module in own for name in names]
    return [_fingerprint(value) for value in values]


def _fingerprint(value: object) -> object:
    """What decides a value's behaviour, in a form whose repr is the same in every process."""
    if isinstance(value, CodeType):
        names = value.co_name, value.co_names, value.co_varnames, value.co_argcount
        return value.co_code, names, _fingerprint(value.co_consts)
    if isinstance(value, tuple):
        return [_fingerprint(item) for item in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    return getattr(value, "__name__", value)


# These decide what machine code a kernel becomes, and how it is called.
_BUILDERS = [_fingerprint(f.__code__) for f in (native, _load, _compile, _standalone, _machine)]


def _cache_folders() -> list[Path]:
    """The same places as numba's own cache, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    import platformdirs

    return [Path(__file__).parent / "__pycache__", platformdirs.user_cache_path("refgrid")]


def _read_cache(name: str) -> bytes | None:
    for folder in _cache_folders():
        with suppress(OSError):
            kept = (folder / name).read_bytes()
            if kept[:32] == hashlib.sha256(kept[32:]).digest():
                return kept[32:]
    return None


def _write_cache(name: str, code: bytes) -> None:
    """The checksum makes a file that is half written, by a crash or another process, harmless."""
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(hashlib.sha256(code).digest() + code)
            return


def compiled(function: _Function) -> _Function:
    """Compile with numba: cached on disk, free of the GIL, and with IEEE division.

    For kernels that allocate or solve; others start sooner under `native`. The cache
    notices changes to the function's own file only, so it calls no compiled function of another.
    """
    import numba

    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: _Function) -> _Function:
    """Compile a small helper into each compiled function that calls it."""
    import numba

    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))
