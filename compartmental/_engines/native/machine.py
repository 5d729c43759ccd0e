"""This machine: its vector width, its cores, and compiling for it."""

import ctypes
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from compartmental._base.errors import InputError
from compartmental._engines.native.entry import MOST_THREADS, WINDOWS_FUNCTIONS

_WIDTHS = (1, 2, 4, 8)
# What LLVM may call for our operations, and for the cheaper ones into which it rewrites them.
_C_FUNCTIONS = ("exp", "exp2", "log", "log2", "pow", "sin", "cos", "tanh", "floor", "ceil", "trunc", "fma")


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":
        # LLVM would take `exp` from any library that has one. Python's own C runtime is the one to trust.
        for library, names in ((ctypes.windll.kernel32, WINDOWS_FUNCTIONS), (ctypes.cdll.ucrtbase, _C_FUNCTIONS)):
            for name in names:
                llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    return llvm


@functools.cache
def _features() -> Any:
    return _llvm().get_host_cpu_features()


def _setting(name: str, allowed: Any, what: str) -> int | None:
    text = os.environ.get(name, "").strip()
    if text and not (text.isdecimal() and int(text) in allowed):
        raise InputError(f"{name} must be {what}, not '{text}'.")
    return int(text) if text else None


def lanes() -> int:
    """How many doubles fit a vector register."""
    widest = 8 if _features().get("avx512f") else 4 if _features().get("avx") else 2
    return _setting("COMPARTMENTAL_LANES", _WIDTHS, "1, 2, 4 or 8") or widest


def threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(_setting("COMPARTMENTAL_THREADS", range(1, 10**6), "a whole number, 1 or more") or cores, MOST_THREADS)


def _inlined(text: str, machine: Any) -> Any:
    """The module, with its small functions inlined and its variables in registers."""
    llvm = _llvm()
    # llvmlite 0.44 reads `ptr` only in a context made for that, and has these passes only in its older manager.
    is_old = llvm.llvm_version_info[0] < 16
    context = llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True)) if is_old else None
    module = llvm.parse_assembly(text, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes = llvm.create_module_pass_manager() if is_old else llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    builder = () if is_old else (llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()),)
    passes.run(module, *builder)
    return module


class Compiled:
    """Machine code. It is never freed, since XLA may call it for as long as the process lives."""

    def __init__(self, name: str, text: str) -> None:
        llvm = _llvm()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=_features().flatten(), opt=2, jit=True
        )
        self._engine = llvm.create_mcjit_compiler(_inlined(text, machine), machine)
        self._engine.finalize_object()
        self._name = name
        self._launch = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._engine.get_function_address("launch"))

    def __call__(self, shapes: Sequence[tuple[int, ...]], *arguments: Any) -> list[np.ndarray]:
        """Its results, without the last, which is scratch."""
        results = [np.empty(shape) for shape in shapes]
        buffers = [*map(np.ascontiguousarray, arguments), *results]
        self._launch((ctypes.c_void_p * len(buffers))(*(buffer.ctypes.data for buffer in buffers)))
        return results[:-1]

    @functools.cached_property
    def xla_target(self) -> str:
        with _LOCK:
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(self._engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(self._name, jax.ffi.pycapsule(handler), platform="cpu")
        return self._name


_LOCK = threading.Lock()
_COMPILED: dict[str, Compiled] = {}


def compiled(text: str) -> Compiled:
    name = f"compartmental_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    with _LOCK:
        if name not in _COMPILED:
            _COMPILED[name] = Compiled(name, text)
        return _COMPILED[name]
