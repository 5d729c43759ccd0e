"""The ways into a kernel: `launch` shares the blocks of runs among threads, and `handler` lets XLA call that."""

import functools
import platform
import re
import sys
from pathlib import Path

import jax

from compartmental._engines.native.block import SIZES
from compartmental._engines.native.code import Function, Int, Module

MOST_THREADS = 256
ALIGNMENT = 64

_FLUSH_DENORMALS = 0x8040

# From XLA's foreign function interface (xla/ffi/api/c_api.h), in words of 8 bytes.
_FRAME_EXTENSION, _FRAME_ARGUMENTS, _FRAME_RESULTS, _BUFFER_DATA = 1, 9, 14, 3
_FRAME_ARGUMENT_COUNT, _FRAME_RESULT_COUNT = 7, 12
_EXTENSION_TYPE, _EXTENSION_METADATA, _IS_METADATA = 1, 3, 1
_METADATA_VERSION, _VERSION_BYTES, _VERSION = 1, 24, (0, 3)

WINDOWS_FUNCTIONS = {
    "CreateThread": "ptr @CreateThread(ptr, i64, ptr, ptr, i32, ptr)",
    "WaitForSingleObject": "i32 @WaitForSingleObject(i64, i32)",
    "CloseHandle": "i32 @CloseHandle(i64)",
}
_POSIX_FUNCTIONS = ("i32 @pthread_create(ptr, ptr, ptr, ptr)", "i32 @pthread_join(i64, ptr)")


def write_entry_points(module: Module, arguments: int, results: int) -> None:
    """The first buffer holds the sizes and the last is scratch."""
    _write_worker(module, arguments + results - 1)
    _write_launch(module)
    _write_handler(module, arguments, results)


def _size(code: Function, buffers: str, name: str) -> Int:
    return code.integer(code.read("ptr", buffers), SIZES.index(name))


def _write_worker(module: Module, scratch_buffer: int) -> None:
    """A job is the buffers, the next thread's number and the next block's."""
    code = Function(module, "worker", ["ptr %job"], returns="ptr")

    def take(word: int) -> Int:
        return Int(code, code.emit(f"atomicrmw add ptr {code.offset('%job', word, 'i64')}, i64 1 monotonic"))

    buffers = code.read("ptr", "%job")
    own = code.offset(code.read("ptr", buffers, scratch_buffer), take(1) * _size(code, buffers, "scratch"), "double")
    past = Int(code, code.emit(f"ptrtoint ptr {own} to i64")) + (ALIGNMENT - 1)
    scratch = code.emit(f"inttoptr i64 {code.emit(f'and i64 {past}, {-ALIGNMENT}')} to ptr")
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    before, during = code.slot("i32"), code.slot("i32")
    if on_x86:
        # A dying strain reaches denormal numbers, which are slow. XLA flushes them too.
        module.declarations.update({f"declare void @llvm.x86.sse.{name}(ptr)": None for name in ("stmxcsr", "ldmxcsr")})
        code.do(f"call void @llvm.x86.sse.stmxcsr(ptr {before})")
        code.write("i32", during, 0, code.emit(f"or i32 {code.read('i32', before)}, {_FLUSH_DENORMALS}"))
        code.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {during})")
    batch = _size(code, buffers, "batch")
    with code.loop(0, (batch + (module.lanes - 1)) // module.lanes):
        first = take(2) * module.lanes
        with code.when(first.test("slt", batch)):
            code.do(f"call void @block(ptr {buffers}, i64 {first}, ptr {scratch})")
    if on_x86:
        code.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {before})")


def _write_launch(module: Module) -> None:
    code = Function(module, "launch", ["ptr %buffers"])
    job = code.slot("[3 x i64]")
    code.write("ptr", job, 0, "%buffers")
    code.write("i64", job, 1, 0)
    code.write("i64", job, 2, 0)
    on_windows = sys.platform == "win32"
    functions = WINDOWS_FUNCTIONS.values() if on_windows else _POSIX_FUNCTIONS
    module.declarations.update({f"declare {function}": None for function in functions})
    threads, count = code.slot(f"[{MOST_THREADS} x i64]"), _size(code, "%buffers", "threads")
    # A thread that cannot start is 0, and the others take its blocks.
    with code.loop(1, count) as each:
        if on_windows:
            handle = code.emit(f"call ptr @CreateThread(ptr null, i64 0, ptr @worker, ptr {job}, i32 0, ptr null)")
            code.write("ptr", threads, each, handle)
        else:
            thread = code.offset(threads, each, "i64")
            failure = code.emit(f"call i32 @pthread_create(ptr {thread}, ptr null, ptr @worker, ptr {job})")
            with code.when(code.emit(f"icmp ne i32 {failure}, 0")):
                code.write("i64", threads, each, 0)
    code.do(f"call ptr @worker(ptr {job})")
    with code.loop(1, count) as each, code.when((started := code.integer(threads, each)).test("ne", 0)):
        if on_windows:
            code.do(f"call i32 @WaitForSingleObject(i64 {started}, i32 -1)")
            code.do(f"call i32 @CloseHandle(i64 {started})")
        else:
            code.do(f"call i32 @pthread_join(i64 {started}, ptr null)")


@functools.cache
def _version() -> tuple[int, int]:
    """XLA refuses versions over a year old, so the handler claims the installed one. `xla.py` checks that it can."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return _VERSION
    minor = re.search(r"#define XLA_FFI_API_MINOR (\d+)", header)
    return (_VERSION[0], int(minor[1])) if minor else _VERSION


def _write_handler(module: Module, arguments: int, results: int) -> None:
    code = Function(module, "handler", ["ptr %frame"], returns="ptr")
    extension = code.read("ptr", "%frame", _FRAME_EXTENSION)
    with code.when(code.emit(f"icmp ne ptr {extension}, null")):
        kind = code.index(code.offset(extension, _EXTENSION_TYPE, "i64"), 0)
        with code.when(kind.test("eq", _IS_METADATA)):
            version = code.offset(code.read("ptr", extension, _EXTENSION_METADATA), _METADATA_VERSION, "i64")
            code.write("i64", version, 0, _VERSION_BYTES)
            code.write("ptr", version, 1, "null")
            for position, value in enumerate((*_version(), 0)):  # then the traits, of which it has none
                code.write("i32", code.offset(version, 2, "i64"), position, value)
            code.do("ret ptr null")
    for word, count in ((_FRAME_ARGUMENT_COUNT, arguments), (_FRAME_RESULT_COUNT, results)):
        with code.when(code.integer("%frame", word).test("ne", count)):
            code.do("ret ptr null")  # the frame has another layout, as `xla.py` will find
    buffers = code.slot(f"[{arguments + results} x ptr]")
    for word, first, count in ((_FRAME_ARGUMENTS, 0, arguments), (_FRAME_RESULTS, arguments, results)):
        given = code.read("ptr", "%frame", word)
        with code.loop(0, count) as each:
            code.write("ptr", buffers, each + first, code.read("ptr", code.read("ptr", given, each), _BUFFER_DATA))
    code.do(f"call void @launch(ptr {buffers})")
