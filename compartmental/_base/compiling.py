"""Compiling with XLA in less time, which is most of what a small fit takes.

These functions are called with plain arrays only: JAX refuses such settings under another `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

# The older code generator takes half as long, and its code is as quick.
_QUICKLY = (("xla_cpu_use_fusion_emitters", False),)
_ROUGHLY = (*_QUICKLY, ("xla_backend_optimization_level", 0))


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=dict(_accepted(_QUICKLY)))


def compiled_roughly(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one that is called only a few times."""
    return jax.jit(function, compiler_options=dict(_accepted(_ROUGHLY)))


def compiled_anywhere(function: Callable[..., Any], how: Callable[..., Any]) -> Callable[..., Any]:
    """By `how` for plain arrays, and as any function is where JAX is tracing."""
    alone, within = how(function), jax.jit(function)

    def call(*arguments: Any) -> Any:
        # Under `jit`, even a new constant is traced.
        leaves = [*jax.tree.leaves(arguments), jax.lax.iota(int, 0)]
        return (within if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else alone)(*arguments)

    return call


@functools.cache
def _accepted(settings: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """None of them, if this version of XLA lacks one."""
    try:
        jax.jit(lambda: None).lower().compile(dict(settings))
    except jax.errors.JaxRuntimeError:
        return ()
    return settings
