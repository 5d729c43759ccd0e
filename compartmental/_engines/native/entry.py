"""The ways into a kernel: `launch` shares the blocks of runs among threads, and `handler` lets XLA call that."""

import os
import platform

from compartmental._engines.native.block import SIZES
from compartmental._engines.native.code import Function, Int, Module

MOST_THREADS = 256 if os.name == "posix" else 1
ALIGNMENT = 64

_FLUSH_DENORMALS = 0x8040

# From XLA's foreign function interface (xla/ffi/api/c_api.h), in words of 8 bytes.
_FRAME_EXTENSION, _FRAME_ARGUMENTS, _FRAME_RESULTS, _BUFFER_DATA = 1, 9, 14, 3
_EXTENSION_TYPE, _EXTENSION_METADATA, _IS_METADATA = 1, 3, 1
_METADATA_VERSION, _VERSION_BYTES, _VERSION = 1, 24, (0, 3)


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
    if MOST_THREADS == 1:
        code.do(f"call ptr @worker(ptr {job})")
        return
    module.declarations["declare i32 @pthread_create(ptr, ptr, ptr, ptr)"] = None
    module.declarations["declare i32 @pthread_join(i64, ptr)"] = None
    threads, failures = code.slot(f"[{MOST_THREADS} x i64]"), code.slot(f"[{MOST_THREADS} x i32]")
    count = _size(code, "%buffers", "threads")
    # If a thread cannot start, the others take its blocks.
    with code.loop(1, count) as each:
        thread = code.offset(threads, each, "i64")
        code.write(
            "i32",
            failures,
            each,
            code.emit(f"call i32 @pthread_create(ptr {thread}, ptr null, ptr @worker, ptr {job})"),
        )
    code.do(f"call ptr @worker(ptr {job})")
    with code.loop(1, count) as each, code.when(code.index(failures, each).test("eq", 0)):
        code.do(f"call i32 @pthread_join(i64 {code.integer(threads, each)}, ptr null)")


def _write_handler(module: Module, arguments: int, results: int) -> None:
    code = Function(module, "handler", ["ptr %frame"], returns="ptr")
    extension = code.read("ptr", "%frame", _FRAME_EXTENSION)
    with code.when(code.emit(f"icmp ne ptr {extension}, null")):
        kind = code.index(code.offset(extension, _EXTENSION_TYPE, "i64"), 0)
        with code.when(kind.test("eq", _IS_METADATA)):
            version = code.offset(code.read("ptr", extension, _EXTENSION_METADATA), _METADATA_VERSION, "i64")
            code.write("i64", version, 0, _VERSION_BYTES)
            code.write("ptr", version, 1, "null")
            for position, value in enumerate((*_VERSION, 0)):  # then the traits, of which it has none
                code.write("i32", code.offset(version, 2, "i64"), position, value)
            code.do("ret ptr null")
    buffers = code.slot(f"[{arguments + results} x ptr]")
    for word, first, count in ((_FRAME_ARGUMENTS, 0, arguments), (_FRAME_RESULTS, arguments, results)):
        given = code.read("ptr", "%frame", word)
        with code.loop(0, count) as each:
            code.write("ptr", buffers, each + first, code.read("ptr", code.read("ptr", given, each), _BUFFER_DATA))
    code.do(f"call void @launch(ptr {buffers})")
