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


@functools.cache
def _accepted(settings: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """None of them, if this version of XLA lacks one."""
    try:
        jax.jit(lambda: None).lower().compile(dict(settings))
    except jax.errors.JaxRuntimeError:
        return ()
    return settings
