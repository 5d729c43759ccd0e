"""Calling a kernel on JAX's arrays. XLA calls it itself where it can, and otherwise calls back into Python."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from compartmental._base.arrays import Array
from compartmental._base.errors import warn
from compartmental._engines.native import machine
from compartmental._engines.native.block import SIZES
from compartmental._engines.native.code import Function, Module
from compartmental._engines.native.entry import ALIGNMENT, write_entry_points

Shapes = Sequence[tuple[int, ...]]

_SENT = 0.1234567


def through_xla(kernel: machine.Compiled, shapes: Shapes, *arguments: Array) -> list[Array]:
    """As `kernel(shapes, *arguments)`. From a GPU, a callback brings the arrays to the CPU."""
    if jax.default_backend() == "cpu" and _is_frame_known():
        return _directly(kernel, shapes, *arguments)
    callback = functools.partial(_CALLBACK.bind, kernel=kernel, shapes=tuple(shapes))
    return jax.custom_batching.sequential_vmap(callback)(*map(jnp.asarray, arguments))


def _directly(kernel: machine.Compiled, shapes: Shapes, *arguments: Array) -> list[Array]:
    wanted = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    return list(jax.ffi.ffi_call(kernel.xla_target, wanted, vmap_method="sequential")(*arguments))[:-1]


@functools.cache
def _is_frame_known() -> bool:
    """Whether a kernel that copies one number works with this version of XLA."""
    module = Module(lanes=1, pack=1, inline=False, in_step=True)
    code = Function(module, "block", ["ptr %buffers", "i64 %first", "ptr %scratch"])
    given, result = (code.read("ptr", "%buffers", position) for position in (1, 2))
    code.write("double", result, 0, code.read("double", given))
    write_entry_points(module, arguments=2, results=2)
    copy = functools.partial(_directly, machine.compiled(str(module)), [(1,), (ALIGNMENT,)])
    arguments = np.ones(len(SIZES), np.int64), np.array([_SENT])
    try:
        # Compiled apart, so that it runs even while JAX is tracing.
        (copied,) = jax.jit(copy).lower(*arguments).compile()(*arguments)
        cause = None if np.asarray(copied)[0] == _SENT else "its calls have another layout"
    except (RuntimeError, ValueError, TypeError) as error:
        cause = str(error).rstrip(".")
    if cause:
        warn(
            f"JAX {jax.__version__} cannot call the native engine directly: {cause}. It calls through Python, which "
            "gives the same numbers more slowly. Upgrade compartmental, or install an earlier JAX.",
            RuntimeWarning,
        )
    return cause is None


def _lowered(context: Any, *operands: Any, kernel: machine.Compiled, shapes: Shapes) -> Any:
    emit = mlir.emit_python_callback
    options: Any = {"returns_token": False} if "returns_token" in inspect.signature(emit).parameters else {}
    call = functools.partial(kernel, shapes)
    return emit(context, call, None, operands, context.avals_in, context.avals_out, has_side_effect=False, **options)[0]


# `jax.pure_callback` copies its arguments on XLA's threads, and on one core it waits for them for ever.
_CALLBACK = Primitive("compartmental_callback")
_CALLBACK.multiple_results = True
_CALLBACK.def_impl(lambda *arrays, kernel, shapes: list(map(jnp.asarray, kernel(shapes, *arrays))))
_CALLBACK.def_abstract_eval(lambda *_, kernel, shapes: [jax.core.ShapedArray(each, float) for each in shapes[:-1]])
mlir.register_lowering(_CALLBACK, _lowered)
